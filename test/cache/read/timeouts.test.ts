import { FactoryTimeoutError } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { ALL, eventsOf, gate, onTopologies, track, withStale } from '../../support/world.js';

onTopologies(ALL, (t) => {
  describe('timeouts', () => {
    it.each([
      [true, 'new'],
      [false, undefined],
    ])(
      'serves stale at the soft timeout; backgroundCompletion: %s',
      async (backgroundCompletion, stored) => {
        const cache = await withStale(t.world, {
          failSafe: true,
          softTimeout: 100,
          backgroundCompletion,
        });
        const events = eventsOf(cache, 'softTimeout');
        const origin = gate('new');
        const read = track(cache.getOrSet('k', origin.factory));
        await origin.started;
        await t.world.advance(99);
        expect(read.done).toBe(false);
        await t.world.advance(1);
        expect([read.value, events.length]).toEqual(['old', 1]);
        origin.finish();
        await t.world.quiet();
        expect(await cache.get('k')).toBe(stored);
      },
    );

    it('keeps waiting past the soft timeout with no fail-safe value', async () => {
      const cache = await t.world.cache({ defaults: { failSafe: true, softTimeout: 100 } });
      const origin = gate('new');
      const read = cache.getOrSet('k', origin.factory);
      await t.world.advance('1s');
      origin.finish();
      expect(await read).toBe('new');
    });

    it('releases the callers of a factory that never settles', async () => {
      const cache = await t.world.cache({ defaults: { hardTimeout: 100 } });
      const origin = gate();
      const reads = [
        track(cache.getOrSet('k', origin.factory)),
        track(cache.getOrSet('k', origin.factory)),
      ];
      await origin.started;
      await t.world.advance(100);
      for (const read of reads) expect(read.error).toBeInstanceOf(FactoryTimeoutError);
      expect(origin.context.signal.aborted).toBe(true);
      expect(await cache.getOrSet('k', () => 'next')).toBe('next');
      await t.world.advance('61s');
      expect(cache.engine.l1.fences.size).toBe(0);
    });

    it.each([
      [true, 'new'],
      [false, undefined],
    ])(
      'serves stale at the hard timeout; backgroundCompletion: %s',
      async (backgroundCompletion, stored) => {
        const cache = await withStale(t.world, {
          failSafe: true,
          hardTimeout: 100,
          backgroundCompletion,
        });
        const origin = gate('new');
        const read = cache.getOrSet('k', origin.factory);
        await origin.started;
        await t.world.advance(100);
        expect(await read).toBe('old');
        origin.finish();
        await t.world.quiet();
        expect(await cache.get('k')).toBe(stored);
      },
    );

    it('stores a load that takes three lock timeouts, with one extra load for each', async () => {
      const cache = await t.world.cache({ defaults: { lockTimeout: '2s' } });
      const loads = [];
      const factory = () => loads[loads.push(gate(`load ${loads.length}`)) - 1].factory();
      const reads = [];
      for (let elapsed = 0; elapsed < 5900; elapsed += 100) {
        reads.push(cache.getOrSet('k', factory));
        await t.world.advance(100);
      }
      loads[0].finish();
      expect(new Set(await Promise.all(reads))).toEqual(new Set(['load 0']));
      expect(loads).toHaveLength(3);
      for (const load of loads) load.finish();
      await t.world.quiet();
      expect(await cache.get('k')).toBe('load 0');
    });

    it('serves the fail-safe value to a waiter at the lock timeout', async () => {
      const cache = await withStale(t.world, { failSafe: true, lockTimeout: '1s' });
      const events = eventsOf(cache, 'lockTimeout');
      const origin = gate('new');
      const first = cache.getOrSet('k', origin.factory);
      await origin.started;
      const second = cache.getOrSet('k', origin.factory);
      await t.world.advance('1s');
      expect([await second, origin.runs, events.length]).toEqual(['old', 1, 1]);
      origin.finish();
      expect(await first).toBe('new');
    });

    it("stops one caller's wait on its signal, and not the load", async () => {
      const cache = await t.world.cache();
      const controller = new AbortController();
      const origin = gate('v');
      const first = cache.getOrSet('k', origin.factory, { signal: controller.signal });
      const second = cache.getOrSet('k', origin.factory);
      await origin.started;
      controller.abort(new Error('left'));
      await expect(first).rejects.toThrow('left');
      expect(origin.context.signal.aborted).toBe(false);
      origin.finish();
      expect(await second).toBe('v');
      await expect(cache.get('k', { signal: controller.signal })).rejects.toThrow('left');
    });

    it("aborts a factory's signal at shutdown", async () => {
      const node = await t.world.node();
      const origin = gate('v');
      const read = node.cache.getOrSet('k', origin.factory);
      await origin.started;
      await node.close();
      expect(origin.context.signal.aborted).toBe(true);
      origin.finish();
      expect(await read).toBe('v');
    });
  });
});

onTopologies(ALL, (t) => {
  it("holds a caller who joins a load to the caller's own hardTimeout", async () => {
    const cache = await t.world.cache();
    const origin = gate('v');
    const first = cache.getOrSet('k', origin.factory);
    await origin.started;
    const second = track(cache.getOrSet('k', origin.factory, { hardTimeout: 100 }));
    await t.world.advance(100);
    origin.finish();
    expect([second.error.name, await first]).toEqual(['FactoryTimeoutError', 'v']);
  });
});
