import { aroundTransaction, memoryStore } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { forTest } from '../../support/fixtures.js';
import { hasRedis, startRedis, until } from '../../support/servers.mjs';
import {
  ALL,
  eventsOf,
  failing,
  FLEETS,
  gate,
  onTopologies,
  startNode,
  times,
  World,
} from '../../support/world.js';

const keysIn = async (cache, keys, options = {}) => [
  ...(await cache.getMany(keys, options)).keys(),
];
const setAll = (cache, keys, options = {}) =>
  cache.setMany(
    keys.map((key) => [key, 'v']),
    options,
  );

onTopologies(ALL, (t) => {
  describe('touch', () => {
    it.each([
      ['lengthens', '20s', [true, true, false]],
      ['shortens', '2s', [false, false, false]],
    ])('%s the life of an entry, counted from the call', async (_name, ttl, alive) => {
      const cache = await t.world.cache();
      const touches = eventsOf(cache, 'touch');
      await cache.set('k', { id: 1 }, { ttl: '10s', tags: ['t'] });
      await t.world.advance('1s');
      expect(await cache.touch('k', { ttl })).toBe(true);
      expect(await cache.get('k')).toEqual({ id: 1 });
      for (const [index, wait] of ['3s', '15s', '3s'].entries()) {
        await t.world.advance(wait);
        expect(await cache.has('k')).toBe(alive[index]);
      }
      expect([touches.length, cache.stats().loads]).toEqual([1, 0]);
    });

    it('brings nothing back, and leaves an entry its tags and its fail-safe', async () => {
      const cache = await t.world.cache();
      await setAll(cache, ['deleted', 'expired'], { failSafe: true });
      await cache.set('tagged', 'v', { tags: ['gone'] });
      await cache.set('other version', 'v', { version: 2 });
      await cache.getOrSet('error', failing(), { cacheError: () => true }).catch(() => {});
      await Promise.all([
        cache.delete('deleted'),
        cache.expire('expired'),
        cache.deleteByTag('gone'),
      ]);
      for (const key of ['absent', 'deleted', 'expired', 'tagged', 'other version', 'error'])
        expect(await cache.touch(key, { ttl: '1h' }), key).toBe(false);

      await cache.set('k', 'v', { tags: ['t'], failSafe: true });
      await cache.touch('k', { ttl: '1s' });
      await t.world.advance('2s');
      expect(await cache.getOrSet('k', failing(), { failSafe: true })).toBe('v');
      await cache.deleteByTag('t');
      expect(await cache.get('k', { allowStale: true })).toBeUndefined();
    });

    it('loses no count beside increments, and beats a refresh that began before it', async () => {
      const cache = await t.world.cache();
      await cache.increment('n');
      await times(20, (i) => (i % 2 ? cache.increment('n') : cache.touch('n', { ttl: '1h' })));
      expect(await cache.get('n')).toBe(11);

      const origin = gate('refreshed');
      const load = cache.getOrSet('n', origin.factory, {
        l1: { read: false },
        l2: { read: false },
      });
      await origin.started;
      await cache.touch('n');
      origin.finish();
      await load;
      expect(await cache.get('n')).toBe(11);
    });

    it("is a tenant's own, and waits for the end of a transaction", async () => {
      const cache = await t.world.cache();
      const expiry = async () => (await cache.getEntry('k', { tenant: 'a' })).expiresAt;
      await cache.set('k', 'v', { tenant: 'a' });
      expect(await cache.touch('k', { tenant: 'b' })).toBe(false);
      await aroundTransaction(async () => {
        expect(await cache.touch('k', { tenant: 'a', ttl: Infinity })).toBe(true);
        expect(await expiry()).toBeInstanceOf(Date);
      });
      expect(await expiry()).toBeUndefined();
    });
  });

  describe('deleteByPrefix', () => {
    const KEYS = [
      'user:1:',
      'user:1:name',
      'user:1:posts:2',
      'user:1',
      'user:12:name',
      'a:user:1:name',
    ];

    it('deletes for good the keys that start with it, and no others', async () => {
      const cache = await t.world.cache({ defaults: { failSafe: true, allowStale: true } });
      const events = eventsOf(cache, 'prefixDeleted', 'tagInvalidated');
      await setAll(cache, KEYS);
      expect(await cache.deleteByPrefix('user:1:')).toEqual({ synced: true });
      expect(await keysIn(cache, KEYS)).toEqual(KEYS.slice(3));
      expect(await cache.add('user:1:name', 'again')).toBe(true);
      expect(await cache.get('user:1:name')).toBe('again');
      expect(events).toEqual([{ type: 'prefixDeleted', cache: 'default', prefix: 'user:1:' }]);
    });

    it('keeps a load that began before it from storing, and a later caller from joining it', async () => {
      const cache = await t.world.cache();
      const origin = gate('old');
      const load = cache.getOrSet('user:1', origin.factory);
      await origin.started;
      await cache.deleteByPrefix('user:');
      const later = cache.getOrSet('user:1', () => 'new');
      origin.finish();
      expect([await load, await later, await cache.get('user:1')]).toEqual(['old', 'new', 'new']);
    });

    it("reaches one tenant's entries, whatever its text", async () => {
      const cache = await t.world.cache();
      const tenants = ['a', 'b', false];
      for (const tenant of tenants) await cache.set('user:1', 'v', { tenant });
      for (const prefix of ['@@tenant:', '@@tenant:b:', '@@tenant:b:user:'])
        await cache.deleteByPrefix(prefix);
      await cache.deleteByPrefix('user:', { tenant: 'a' });
      expect(await times(3, (i) => cache.has('user:1', { tenant: tenants[i] }))).toEqual([
        false,
        true,
        true,
      ]);
    });

    it('waits for the end of a transaction, which alone sees it until then', async () => {
      const cache = await t.world.cache();
      const keys = ['user:old', 'user:before', 'user:after'];
      await cache.set('user:old', 'v');
      const pause = gate();
      const ended = aroundTransaction(async () => {
        await cache.set('user:before', 'v');
        await cache.deleteByPrefix('user:');
        await cache.set('user:after', 'v');
        expect(await keysIn(cache, keys)).toEqual(['user:after']);
        await pause.factory();
      });
      await pause.started;
      expect(await keysIn(cache, keys)).toEqual(['user:old']);
      pause.finish();
      await ended;
      expect(await keysIn(cache, keys)).toEqual(['user:after']);
    });

    it.each([['user'], [''], ['user:*'], [7]])(
      'refuses %j, and changes nothing',
      async (prefix) => {
        const cache = await t.world.cache();
        await cache.set('user:1', 'v');
        await expect(cache.deleteByPrefix(prefix)).rejects.toThrow(/`prefix` must be/);
        expect(await cache.has('user:1')).toBe(true);
      },
    );
  });
});

