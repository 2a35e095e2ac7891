import { AsyncLocalStorage } from 'node:async_hooks';
import { Controller, Get, Res } from '@nestjs/common';
import {
  aroundTransaction,
  Cached,
  CacheEvict,
  CachePut,
  CacheService,
  LockService,
} from 'nestjs-hybrid-cache';
import { withCacheTransactions } from 'nestjs-hybrid-cache/cls';
import { describe, expect, it } from 'vitest';
import { PLATFORMS } from '../support/apps.js';
import { startIn } from '../support/world-apps.js';
import { eventsOf, failing, FLEETS, gate, onTopologies, times } from '../support/world.js';
import { begin, isFree } from './support.js';

const tenant = new AsyncLocalStorage<string>();

class Products {
  @CachePut({ key: 'k', tagsFromResult: (row: any) => [`shop:${row.shop}`] })
  async save(work) {
    return work();
  }

  @CacheEvict({ key: 'k' })
  async remove() {}

  source: () => unknown;

  @Cached({ ttl: '5s', staleWhileRevalidate: '1m', unless: (result) => result === 'degraded' })
  async status() {
    return this.source();
  }

  @Cached({ tags: (token: string) => [`user:${token.length}`] })
  async profile(_token: string) {
    return this.source();
  }

  @CacheEvict({ tags: (token: string) => [`user:${token.length}`] })
  async rename(_token: string) {}
}

