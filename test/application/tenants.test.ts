import { Controller, Get, Injectable } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { ClsModule, ClsService, ClsServiceManager } from 'nestjs-cls';
import {
  Cached,
  CacheEvict,
  CachePut,
  CacheService,
  ConfigurationError,
  FactoryTimeoutError,
  HttpCacheInterceptor,
  HybridCacheModule,
  LockService,
  RateLimit,
  RateLimitExceededError,
  RateLimitService,
  WithLock,
} from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { inTurn, PLATFORMS, window } from '../support/apps.js';
import { optionsIn, pairIn, startIn } from '../support/world-apps.js';
import { eventsOf, failing, gate, onTopologies } from '../support/world.js';

const cls = ClsServiceManager.getClsService();
const as = (tenantId, work) => cls.runWith({ tenantId } as any, work) as any;
const current = (): string => cls.get('tenantId');
const TENANTS = ['acme', 'bolt', undefined];

/** Calls `work` for each tenant in turn. */
const forEach = (tenants, work) =>
  inTurn(tenants.length, (i) => as(tenants[i], () => work(tenants[i], i)));

/** The two ways to act for a tenant. The option has to win over the tenant in the context. */
const WAYS = Object.entries<any>({
  'the context': (tenant, work) => as(tenant, () => work()),
  'the option': (tenant, work) => as('other', () => work({ tenant: tenant ?? false })),
});

const READS = Object.entries<any>({
  get: (cache, options) => cache.get('k', options),
  getEntry: async (cache, options) => (await cache.getEntry('k', options))?.value,
  getMany: async (cache, options) => (await cache.getMany(['k'], options)).get('k'),
  has: async (cache, options) => ((await cache.has('k', options)) ? 1 : undefined),
  pull: (cache, options) => cache.pull('k', options),
});

const WRITES = Object.entries<any>({
  set: (cache, value, options) => cache.set('k', value, options),
  setMany: (cache, value, options) => cache.setMany([['k', value]], options),
  add: (cache, value, options) => cache.add('k', value, options),
  increment: (cache, value, options) => cache.increment('k', value, options),
  decrement: (cache, value, options) => cache.decrement('k', -value, options),
  getOrSet: (cache, value, options) => cache.getOrSet('k', () => value, options),
  getOrSetEntry: (cache, value, options) => cache.getOrSetEntry('k', () => value, options),
  getOrSetMany: (cache, value, options) =>
    cache.getOrSetMany(['k'], () => new Map([['k', value]]), options),
});

const INVALIDATIONS = Object.entries<any>({
  delete: (cache, options) => cache.delete('k', options),
  deleteMany: (cache, options) => cache.deleteMany(['k'], options),
  expire: (cache, options) => cache.expire('k', options),
  deleteByTag: (cache, options) => cache.deleteByTag('t', options),
  expireByTag: (cache, options) => cache.expireByTag(['t'], options),
  clear: (cache, options) => cache.clear(options),
});

