import { Redis } from 'ioredis';
import { recordStore } from 'nestjs-hybrid-cache';
import { describe, expect, it, onTestFinished } from 'vitest';
import { MemoryRecords } from '../../lib/stores/memory/memory-store.js';
import { systemClock } from '../../lib/support/clock.js';
import { clientOf, named, serverOf } from '../stores/redis/support.js';
import { inTurn, window } from '../support/apps.js';
import { beginMove, slotOf } from '../support/cluster.mjs';
import { forSuite, forTest } from '../support/fixtures.js';
import { hasRedis, startCluster, startRedis } from '../support/servers.mjs';
import { startNode, times } from '../support/world.js';

const ALGORITHMS = ['fixed-window', 'sliding-window', 'token-bucket'];
const HITS = { limit: 2, ttl: 3_600_000, blockFor: 0 };
const NONSENSE = [NaN, Infinity, -Infinity, -1e300, 1e300];
const defaults = { l2: { hardTimeout: '10s' } };

describe.skipIf(!hasRedis)('a Redis that is full', () => {
  it('still refunds, resets and frees permits, and new calls are counted in the process', async () => {
    const redis = await forTest(startRedis());
    const { limiter, locks } = await startNode({ redis: redis.url, defaults });
    const rules = ALGORITHMS.map((algorithm) => ({ algorithm, limit: 5, window }));
    for (const rule of rules) await limiter.consume('k', { ...rule, cost: 3 });
    const held = await times(2, () => locks.acquire('k', { permits: 2 }));
    await redis.call('CONFIG', 'SET', 'maxmemory', 1);

    for (const rule of rules) {
      expect([rule, (await limiter.refund('k', rule)).count]).toEqual([rule, 2]);
      await limiter.reset('k', rule);
      expect((await limiter.peek('k', rule)).count).toBe(0);
      const calls = await times(6, () => limiter.consume('k', rule));
      expect(calls.filter(({ allowed }) => allowed)).toHaveLength(5);
    }
    expect(await inTurn(3, () => limiter.hit('k', 'n', HITS))).toMatchObject(
      [true, true, false].map((allowed) => ({ allowed })),
    );
    await held[0].extend();
    expect(await held[1].release()).toBe(true);
    await expect(locks.tryAcquire('k', { permits: 2 })).rejects.toThrow('unavailable');
  });
});

describe.skipIf(!hasRedis)('buckets, hit logs and permits on a Cluster', () => {
  const cluster = forSuite(() => startCluster(['--cluster-require-full-coverage', 'no']));
  const bucket = { algorithm: 'token-bucket', limit: 2, window };
  const takeOneOfEach = ({ limiter, locks }, key) =>
    Promise.all([
      limiter.consume(key, bucket).then(({ allowed }) => allowed),
      limiter.hit(key, 'n', HITS).then(({ allowed }) => allowed),
      locks.tryAcquire(key, { permits: 2 }).then(Boolean, () => 'unavailable'),
    ]);

  it('stay exact while their slot moves', async () => {
    const keyPrefix = '{moving}:';
    const [a, b] = await times(2, () =>
      startNode({ redis: clientOf(cluster), keyPrefix, defaults }),
    );
    const from = await serverOf(cluster, keyPrefix);
    const to = cluster.servers.find((server) => server !== from);
    expect(await takeOneOfEach(a, 'k')).toEqual([true, true, true]);
    const moving = await beginMove(cluster.servers, await slotOf(from, keyPrefix), from, to);
    await moving.migrate(2);
    expect(await takeOneOfEach(b, 'k')).toEqual([true, true, true]);
    await moving.finish();
    expect(await takeOneOfEach(a, 'k')).toEqual([false, false, false]);
  });

  it("are counted in the process only for a lost shard's keys", async () => {
    const redis = clientOf(cluster);
    const a = await startNode({ redis, defaults });
    const b = await startNode({ redis, defaults: { l2: { hardTimeout: 400 } } });
    const keys = named(12);
    await times(24, (index) => takeOneOfEach(a, keys[index % 12]));
    const [frozen] = cluster.servers;
    const stored = await frozen.call('KEYS', 'hc1:*');
    const isLost = (end) => stored.some((name) => name.endsWith(end));
    await frozen.freeze();
    onTestFinished(() => frozen.thaw());
    const expected = keys.map((key) => [
      isLost(`::${key}`),
      isLost(`"${key}"]`),
      isLost(`:l:${key}`) && 'unavailable',
    ]);
    // The first round opens the shard's breaker.
    for (const _ of [1, 2])
      expect(await times(12, (index) => takeOneOfEach(b, keys[index]))).toEqual(expected);
  });
});