onTopologies(FLEETS, (t) => {
  it("touch and deleteByPrefix reach the other nodes' L1", async () => {
    const [a, b] = [await t.world.cache(), await t.world.cache()];
    await setAll(a, ['k', 'user:1'], { ttl: '1h' });
    await t.world.quiet();
    await keysIn(b, ['k', 'user:1']);
    await Promise.all([a.touch('k', { ttl: '1s' }), a.deleteByPrefix('user:')]);
    await t.world.quiet();
    expect(await keysIn(b, ['k', 'user:1'])).toEqual(['k']);
    await t.world.advance('1s');
    expect(await b.has('k')).toBe(false);
  });

  it('a deleted prefix holds for a node that starts after the log has forgotten it', async () => {
    const options = { limits: { maxInvalidatedTags: 8 } };
    const a = await t.world.cache(options);
    await a.set('user:1', 'v');
    await a.deleteByPrefix('user:');
    for (let i = 0; i < 300; i++) await a.deleteByTag(`t${i}`);
    await t.world.quiet();
    expect(await (await t.world.cache(options)).has('user:1')).toBe(false);
  });
});

it('lets keys outlive the log while no prefix has been deleted', async () => {
  const world = new World({ store: memoryStore(), limits: { maxInvalidatedTags: 8 } });
  const a = await world.cache();
  await a.set('user:1', 'v');
  await a.deleteByTag(Array.from({ length: 300 }, (_, i) => `t${i}`));
  expect([await a.has('user:1'), await (await world.cache()).has('user:1')]).toEqual([true, true]);
});

it.skipIf(!hasRedis)('applies both locally while Redis is down, and replays them', async () => {
  const redis = await forTest(startRedis());
  const { cache, remote } = await startNode({
    redis: redis.url,
    defaults: { l2: { hardTimeout: 100 } },
    circuitBreaker: { l2: { openFor: 50 } },
  });
  await setAll(cache, ['k', 'user:1'], { ttl: '1h' });
  await redis.freeze();
  expect(await cache.touch('k', { ttl: Infinity })).toBe(true);
  expect(await cache.deleteByPrefix('user:')).toEqual({ synced: false });
  expect([(await cache.getEntry('k')).expiresAt, await cache.has('user:1')]).toEqual([
    undefined,
    false,
  ]);
  await redis.thaw();
  await until(() => cache.stats().pendingInvalidations === 0 && remote.l2.breaker.log.available);
  expect(await keysIn((await startNode({ redis: redis.url })).cache, ['k', 'user:1'])).toEqual([]);
});
