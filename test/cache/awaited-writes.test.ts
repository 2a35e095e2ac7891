// G3: once a write has resolved, no node serves the older value.
import { randomUUID } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { memoryBackplane, memoryStore } from 'nestjs-hybrid-cache';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { clientOf, commandsOf, named, proxiesOf } from '../stores/redis/support.js';
import { forSuite, forTest } from '../support/fixtures.js';
import { startProxy } from '../support/proxy.mjs';
import { hasRedis, startCluster, startRedis, startSentinel, until } from '../support/servers.mjs';
import { eventsOf, failing, gate, startNode, times, track, World } from '../support/world.js';

const KEY = 'user:7';
const put = async ({ engine: { resolver, tenants, writer } }, value) => {
  const begun = writer.beginPut(tenants.storedName(KEY, resolver.base), resolver.base);
  await begun.ready;
  await writer.finishPut(begun, value, resolver.base);
};

/** Each write, and what a reader gets afterwards in place of 1. */
const WRITES = {
  set: [(cache) => cache.set(KEY, 2), 2],
  setMany: [(cache) => cache.setMany([[KEY, 2]]), 2],
  put: [(cache) => put(cache, 2), 2],
  increment: [(cache) => cache.increment(KEY), 2],
  delete: [(cache) => cache.delete(KEY)],
  pull: [(cache) => cache.pull(KEY)],
  expire: [(cache) => cache.expire(KEY)],
  deleteByTag: [(cache) => cache.deleteByTag('t')],
  expireByTag: [(cache) => cache.expireByTag('t')],
  deleteByPrefix: [(cache) => cache.deleteByPrefix('user:')],
  "a tenant's clear": [(cache) => cache.clear()],
  clear: [(cache) => cache.clear({ tenant: false })],
} as any;

/** B serves the key from L1, and so holds the lease. */
async function warm(a, b, tags = ['t']) {
  await a.set(KEY, 1, { tags });
  await until(async () => (await b.getEntry(KEY)).source === 'l1');
}

/** A backplane in memory on which a test can hold back or drop what each node hears. */
function spoiledBackplane() {
  const inner = memoryBackplane();
  const ends = [];
  const open = (subscriber) => {
    const end: any = { held: undefined, drops: () => false };
    const arrive = (deliver) => (end.held ? end.held.push(deliver) : deliver());
    const connection = inner.open({
      ...subscriber,
      onMessage: (message) => end.drops(message) || arrive(() => subscriber.onMessage(message)),
    });
    end.hold = () => (end.held = []);
    end.release = () => {
      const { held } = end;
      end.held = undefined;
      for (const deliver of held) deliver();
    };
    end.connection = { ...connection, echo: () => new Promise<void>(arrive) };
    ends.push(end);
    return end.connection;
  };
  return { name: 'spoiled', open, ends };
}

/** A world whose clock moves on although a heartbeat is held back. */
class Impatient extends World {
  protected override settle() {
    return setImmediate();
  }
}

async function pair(optionsOfB = {}) {
  const backplane = spoiledBackplane();
  const world = new Impatient({ store: memoryStore(), backplane });
  const [a, nodeB] = [await world.cache(), await world.node(optionsOfB)];
  const [ofA, ofB] = backplane.ends;
  return { world, a, b: nodeB.cache, nodeB, ofA, ofB };
}

/** The time on the manual clock that the write takes. */
async function timeOf(world, writing) {
  const [write, began] = [track(writing), world.now()];
  await world.advance(0);
  while (!write.done) await world.advance(10);
  expect(write.error ?? write.value).toEqual({ synced: true });
  return world.now() - began;
}

