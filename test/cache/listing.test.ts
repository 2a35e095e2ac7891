import { Redis } from 'ioredis';
import { memoryStore } from 'nestjs-hybrid-cache';
import { fileStore } from 'nestjs-hybrid-cache/file';
import { describe, expect, it, onTestFinished } from 'vitest';
import { ACL_OF_FIRST_RELEASE, named } from '../stores/redis/support.js';
import { forSuite, forTest, temporaryDirectory } from '../support/fixtures.js';
import { all, whereListed } from '../support/listing.js';
import { hasRedis, startCluster, startRedis } from '../support/servers.mjs';
import { eventsOf, failing, gate, World } from '../support/world.js';

const keysOf = async (cache, options?) => (await all<string>(cache.keys(options))).sort();
const fill = (cache, keys, options?) =>
  cache.setMany(
    keys.map((key) => [key, 1]),
    options,
  );

whereListed((makeWorld, hasL2) => {
  it('lists only the keys that have a fresh value', async () => {
    const world = makeWorld();
    const cache = await world.cache({ defaults: { failSafe: true } });
    await fill(cache, ['kept', 'gone:1', 'deleted', 'expired']);
    await cache.set('versioned', 1, { version: 2 });
    await cache.set('local', 1, { l2: false });
    for (const tag of ['a', 'b']) await cache.set(`tagged ${tag}`, 1, { tags: [tag] });
    await cache.deleteByTag('a');
    await cache.expireByTag('b');
    await cache.deleteByPrefix('gone:');
    await cache.delete('deleted');
    await cache.expire('expired');
    const origin = gate(1);
    const loading = cache.getOrSet('loading', origin.factory);
    await origin.started;
    expect(await keysOf(cache)).toEqual(['kept', 'local', 'versioned']);
    if (hasL2) expect(await keysOf(await world.cache())).toEqual(['kept', 'versioned']);
    expect(await cache.inspect('tagged b')).toMatchObject({ stale: true, timeLeft: 0 });
    expect(await cache.inspect('expired')).toMatchObject({ stale: true, timeLeft: 0 });
    for (const key of ['tagged a', 'gone:1', 'deleted', 'loading'])
      expect(await cache.inspect(key)).toBeUndefined();
    origin.finish();
    await loading;
    await cache.clear();
    expect(await keysOf(cache)).toEqual([]);
  });

  it('keeps tenants apart, and takes a prefix as text', async () => {
    let tenant;
    const cache = await makeWorld().cache({ tenant: () => tenant });
    const odd = ['*', '?x', '@@tenant/tracker', '@@tenant:a:k', '[k]', '\\k', 'k', 'ü\n'];
    await fill(cache, odd);
    for (const name of ['a', 'a*', 'a:k']) await cache.set(`of ${name}`, 1, { tenant: name });
    expect(await keysOf(cache)).toEqual(odd);
    for (const prefix of ['*', '?', '[k]', '\\', '@@t', '@@tenant:', '@@tenant!', 'ü'])
      expect(await keysOf(cache, { prefix })).toEqual(odd.filter((key) => key.startsWith(prefix)));
    expect(await keysOf(cache, { tenant: 'a*' })).toEqual(['of a*']);
    tenant = 'a';
    const ofA = cache.keys();
    expect(await keysOf(cache, { tenant: false })).toEqual(odd);
    expect(await cache.inspect('k')).toBeUndefined();
    tenant = undefined;
    expect(await all(ofA)).toEqual(['of a']);
    await cache.clear({ tenant: 'a' });
    expect(await keysOf(cache, { tenant: 'a' })).toEqual([]);
  });

  it('goes on from a cursor, on any node', async () => {
    const world = makeWorld();
    const first = await world.node();
    const nodes = hasL2 ? [first, await world.node()] : [first];
    const keys = named(2500);
    await fill(first.cache, keys, { tenant: 't:1' });
    const found = [];
    let [cursor, pages] = [undefined, 0];
    do {
      const { listing } = nodes[pages++ % nodes.length].engine;
      const page = await listing.page({ allTenants: true, cursor });
      found.push(...page.entries.map(({ tenant, key }) => `${tenant} ${key}`));
      cursor = page.cursor;
      expect(encodeURIComponent(cursor ?? '')).toBe(cursor ?? '');
    } while (cursor !== undefined);
    expect(pages).toBeGreaterThan(2);
    expect([...new Set(found)].sort()).toEqual(keys.map((key) => `t:1 ${key}`).sort());
    for (const bad of ['', 'x', '~!', '0', 7, ['~']])
      await expect(first.engine.listing.page({ cursor: bad as any })).rejects.toThrow('`cursor`');
  });

  it('describes an entry without reading it', async () => {
    const world = makeWorld();
    const cache = await world.cache();
    await cache.set('k', 'secret'.repeat(500), { ttl: '1h', tags: ['a', '@@tenant'], tenant: 7 });
    await cache.set('forever', 1, { ttl: Infinity });
    const other = hasL2 ? await world.cache() : cache;
    const events = eventsOf(other, 'hit', 'miss', 'l2Hit', 'l2Miss', 'evict');
    const before = other.stats();
    const info = await other.inspect('k', { tenant: 7 });
    expect(info).toEqual({
      tags: ['a', '@@tenant'],
      age: expect.any(Number),
      timeLeft: expect.any(Number),
      size: expect.any(Number),
      stale: false,
      isError: false,
      tiers: [hasL2 ? 'l2' : 'l1'],
      tables: [],
    });
    expect(Math.abs(info.age + info.timeLeft - 3_600_000)).toBeLessThan(2);
    expect(info.size).toBeGreaterThan(3000);
    expect(await other.inspect('forever')).toMatchObject({ age: undefined, timeLeft: Infinity });
    expect(await other.inspect('absent')).toBeUndefined();
    expect([other.stats(), events]).toEqual([before, []]);
    if (!hasL2) return;
    await cache.get('forever');
    expect((await cache.inspect('forever')).tiers).toEqual(['l1', 'l2']);
  });

  it('lists a tagged entry that is older than all that the node remembers', async () => {
    const cache = await makeWorld().cache({ limits: { maxTagsInMemory: 16 } });
    await cache.set('old', 1, { tags: ['kept'] });
    await cache.set('dead', 1, { tags: ['first'] });
    await cache.deleteByTag('first');
    for (const tag of named(40)) await cache.deleteByTag(tag);
    expect(await keysOf(cache)).toEqual(['old']);
  });
});

