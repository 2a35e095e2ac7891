// An entry holds the answer to the call that its key names, though its load starts after the caller has moved on.
import { Injectable } from '@nestjs/common';
import { ClsModule, ClsServiceManager } from 'nestjs-cls';
import {
  Cached,
  CacheEvict,
  CachePut,
  CacheService,
  RateLimit,
  WithLock,
} from 'nestjs-hybrid-cache';
import { defer, firstValueFrom, forkJoin, Observable, of } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { startIn } from '../support/world-apps.js';
import { ALL, gate, onTopologies, recordingLogger } from '../support/world.js';
import { eachOf } from './support.js';

const TENANTS = ['a', 'b', 'c'];
const cls = ClsServiceManager.getClsService();
const current = () => cls.get('tenantId');

onTopologies(ALL, (the) => {
  async function startWith(type, options = {}) {
    const imports = [ClsModule.forRoot({ global: true })];
    const logger = recordingLogger();
    const { app } = await startIn(the.world, {
      options: { logger, ...options },
      imports,
      providers: [type],
    });
    const warnings = () => logger.lines.filter((line) => line.startsWith('warn'));
    return { service: app.get(type), cache: app.get(CacheService), warnings };
  }

  describe.each(['tenant', 'keyContext'])('with %s from async context', (option) => {
    const asEach = (call) => eachOf(TENANTS, (tenantId) => cls.runWith({ tenantId }, call));

    it.each([
      ['a refresh in the background', { staleWhileRevalidate: '1h' }, '11s'],
      ['an eager refresh', { eagerRefresh: 0.5 }, '6s'],
    ])("%s stores no other tenant's rows", async (_kind, more, age) => {
      let connected = Promise.resolve();
      @Injectable()
      class Rows {
        @Cached({ ttl: '10s', ...more }) async list() {
          await connected;
          return `rows of ${current()}`;
        }
      }
      const { service } = await startWith(Rows, { [option]: current });
      const right = await asEach(() => service.list());
      await the.world.advance(age);

      const connection = gate();
      connected = connection.factory();
      await cls.run(async () => {
        for (const tenant of TENANTS) {
          cls.set('tenantId', tenant);
          await service.list();
        }
      });
      connection.finish();
      await the.world.quiet();
      expect(await asEach(() => service.list())).toEqual(right);
    });

    it("calls that are started in a loop store no other tenant's rows", async () => {
      @Injectable()
      class Rows {
        @Cached() async list() {
          return `rows of ${current()}`;
        }
      }
      const { service } = await startWith(Rows, { [option]: current });
      await cls.run(() =>
        Promise.all(TENANTS.map((tenant) => (cls.set('tenantId', tenant), service.list()))),
      );
      expect(await asEach(() => service.list())).toEqual(TENANTS.map((name) => `rows of ${name}`));
    });

    const DECORATORS = Object.entries<any>({
      Cached: () => Cached(),
      CachePut: () => CachePut({ key: 'k' }),
      CacheEvict: () => CacheEvict({ key: 'k' }),
      WithLock: () => WithLock({ permits: 3 }),
      RateLimit: () => RateLimit({ limit: 100, window: '1m' }),
    });

    it.each(DECORATORS)(
      "@%s runs a method in its caller's context, and its Observable in the subscriber's",
      async (name, Decorate) => {
        @Injectable()
        class Rows {
          @Decorate() list(): Observable<string> {
            const atCall = current();
            return defer(() => of(`${atCall} ${current()}`));
          }
        }
        const { service, cache, warnings } = await startWith(Rows, { [option]: current });
        const usual = () => asEach(() => firstValueFrom(service.list()));
        expect(await usual()).toEqual(['a a', 'b b', 'c c']);
        expect(warnings()).toEqual([]);

        const ofEach = TENANTS.map((tenantId) => cls.runWith({ tenantId }, () => service.list()));
        const joined = await cls.runWith({ tenantId: 'c' }, () => firstValueFrom(forkJoin(ofEach)));
        expect(joined).toEqual(['a c', 'b c', 'c c']);
        const kept = service.list();
        expect(await asEach(() => firstValueFrom(kept))).toEqual(
          TENANTS.map((tenant) => `undefined ${tenant}`),
        );
        expect(await asEach(() => cache.has('k'))).toEqual([false, false, false]);
        expect(await usual()).toEqual(['a a', 'b b', 'c c']);
        expect(warnings()).toEqual(
          name.startsWith('Cache') ? [expect.stringContaining('Rows.list: its Observable')] : [],
        );
      },
    );

    it.each(DECORATORS.filter(([name]) => ['CachePut', 'WithLock', 'RateLimit'].includes(name)))(
      '@%s warns once of a method that starts in the next context',
      async (_name, Decorate) => {
        @Injectable()
        class Rows {
          @Decorate() async save() {}
        }
        const { service, warnings } = await startWith(Rows, { [option]: current });
        await asEach(() => service.save());
        expect(warnings()).toEqual([]);
        await cls.run(() =>
          Promise.all(TENANTS.map((tenant) => (cls.set('tenantId', tenant), service.save()))),
        );
        expect(warnings()).toEqual([expect.stringContaining('Rows.save: the tenant or the')]);
      },
    );
  });

  it.each(['b', undefined])(
    "keeps a subscriber of the tenant %s inside the method's lock, and evicts for both",
    async (tenantId) => {
      @Injectable()
      class Rows {
        @CacheEvict({ key: 'k' }) @WithLock({ key: 'row', wait: 0 }) save(): Observable<string> {
          return defer(() => this.inner());
        }
        @WithLock({ key: 'row', wait: 0 }) async inner() {
          return current();
        }
      }
      const { service, cache } = await startWith(Rows, { tenant: current });
      const tenants = ['a', tenantId ?? false, 'c'];
      for (const tenant of tenants) await cache.set('k', 'old', { tenant });
      const saving = cls.runWith({ tenantId: 'a' }, () => service.save());
      expect(await cls.runWith({ tenantId }, () => firstValueFrom(saving))).toBe(tenantId);
      expect(await eachOf(tenants, (tenant) => cache.has('k', { tenant }))).toEqual([
        false,
        false,
        true,
      ]);
    },
  );

  it('evicts for the tenant that a method was called for', async () => {
    const saving = gate();
    @Injectable()
    class Rows {
      @CacheEvict({ key: 'k' }) async save() {
        await saving.factory();
      }
    }
    const { service, cache } = await startWith(Rows, { tenant: current });
    await cache.set('k', 'old', { tenant: 'a' });
    await cls.runWith({ tenantId: 'a' }, async () => {
      const saved = service.save();
      cls.set('tenantId', 'b');
      saving.finish();
      await saved;
    });
    expect(await cache.get('k', { tenant: 'a' })).toBeUndefined();
  });

  it.each([
    [undefined, 'a'],
    ['a', 'b'],
    ['a', undefined],
  ])('puts nothing if the tenant goes from %s to %s, and leaves no old entry', async (from, to) => {
    @Injectable()
    class Rows {
      @CachePut({ key: 'k' }) async save() {
        cls.set('tenantId', to);
        return 'new';
      }
    }
    const { service, cache } = await startWith(Rows, { tenant: current });
    const named = [from, to].filter(Boolean);
    for (const tenant of named) await cache.set('k', 'old', { tenant });
    await cls.runWith({ tenantId: from }, () => service.save());
    for (const tenant of [...named, false])
      expect(await cache.get('k', { tenant })).toBeUndefined();
  });

  describe('an argument that its caller reuses', () => {
    class PageQuery {
      page = 0;
    }
    @Injectable()
    class Pages {
      runs = 0;
      @Cached() async derived(query) {
        return `page ${query.page}`;
      }
      @Cached({ key: (query) => `page:${query.page}` }) async keyed(query) {
        return `page ${query.page}`;
      }
      @Cached() @WithLock() async withLock(query) {
        query.size ??= 10;
        return ++this.runs;
      }
      @Cached() async withDefaults(query) {
        query.size ??= 10;
        return ++this.runs;
      }
    }
    const PAGES = [1, 2, 3];
    const RIGHT = PAGES.map((page) => `page ${page}`);
    const withOne = (query, call) =>
      Promise.all(PAGES.map((page) => ((query.page = page), call(query))));

    it.each(['derived', 'keyed'])('gives %s() each of its pages', async (name) => {
      const { service } = await startWith(Pages);
      expect(await withOne({}, (query) => service[name](query))).toEqual(RIGHT);
      expect(await eachOf(PAGES, (page) => service[name]({ page }))).toEqual(RIGHT);
    });

    it('leaves no wrong page behind if it is an instance', async () => {
      const { service } = await startWith(Pages);
      await withOne(new PageQuery(), (query) => service.keyed(query));
      expect(await eachOf(PAGES, (page) => service.keyed({ page }))).toEqual(RIGHT);
    });

    it.each(['withDefaults', 'withLock'])(
      'is not mistaken for one that %s() fills in itself',
      async (name) => {
        const { service } = await startWith(Pages);
        expect(await eachOf([1, 1], (page) => service[name]({ page }))).toEqual([1, 1]);
      },
    );
  });
});
