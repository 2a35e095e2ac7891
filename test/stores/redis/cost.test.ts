import { describe, expect, it } from 'vitest';
import { forSuite, forTest } from '../../support/fixtures.js';
import { startProxy } from '../../support/proxy.mjs';
import { hasRedis, startCluster, startRedis, until } from '../../support/servers.mjs';
import { eventsOf, gate, startNode, times, World } from '../../support/world.js';
import { clientOf, commandsOf, holdLease, named, proxiesOf, serverOf, tripsOf } from './support.js';

const sum = (counts) => counts.flatMap(Object.values).reduce((a, b) => a + b, 0);

describe.skipIf(!hasRedis)('the cost to one Redis', () => {
  const redis = forSuite(startRedis);
  const worldOf = () => new World({ redis: redis.url });

  it('runs no script for a hit, alone or in a batch', async () => {
    const cache = await worldOf().cache({ defaults: { l1: false, tags: ['t'] } });
    const keys = named(320);
    await cache.setMany(keys.map((key) => [key, key]));
    const hit = (key) => cache.getOrSet(key, () => 'a miss');
    const hitAll = async () => expect(await Promise.all(keys.map(hit))).toEqual(keys);
    expect(await commandsOf([redis], () => cache.get('k0'))).toEqual([{ get: 1, zmscore: 1 }]);
    expect(await commandsOf([redis], () => hit('k0'))).toEqual([{ set: 1, zmscore: 1 }]);
    expect(await commandsOf([redis], hitAll)).toEqual([{ set: 320, zmscore: 10 }]);
    expect(await commandsOf([redis], hitAll)).toEqual([{ mget: 10, zmscore: 10 }]);
    expect(await times(2, (i) => hit(`cold ${i}`))).toEqual(['a miss', 'a miss']);
    expect((await cache.getMany(['cold 0', 'cold 1'])).size).toBe(2);
  });

  it('has no call under way when a boot has ended', async () => {
    const world = worldOf();
    for (let boot = 0; boot < 20; boot++) {
      const { l2 } = (await world.node()).remote;
      expect(l2.breaker.callsInFlight).toBe(0);
    }
  });

  it('keeps the order of plain reads and script calls on one key', async () => {
    const { store } = (await worldOf().node()).remote.l2;
    const call = { timeout: 1e4, notify: false, abandoned: false };
    const entry = { version: 1, freshFor: 1e5, keepFor: 1e5, count: 1, body: Buffer.alloc(0) };
    const { entries } = store;
    const [before, , between, , after] = await Promise.all([
      entries.read('k', call),
      entries.write('k', entry, call),
      entries.read('k', call),
      entries.invalidate('k', 'delete', call),
      entries.read('k', call),
    ]);
    expect([before, between, after].map((state) => state.entry?.count)).toEqual([
      undefined,
      1,
      undefined,
    ]);
  });

  it('tells a fill of an absent key to the nodes that wait for it, and to no other', async () => {
    const world = worldOf();
    const [loader, waiter, bystander] = await times(3, () => world.cache());
    const [waiterHeard, bystanderHeard] = [waiter, bystander].map((cache) =>
      eventsOf(cache, 'noticeReceived'),
    );
    const alone = await commandsOf([redis], () => loader.getOrSet('alone', () => 1));
    expect(alone[0].publish).toBeUndefined();

    const origin = gate('v');
    const reads = [loader.getOrSet('k', origin.factory)];
    await origin.started;
    reads.push(waiter.getOrSet('k', origin.factory));
    await world.quiet();
    origin.finish();
    // The clock stands still, so only a notice can wake the waiter.
    expect(await Promise.all(reads)).toEqual(['v', 'v']);
    await world.quiet();
    expect([waiterHeard, bystanderHeard]).toMatchObject([[{ key: 'k' }], []]);
  });

  it("keeps a notice for one node out of the sender's tally", async () => {
    const proxy = await forTest(startProxy(redis.port));
    const world = worldOf();
    const [a, b] = [await world.cache(), await world.cache({ redis: proxy.url })];
    await b.set('held', 'old');
    const origin = gate('v');
    const reads = [a.getOrSet('k', origin.factory)];
    await origin.started;
    reads.push(b.getOrSet('k', origin.factory));
    await world.quiet();
    origin.finish();
    await Promise.all(reads);
    await world.advance('2s');
    expect((await b.getEntry('held')).source).toBe('l1');
    // B gives up its L1 lease, so the write does not wait, and only the tally can tell B.
    await world.advance('2s');

    proxy.notices = 'hold';
    await a.delete('held');
    await until(() => proxy.held.length > 0);
    proxy.held.length = 0;
    proxy.release();
    await world.advance('1s');
    await world.quiet();
    expect(await b.get('held')).toBeUndefined();
  });

  it('counts a notice in the tally although the reply to its write was lost', async () => {
    const [ofA, ofB] = await times(2, () => forTest(startProxy(redis.port)));
    const world = worldOf();
    const a = await world.cache({
      redis: ofA.url,
      autoRecovery: false,
      circuitBreaker: { l2: false },
    });
    const b = await world.cache({ redis: ofB.url });
    const heard = eventsOf(b, 'noticeReceived');
    ofA.replies = 'swallow';
    const unanswered = a.delete('other');
    await until(() => heard.length > 0);
    ofA.replies = 'pass';
    ofA.cut(({ isSubscriber }) => !isSubscriber);
    expect(await unanswered).toEqual({ synced: false });
    await until(async () => (await a.delete('other')).synced);
    // With no heartbeat in between, both messages belong to one tally.
    await b.set('held', 'old');
    await world.quiet();
    // A hit would take the L1 lease, and the write would then wait for B.
    expect(b.stats().entries).toBe(1);

    ofB.notices = 'hold';
    await a.delete('held');
    await until(() => ofB.held.length > 0);
    ofB.held.length = 0;
    ofB.release();
    await world.advance('1s');
    await world.quiet();
    expect(await b.get('held')).toBeUndefined();
  });

  it('makes up for a lost notice although the reply to another write is still to come', async () => {
    const ofB = await forTest(startProxy(redis.port));
    const world = worldOf();
    const a = await world.node();
    const b = await world.cache({ redis: ofB.url });
    await b.set('held', 'old');
    ofB.notices = 'hold';
    await a.cache.delete('held');
    await until(() => ofB.held.length > 0);
    ofB.held.length = 0;
    ofB.release();

    // The first heartbeat can overtake the reply, which is on another connection. Its tally is then short.
    for (let beats = 0; beats < 2; beats++) {
      const underWay = a.cache.delete('other');
      await new Promise((resolve) => process.nextTick(resolve));
      await Promise.all([underWay, a.remote.backplane.beat()]);
    }
    await world.quiet();
    expect(await b.get('held')).toBeUndefined();
  });

  it('tells every node of a fill that replaces an entry, or that was forced', async () => {
    const world = worldOf();
    const [a, b] = [await world.cache(), await world.cache()];
    await a.set('stale', 1, { failSafe: true });
    await a.expire('stale');
    await world.quiet();
    const heard = eventsOf(b, 'noticeReceived');
    await a.getOrSet('stale', () => 2);
    await a.getOrSet('forced', () => 2, { l2: { read: false } });
    await world.quiet();
    expect(heard).toMatchObject([{ key: 'stale' }, { key: 'forced' }]);
  });

  it('keeps an entry through more invalidations of other tags than a node remembers', async () => {
    const world = worldOf();
    const options = { limits: { maxTagsInMemory: 20 } };
    const cache = await world.cache(options);
    for (const key of ['kept', 'unread', 'dead']) await cache.set(key, 1, { tags: [key] });
    await cache.increment('count', 5, { tags: ['count'] });
    await cache.deleteByTag(['dead', ...named(500)]);
    expect((await cache.getEntry('kept')).source).toBe('l1');

    const late = await world.node(options);
    expect([...(await late.cache.getMany(['kept', 'dead'])).keys()]).toEqual(['kept']);
    expect(await late.cache.increment('count', 1, { tags: ['count'] })).toBe(6);
    const { l1, l2 } = late.engine;
    expect([l1.tags.marks.delete.size, l2.mirror.table.marks.delete.size]).toEqual([20, 20]);
    await world.quiet();
    const again = await commandsOf([redis], () => late.cache.get('kept', { l1: false }));
    expect(again).toEqual([{ get: 1, zmscore: 1 }]);
    await cache.deleteByTag(['kept', ...named(50, 'later')]);
    expect([...(await late.cache.getMany(['kept', 'unread'], { l1: false })).keys()]).toEqual([
      'unread',
    ]);
  });

  it('boots on the end of a long log', async () => {
    const { keyPrefix } = worldOf();
    await (await startNode({ redis: redis.url, keyPrefix })).cache.deleteByTag(named(5000));
    const limits = { maxTagsInMemory: 100 };
    const [boot] = await commandsOf([redis], () =>
      new World().node({ redis: redis.url, keyPrefix, limits }),
    );
    expect(boot.zrangebyscore).toBeLessThan(3);
  });
});

