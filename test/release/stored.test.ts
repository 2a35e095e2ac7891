// An upgrade: a release stores and shuts down, and then today's code opens what it left.
import { describe, expect, it } from 'vitest';
import { until } from '../support/servers.mjs';
import { onStores, SERIALIZERS, window } from './nodes.js';
import { RELEASES, TODAY } from './releases.mjs';
import { startShop } from './shop.js';
import { ENTRIES, expectNotFound, expectWhole, NAMES, NOT_FOUND, TYPES } from './values.js';

const failing = (error) => () => Promise.reject(error);

onStores(({ start }) => {
  describe.each(Object.keys(RELEASES))("today's code opens what %s stored", (release) => {
    /** Today's node, and as `left` what `write` returned. */
    async function upgradeAfter(write, options?) {
      const old = await start(release, options);
      const left = await write(old);
      await old.close();
      return { ...(await start(TODAY, options)), left };
    }

    it.each(Object.keys(SERIALIZERS))('values, with the %s serializer', async (serializer) => {
      const options = { cacheError: () => true, negativeTtl: '5m' };
      const { cache } = await upgradeAfter(
        async ({ cache }) => {
          await cache.setMany(ENTRIES, { tags: ['values'] });
          await cache.getOrSet('missing', () => null, options);
          await cache.getOrSet('failed', failing(NOT_FOUND), options).catch(expectNotFound);
        },
        { ...TYPES, serializer },
      );
      for (const name of NAMES) {
        const entry = await cache.getEntry(name);
        expect(entry, name).toMatchObject({ source: 'l2', stale: false });
        expectWhole(name, entry.value);
      }
      expect(await cache.getOrSet('missing', () => 'loaded', options)).toBeNull();
      expectNotFound(await cache.getOrSet('failed', () => 'loaded', options).catch((e) => e));
    });

    it('an instance of a class that is learned and not listed', async () => {
      class Point {
        constructor(readonly x) {}
      }
      const { cache } = await upgradeAfter(({ cache }) => cache.set('k', new Point(1)));
      await cache.set('lesson', new Point(2));
      expect(await cache.get('k')).toStrictEqual(new Point(1));
    });

    it('entries of a named cache', async () => {
      const { cache } = await upgradeAfter(({ cache }) => cache.set('k', 'v'), { name: 'other' });
      expect([cache.name, await cache.get('k')]).toEqual(['other', 'v']);
    });

    it('lifetimes and stale entries', async () => {
      const { cache, left } = await upgradeAfter(async ({ cache }) => {
        await cache.set('hour', 'v', { ttl: '1h' });
        await cache.set('endless', 'v', { ttl: Infinity });
        await cache.set('aged', 'old', { ttl: 1, failSafe: true });
        await cache.set('expired', 'old', { failSafe: true });
        await cache.expire('expired');
        await until(async () => !(await cache.getEntry('aged', { l1: false })));
        return (await cache.getEntry('hour')).expiresAt;
      });
      expect(Math.abs((await cache.getEntry('hour')).expiresAt - left)).toBeLessThan(5000);
      expect(await cache.getEntry('endless')).toMatchObject({ value: 'v', expiresAt: undefined });
      for (const key of ['aged', 'expired']) {
        const entry = await cache.getOrSetEntry(key, failing(new Error()), { failSafe: true });
        expect(entry, key).toMatchObject({ value: 'old', stale: true });
      }
    });

    it('tags, and their invalidations', async () => {
      const keys = ['kept', 'deleted', 'expired', 'late', 'rewritten'];
      const { cache } = await upgradeAfter(async ({ cache }) => {
        // So that the generation is not the one that an empty store has.
        await cache.clear();
        for (const key of keys) await cache.set(key, key, { tags: ['all', key], failSafe: true });
        await cache.deleteByTag(['deleted', 'rewritten']);
        await cache.expireByTag('expired');
        // These push the ones above out of the log's head and into a page.
        await cache.deleteByTag(Array.from({ length: 130 }, (_, index) => `filler ${index}`));
        await cache.deleteByTag('late');
        await cache.set('rewritten', 'again', { tags: ['all', 'rewritten'] });
      });
      const read = async (options?) => [...(await cache.getMany(keys, options)).values()];
      expect(await read()).toEqual(['kept', 'again']);
      expect(await read({ allowStale: true })).toEqual(['kept', 'expired', 'again']);
      await cache.deleteByTag('all');
      expect(await read({ allowStale: true })).toEqual([]);
    });

    it.skipIf(release === '0.1.0')('tenants, versions, prefixes and token buckets', async () => {
      const bucket = { limit: 5, window, algorithm: 'token-bucket' };
      const { cache, limiter } = await upgradeAfter(async ({ cache, limiter }) => {
        for (const tenant of ['kept', 'cleared']) await cache.set('k', tenant, { tenant });
        await cache.clear({ tenant: 'cleared' });
        await cache.set('shaped', 'v2', { version: 2 });
        await cache.setMany(['user:7:name', 'user:8:name'].map((key) => [key, key]));
        await cache.deleteByPrefix('user:7:');
        await limiter.consume('k', { ...bucket, cost: 3 });
      });
      expect(await cache.get('k', { tenant: 'kept' })).toBe('kept');
      expect(await cache.get('k', { tenant: 'cleared' })).toBeUndefined();
      expect(await cache.get('shaped')).toBeUndefined();
      expect(await cache.get('shaped', { version: 2 })).toBe('v2');
      expect(await cache.get('user:7:name')).toBeUndefined();
      expect(await cache.get('user:8:name')).toBe('user:8:name');
      expect(await limiter.consume('k', bucket)).toMatchObject({ allowed: true, remaining: 1 });
    });

    it('counters', async () => {
      const { cache } = await upgradeAfter(async ({ cache }) => {
        await cache.increment('counted', 5);
        await cache.decrement('counted', 2);
        await cache.set('set', 1.5);
      });
      expect(await cache.get('counted')).toBe(3);
      expect([await cache.increment('counted'), await cache.increment('set')]).toEqual([4, 2.5]);
    });

    it('fixed and blocked limits', async () => {
      const fixed = { limit: 5, window };
      const named = { ...fixed, name: 'daily' };
      const blocking = { limit: 1, window, blockFor: '1h' };
      const { limiter } = await upgradeAfter(async ({ limiter }) => {
        await limiter.consume('k', { ...fixed, cost: 2 });
        await limiter.consume('k', { ...named, cost: 4 });
        for (let call = 0; call < 2; call++) await limiter.consume('blocked', blocking);
      });
      expect(await limiter.consume('k', fixed)).toMatchObject({ allowed: true, remaining: 2 });
      expect(await limiter.consume('k', named)).toMatchObject({ allowed: true, remaining: 0 });
      // Under a higher limit, only the block can refuse the call.
      expect((await limiter.consume('blocked', { ...blocking, limit: 9 })).allowed).toBe(false);
    });

    it('a sliding limit with counts in two windows', async () => {
      const { limiter, left: rule } = await upgradeAfter(async ({ limiter }) => {
        // Windows start at multiples of their length, so one ends now and the next in decades.
        const rule = await until(async () => {
          const window = Math.ceil((Date.now() + 250) / 2);
          const rule = { limit: 10, window, algorithm: 'sliding-window' };
          await limiter.consume('k', { ...rule, cost: 4 });
          return Date.now() < 2 * window - 50 && rule;
        });
        await until(() => Date.now() > 2 * rule.window + 50);
        await limiter.consume('k', rule);
        return rule;
      });
      expect(await limiter.consume('k', rule)).toMatchObject({ allowed: true, remaining: 4 });
    });

    it('held and released locks', async () => {
      const { locks, left } = await upgradeAfter(async ({ locks }) => {
        await locks.acquire('held', { ttl: '1h' });
        await locks.withLock('lingering', () => {}, { minHold: '1h' });
        return locks.withLock('released', ({ fencingToken }) => fencingToken);
      });
      expect(await locks.tryAcquire('held')).toBeUndefined();
      expect(await locks.tryAcquire('lingering')).toBeUndefined();
      expect((await locks.tryAcquire('released')).fencingToken).toBeGreaterThan(left);
    });

    it('entries, limits and locks under the derived keys of a service', async () => {
      const calls = [
        [],
        [7],
        ['7'],
        [-0],
        [7n],
        [true, null],
        [undefined, 'a "b" [c] é'],
        ['x'.repeat(2000)],
        [{ id: 7 }],
        [{ name: 'tea' }, 2],
      ];
      const useAll = ({ service }) => Promise.all(calls.map((args) => service.find(...args)));
      const old = await startShop(start, release);
      await Promise.all([useAll(old), old.service.order(), old.service.report()]);
      await old.close();

      const shop = await startShop(start, TODAY);
      expect(await useAll(shop)).toEqual(calls.map(() => release));
      expect(await shop.service.find(8)).toBe(TODAY);
      await expect(shop.service.order()).rejects.toMatchObject({ name: 'RateLimitExceededError' });
      expect(await shop.service.report()).toBeUndefined();
    });

    it('entries and limits under the derived keys of anonymous GET routes', async () => {
      const cached = ['/products/7', '/products/7?sort=price', '/offers', '/news'];
      const old = await startShop(start, release);
      for (const path of [...cached, '/search', '/open']) await old.call(path);
      await old.close();

      const { call } = await startShop(start, TODAY);
      for (const path of cached)
        expect(await call(path), path).toMatchObject({
          text: release,
          headers: { 'x-cache': 'HIT' },
        });
      expect((await call('/products/8')).text).toBe(TODAY);
      // The release's entry does not say which language it is in.
      expect((await call('/news', 'fr')).text).toBe(TODAY);
      expect((await call('/search')).status).toBe(429);
      expect((await call('/open')).headers['x-ratelimit-remaining']).toBe('3');
    });
  });
});
