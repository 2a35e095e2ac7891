// What format version 1 looks like. These snapshots never change: a new encoding gets a new snapshot.
import { readFileSync } from 'node:fs';
import { jsonSerializer, memoryBackplane, recordStore } from 'nestjs-hybrid-cache';
import { describe, expect, it, vi } from 'vitest';
import { forTest } from '../support/fixtures.js';
import { hasRedis, startRedis, until } from '../support/servers.mjs';
import { startNode, World } from '../support/world.js';

const ids = vi.hoisted(() => ({ last: 0 }));
vi.mock('../../lib/support/ids.js', async (original) => ({
  ...(await original()),
  nextToken: () => ++ids.last,
  nextVersion: () => ++ids.last,
  randomId: () => 'random',
}));

class Point {
  x = 1;
}
const point = new Point();
const VALUES = {
  number: 42.5,
  plain: { id: 7, name: 'tea', list: [true, null] },
  rich: [
    undefined,
    NaN,
    5n,
    '\ud800',
    new Date(1),
    /a/g,
    Buffer.from('b'),
    new Map([[1, new Set([2])]]),
    { $: 1 },
    point,
    point,
  ],
};
const RULE = { limit: 5, window: '100000d', name: 'daily' };
const SERIALIZERS = [
  ['messagepack', undefined],
  ['slots', undefined],
  ['json', jsonSerializer()],
] as const;

async function write({ cache, limiter, locks }) {
  // What a waiting write adds has a test of its own.
  cache.setDefaults({ waitForNodes: false });
  await cache.set('dead', 1, { tags: ['gone'], ttl: Infinity });
  await cache.deleteByTag('gone');
  await cache.setMany(Object.entries(VALUES), { tags: ['t'], ttl: Infinity });
  await cache.expire('absent');
  await limiter.consume('k', RULE);
  await locks.acquire('k', { ttl: '100000d' });
}

async function expectWhole({ cache, limiter, locks }) {
  expect(Object.fromEntries(await cache.getMany(['dead', ...Object.keys(VALUES)]))).toStrictEqual(
    VALUES,
  );
  expect([(await limiter.peek('k', RULE)).count, await locks.tryAcquire('k')]).toEqual([
    1,
    undefined,
  ]);
}

const snapshotOf = (name) => JSON.parse(readFileSync(new URL(name, import.meta.url), 'utf8'));

describe.each(SERIALIZERS)('records with %s', (name, serializer) => {
  const file = `format-1.${name}.snapshot`;
  function nodeOn(records, backplane?) {
    const store = recordStore({
      name: 'snapshot',
      open: ({ clock }) => ({
        now: () => clock.wallTime(),
        get: async (id) =>
          records[id] && { data: Buffer.from(records[id], 'hex'), revision: records[id] },
        swap: async (id, _revision, record) =>
          Boolean((records[id] = Buffer.from(record.data).toString('hex'))),
        list: () => [],
      }),
    });
    return new World({
      store,
      backplane,
      serializer,
      classes: [Point],
      keyPrefix: 'app:',
      nodeId: 'node',
    }).node();
  }

  // MessagePack is only read.
  it.runIf(name !== 'messagepack')('are written byte for byte as in the snapshot', async () => {
    const [records, messages, backplane] = [{}, [], memoryBackplane()];
    backplane.open({
      namespace: 'app:hc1:default:',
      onMessage: (message) => messages.push(message),
      onGap() {},
    });
    ids.last = 0;
    const node = await nodeOn(records, backplane);
    // The mark of a live node has a random id.
    for (const id in records) if (id.includes('.m.')) delete records[id];
    await write(node);
    await expect(`${JSON.stringify({ records, messages }, null, 2)}\n`).toMatchFileSnapshot(file);
  });

  it('open whole from the snapshot', async () =>
    expectWhole(await nodeOn(snapshotOf(file).records)));
});

describe.skipIf(!hasRedis)('Redis', () => {
  const options = { classes: [Point], keyPrefix: 'app:', nodeId: 'node' };
  /** Redis's clock is in epochs, deadlines and fencing tokens. A sender's id counts its heartbeats. */
  const timeless = (text) => text.replaceAll(/\d{16}/g, '1000').replace(/random_\d+/, 'random');

  it('is written as in the snapshot', async () => {
    const redis = await forTest(startRedis());
    const messages = [];
    await redis.use(async (subscriber) => {
      await subscriber
        .on(
          'message',
          (_channel, message) => message.includes('tally') || messages.push(timeless(message)),
        )
        .subscribe('app:hc1:default:notices:0');
      ids.last = 0;
      await write(await startNode({ redis: redis.url, ...options }));
      await until(() => messages.length === 4);
    });
    const strings = {};
    await redis.use(async (client) => {
      for (const key of (await client.keys('*:[erl]:*')).sort()) {
        const bytes = await client.getBuffer(key);
        // Ids depend on how many batches came before.
        if (key.includes(':e:')) bytes.writeUInt32BE(1, 2);
        if (key.includes(':e:')) bytes.writeDoubleBE(Math.min(1000, bytes.readDoubleBE(30)), 30);
        if (key.includes(':l:'))
          [1, 1e14, 1000].forEach((number, index) => bytes.writeDoubleBE(number, 1 + 8 * index));
        strings[key] = bytes.toString('hex');
      }
    });
    const log = (await redis.call('ZRANGE', 'app:hc1:default:tags', 0, -1, 'WITHSCORES')).map(
      timeless,
    );

    await expect(`${JSON.stringify({ strings, log, messages }, null, 2)}\n`).toMatchFileSnapshot(
      'format-1.redis-slots.snapshot',
    );
  });

  it('adds marks, and notices that earlier releases take for a turn', async () => {
    const redis = await forTest(startRedis());
    const { cache } = await startNode({ redis: redis.url, ...options, replicaLag: '1s' });
    const messages = [];
    await redis.use(async (subscriber) => {
      await subscriber
        .on('message', (_channel, message) => messages.push(JSON.parse(message).slice(1)))
        .subscribe('app:hc1:default:notices:0');
      // With no holder, nobody is asked.
      await cache.set('k', 1);
      await cache.get('k');
      await cache.set('k', 2);
      await until(() => messages.length > 1);
    });
    const ask = ['turn', 0, 'ask', expect.any(Number), expect.stringMatching(/^:random/)];
    expect(messages.slice(0, 2)).toEqual([[['drop', 'k']], [['drop', 'k'], ask]]);

    const mark = await redis.use((client) =>
      client.getBuffer('app:hc1:default:m:{app:hc1:default:e:k}'),
    );
    expect([mark.length, mark[0], mark.readDoubleBE(1)]).toEqual([17, 0xc1, 1]);
    expect(mark.readDoubleBE(9) - Date.now()).toBeGreaterThan(50_000);
    expect(await redis.call('PTTL', 'app:hc1:default:m:{app:hc1:default:e:k}')).toBeGreaterThan(
      50_000,
    );
  });

  it.each(['redis', 'redis-slots'])('opens whole from the snapshot %s', async (name) => {
    const redis = await forTest(startRedis());
    const { strings, log } = snapshotOf(`format-1.${name}.snapshot`);
    for (const [key, hex] of Object.entries<string>(strings))
      await redis.call('SET', key, Buffer.from(hex, 'hex'));
    await redis.call('ZADD', 'app:hc1:default:tags', ...log.toReversed());
    await expectWhole(await startNode({ redis: redis.url, ...options }));
  });
});
