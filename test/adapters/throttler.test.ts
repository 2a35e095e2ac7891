import { ThrottlerStorageService } from '@nestjs/throttler';
import fc from 'fast-check';
import { memoryStore } from 'nestjs-hybrid-cache';
import { HybridThrottlerStorage } from 'nestjs-hybrid-cache/throttler';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { eventsOf, startNode } from '../support/world.js';

afterEach(() => void vi.useRealTimers());

describe.each([
  ['in the process', false],
  ['in a store', true],
])('HybridThrottlerStorage %s', (_name, shared) => {
  it("answers random calls as throttler's own storage does", async () => {
    vi.useFakeTimers();
    const options = shared ? { store: memoryStore() } : {};
    const first = await startNode(options);
    const nodes = [first, shared ? await startNode(options) : first];
    const ours = nodes.map(({ limiter }) => new HybridThrottlerStorage(limiter));
    const theirs = new ThrottlerStorageService();
    const run = fc.record({
      blockDuration: fc.constantFrom(0, 700, 3000, 9000),
      calls: fc.array(
        fc.record({
          pause: fc.constantFrom(0, 0, 1, 250, 500, 999, 1000, 3000),
          client: fc.nat(1),
          ttl: fc.constantFrom(3000, 3000, 3000, 1500, 0),
          limit: fc.constantFrom(3, 3, 3, 1, 0, Infinity),
        }),
        { minLength: 40, maxLength: 40 },
      ),
    });
    let blocked = 0;
    for (const [serial, { blockDuration, calls }] of fc
      .sample(run, { seed: 12, numRuns: 60 })
      .entries()) {
      for (const [index, { pause, client, ttl, limit }] of calls.entries()) {
        await vi.advanceTimersByTimeAsync(pause);
        // Above 1,000 our hits end on a coarser grid.
        const args = [
          `${serial}/${client}`,
          limit > 1000 ? 1000 : ttl,
          limit,
          blockDuration,
          'default',
        ] as const;
        const expected = await theirs.increment(...args);
        // Theirs is then the time since an old block, or since 1970, which the guard never reads.
        if (expected.isBlocked) blocked++;
        else expected.timeToBlockExpire = 0;
        expect(await ours[index % 2].increment(...args)).toEqual(expected);
      }
    }
    expect(blocked).toBeGreaterThan(300);
  });
});

describe('HybridThrottlerStorage', () => {
  it('takes any key, keeps throttlers apart, and reports refusals', async () => {
    const { limiter, cache } = await startNode({ store: memoryStore() });
    const [storage, events] = [new HybridThrottlerStorage(limiter), eventsOf(cache, 'rateLimited')];
    const isBlocked = async (key, name) =>
      (await storage.increment(key, Infinity, 1, Infinity, name)).isBlocked;
    for (const key of ['', 'x'.repeat(5000), '\ud800', '\ud801', '[object Object]'])
      expect([
        await isBlocked(key, 'a'),
        await isBlocked(key, 'b'),
        await isBlocked(key, 'a'),
      ]).toEqual([false, false, true]);
    expect(events).toHaveLength(5);
    expect(cache.stats()).toMatchObject({ limitsAllowed: 10, limitsRefused: 5 });
  });

  it('takes numbers as text, which older guards pass on from the environment', async () => {
    const storage: any = new HybridThrottlerStorage((await startNode()).limiter);
    const call = () => storage.increment('k', '60000', '1', '60000', 'a');
    expect([await call(), await call()]).toMatchObject([
      { isBlocked: false, timeToExpire: 60 },
      { isBlocked: true, timeToBlockExpire: 60 },
    ]);
    await expect(storage.increment('k', 1, '', 0, 'a')).rejects.toThrow('`limit` must be a number');
  });

  it('refuses bad input', async () => {
    expect(() => new HybridThrottlerStorage(undefined)).toThrow('the injected RateLimitService');
    const storage = new HybridThrottlerStorage((await startNode()).limiter);
    await expect(storage.increment('k', NaN, 1, 0, 'a')).rejects.toThrow('`ttl` must be a number');
  });
});
