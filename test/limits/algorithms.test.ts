import fc from 'fast-check';
import { memoryStore } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { parseRule } from '../../lib/limits/rule.js';
import { applyHit, emptyHitLog, MAX_HITS } from '../../lib/protocol/hit-log.js';
import { forTest } from '../support/fixtures.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { startNode, times, World } from '../support/world.js';

const algorithm = 'token-bucket';
const ALGORITHMS = ['fixed-window', 'sliding-window', algorithm];

/** Counts a call as `count: 'failures'` does, and returns what gives it back. */
async function attempt(limiter, given) {
  const [rule, receipt] = [{ ...parseRule(given), sparesRefusals: true }, {}];
  const status = await limiter.decide('k', rule, undefined, receipt);
  return () => limiter.giveBack('k', rule, status, receipt);
}

describe.each([
  ['in the process', () => ({})],
  ['in a store', () => ({ store: memoryStore() })],
])('algorithms %s', (_name, shared) => {
  async function setUp() {
    const world = new World(shared());
    const { limiter } = await world.node();
    const allowed = async (count, rule) =>
      (await times(count, () => limiter.consume('k', rule))).filter((one) => one.allowed).length;
    return { world, limiter, allowed };
  }

  it('a bucket of one is a cooldown, which refusals do not prolong', async () => {
    const { world, limiter, allowed } = await setUp();
    const rule = { algorithm, limit: 1, window: '10s' };
    await world.advance('9s');
    expect(await allowed(2, rule)).toBe(1);
    await world.advance(9999);
    expect(await limiter.consume('k', rule)).toEqual({
      allowed: false,
      limit: 1,
      count: 1,
      remaining: 0,
      resetAt: new Date(world.wallTime() + 1),
      resetInMs: 1,
      retryAfterMs: 1,
    });
    await world.advance(1);
    expect(await allowed(2, rule)).toBe(1);
  });

  it('a bucket refills evenly with no drift, and never beyond its burst', async () => {
    const { world, allowed } = await setUp();
    const rule = { algorithm, limit: 3, window: 1000, burst: 5 };
    expect(await allowed(9, rule)).toBe(5);
    let passed = 0;
    for (let step = 0; step < 1000; step++) {
      world.stall(7);
      passed += await allowed(1, rule);
    }
    expect(passed).toBe(21);
    await world.advance('1m');
    expect(await allowed(9, rule)).toBe(5);
  });

  it('a bucket passes a call that waits for retryAfterMs, and none sooner', async () => {
    const { world, limiter } = await setUp();
    const rule = fc.record({
      limit: fc.integer({ min: 1, max: 9 }),
      burst: fc.integer({ min: 3, max: 9 }),
      window: fc.integer({ min: 50, max: 900 }),
      cost: fc.integer({ min: 1, max: 3 }),
      blockFor: fc.constantFrom(0, 300),
    });
    for (const [index, sample] of fc.sample(rule, { seed: 8, numRuns: 200 }).entries()) {
      const [key, given] = [`k${index}`, { ...sample, algorithm }];
      await limiter.consume(key, given);
      world.stall(index % 40);
      let status;
      do status = await limiter.consume(key, given);
      while (status.allowed);
      world.stall(status.retryAfterMs - 1);
      expect((await limiter.peek(key, given)).allowed).toBe(false);
      world.stall(1);
      expect((await limiter.consume(key, given)).allowed).toBe(true);
    }
  });

  it('a bucket is kept for as long as its latest limit needs, and a limit of 0 gives nothing', async () => {
    const { world, allowed } = await setUp();
    const rule = { algorithm, window: '1m', burst: 2 };
    await allowed(1, { ...rule, limit: 1000 });
    await allowed(1, { ...rule, limit: 1 });
    await world.advance('10s');
    expect(await allowed(1, { ...rule, limit: 1 })).toBe(0);
    expect(await allowed(1, { ...rule, limit: 0, name: 'banned' })).toBe(0);
  });

  it('a sliding window passes about its limit to a client that is a little too fast', async () => {
    const { world, allowed } = await setUp();
    const rule = { algorithm: 'sliding-window', limit: 10, window: '1s' };
    for (let second = 0; second < 5; second++) {
      let passed = 0;
      for (let call = 0; call < 12; call++) {
        passed += await allowed(1, rule);
        world.stall(1000 / 12);
      }
      expect([9, 10]).toContain(passed);
    }
  });

  it('a sliding window shows a refused call in its own count only', async () => {
    const { limiter } = await setUp();
    const rule = { algorithm: 'sliding-window', limit: 1, window: '1s' };
    const statuses = await times(3, () => limiter.consume('k', rule));
    statuses.push(await limiter.peek('k', rule));
    expect(statuses.map(({ count }) => count)).toEqual([1, 2, 2, 1]);
  });

  it.each(ALGORITHMS)('a slow success makes no room for later failures in a %s', async (name) => {
    const { world, limiter, allowed } = await setUp();
    const rule = { algorithm: name, limit: 2, window: '10s' };
    const giveBack = await attempt(limiter, rule);
    await world.advance('20s');
    expect(await allowed(2, rule)).toBe(2);
    await giveBack();
    expect(await allowed(1, rule)).toBe(0);
  });

  it('a success is taken out of the window before, which a sliding window still counts', async () => {
    const { world, limiter, allowed } = await setUp();
    const rule = { algorithm: 'sliding-window', limit: 2, window: '10s' };
    const giveBack = await attempt(limiter, rule);
    await world.advance('10s');
    await giveBack();
    expect(await allowed(3, rule)).toBe(2);
  });

  it.each([
    [{ algorithm, burst: 0 }, '`burst` must be a whole number of 1 or more'],
    [{ algorithm, burst: 1.5 }, '`burst`'],
    [{ burst: 2 }, "Add `algorithm: 'token-bucket'`"],
    [{ client: '' }, '`client`'],
    [{ client: null }, '`client`'],
    [{ client: {} }, '`client`'],
  ])('refuses %j, and counts nothing', async (bad, message) => {
    const { limiter, allowed } = await setUp();
    const rule = { limit: 1, window: '1m' };
    await expect(limiter.consume('k', { ...rule, ...bad })).rejects.toThrow(message);
    expect([await allowed(1, rule), await allowed(1, { ...rule, algorithm })]).toEqual([1, 1]);
  });
});

it('a hit log stays short under a high limit', () => {
  const log = emptyHitLog();
  for (let now = 1; now < 20_000; now++)
    applyHit(log, { limit: 1e9, ttl: 10_000, blockFor: 1 }, now);
  expect(log.hits.length).toBeLessThanOrEqual(MAX_HITS + 1);
  expect(log.total - 10_000).toBeLessThan(10);
});

describe.skipIf(!hasRedis)('algorithms on Redis', () => {
  it('give a call back where it was counted, and count in the process during an outage', async () => {
    const own = await forTest(startRedis());
    const { limiter } = await startNode({ redis: own.url, defaults: { l2: { hardTimeout: 200 } } });
    const rule = { algorithm, limit: 2, window: '1d' };
    const inRedis = await attempt(limiter, rule);
    await own.stop();
    const [inProcess] = [await attempt(limiter, rule), await attempt(limiter, rule)];
    await inRedis();
    expect((await limiter.peek('k', rule)).remaining).toBe(0);
    await inProcess();
    expect((await limiter.peek('k', rule)).remaining).toBe(1);
    const hits = await times(3, () => limiter.hit('k', 'n', { limit: 2, ttl: 1e6, blockFor: 0 }));
    expect(hits.map(({ allowed }) => allowed)).toEqual([true, true, false]);
  });
});