describe('in L1', () => {
  it('ends, and gives each key once, while the loop writes the keys', async () => {
    const cache = await new World().cache({ memory: { maxEntries: 50_000 } });
    await fill(cache, named(45_000));
    let count = 0;
    for await (const key of cache.keys()) {
      await cache.set(key, 2);
      count++;
    }
    expect(count).toBe(45_000);
  });

  it('follows the clock, and shows a cached error only to inspect', async () => {
    const world = new World();
    const cache = await world.cache({ defaults: { ttl: '10s', staleWhileRevalidate: '5s' } });
    await cache.set('k', 1);
    const options = { negativeTtl: '5s', cacheError: () => true } as const;
    await expect(cache.getOrSet('error', failing(), options)).rejects.toThrow('origin down');
    await world.advance('4s');
    expect(await cache.inspect('k')).toMatchObject({ age: 4000, timeLeft: 6000, stale: false });
    expect(await cache.inspect('error')).toMatchObject({ isError: true });
    expect(await keysOf(cache)).toEqual(['k']);
    await world.advance('8s');
    expect(await cache.inspect('k')).toMatchObject({ age: 12_000, timeLeft: 0, stale: true });
    await world.advance('3s');
    expect(await cache.inspect('k')).toBeUndefined();
  });

  it('names what is wrong with its input', async () => {
    const cache: any = await new World().cache();
    expect(() => cache.keys('user:')).toThrow('must be an object');
    expect(() => cache.keys({ pattern: '*' })).toThrow('The options are: prefix, tenant');
    expect(() => cache.keys({ prefix: /a/ })).toThrow('`prefix`');
    await expect(cache.inspect('')).rejects.toThrow('`key`');
    await expect(cache.inspect('k', { tenant: {} })).rejects.toThrow('`tenant`');
  });
});

