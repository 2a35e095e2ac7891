import { memoryStore } from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it } from 'vitest';
import { World } from '../../support/world.js';

describe('on a store with a manual clock', () => {
  it("ends entries by the store's own clock", async () => {
    const clock = new ManualClock();
    const cache = await new World({ store: memoryStore({ clock }) }).cache({
      defaults: { l1: false },
    });
    await cache.set('k', 1, { ttl: '1s' });
    expect(await cache.has('k')).toBe(true);
    clock.stall('1s');
    expect(await cache.has('k')).toBe(false);
  });

  it.each([
    ['100ms', 0],
    ['1s', 1],
  ])('with retryDelay %s, owes %d writes after 100 ms', async (retryDelay, owed) => {
    const world = new World({
      store: memoryStore({ maxRecords: 1 }),
      autoRecovery: { retryDelay },
    });
    const cache = await world.cache();
    await cache.set('k', 1);
    await world.advance(100);
    expect(cache.stats().pendingInvalidations).toBe(owed);
  });
});
