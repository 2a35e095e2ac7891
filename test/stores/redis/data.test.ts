import { describe, expect, it } from 'vitest';
import { forTest } from '../../support/fixtures.js';
import { startProxy } from '../../support/proxy.mjs';
import { hasRedis, startRedis, until } from '../../support/servers.mjs';
import { eventsOf, gate, startNode, times, World } from '../../support/world.js';
import { tripsOf } from './support.js';

async function setUp(options = {}, args = []) {
  const redis = await forTest(startRedis(args));
  const { cache, limiter, locks } = await startNode({ redis: redis.url, ...options });
  return { redis, cache, limiter, locks };
}

describe.skipIf(!hasRedis)('what Redis holds', () => {
  it('revives nothing when the log is evicted', async () => {
    const { redis, cache } = await setUp();
    await cache.set('k', 'old', { tags: ['t'] });
    await cache.deleteByTag('t');
    await redis.call('DEL', 'hc1:default:tags');
    const { cache: later } = await startNode({ redis: redis.url });
    expect([await later.get('k'), await cache.get('k')]).toEqual([undefined, undefined]);
    await later.set('k', 'new', { tags: ['t'] });
    expect(await cache.get('k')).toBe('new');
  });

  it('revives nothing under real eviction', async () => {
    const { redis, cache } = await setUp({ defaults: { l1: false } }, [
      '--maxmemory',
      '3mb',
      '--maxmemory-policy',
      'allkeys-random',
    ]);
    const dead = [];
    for (let round = 0; round < 150; round++) {
      await cache.set(`k${round}`, 'old', { tags: [`t${round}`] });
      await cache.deleteByTag(`t${round}`);
      dead.push(`k${round}`);
      await times(4, (i) => cache.set(`filler ${round} ${i}`, 'x'.repeat(20_000)));
      expect((await cache.getMany(dead)).size).toBe(0);
    }
    expect(await redis.call('INFO', 'stats')).not.toContain('evicted_keys:0');
  });

  it('empties L1 and refuses a running load after FLUSHALL, and survives SCRIPT FLUSH', async () => {
    const { redis, cache } = await setUp();
    await cache.set('held', 1);
    const origin = gate('v1');
    const read = cache.getOrSet('k', origin.factory);
    await origin.started;
    await redis.call('FLUSHALL');
    await redis.call('SCRIPT', 'FLUSH');
    origin.finish();
    await read;
    await until(async () => !(await cache.has('held')));
    expect([await cache.has('k'), await cache.set('k', 2)]).toEqual([false, { synced: true }]);
  });

  it('still invalidates when Redis is out of memory', async () => {
    const { redis, cache } = await setUp({ circuitBreaker: { l2: false } });
    const { cache: other } = await startNode({ redis: redis.url, defaults: { l1: false } });
    for (const key of ['set', 'expired', 'tagged', 'kept'])
      await cache.set(key, 'old', { tags: [key] });
    await redis.call('CONFIG', 'SET', 'maxmemory', 1);
    const results = [
      await cache.expire('expired'),
      await cache.deleteByTag('tagged'),
      await cache.set('set', 'new'),
    ];
    expect(results.map(({ synced }) => synced)).toEqual([true, true, false]);
    expect(await cache.getOrSet('cold', () => 1)).toBe(1);
    await until(() => cache.stats().pendingInvalidations === 0);
    expect([...(await other.getMany(['set', 'expired', 'tagged', 'kept'])).keys()]).toEqual([
      'kept',
    ]);
  });

  it.each([
    ['junk', ['SET', 'junk']],
    ['a list', ['RPUSH', 'x']],
    ['an unknown format', ['SET', Buffer.alloc(200, 0xc2)]],
  ])('replaces %s under its keys', async (_name, [command, value]) => {
    const { redis, cache, limiter, locks } = await setUp();
    const errors = eventsOf(cache, 'l2Error');
    await redis.call('DEL', 'hc1:default:tags');
    for (const key of ['e:k', 'r:f60000::k', 'l:k', 'tags'])
      await redis.call(command, `hc1:default:${key}`, value);
    expect([await cache.getOrSet('k', () => 1), await cache.get('k', { l1: false })]).toEqual([
      1, 1,
    ]);
    expect(errors).toMatchObject([{ key: 'k' }]);
    expect(
      await limiter.consume('k', { limit: 1, window: '1m', onStoreError: 'deny' }),
    ).toMatchObject({ allowed: true });
    expect(await locks.tryAcquire('k')).toBeDefined();
  });

  it('reports junk on its channel, and goes on', async () => {
    const { redis, cache } = await setUp();
    const errors = eventsOf(cache, 'backplaneError');
    await cache.set('k', 1);
    for (const junk of ['{', 'null', '["x",["drop"]]', '["x",["tag","t"]]'])
      await redis.call('PUBLISH', 'hc1:default:notices:0', junk);
    await until(() => errors.length === 4);
    expect((await cache.getEntry('k')).source).toBe('l1');
  });

  it("clears only this cache's entries, whatever is in its prefix", async () => {
    const { redis, cache } = await setUp({ keyPrefix: 'a*[b]?\\' });
    const { cache: neighbour } = await startNode({ redis: redis.url, keyPrefix: 'axbx' });
    await redis.call('SET', 'foreign', 1);
    await neighbour.set('k', 1);
    await cache.setMany(
      Array.from({ length: 5000 }, (_, i) => [`k${i}`, i]),
      { ttl: Infinity },
    );
    await cache.clear();
    expect(new Set(await redis.call('KEYS', '*'))).toEqual(
      new Set([
        'foreign',
        'axbxhc1:default:e:k',
        'axbxhc1:default:tags',
        'a*[b]?\\hc1:default:tags',
        ...['axbx', 'a*[b]?\\'].map(
          (prefix) => `${prefix}hc1:default:m:{${prefix}hc1:default:tags}nodes`,
        ),
      ]),
    );
  });

  it('tells absent keys from those of another type, in one batch', async () => {
    const { redis, cache } = await setUp();
    const errors = eventsOf(cache, 'l2Error');
    await redis.call('RPUSH', 'hc1:default:e:list', 'x');
    const keys = ['absent', 'list'];
    expect(await Promise.all(keys.map((key) => cache.getOrSet(key, () => key)))).toEqual(keys);
    expect(errors).toMatchObject([{ key: 'list' }]);
    expect([...(await cache.getMany(keys, { l1: false })).values()]).toEqual(keys);
  });

  it('gives every key but the log an expiry', async () => {
    const { redis, cache, limiter, locks } = await setUp();
    const origin = gate(1);
    const load = cache.getOrSet('loading', origin.factory);
    await Promise.all([
      cache.set('k', 1),
      cache.increment('n'),
      cache.expire('absent'),
      limiter.consume('k', { limit: 1, window: '1h' }),
      locks.acquire('k'),
      cache.deleteByTag('t'),
    ]);
    const lasting = [];
    for (const key of await redis.call('KEYS', '*'))
      if ((await redis.call('PTTL', key)) < 0) lasting.push(key);
    expect([lasting, await redis.call('DBSIZE')]).toEqual([['hc1:default:tags'], 7]);
    origin.finish();
    await load;
  });

  it('reads a long log in pages', async () => {
    const { redis, cache } = await setUp();
    await cache.set('dead', 1, { tags: ['t4500'] });
    await cache.set('live', 1, { tags: ['other'] });
    await cache.deleteByTag(Array.from({ length: 5000 }, (_, i) => `t${i}`));
    const { cache: later } = await startNode({ redis: redis.url });
    expect([...(await later.getMany(['dead', 'live'])).keys()]).toEqual(['live']);
  });

  it('takes one round trip for a hit, a write or a limit, and two for a miss, in batches too', async () => {
    const redis = await forTest(startRedis());
    const proxy = await forTest(startProxy(redis.port));
    const { cache, limiter } = await new World({ redis: proxy.url }).node({
      defaults: { tags: ['t'] },
    });
    const keys = Array.from({ length: 100 }, (_, i) => `k${i}`);
    const trips = {
      miss: await tripsOf([proxy], () => cache.getOrSet('k', () => 1)),
      hit: await tripsOf([proxy], () => cache.getOrSet('k', () => 1, { l1: false })),
      limit: await tripsOf([proxy], () => limiter.consume('k', { limit: 1, window: '1m' })),
      misses: await tripsOf([proxy], () =>
        cache.getOrSetMany(keys, (missing) => new Map(missing.map((key) => [key, 1]))),
      ),
      hits: await tripsOf([proxy], () => cache.getMany(keys, { l1: false })),
      sets: await tripsOf([proxy], () => cache.setMany(keys.map((key) => [key, 2]))),
      deletes: await tripsOf([proxy], () => cache.deleteMany(keys)),
    };
    expect(trips).toEqual({ miss: 2, hit: 1, limit: 1, misses: 2, hits: 1, sets: 1, deletes: 1 });
  });
});