it.each([
  ['memory', () => memoryStore()],
  ['file', () => fileStore({ directory: temporaryDirectory() })],
])('inspects on the %s store, which says that it cannot list', async (_name, create) => {
  const { cache, locks, limiter } = await new World({ store: create() }).node();
  await cache.set('k', 1, { tags: ['t'] });
  expect(await cache.inspect('k')).toMatchObject({ tags: ['t'], stale: false });
  for (const listing of [cache.keys(), locks.list(), limiter.list()])
    await expect(all<unknown>(listing)).rejects.toThrow(/store cannot list .* digests/);
  await expect(limiter.unblock('k')).rejects.toThrow('reset()');
});

describe.skipIf(!hasRedis)('what Redis is asked', () => {
  const redis = forSuite(startRedis);
  const connect = () => {
    const admin = new Redis(redis.url);
    onTestFinished(() => admin.disconnect());
    return admin;
  };

  it('needs no new command, sends no value, and leaves other data alone', async () => {
    const admin = connect();
    await admin.call('ACL', 'SETUSER', 'cache', ...ACL_OF_FIRST_RELEASE);
    const url = redis.url.replace('//', '//cache:secret@');
    const { cache, locks, limiter, engine } = await new World().node({
      redis: url,
      keyPrefix: 'shop:',
    });
    await cache.set('large', 'x'.repeat(2_000_000));
    await engine.l2.connection.store.entries.write(
      '@@tenant/tracker',
      { version: 1, freshFor: 1e6, keepFor: 1e6, count: 1, body: Buffer.alloc(22) },
      { timeout: 1e4, notify: false, abandoned: false },
    );
    await locks.acquire('lock');
    await limiter.consume('client', { limit: 1, window: '10000d' });
    for (const area of ['e', 'l', 'r']) {
      await admin.set(`shop:hc1:default:${area}:f1::text`, 'x'.repeat(200));
      await admin.lpush(`shop:hc1:default:${area}:f1::list`, 'x');
    }
    await admin.config('RESETSTAT');
    await admin.call('ACL', 'LOG', 'RESET');
    expect(await keysOf(cache)).toEqual(['large']);
    expect((await engine.listing.page({ allTenants: true })).entries).toHaveLength(1);
    expect([await all(locks.list()), await all(limiter.list())].flat()).toHaveLength(2);
    expect(await limiter.unblock('client')).toBe(1);
    const [, sent] = /total_net_output_bytes:(\d+)/.exec(await admin.info('stats'));
    expect(Number(sent)).toBeLessThan(20_000);
    expect(await admin.call('ACL', 'LOG')).toEqual([]);
    expect(await admin.keys('shop:*f1::*')).toHaveLength(6);
  });

  it('refuses the cursor of other shards, and fails when a shard is lost', async () => {
    const cluster = await forTest(startCluster());
    const url = `redis://127.0.0.1:${cluster.nodes[0].port}`;
    const { cache, engine } = await new World().node({ redis: url, clock: undefined });
    await fill(cache, named(30));
    const { cursor } = await engine.listing.page();
    const single = await new World().node({ redis: redis.url });
    await expect(single.engine.listing.page({ cursor })).rejects.toThrow('Start it again');
    await cluster.servers[1].stop();
    await expect(keysOf(cache)).rejects.toMatchObject({ name: 'StoreUnavailableError' });
  });
});