onTopologies(['L1 only', 'L1, L2 and backplane'], (topology) => {
  function startNode({ options, ...metadata }: any = {}) {
    // The name of this header does not keep callers apart by itself.
    const setup = (context, { headers }) => context.set('tenantId', headers['x-shop']);
    return startIn(topology.world, {
      ...metadata,
      options: null,
      imports: [
        ClsModule.forRoot({ global: true, middleware: { mount: true, setup } }),
        HybridCacheModule.forRootAsync({
          inject: [ClsService],
          useFactory: (service: ClsService) =>
            optionsIn(topology.world, { tenant: () => service.get('tenantId'), ...options }),
        }),
      ],
    });
  }
  const pairOf = (token, metadata?) =>
    pairIn(topology, async () => (await startNode(metadata)).app.get(token));
  const caches = (options?) => pairOf(CacheService, { options });

  /** What each tenant reads, which must be the same on both nodes. */
  async function held([a, b], tenants: any[] = TENANTS, key = 'k') {
    await topology.world.quiet();
    const values = await forEach(tenants, () => a.get(key));
    expect(await forEach(tenants, () => b.get(key))).toEqual(values);
    return values;
  }
  async function fill(nodes, tenants: any[] = TENANTS) {
    await forEach(tenants, (_tenant, i) => nodes[0].set('k', i, { tags: ['t'] }));
    expect(await held(nodes, tenants)).toEqual([...tenants.keys()]);
  }

  describe.each(WAYS)('for the tenant in %s', (_way, actFor) => {
    it.each(READS)('%s sees its own entry only', async (_name, read) => {
      const [a, b] = await caches();
      await as('acme', () => a.set('k', 1));
      const order = TENANTS.toReversed();
      expect(await inTurn(3, (i) => actFor(order[i], (options) => read(b, options)))).toEqual([
        undefined,
        undefined,
        1,
      ]);
    });

    it.each(WRITES)('%s stores its own entry only', async (_name, write) => {
      const nodes = await caches();
      for (const [i, tenant] of TENANTS.entries())
        await actFor(tenant, (options) => write(nodes[i % 2], i + 1, options));
      expect(await held(nodes, [...TENANTS, 'other'])).toEqual([1, 2, 3, undefined]);
    });

    it.each(INVALIDATIONS)('%s reaches its own entry only', async (_name, invalidate) => {
      const nodes = await caches();
      await fill(nodes, [...TENANTS, 'other']);
      await actFor('acme', (options) => invalidate(nodes[1], options));
      expect(await held(nodes, [...TENANTS, 'other'])).toEqual([undefined, 1, 2, 3]);
      await as('acme', () => nodes[0].set('k', 'new', { tags: ['t'] }));
      expect(await held(nodes)).toEqual(['new', 1, 2]);
    });

    it.each(INVALIDATIONS.filter(([name]) => name !== 'clear'))(
      '%s with no tenant reaches no tenant',
      async (_name, invalidate) => {
        const nodes = await caches();
        await fill(nodes);
        await actFor(undefined, (options) => invalidate(nodes[1], options));
        expect(await held(nodes)).toEqual([0, 1, undefined]);
      },
    );
  });

  it.each(INVALIDATIONS)("%s overtakes its own tenant's load only", async (_name, invalidate) => {
    const nodes = await caches();
    const origins = TENANTS.map((_tenant, i) => gate(i));
    const loads = TENANTS.map((tenant, i) =>
      as(tenant, () => nodes[0].getOrSet('k', origins[i].factory, { tags: ['t'] })),
    );
    await Promise.all(origins.map(({ started }) => started));
    await as('acme', () => invalidate(nodes[1]));
    for (const origin of origins) origin.finish();
    expect(await Promise.all(loads)).toEqual([0, 1, 2]);
    expect(await held(nodes)).toEqual([undefined, 1, 2]);
  });

  it('empties everything on a clear with no tenant', async () => {
    const nodes = await caches();
    await fill(nodes);
    await nodes[1].clear();
    expect(await held(nodes)).toEqual([undefined, undefined, undefined]);
  });

  it("leaves other tenants' copies on a clear of L1", async () => {
    const [a] = await caches();
    await fill([a, a]);
    await as('acme', () => a.clear({ l2: false }));
    expect(await forEach(TENANTS, async () => (await a.getEntry('k'))?.source)).toEqual([
      topology.hasL2 ? 'l2' : undefined,
      'l1',
      'l1',
    ]);
  });

  it('shares a load within a tenant, and falls back within it', async () => {
    const [a, b] = await caches({ defaults: { failSafe: true } });
    const origin = gate('loaded');
    const loads = [a, b].map((cache) => as('acme', () => cache.getOrSet('k', origin.factory)));
    await origin.started;
    origin.finish();
    expect([await Promise.all(loads), origin.runs]).toEqual([['loaded', 'loaded'], 1]);
    await as('acme', () => a.expire('k'));
    const read = () => a.getOrSet('k', failing()).catch(({ message }) => message);
    expect(await forEach(TENANTS, read)).toEqual(['loaded', 'origin down', 'origin down']);
    await as('acme', () => a.clear());
    expect(await as('acme', read)).toBe('origin down');
  });

  it('refreshes in the background for the tenant that asked', async () => {
    const nodes = await caches({ defaults: { ttl: '1s', staleWhileRevalidate: '1m' } });
    const read = (round) =>
      forEach(TENANTS, () => nodes[0].getOrSet('k', () => `${current()} ${round}`));
    await read(1);
    await topology.world.advance('1s');
    expect(await read(2)).toEqual(['acme 1', 'bolt 1', 'undefined 1']);
    expect(await held(nodes)).toEqual(['acme 2', 'bolt 2', 'undefined 2']);
  });

  it('stores nothing of a load whose tenant has changed by its end', async () => {
    const nodes = await caches();
    await as('acme', () => nodes[0].getOrSet('k', () => (cls.set('tenantId', 'bolt'), 1)));
    expect(await held(nodes)).toEqual([undefined, undefined, undefined]);
  });

  it('keeps the tags that a load adds with its tenant', async () => {
    const nodes = await caches();
    await as('acme', () => nodes[0].getOrSet('k', ({ options }) => options.tags.push('late')));
    await forEach(['bolt', undefined], () => nodes[1].deleteByTag('late'));
    expect(await held(nodes)).toEqual([1, undefined, undefined]);
    await as('acme', () => nodes[1].deleteByTag('late'));
    expect(await held(nodes, ['acme'])).toEqual([undefined]);
  });

  it('passes on the tags of shared data that an entry inherits from', async () => {
    const nodes = await caches();
    const [a, b] = nodes;
    const rates = () => a.getOrSet('rates', () => 1, { tenant: false, tags: ['rates'] });
    await forEach(['acme', 'bolt'], () => a.getOrSet('k', rates, { inheritTags: true }));
    expect(await held(nodes)).toEqual([1, 1, undefined]);
    await b.deleteByTag('rates', { tenant: false });
    expect(await held(nodes)).toEqual([undefined, undefined, undefined]);
  });

  it('leaves untenanted entries as a node without tenants has them', async () => {
    const plain = await topology.world.cache();
    const other = topology.hasL2 ? (await caches())[0] : plain;
    await plain.set('k', 'shared', { tags: ['t'] });
    await plain.set('k', 'own', { tags: ['t'], tenant: 'acme' });
    expect([await other.get('k'), await other.get('k', { tenant: 'acme' })]).toEqual([
      'shared',
      'own',
    ]);
    await other.deleteByTag('t');
    await topology.world.quiet();
    expect([await plain.get('k'), await plain.get('k', { tenant: 'acme' })]).toEqual([
      undefined,
      'own',
    ]);
  });

  it("takes '' and 0 as tenants, 1 as '1', and null as none", async () => {
    const nodes = await caches();
    await fill(nodes, ['', 0, 1, undefined]);
    expect(await held(nodes, ['0', '1', null, 'null', 'undefined', 'false'])).toEqual([
      1,
      2,
      3,
      undefined,
      undefined,
      undefined,
    ]);
    expect(await inTurn(4, (i) => nodes[1].get('k', { tenant: ['', 0, '1', false][i] }))).toEqual([
      0, 1, 2, 3,
    ]);
    await nodes[0].clear({ tenant: '' });
    expect(await held(nodes, ['', 0, 1, undefined])).toEqual([undefined, 1, 2, 3]);
  });

  it('refuses a tenant of another type', async () => {
    const [a] = await caches();
    await a.set('k', 'shared');
    const calls = [
      ...READS,
      ...INVALIDATIONS,
      ...WRITES.map(([name, write]) => [name, (cache, options) => write(cache, 1, options)]),
    ];
    for (const tenant of [{ id: 1 }, ['acme'], true, Promise.resolve('acme')])
      for (const [, actFor] of WAYS)
        for (const [name, call] of calls) {
          const error = await actFor(tenant, (options) => call(a, options)).catch((one) => one);
          expect(error, name).toBeInstanceOf(ConfigurationError);
          expect(error.message, name).toMatch(/tenant.*string/s);
        }
    expect(await a.get('k')).toBe('shared');
  });

  it('fails a call whose tenant function throws, unless the call names its tenant', async () => {
    const missing = new Error('no tenant');
    const tenant = () => {
      throw missing;
    };
    const { cache } = await topology.world.node({ tenant });
    await cache.set('k', 1, { tenant: 'acme' });
    expect(await cache.get('k', { tenant: 'acme' })).toBe(1);
    await expect(cache.getOrSet('k', () => 2)).rejects.toBe(missing);
    await expect(cache.delete('k')).rejects.toBe(missing);
  });

  it('keeps apart tenants, keys and tags that would join into the same text', async () => {
    const [a, b] = await caches();
    const pairs = [':', '/', '|', '#', '~', '"', '\\', '*', '}', '\0', '\u001f'].flatMap((mark) => [
      ['a', `b${mark}c`],
      [`a${mark}b`, 'c'],
      [`a${mark}`, 'c'],
      ['a', `${mark}c`],
      ['', `a${mark}c`],
      [false, `a${mark}c`],
    ]);
    const long = 'x'.repeat(2000);
    for (const tenant of ['a', 'a%3Ab', '*', '\ud800', '\ud801', `${long}1`, `${long}2`])
      pairs.push([tenant, 'c']);
    const read = async () => {
      await topology.world.quiet();
      return Promise.all(pairs.map(([tenant, key]) => b.get(key, { tenant })));
    };
    const without = (gone) => pairs.map(([tenant], i) => (gone.includes(tenant) ? undefined : i));
    await Promise.all(pairs.map(([tenant, key], i) => a.set(key, i, { tenant, tags: [key] })));
    expect(await read()).toEqual(without([]));
    for (const tenant of ['a', false])
      await a.deleteByTag(
        pairs.map(([, tag]) => tag),
        { tenant },
      );
    expect(await read()).toEqual(without(['a', false]));
    for (const tenant of ['', '*', 'a:', '\ud800', `${long}1`]) await a.clear({ tenant });
    expect(await read()).toEqual(without(['a', false, '', '*', 'a:', '\ud800', `${long}1`]));
  });

  it('takes keys and tags of the full length, and as many tags, as without a tenant', async () => {
    const nodes = await caches({ limits: { maxTags: 2 } });
    const full = 'k'.repeat(1024);
    await as('acme', () => nodes[0].set(full, 1, { tags: [full, 't'] }));
    expect(await held(nodes, TENANTS, full)).toEqual([1, undefined, undefined]);
    await as('acme', () => nodes[1].deleteByTag(full));
    expect(await held(nodes, ['acme'], full)).toEqual([undefined]);
  });

  if (topology.hasL2)
    it("does not reach a tenant's entry by its name in the store", async () => {
      const nodes = await caches();
      const { admin, keyPrefix } = topology.world;
      await as('acme', () => nodes[0].set('k', 1, { tags: ['k'] }));
      const [name] = await admin.keys(`${keyPrefix}*:e:*`);
      const texts = Array.from(name, (_, i) => name.slice(i)).filter((text) => text.isWellFormed());
      // A text may be refused. It must not be served.
      const attempt = (call) =>
        call.catch((error) => expect(error).toBeInstanceOf(ConfigurationError));
      await forEach(['bolt', undefined], async () => {
        for (const text of texts.slice(keyPrefix.length)) {
          expect(await attempt(nodes[1].get(text))).toBeUndefined();
          await attempt(nodes[1].delete(text));
          await attempt(nodes[1].deleteByTag(text));
        }
      });
      expect(await held(nodes)).toEqual([1, undefined, undefined]);
    });

  it("shows the user's own keys and tags in events, contexts, batches and errors", async () => {
    const [a, b] = await caches();
    const events = [];
    for (const cache of new Set([a, b])) cache.events$.subscribe((event) => events.push(event));
    const hits = eventsOf(b, 'hit');
    await as('acme', async () => {
      const context = ({ key, options }) => [key, options.tags];
      expect(await a.getOrSet('k', context, { tags: ['t'], failSafe: true })).toEqual(['k', ['t']]);
      await b.get('k');
      await a.expireByTag('t');
      const batch = (missing, { stale }) =>
        new Map(missing.map((key) => [key, [key, stale.has(key)]]));
      const both = new Map([
        ['k', ['k', true]],
        ['m', ['m', false]],
      ]);
      expect(await a.getOrSetMany(['k', 'm'], batch, { failSafe: true })).toEqual(both);
      await topology.world.quiet();
      expect(await b.getMany(['k', 'm'])).toEqual(both);
      await a.expire('m');
      await a.deleteMany(['k', 'm']);
      const slow = a.getOrSet('k', gate().factory, { hardTimeout: 100 }).catch((error) => error);
      await topology.world.advance(100);
      expect(await slow).toBeInstanceOf(FactoryTimeoutError);
      expect((await slow).key).toBe('k');
    });
    await topology.world.quiet();
    expect(hits.map(({ key }) => key)).toEqual(['k', 'k', 'm']);
    expect(new Set(events.flatMap(({ key }) => key ?? []))).toEqual(new Set(['k', 'm']));
    expect(new Set(events.flatMap(({ tag }) => tag ?? []))).toEqual(new Set(['t']));
  });

  it.each([
    ['tenant', 'bolt'],
    ['tenant', false],
    ['version', 2],
    ['inheritTags', true],
  ])('does not let a factory set %s to %j', async (name, value) => {
    const nodes = await caches();
    const change = ({ options }) => ((options[name] = value), 1);
    const batch = (_keys, context) => new Map([['k', change(context)]]);
    await as('acme', async () => {
      await expect(nodes[0].getOrSet('k', change)).rejects.toThrow(name);
      await expect(nodes[0].getOrSetMany(['k'], batch)).rejects.toThrow(name);
    });
    expect(await held(nodes)).toEqual([undefined, undefined, undefined]);
  });

  describe('decorators', () => {
    function services() {
      let runs = 0;
      @Injectable()
      class Products {
        @Cached() async derived() {
          return `${current()} ${++runs}`;
        }
        @Cached({ key: 'k', tags: () => ['t'] }) async get() {
          return `${current()} ${++runs}`;
        }
        @Cached({ key: 'k', tags: ['t'], tenant: false }) async shared() {
          return `shared ${++runs}`;
        }
        @CachePut({ key: 'k' }) async put() {
          return 'put';
        }
        @CachePut({ key: 'k', tenant: 'bolt' }) async putForBolt() {
          return 'put';
        }
        @CacheEvict({ key: 'k' }) async evictKey() {}
        @CacheEvict({ tags: ['t'] }) async evictTag() {}
        @CacheEvict({ all: true }) async evictAll() {}
        @CacheEvict({ keyFromResult: () => 'k' }) async evictByResult() {}
        @CacheEvict({ key: 'k', tenant: false }) async evictShared() {}
        @CacheEvict({ tags: ['t'], tenant: 'bolt' }) async evictTagForBolt() {}
        @CacheEvict({ all: true, tenant: 'bolt' }) async evictAllForBolt() {}
      }
      return pairOf(Products, { providers: [Products] });
    }
    const FIRST = ['acme 1', 'bolt 2', 'undefined 3'];

    it.each(['derived', 'get'])('cache %s for each tenant', async (method) => {
      const [a, b] = await services();
      for (const node of [a, a, b])
        expect(await forEach(TENANTS, () => node[method]())).toEqual(FIRST);
    });

    it('share what has `tenant: false`', async () => {
      const [a, b] = await services();
      expect(await forEach(TENANTS, (_tenant, i) => [a, b, a][i].shared())).toEqual(
        Array(3).fill('shared 1'),
      );
    });

    it.each([
      ['put', 0, 'put'],
      ['putForBolt', 1, 'put'],
      ['evictKey', 0, 'acme 4'],
      ['evictTag', 0, 'acme 4'],
      ['evictAll', 0, 'acme 4'],
      ['evictByResult', 0, 'acme 4'],
      ['evictShared', 2, 'undefined 4'],
      ['evictTagForBolt', 1, 'bolt 4'],
      ['evictAllForBolt', 1, 'bolt 4'],
    ])('change one entry on %s', async (method, index, value) => {
      const [a, b] = await services();
      await forEach(TENANTS, () => a.get());
      await as('acme', () => b[method]());
      await topology.world.quiet();
      expect(await forEach(TENANTS, () => a.get())).toEqual(FIRST.with(index, value));
    });
  });

  it.each(PLATFORMS)('keeps the responses of tenants apart on %s', async (platform) => {
    let runs = 0;
    const answer = () => `${current()} ${++runs}`;
    @Controller()
    class Routes {
      @Get('global') global() {
        return answer();
      }
      @Get('derived') @Cached() derived() {
        return answer();
      }
      @Get('public') @Cached({ scope: 'public' }) open() {
        return answer();
      }
      @Get('keyed') @Cached({ key: 'k' }) keyed() {
        return answer();
      }
    }
    const providers = [{ provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor }];
    const [a, b] = await pairIn(topology, () =>
      startNode({ platform, controllers: [Routes], providers }),
    );
    for (const path of ['/global', '/derived', '/public', '/keyed']) {
      runs = 0;
      const ask = ({ call }) =>
        inTurn(3, async (i) => (await call(path, TENANTS[i] && { 'x-shop': TENANTS[i] })).text);
      for (const node of [a, a, b])
        expect(await ask(node), path).toEqual(['acme 1', 'bolt 2', 'undefined 3']);
      await a.app.get(CacheService).clear({ tenant: 'bolt' });
      expect(await ask(a), path).toEqual(['acme 1', 'bolt 4', 'undefined 3']);
    }
  });

  it('splits neither limits nor locks', async () => {
    const origin = gate('done');
    @Injectable()
    class Jobs {
      constructor(
        readonly locks: LockService,
        readonly limiter: RateLimitService,
      ) {}
      @RateLimit({ limit: 1, window }) async limited() {}
      @WithLock({ key: 'job', onBusy: 'skip' }) async locked() {
        return origin.factory();
      }
    }
    const [a, b] = await pairOf(Jobs, { providers: [Jobs] });
    const consume = async () => (await b.limiter.consume('export', { limit: 2, window })).allowed;
    expect(await forEach(TENANTS, consume)).toEqual([true, true, false]);
    await as('acme', () => a.limited());
    const holder = as('acme', () => a.locked());
    await origin.started;
    await forEach(['bolt', undefined], async () => {
      await expect(b.limited()).rejects.toThrow(RateLimitExceededError);
      expect([await b.locks.tryAcquire('job'), await b.locked()]).toEqual([undefined, undefined]);
    });
    origin.finish();
    expect(await holder).toBe('done');
  });
});