describe('an awaited write', () => {
  it('ends as soon as the other node has acknowledged it', async () => {
    const { world, a, b, ofB } = await pair();
    await warm(a, b);
    ofB.hold();
    const write = track(a.delete(KEY));
    await world.advance(50);
    expect(write.done).toBe(false);
    ofB.release();
    await world.advance(0);
    expect([write.value, await b.get(KEY)]).toEqual([{ synced: true }, undefined]);
  });

  it('waits under 500 ms for a deaf node, and no more once its lease has run out', async () => {
    const { world, a, b, ofB } = await pair();
    await warm(a, b);
    await a.set('other', 1);
    await b.get('other');
    ofB.hold();
    expect(await timeOf(world, a.delete(KEY))).toBeLessThan(500);
    expect(await b.get(KEY)).toBeUndefined();
    await world.advance(200);
    for (let value = 2; value < 20; value++) {
      expect(await timeOf(world, a.set('other', value))).toBe(0);
      const read = track(b.get('other'));
      await world.advance(200);
      expect(read.value).toBe(value);
    }
  });

  it('is not served over by a node that was frozen and wakes', async () => {
    const { world, a, b, ofB } = await pair();
    await warm(a, b);
    ofB.hold();
    world.stall(500);
    expect(await timeOf(world, a.delete(KEY))).toBe(0);
    const read = track(b.get(KEY));
    await setImmediate();
    ofB.release();
    expect(await read.promise).toMatchObject({ value: undefined });
  });

  it.each([
    ['has closed', ({ nodeB }) => nodeB.shutdown.gracefully()],
    ['has been idle', ({ world }) => world.advance('2s')],
    ['holds nothing', ({ world, b }) => b.clear({ l2: false }).then(() => world.advance(150))],
  ])('does not wait for a node that %s', async (_name, prepare) => {
    const nodes = await pair();
    await warm(nodes.a, nodes.b);
    await prepare(nodes);
    nodes.ofB.hold();
    expect(await timeOf(nodes.world, nodes.a.delete(KEY))).toBe(0);
  });

  it.each([{ ignoreIncomingNotices: true }, { defaults: { l1: false } }])(
    'does not wait for a node with %j',
    async (options) => {
      const { world, a, b, ofB } = await pair(options);
      await a.set(KEY, 1);
      expect([await b.get(KEY), await b.get(KEY)]).toEqual([1, 1]);
      ofB.hold();
      expect(await timeOf(world, a.delete(KEY))).toBe(0);
    },
  );

  it('does not wait with `waitForNodes: false`, and neither does a fill', async () => {
    const { world, a, b, ofB } = await pair();
    await warm(a, b);
    ofB.hold();
    const options = { waitForNodes: false };
    const writes = [
      () => a.delete(KEY, options),
      () => a.deleteByTag('t', options),
      () => a.deleteByPrefix('user:', options),
      () => a.clear(options),
      () => a.getOrSet(KEY, () => ({ synced: true })),
    ];
    for (const write of writes) expect(await timeOf(world, write())).toBe(0);
    expect(await b.get(KEY)).toBe(1);
  });

  it('makes up for a notice that vanished on its way to a node that is serving', async () => {
    const { world, a, b, ofB } = await pair();
    await warm(a, b);
    ofB.drops = (message) => message.includes('"drop"');
    expect(await timeOf(world, a.delete(KEY))).toBeLessThan(200);
    expect(await b.get(KEY)).toBeUndefined();
  });

  it.each([0, 5000])(
    'reaches through L2 a node idle for %i ms, if no notice can be sent',
    async (idle) => {
      const { world, a, b, ofA } = await pair();
      await warm(a, b);
      await world.advance(idle);
      ofA.connection.publish = failing();
      expect(await timeOf(world, a.set(KEY, 2))).toBeLessThan(500);
      expect(await b.get(KEY)).toBe(2);
    },
  );

  it('is seen by a deaf node that does not read L2', async () => {
    const { world, a, b, ofB } = await pair();
    await warm(a, b);
    ofB.hold();
    await timeOf(world, a.delete(KEY));
    expect(await b.getOrSet(KEY, () => 'new', { l2: { read: false } })).toBe('new');
  });

  it('leaves an idle node its entries', async () => {
    const { world, a, b } = await pair();
    await warm(a, b);
    await world.advance('1m');
    await a.delete('other');
    expect(await b.getEntry(KEY)).toMatchObject({ source: 'l1' });
  });

  it('keeps the keys of a batch together while the node asks for its lease', async () => {
    const { world, b } = await pair();
    await b.set('stale', 0, { ttl: '1s', failSafe: true });
    await world.advance('2s');
    const factory = vi.fn((keys) => new Map(keys.map((key) => [key, 1])));
    await b.getOrSetMany(['stale', 'absent'], factory);
    expect(factory).toHaveBeenCalledOnce();
  });

  describe.each([{}, { l1: false }])(
    'and a load with %j on a node that has no lease',
    (options) => {
      it.each(['delete', 'deleteByTag', 'deleteByPrefix', 'clear'])(
        'a later call does not join what a %s overtook',
        async (name) => {
          const { a, b, ofB } = await pair({ defaults: { ...options, tags: ['t'] } });
          const origin = gate('old');
          const early = b.getOrSet(KEY, origin.factory);
          await origin.started;
          ofB.hold();
          await WRITES[name][0](a);
          const late = b.getOrSet(KEY, () => 'new');
          await setImmediate();
          origin.finish();
          expect([await early, await late]).toEqual(['old', 'new']);
        },
      );

      it('a later call does not take what turns out to have a deleted tag', async () => {
        const { a, b, ofB } = await pair({ defaults: options });
        const origin = gate('old');
        const early = b.getOrSet(KEY, origin.factory);
        await origin.started;
        ofB.hold();
        await a.deleteByTag('late');
        const late = b.getOrSet(KEY, () => 'new');
        await setImmediate();
        origin.context.options.tags.push('late');
        origin.finish();
        expect([await early, await late]).toEqual(['old', 'new']);
      });

      it('a later call does not join a load that has no ticket, unless it hears', async () => {
        const { world, a, b, ofB } = await pair({ defaults: { ...options, l2: { write: false } } });
        const origin = gate('old');
        const early = b.getOrSet(KEY, origin.factory);
        await origin.started;
        ofB.hold();
        await a.delete(KEY);
        const late = b.getOrSet(KEY, () => 'new');
        await world.advance(200);
        origin.finish();
        expect([await early, await late]).toEqual(['old', 'new']);
      });

      it('later calls still share what no write overtook, and its error too', async () => {
        const { b } = await pair({ defaults: options });
        const origin = gate();
        const reads = [];
        for (let caller = 0; caller < 5; caller++) {
          reads.push(b.getOrSet(KEY, origin.factory).catch(({ message }) => message));
          await setImmediate();
        }
        origin.fail(new Error('down'));
        expect([await Promise.all(reads), origin.runs]).toEqual([Array(5).fill('down'), 1]);
      });
    },
  );

  it.each(['a manual clock', 'fake timers'])('ends in real time under %s', async (time) => {
    if (time === 'fake timers') onTestFinished(() => void vi.useRealTimers());
    if (time === 'fake timers') vi.useFakeTimers();
    const backplane = spoiledBackplane();
    const shared = { store: memoryStore(), backplane };
    const clock = time === 'fake timers' ? undefined : new World();
    const [a, b] = [await startNode({ ...shared, clock }), await startNode({ ...shared, clock })];
    await b.cache.set(KEY, 1);
    expect(await b.cache.getEntry(KEY)).toMatchObject({ source: 'l1' });
    backplane.ends[1].hold();
    expect(await a.cache.delete(KEY)).toEqual({ synced: true });
    expect(await b.cache.get(KEY)).toBeUndefined();
  });
});

