import { memoryBackplane, memoryStore } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { eventsOf, onTopologies, World } from '../../support/world.js';

onTopologies(['L1 only'], (t) => {
  it.each([1, 2, 3])('frees a key when read %d of a custom L1 throws', async (failsAt) => {
    const memory = new Map();
    let reads = 0;
    memory.get = (key) => {
      if (++reads === failsAt) throw new Error('bad L1');
      return Map.prototype.get.call(memory, key);
    };
    const cache = await t.world.cache({ memory });
    await expect(cache.getOrSet('k', () => 1)).rejects.toThrow('bad L1');
    expect(await cache.getOrSet('k', () => 2)).toBe(2);
  });
});

describe('on a store with a manual clock', () => {
  it('makes up for a single lost notice', async () => {
    const inner = memoryBackplane();
    let deaf = false;
    const lossy = {
      name: 'lossy',
      open: (subscriber) =>
        inner.open({ ...subscriber, onMessage: (text) => deaf || subscriber.onMessage(text) }),
    };
    const world = new World({ store: memoryStore(), backplane: lossy });
    const [a, b] = [await world.cache(), await world.cache()];
    const received = eventsOf(b, 'noticeReceived');
    await b.set('k', 'old');
    deaf = true;
    await a.delete('k');
    deaf = false;
    await world.advance('1s');
    expect([received, await b.get('k')]).toEqual([[], undefined]);
  });
});