describe.each(['Redis', 'a record store'])('a record with nonsense in %s', (name) => {
  const redis = name === 'Redis' && hasRedis ? forSuite(startRedis) : undefined;
  const test = it.skipIf(name === 'Redis' && !hasRedis);

  /** A node, and a function that changes the record of its limit or lock, or with no bytes removes it. */
  async function setUp() {
    if (redis) {
      const admin = new Redis(redis.url);
      onTestFinished(() => admin.disconnect());
      await admin.flushall();
      const rewrite = async (change) => {
        const [key] = await admin.keys('hc1:default:[rl]:*');
        const data = change(await admin.getBuffer(key));
        await (data ? admin.set(key, data) : admin.del(key));
      };
      return { node: await startNode({ redis: redis.url, defaults }), rewrite };
    }
    const records = new MemoryRecords(Date.now, Infinity);
    const open = () => records.connect(systemClock);
    const backend = open();
    const rewrite = async (change) => {
      for await (const id of backend.list('v1.')) {
        if (!/\.[rl]\./.test(id)) continue;
        const { data, revision } = await backend.get(id);
        const changed = change(Buffer.from(data));
        await backend.swap(id, revision, changed && { data: changed, expiresAt: Infinity });
      }
    };
    return { node: await startNode({ store: recordStore({ name, open }), defaults }), rewrite };
  }

  /** Has `write` make a record, spoils one of its numbers, and gives what `read` then says. */
  async function spoilEach({ rewrite }, fields, write, read) {
    const outcomes = {};
    for (const field of fields) {
      for (const number of NONSENSE) {
        await write();
        await rewrite((data) => (data.writeDoubleBE(number, 1 + 8 * field), data));
        (outcomes[JSON.stringify(await read())] ??= []).push(`${number} in ${field}`);
        await rewrite(() => undefined);
      }
    }
    return outcomes;
  }

  test.each(ALGORITHMS)('is a new counter for a %s', async (algorithm) => {
    const store = await setUp();
    const consume = () => store.node.limiter.consume('k', { algorithm, limit: 2, window });
    const read = async () => (await inTurn(3, consume)).map(({ allowed }) => allowed);
    expect(await spoilEach(store, [0, 1, 2, 3], consume, read)).toEqual({
      '[true,true,false]': expect.anything(),
    });
  });

  test('is a new hit log', async () => {
    const store = await setUp();
    const hit = () => store.node.limiter.hit('k', 'n', HITS);
    const read = async () => (await inTurn(3, hit)).map(({ allowed }) => allowed);
    expect(await spoilEach(store, [0, 1, 2, 3, 4], hit, read)).toEqual({
      '[true,true,false]': expect.anything(),
    });
  });

  // The fields are the ends of the leases, the fencing token, and the waiter's token and deadline.
  test.each([
    [1, [1], [2, 3, 4]],
    [2, [4, 6], [1, 2, 7, 8]],
  ])(
    'costs a lock with %d permits only the part that is damaged',
    async (permits, leases, rest) => {
      const store = await setUp();
      const { locks } = store.node.remote.l2.store;
      const call = { timeout: 5000, notify: false, abandoned: false };
      const tokens = Array.from({ length: permits + 1 }, (_, index) => 2 ** 51 + index);
      const take = async (token, queue) => {
        const { fencingToken, retryIn } = await locks.acquire(
          'k',
          token,
          60_000,
          queue,
          call,
          permits,
        );
        expect([Number.isSafeInteger(fencingToken), retryIn <= 60_000]).toEqual([true, true]);
        return fencingToken > 0;
      };
      const holdersAndWaiter = () => inTurn(permits + 1, (index) => take(tokens[index], true));
      const waiterGetsIn = () => take(tokens[permits], true);
      expect(await spoilEach(store, leases, holdersAndWaiter, waiterGetsIn)).toEqual({
        true: expect.anything(),
      });
      const beforeAndAfterRelease = async () => {
        const before = await take(2 ** 50, false);
        for (const token of tokens) await locks.release('k', token, 0, call);
        return [before, await take(2 ** 50, false)];
      };
      expect(await spoilEach(store, rest, holdersAndWaiter, beforeAndAfterRelease)).toEqual({
        '[false,true]': expect.anything(),
      });
    },
  );
});