describe.skipIf(!hasRedis)('the cost to a Cluster', () => {
  const cluster = forSuite(startCluster);

  it.each([
    ['no tenant', undefined],
    ['a tenant', () => 'shop'],
  ])('takes one request to its own shard for an untagged hit, with %s', async (_name, tenant) => {
    const world = new World({ redis: clientOf(cluster) });
    const node = await world.node({ tenant, defaults: { l1: false } });
    const { cache } = node;
    const keys = named(300);
    await cache.setMany(keys.map((key) => [key, key]));
    // No write waits for a node without the L1 lease, so that asks the log too, with each batch.
    const withoutLease = sum(await commandsOf(cluster.servers, () => cache.getMany(keys)));
    expect(withoutLease - keys.length).toBeOneOf([1, 2, 3]);

    await holdLease(node);
    const counts = await commandsOf(cluster.servers, async () => {
      for (const key of keys) expect(await cache.getOrSet(key, () => 'a miss')).toBe(key);
    });
    const held = await times(3, (i) => cluster.servers[i].call('KEYS', `${world.keyPrefix}*:e:*`));
    // After a streak of hits, a claim is a plain `GET`.
    const claims = counts.map(({ get = 0, set = 0, ...others }) => ({
      claims: get + set,
      ...others,
    }));
    expect(claims).toEqual(held.map(({ length }) => ({ claims: length })));
    expect(sum(await commandsOf(cluster.servers, () => cache.getMany(keys)))).toBe(300);
  });

  it.each([
    [true, true],
    [false, false],
  ])('is spared the question to the log by a busy node, with l1: %s', async (l1, takesLease) => {
    const world = new World({ redis: clientOf(cluster) });
    const { cache, remote } = await world.node({ defaults: { l1 }, memory: { maxEntries: 1 } });
    const keys = named(150);
    await cache.setMany(keys.map((key) => [key, key]));
    for (const key of keys.slice(0, 50)) await cache.get(key);
    expect(remote.lease.isHeld).toBe(false);
    for (const key of keys.slice(50)) await cache.get(key);
    await world.quiet();
    expect(remote.lease.isHeld).toBe(takesLease);
  });

  it("asks the log's shard once for a batch of tagged hits, and not at all for an untagged miss", async () => {
    const world = new World({ redis: clientOf(cluster) });
    const node = await world.node({ defaults: { l1: false } });
    const { cache } = node;
    await holdLease(node);
    const keys = named(30);
    await cache.setMany(
      keys.map((key) => [key, key]),
      { tags: ['t'] },
    );
    expect(sum(await commandsOf(cluster.servers, () => cache.getMany(keys, { tags: ['t'] })))).toBe(
      31,
    );
    const miss = await commandsOf(cluster.servers, () => cache.getOrSet('cold', () => 1));
    const own = cluster.servers.indexOf(
      await serverOf(cluster, `${world.keyPrefix}hc1:default:e:cold`),
    );
    expect(miss[own]).toEqual({ evalsha: 1, get: 1, set: 2 });
    expect(sum(miss)).toBe(4);
  });

  it.each([[[]], [['t']]])(
    'takes one round trip for a hit or a write that does not wait, and two for a miss, with tags %j',
    async (tags) => {
      const { proxies, natMap } = await proxiesOf(cluster);
      const redis = clientOf(cluster, { natMap, slotsRefreshInterval: 3_600_000 });
      const { cache, limiter } = await new World({ redis }).node({
        defaults: { tags, waitForNodes: false },
      });
      const keys = named(50);
      const calls = {
        miss: () => cache.getOrSet('k', () => 1),
        hit: () => cache.getOrSet('k', () => 1, { l1: false }),
        set: () => cache.set('k', 2),
        awaitedSet: () => cache.set('k', 2, { waitForNodes: true }),
        increment: () => cache.increment('n'),
        limit: () => limiter.consume('k', { limit: 1, window: '1m' }),
        misses: () =>
          cache.getOrSetMany(keys, (missing) => new Map(missing.map((key) => [key, 1]))),
        deletes: () => cache.deleteMany(keys),
      };
      const trips = {};
      for (const [name, call] of Object.entries(calls)) trips[name] = await tripsOf(proxies, call);
      expect(trips).toEqual({
        miss: 2,
        hit: 1,
        set: 1,
        awaitedSet: 2,
        increment: 1,
        limit: 1,
        misses: 2,
        deletes: 1,
      });
    },
  );

  describe('with a mirror that lags', () => {
    const pair = () => {
      const world = new World({ redis: clientOf(cluster), backplane: false });
      return times(2, () => world.cache({ defaults: { l1: false } }));
    };

    it.each([
      ['deleteByTag', ['t'], (cache) => cache.deleteByTag('t')],
      ['clear', [], (cache) => cache.clear()],
    ])(
      'keeps what is written after a %s, and nothing from before',
      async (_name, tags, invalidate) => {
        const [a, b] = await pair();
        const writes = [
          (key) => a.set(key, 1, { tags }),
          async (key) => expect(await a.add(key, 1, { tags })).toBe(true),
          async (key) => expect(await a.increment(key, 1, { tags })).toBe(1),
        ];
        for (const [index, write] of writes.entries()) {
          const key = `k${index}`;
          await invalidate(b);
          await write(key);
          expect([await b.get(key), await a.get(key)]).toEqual([1, 1]);
        }
        await invalidate(b);
        expect(await a.get('k2')).toBeUndefined();
      },
    );

    it('stores no untagged load that a clear overtook', async () => {
      // A trusts its backplane, and so does not ask the log. The notice never comes.
      const world = new World({ redis: clientOf(cluster), defaults: { l1: false } });
      const [a, b] = [await world.cache(), await world.cache({ backplane: false })];
      const origin = gate('old');
      const load = a.getOrSet('k', origin.factory);
      await origin.started;
      await b.clear();
      origin.finish();
      await load;
      expect([await a.get('k'), await b.get('k')]).toEqual([undefined, undefined]);
    });

    it("lets a node's own later invalidation win over a write that is under way", async () => {
      const [a, b] = await pair();
      await b.deleteByTag('t');
      await Promise.all([a.set('k', 1, { tags: ['t'] }), a.deleteByTag('t')]);
      expect(await b.get('k')).toBeUndefined();
    });
  });
});

it('keeps an entry in L1 alone through more invalidations than it remembers', async () => {
  const cache = await new World().cache({ limits: { maxTagsInMemory: 20 } });
  const keys = named(200);
  for (const key of keys) await cache.set(key, 1, { tags: [key] });
  await cache.deleteByTag(['k0', ...named(500, 'other')]);
  expect([...(await cache.getMany(keys)).keys()]).toEqual(keys.slice(1));
});
