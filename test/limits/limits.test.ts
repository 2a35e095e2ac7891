import fc from 'fast-check';
import { memoryStore } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { forTest } from '../support/fixtures.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { eventsOf, startNode, times, World } from '../support/world.js';

describe.each([
  ['in the process', () => ({})],
  ['in a store', () => ({ store: memoryStore() })],
])('limits %s', (_name, shared) => {
  async function setUp() {
    const world = new World(shared());
    const { limiter, cache } = await world.node();
    const allowed = async (count, rule) =>
      (await times(count, () => limiter.consume('k', rule))).filter((status) => status.allowed)
        .length;
    return { world, limiter, cache, allowed };
  }

  it('counts every call in a fixed window, which starts on the clock', async () => {
    const { world, limiter, cache, allowed } = await setUp();
    const events = eventsOf(cache, 'rateLimited');
    const rule = { limit: 2, window: '10s' };
    await world.advance('4s');
    expect(await allowed(2, rule)).toBe(2);
    const resetAt = new Date(world.wallTime() + 6000);
    expect(await limiter.consume('k', rule)).toEqual({
      allowed: false,
      limit: 2,
      count: 3,
      remaining: 0,
      resetAt,
      resetInMs: 6000,
      retryAfterMs: 6000,
    });
    expect(events).toMatchObject([{ key: 'k' }]);
    await world.advance('6s');
    expect(await allowed(3, rule)).toBe(2);
  });

  it.each([
    ['fixed-window', 10],
    ['sliding-window', 2],
  ])('a %s admits %d more just after a full window', async (algorithm, expected) => {
    const { world, allowed } = await setUp();
    const rule = { limit: 10, window: '10s', algorithm };
    await allowed(10, rule);
    await world.advance('12s');
    expect(await allowed(10, rule)).toBe(expected);
  });

  it('refuses a cost of 8 with 5 left, then allows 3', async () => {
    const { limiter } = await setUp();
    const consume = async (cost) =>
      (await limiter.consume('k', { limit: 5, window: '1m', cost, blockFor: '1h' })).allowed;
    expect([await consume(8), await consume(3)]).toEqual([false, true]);
  });

  it('blocks for blockFor, which further calls do not extend', async () => {
    const { world, limiter, allowed } = await setUp();
    const rule = { limit: 1, window: '1s', blockFor: '10s' };
    await allowed(2, rule);
    await world.advance('8s');
    expect(await limiter.consume('k', rule)).toMatchObject({ allowed: false, retryAfterMs: 2000 });
    await world.advance('2s');
    expect(await allowed(1, rule)).toBe(1);
  });

  it('starts no block for a free call at the limit', async () => {
    const { world, allowed } = await setUp();
    const rule = { limit: 1, window: '1s', blockFor: '10s' };
    expect([await allowed(1, rule), await allowed(1, { ...rule, cost: 0 })]).toEqual([1, 1]);
    await world.advance('1s');
    expect(await allowed(1, rule)).toBe(1);
  });

  it('keeps a counter for each name and window, and one for all limits', async () => {
    const { allowed } = await setUp();
    const rule = { limit: 1, window: '1m' };
    const counts = [
      await allowed(1, rule),
      await allowed(1, { ...rule, name: 'x' }),
      await allowed(1, { ...rule, window: '1h' }),
      await allowed(5, { ...rule, limit: 3 }),
    ];
    expect(counts).toEqual([1, 1, 1, 2]);
  });

  it('passes a call that waits for retryAfterMs, and none sooner', async () => {
    const rule = fc.record({
      limit: fc.integer({ min: 3, max: 9 }),
      window: fc.integer({ min: 50, max: 900 }),
      algorithm: fc.constantFrom('fixed-window', 'sliding-window'),
      cost: fc.integer({ min: 1, max: 3 }),
      blockFor: fc.constantFrom(0, 300),
    });
    const { world, limiter } = await setUp();
    let serial = 0;
    const property = fc.asyncProperty(
      rule,
      fc.array(fc.nat(120), { maxLength: 30 }),
      async (given: any, pauses) => {
        const key = `k${serial++}`;
        for (const pause of pauses) {
          world.stall(pause);
          await limiter.consume(key, given);
        }
        let status;
        do status = await limiter.consume(key, given);
        while (status.allowed);
        world.stall(status.retryAfterMs - 1);
        expect((await limiter.peek(key, given)).allowed).toBe(false);
        world.stall(1);
        expect((await limiter.consume(key, given)).allowed).toBe(true);
      },
    );
    await fc.assert(property, { seed: 5, numRuns: 200 });
  });

  it.each([
    [{ limit: -1, window: 1 }, '`limit`'],
    [{ limit: 1, window: 0 }, '`window`'],
    [{ limit: 1 }, '`window`'],
    [{ limit: 1, window: 1, cost: 0.5 }, '`cost`'],
    [{ limit: 1, window: 1, algorithm: 'bucket' }, '`algorithm`'],
    [{ limit: 1, ttl: 1 }, 'Unknown option `ttl`'],
    [undefined, 'must be an object'],
  ])('refuses the rule %j', async (rule, message) => {
    await expect((await setUp()).limiter.consume('k', rule)).rejects.toThrow(message);
  });
});

describe.skipIf(!hasRedis)('limits on Redis', () => {
  it('passes exactly 5 of 1,000 parallel calls over two nodes', async () => {
    const { url } = await forTest(startRedis());
    const options = { redis: url, defaults: { l2: { hardTimeout: '10s' } } };
    const nodes = [await startNode(options), await startNode(options)];
    const statuses = await times(1000, (i) =>
      nodes[i % 2].limiter.consume('k', { limit: 5, window: '10000d' }),
    );
    expect(statuses.filter(({ allowed }) => allowed)).toHaveLength(5);
  });
});