onTopologies(FLEETS, (t) => {
  const twoApps = (options = {}) =>
    times(2, async () => {
      const { app } = await startIn(t.world, {
        providers: [Products],
        options: { tenant: () => tenant.getStore(), ...options },
      });
      return {
        cache: app.get(CacheService),
        locks: app.get(LockService),
        products: app.get(Products),
      };
    });
  const twoCaches = async (options?) => (await twoApps(options)).map(({ cache }) => cache);

  describe('inheritTags and deleteByPrefix', () => {
    const outer = (cache, key, read) => cache.getOrSet(key, read, { inheritTags: true });

    it.each<any>([
      ['loaded', (cache) => cache.getOrSet('user:7:name', () => 'ann')],
      ['missed', (cache) => cache.get('user:7:name').then(() => 'nobody')],
      ['loaded in a batch', (cache) => cache.getOrSetMany(['user:7:name'], () => new Map())],
      [
        'read among very many',
        (cache) => cache.getMany(Array.from({ length: 1100 }, (_, id) => `user:${id}:name`)),
      ],
    ])('end an entry whose factory has %s a key with the prefix', async (_name, read) => {
      const [a, b] = await twoCaches();
      const events = eventsOf(b, 'prefixDeleted', 'tagInvalidated');
      await outer(a, 'part', () => read(a));
      await outer(a, 'page', () => a.get('part'));
      await outer(a, 'other', () => a.getOrSet('user:8:name', () => 'bob'));
      const held = (cache) => Promise.all(['part', 'page', 'other'].map((key) => cache.has(key)));
      expect(await held(a)).toEqual([true, true, true]);
      await b.deleteByPrefix('user:7:');
      await t.world.quiet();
      expect([await held(a), await held(b)]).toEqual(Array(2).fill([false, false, true]));
      expect(events).toMatchObject([{ prefix: 'user:7:' }]);
    });

    it('store nothing if the prefix is deleted before the factory ends', async () => {
      const [a, b] = await twoCaches();
      await outer(a, 'page', async () => {
        const name = await a.getOrSet('user:7:name', () => 'ann');
        await b.deleteByPrefix('user:');
        return name;
      });
      await t.world.quiet();
      expect([await a.has('page'), await b.has('page')]).toEqual([false, false]);
    });

    it("end one tenant's entries for its own data, and all tenants' for shared data", async () => {
      const [a, b] = await twoCaches();
      const page = async () => [
        await a.getOrSetMany(['user:7:name'], () => new Map(), { tags: ['users'] }),
        await a.getOrSet('price:1', () => 1, { tenant: false, tags: ['prices'] }),
      ];
      for (const [invalidate, left] of [
        [() => b.deleteByPrefix('user:', { tenant: 'x' }), [false, true]],
        [() => b.deleteByTag('users', { tenant: 'y' }), [true, false]],
        [() => b.deleteByPrefix('user:'), [true, true]],
        [() => b.deleteByPrefix('price:'), [false, false]],
        [() => b.deleteByTag('prices'), [false, false]],
      ] as const) {
        for (const id of 'xy') await tenant.run(id, () => outer(a, 'page', page));
        await invalidate();
        await t.world.quiet();
        expect(await times(2, (i) => a.has('page', { tenant: 'xy'[i] }))).toEqual(left);
      }
    });
  });

  describe('a transaction', () => {
    it.each(['commit', 'rollBack'])(
      'touches and deletes a prefix for its tenant alone, at its %s',
      async (ending) => {
        const [a, b] = await twoCaches({ defaults: { ttl: '2s' } });
        const keys = ['session', 'user:7:name'];
        for (const id of 'xy') for (const key of keys) await a.set(key, id, { tenant: id });
        const read = async (id) => [...(await b.getMany(keys, { tenant: id })).keys()];
        const transaction = await tenant.run('x', () => begin(aroundTransaction));
        expect(await transaction.run(() => a.touch('session', { ttl: '1m' }))).toBe(true);
        await transaction.run(() => a.deleteByPrefix('user:'));
        expect(await read('x')).toEqual(keys);
        await transaction[ending]();
        await t.world.quiet();
        expect([await read('x'), await read('y')]).toEqual([['session'], keys]);
        await t.world.advance('2s');
        expect([await read('x'), await read('y')]).toEqual([['session'], []]);
      },
    );

    it("stores a put with its result's tags, unless one is deleted before the commit", async () => {
      const [a, b] = await twoApps();
      for (const isDeleted of [false, true]) {
        const transaction = await tenant.run('x', () => begin(aroundTransaction));
        await transaction.run(() => a.products.save(() => ({ shop: 2 })));
        if (isDeleted) await b.cache.deleteByTag('shop:2', { tenant: 'x' });
        await transaction.commit();
        await t.world.quiet();
        expect(await b.cache.has('k', { tenant: 'x' })).toBe(!isDeleted);
        await b.cache.deleteByTag('shop:2', { tenant: 'x' });
        await t.world.quiet();
        expect(await a.cache.has('k', { tenant: 'x' })).toBe(false);
      }
    });

    it('drops a put that one of its own evictions has overtaken', async () => {
      const [{ products, cache }] = await twoApps();
      await aroundTransaction(async () => {
        const row = gate({ shop: 2 });
        const saving = products.save(row.factory);
        await row.started;
        await products.remove();
        row.finish();
        await saving;
      });
      expect(await cache.get('k')).toBeUndefined();
    });

    it.each([
      ['delete', (cache) => cache.delete('k')],
      ['deleteByTag', (cache) => cache.deleteByTag('u')],
    ])('does not undo a %s with a set that follows its own invalidation', async (_name, write) => {
      const [a, b] = await twoCaches();
      const transaction = await begin(aroundTransaction);
      await transaction.run(() => a.deleteByTag('t'));
      await transaction.run(() => a.set('k', 'old', { tags: ['t', 'u'] }));
      await write(b);
      await t.world.quiet();
      await transaction.commit();
      expect(await a.get('k')).toBeUndefined();
    });

    it.each([true, false])(
      'deletes the old value if the new one is refused at the commit (rethrow: %s)',
      async (rethrowSerialization) => {
        const [a, b] = await twoCaches();
        await a.set('k', 'old');
        await aroundTransaction(async () => {
          const shared: any = {};
          await a.set('k', shared, { clone: false, rethrowSerialization });
          shared.save = () => {};
        });
        expect([await a.get('k'), await b.get('k')]).toEqual([undefined, undefined]);
      },
    );

    describe('that outlives the one that it began in', () => {
      it.each([
        ['delete', (cache) => cache.delete('p:1')],
        ['deleteByTag', (cache) => cache.deleteByTag('t')],
        ['clear', (cache) => cache.clear()],
        ['set', (cache) => cache.set('p:1', 'new')],
      ])('repeats its early %s at its own end', async (_name, write) => {
        const [a, b] = await twoCaches();
        const outer = await begin(aroundTransaction);
        const inner = await outer.run(() => begin(aroundTransaction));
        await inner.run(() => write(a));
        await outer.commit();
        await b.getOrSet('p:1', () => 'old', { tags: ['t'] });
        await inner.commit();
        await t.world.quiet();
        expect(await b.get('p:1')).not.toBe('old');
      });

      it('stores nothing of its savepoints before it ends', async () => {
        const [a] = await twoCaches();
        const outer = await begin(aroundTransaction);
        const inner = await outer.run(() => begin(aroundTransaction));
        await inner.run(() => aroundTransaction(() => a.set('k', 'uncommitted')));
        await outer.commit();
        expect(await a.get('k')).toBeUndefined();
      });
    });

    it('keeps a lock for as long as the transaction that took it first', async () => {
      const [a, b] = await twoApps();
      const take = (key) => a.locks.withLock(key, () => {});
      const free = () => times(3, (i) => isFree(b, ['outer', 'joined', 'own'][i]));
      await aroundTransaction(async () => {
        await take('outer');
        await aroundTransaction(() => take('joined').then(failing())).catch(() => {});
        await aroundTransaction(() => take('outer').then(() => take('own')), { join: false });
        expect(await free()).toEqual([false, false, true]);
      });
      expect(await free()).toEqual([true, true, true]);
    });

    it.each([
      ["the driver's own async context", (run) => run(), 'tx'],
      ["its own when the driver calls back from a pool's", AsyncLocalStorage.snapshot(), undefined],
    ])('keeps %s', async (_name, callBack: any, expected) => {
      const [cache] = await twoCaches();
      const connection = new AsyncLocalStorage();
      const wrapWithTransaction = (_options, work) => callBack(() => connection.run('tx', work));
      const adapter = withCacheTransactions({ optionsFactory: () => ({ wrapWithTransaction }) });
      const seen = await adapter.optionsFactory().wrapWithTransaction({}, async () => {
        await cache.getOrSet('k', () => 'uncommitted');
        return connection.getStore();
      });
      expect([seen, await cache.has('k')]).toEqual([expected, false]);
    });
  });

  it('touch renews only its own version, which a tag still ends', async () => {
    const [a, b] = await twoCaches({ defaults: { ttl: '2s', failSafe: true } });
    await a.set('k', 'one', { version: 1, tags: ['t'] });
    expect(await b.touch('k', { version: 2, ttl: '1m' })).toBe(false);
    expect(await b.touch('k', { version: 1, ttl: '1m' })).toBe(true);
    await t.world.advance('2s');
    expect([await a.get('k', { version: 1 }), await a.get('k')]).toEqual(['one', undefined]);
    await b.expireByTag('t');
    await t.world.quiet();
    expect(await b.getOrSet('k', failing(), { version: 1 })).toBe('one');
    await expect(b.getOrSet('k', failing(), { version: 2 })).rejects.toThrow('origin down');
    await a.deleteByTag('t');
    await t.world.quiet();
    await expect(b.getOrSet('k', failing(), { version: 1 })).rejects.toThrow('origin down');
  });

  it('a refresh that `unless` turns down leaves the stale value, on every node', async () => {
    const [a, b] = await twoApps();
    let status = 'good';
    a.products.source = b.products.source = () => status;
    await a.products.status();
    await t.world.advance('5s');
    status = 'degraded';
    for (const { products } of [a, a, b, b]) {
      expect(await products.status()).toBe('good');
      await t.world.quiet();
    }
  });

  it('@CacheEvict reaches entries whose derived keys are hashed', async () => {
    const [a, b] = await twoApps({ hashDerivedKeys: true });
    let name = 'ann';
    a.products.source = () => name;
    await a.products.profile('token');
    name = 'anna';
    expect(await a.products.profile('token')).toBe('ann');
    await b.products.rename('token');
    await t.world.quiet();
    expect(await a.products.profile('token')).toBe('anna');
  });

  it.each(PLATFORMS)('a 304 has the stored headers as they are now, on %s', async (platform) => {
    let total = 1;
    @Controller()
    class Lists {
      @Get()
      @Cached({ key: 'list', headers: ['x-total-count'] })
      async list(@Res({ passthrough: true }) response) {
        response.header('X-Total-Count', String(total));
        return [1];
      }
    }
    const [a, b] = await times(2, () => startIn(t.world, { platform, controllers: [Lists] }));
    const { etag } = (await a.call('/')).headers;
    const ask = async ({ call }) => {
      const { status, cache, headers } = await call('/', { 'if-none-match': etag });
      return `${status} ${cache} ${headers['x-total-count']}`;
    };
    expect([await ask(a), await ask(b)]).toEqual(['304 HIT 1', '304 HIT 1']);
    total = 2;
    await b.app.get(CacheService).delete('list');
    await t.world.quiet();
    expect([await ask(a), await ask(b)]).toEqual(['304 MISS 2', '304 HIT 2']);
  });
});
