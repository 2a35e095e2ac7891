import { AsyncLocalStorage } from 'node:async_hooks';
import { aroundTransaction } from 'nestjs-hybrid-cache';
import { withCacheTransactions } from 'nestjs-hybrid-cache/cls';
import { describe, expect, it } from 'vitest';
import { failing, FLEETS, gate, onTopologies, times } from '../support/world.js';
import { begin, isFree } from './support.js';
import { appsOf, tenant } from './two-apps.js';

onTopologies(FLEETS, (topology) => {
  const twoCaches = (options?) =>
    Promise.all([topology.world.cache(options), topology.world.cache(options)]);

  describe('a transaction', () => {
    it.each([
      ['delete', (cache) => cache.delete('k', { l2: false })],
      ['set', (cache) => cache.set('k', 'local', { l2: false })],
    ])('still deletes from L2 when a %s for L1 alone follows', async (_name, write) => {
      const [a, b] = await twoCaches();
      await a.set('k', 'old');
      await aroundTransaction(() => a.delete('k').then(() => write(a)));
      expect(await b.get('k')).toBeUndefined();
    });

    it.each([
      ['delete', (cache) => cache.delete('k')],
      ['deleteByTag', (cache) => cache.deleteByTag('t')],
    ])('does not undo a %s that came after its set', async (_name, invalidate) => {
      const cache = await topology.world.cache();
      const transaction = await begin(aroundTransaction);
      await transaction.run(() => cache.set('k', 'old', { tags: ['t'] }));
      await invalidate(cache);
      await transaction.commit();
      expect(await cache.get('k')).toBeUndefined();
    });

    it('keeps nothing of an attempt that its adapter has retried', async () => {
      const cache = await topology.world.cache();
      const adapter = withCacheTransactions({
        optionsFactory: () => ({ wrapWithTransaction: (_options, work) => work().catch(work) }),
      });
      let attempts = 0;
      await adapter.optionsFactory().wrapWithTransaction({}, async () => {
        await cache.set(`order:${++attempts}`, 'placed');
        if (attempts === 1) throw new Error('write conflict');
      });
      expect([await cache.has('order:1'), await cache.has('order:2')]).toEqual([false, true]);
    });

    it('caches no uncommitted row after the transaction that it began in has ended', async () => {
      const cache = await topology.world.cache();
      const inner = await aroundTransaction(() => begin(aroundTransaction));
      await inner.run(() => cache.getOrSet('price', () => 99));
      await inner.rollBack();
      expect(await cache.get('price')).toBeUndefined();
    });

    it('takes a lock again that an earlier section has released', async () => {
      const [a, b] = [await topology.world.node(), await topology.world.node()];
      await aroundTransaction(async () => {
        await a.locks.withLock('k', (lock) => lock.release());
        expect(await a.locks.withLock('k', () => isFree(b, 'k'))).toBe(false);
      });
    });

    it("hides and clears one tenant's entries, and keeps that tenant's later set", async () => {
      const [a, b] = await twoCaches();
      for (const tenant of ['x', 'y']) await a.set('k', tenant, { tenant });
      const read = (cache) =>
        Promise.all(['x:k', 'y:k', 'x:n'].map(([tenant, , key]) => cache.get(key, { tenant })));
      await aroundTransaction(async () => {
        await a.clear({ tenant: 'x' });
        await a.set('n', 'new', { tenant: 'x' });
        expect(await read(a)).toEqual([undefined, 'y', 'new']);
        expect(await read(b)).toEqual(['x', 'y', undefined]);
      });
      await topology.world.quiet();
      expect(await read(b)).toEqual([undefined, 'y', 'new']);
    });
  });
});

onTopologies(FLEETS, (t) => {
  const { twoApps, twoCaches } = appsOf(t);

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
});