const TOPOLOGIES = {
  'one Redis': {
    start: startRedis,
    async connect(redis) {
      const proxy = await forTest(startProxy(redis.port));
      return { direct: redis.url, proxied: proxy.url, proxies: [proxy] };
    },
  },
  Sentinel: {
    start: startSentinel,
    async connect({ primary, options }) {
      const proxy = await forTest(startProxy(primary.port));
      const natMap = { [`127.0.0.1:${primary.port}`]: { host: '127.0.0.1', port: proxy.port } };
      return { direct: options, proxied: { ...options, natMap }, proxies: [proxy] };
    },
  },
  'a Cluster': {
    start: startCluster,
    async connect(cluster) {
      const { proxies, natMap } = await proxiesOf(cluster);
      return { direct: clientOf(cluster), proxied: clientOf(cluster, { natMap }), proxies };
    },
  },
};

describe.skipIf(!hasRedis).each(Object.keys(TOPOLOGIES))('on %s', (topology) => {
  const server = forSuite(TOPOLOGIES[topology].start);

  async function start() {
    const { direct, proxied, proxies } = await TOPOLOGIES[topology].connect(server);
    const keyPrefix = `${randomUUID()}:`;
    const shared = { keyPrefix, tenant: () => 'shop', defaults: { l2: { hardTimeout: '10s' } } };
    const [a, b] = await times(2, (i) => startNode({ ...shared, redis: [direct, proxied][i] }));
    const hold = () => proxies.forEach((proxy) => (proxy.notices = 'hold'));
    return { a: a.cache, b: b.cache, proxies, hold };
  }

  it.each(Object.keys(WRITES))('%s is seen by a node whose notices are late', async (name) => {
    const [write, left] = WRITES[name];
    const { a, b, proxies, hold } = await start();
    await warm(a, b, name.endsWith('ByTag') ? ['t'] : []);
    hold();
    const writing = write(a);
    await until(() => proxies.some(({ held }) => held.length > 0));
    void setImmediate().then(() => proxies.forEach((proxy) => proxy.release()));
    await writing;
    expect(await b.get(KEY)).toBe(left);
  });

  it.each(['delete', 'deleteByPrefix', "a tenant's clear"])(
    '%s is seen by a node whose subscription is silently dead',
    async (name) => {
      const { a, b, hold } = await start();
      await warm(a, b, []);
      hold();
      expect(await WRITES[name][0](a)).toEqual({ synced: true });
      expect([await b.get(KEY), await b.get(KEY, { l1: false })]).toEqual([undefined, undefined]);
    },
  );
});

describe.skipIf(!hasRedis)('the cost of G3 to Redis', () => {
  const redis = forSuite(startRedis);

  it('is one more GET inside the script for a node that is alone', async () => {
    const cache = await new World({ redis: redis.url }).cache();
    expect(await commandsOf([redis], () => cache.delete('k'))).toEqual([
      { evalsha: 1, get: 1, publish: 1, unlink: 1 },
    ]);
  });

  it('is one command a second from an idle node, beside the renewal of its mark and its mode', async () => {
    const world = new World({ redis: redis.url });
    const cache = await world.cache();
    await warm(cache, cache);
    await world.advance('6s');
    expect(await commandsOf([redis], () => world.advance('10s'))).toEqual([
      { publish: 10, evalsha: 2, get: 2, set: 1 },
    ]);
  });

  it('is a few acknowledgements for a burst of writes, which emit no event', async () => {
    const world = new World({ redis: redis.url });
    const [a, b] = [await world.cache(), await world.cache()];
    await warm(a, b);
    const heard = eventsOf(a, 'noticeReceived');
    const [{ publish }] = await commandsOf([redis], () => a.deleteMany(named(640)));
    expect(publish).toBeLessThan(50);
    expect(heard).toEqual([]);
  });

  it('is no hang on a clock that stands still, if Redis hangs', async () => {
    const proxy = await forTest(startProxy(redis.port));
    const node = await new World({ redis: proxy.url }).node();
    await node.cache.set('k', 1);
    proxy.requests = 'hold';
    expect(await node.cache.get('k')).toBe(1);
    await node.close();
  });

  it('leaves a node its L1 hits with Redis 100 ms away in each direction', async () => {
    const proxy = await forTest(startProxy(redis.port));
    proxy.delay = 100;
    const defaults = { l2: { hardTimeout: '10s' } };
    const { cache } = await startNode({ redis: proxy.url, keyPrefix: randomUUID(), defaults });
    await until(() => cache.stats().backplane.healthy);
    await cache.set('k', 1);
    await until(async () => (await cache.getEntry('k')).source === 'l1');
  });
});
