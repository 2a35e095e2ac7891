import { Cache, CACHE_MANAGER } from '@nestjs/cache-manager';
import { createCache } from 'cache-manager';
import fc from 'fast-check';
import { CacheService, getCacheToken, HybridCacheModule, memoryStore } from 'nestjs-hybrid-cache';
import { HybridCacheManagerModule } from 'nestjs-hybrid-cache/cache-manager';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { startContext } from '../support/apps.js';
import { all } from '../support/listing.js';
import { gate, recordingLogger } from '../support/world.js';

afterEach(() => void vi.useRealTimers());

async function start(own = {}, options = {}) {
  const app = await startContext({ options, imports: [HybridCacheManagerModule.register(own)] });
  return { app, manager: app.get(CACHE_MANAGER) };
}

const key = fc.constantFrom('a', 'b', 'c', 'x'.repeat(2000), '[object Object]');
const value = fc.constantFrom<unknown>(0, '', false, null, 'text', { at: new Date(5), list: [1] });
/** Pauses are whole seconds, so no call falls on the very millisecond of an expiry. */
const ttl = fc.constantFrom(undefined, 0, 1500, 20_500, -1);
const calls = fc.oneof(
  fc.tuple(fc.constantFrom('get', 'get', 'ttl', 'del'), key),
  fc.tuple(fc.constant('set'), key, value, ttl),
  fc.tuple(fc.constantFrom('mget', 'mget', 'mdel'), fc.array(key, { maxLength: 3 })),
  fc.tuple(fc.constant('mset'), fc.array(fc.record({ key, value, ttl }), { maxLength: 3 })),
  fc
    .tuple(key, value, ttl, fc.nat(2))
    .map(([name, result, time, form]) => [
      'wrap',
      name,
      async () => result,
      [time, { ttl: time }, () => time][form],
    ]),
  fc.tuple(fc.constant('pause'), fc.constantFrom(1000, 11_000)),
  fc.constantFrom(['clear'], ['wrap', 'a', () => Promise.reject(new Error('down'))]),
);

describe('CACHE_MANAGER', () => {
  it.each([
    ['in the process', {}, () => ({})],
    ['in a store, with a default TTL', { ttl: 4500 }, () => ({ store: memoryStore() })],
  ])(
    'answers random calls, with the same events, as cache-manager does: %s',
    async (_name, own, options) => {
      vi.useFakeTimers();
      const both = [(await start(own, options())).manager, createCache(own)];
      const events = both.map((cache) => {
        const seen = [];
        for (const type of ['get', 'mget', 'set', 'mset', 'del', 'mdel', 'clear', 'ttl'])
          cache.on(type, (data) => seen.push([type, data]));
        return seen;
      });
      for (const [method, ...args] of fc.sample<any[]>(calls, { seed: 13, numRuns: 2000 })) {
        if (method === 'pause') {
          await vi.advanceTimersByTimeAsync(args[0]);
          continue;
        }
        // Taken off its object, as destructuring does.
        const [ours, theirs] = await Promise.allSettled(
          both.map((cache) => (0, cache[method])(...args)),
        );
        expect([method, ours, events[0].splice(0)]).toEqual([method, theirs, events[1].splice(0)]);
      }
    },
  );

  it.each([3000, () => 3000])(
    'refreshes in the background past the threshold %s',
    async (threshold) => {
      vi.useFakeTimers();
      for (const cache of [(await start()).manager, createCache()]) {
        let version = 0;
        const refreshed = vi.fn();
        cache.on('refresh', refreshed);
        const read = async (pause) => {
          await vi.advanceTimersByTimeAsync(pause);
          return cache.wrap('k', async () => ++version, 10_000, threshold);
        };
        expect([await read(0), await read(6000), await read(2000), await read(1)]).toEqual([
          1, 1, 1, 2,
        ]);
        expect(refreshed.mock.calls).toEqual([[{ key: 'k', value: 2 }]]);
        expect(await cache.wrap('k', () => 0, { raw: true })).toEqual({
          value: 2,
          expires: Date.now() + 9999,
        });
      }
    },
  );

  it.each<[string, unknown[], unknown, unknown]>([
    ['a refresh that finds nothing', [1, undefined, 3], 10_000, 3000],
    ['a refresh that finds null', [1, null, 3], 10_000, 3000],
    ['a refresh whose TTL has run out', [1, 2, 3], (n) => (n === 2 ? -1 : 10_000), 3000],
    ['a refresh that fails', [1, new Error('down'), 3], 10_000, 3000],
    ['a TTL from each value', [1, 2, 3], (n) => n * 10_000, () => 3000],
    ['a threshold below 0', [1, 2, 3], 10_000, () => -5],
    ['a threshold that gives nothing', [1, 2, 3], 10_000, () => undefined],
    ['fractions of a millisecond', [1, 2, 3], 9999.5, 2999.5],
  ])('wraps as cache-manager does, with %s', async (_name, results, ttl, threshold) => {
    vi.useFakeTimers();
    const seen = [];
    for (const cache of [(await start()).manager, createCache()]) {
      const [left, trail] = [[...results], []];
      const work = async () =>
        left[0] instanceof Error ? Promise.reject(left.shift()) : left.shift();
      cache.on('refresh', (event) => trail.push(event));
      for (const pause of [0, 8000, 1000, 500]) {
        await vi.advanceTimersByTimeAsync(pause);
        trail.push(await cache.wrap('k', work, ttl, threshold));
        await vi.advanceTimersByTimeAsync(0);
      }
      seen.push(trail);
    }
    expect(seen[0]).toEqual(seen[1]);
  });

  it('keeps tenants apart in every call, with keys of any length', async () => {
    let current;
    const { manager } = await start({}, { tenant: () => current });
    const [keyv] = manager.stores;
    const keys = ['k', 'x'.repeat(1024), 'x'.repeat(1025)];
    for (current of ['ann', 'bob']) {
      await manager.mset(keys.map((name) => ({ key: name, value: current, ttl: 60_000 })));
      expect(await manager.wrap('w', () => current)).toBe(current);
    }
    expect(await keyv.getMany(keys)).toEqual(['bob', 'bob', 'bob']);
    await manager.clear();
    expect([await manager.get('w'), await manager.ttl('k')]).toEqual([undefined, undefined]);
    current = 'ann';
    expect(await manager.mget([...keys, 'w'])).toEqual(['ann', 'ann', 'ann', 'ann']);
  });

  it('never serves undefined, and lets a delete beat a load', async () => {
    const { manager } = await start();
    await manager.wrap('k', () => undefined);
    expect(await manager.wrap('k', () => 1)).toBe(1);
    await manager.set('k', undefined);
    const origin = gate('old');
    const loading = manager.wrap('k', origin.factory);
    await origin.started;
    await manager.del('k');
    origin.finish();
    expect([await loading, origin.context, await manager.get('k')]).toEqual([
      'old',
      undefined,
      undefined,
    ]);
  });

  it("iterates over its entries as Keyv's own stores do, where the store can list", async () => {
    const { manager } = await start();
    const original = createCache();
    const pairsOf = async (cache) => {
      await cache.mset(Array.from({ length: 250 }, (_, id) => ({ key: `k${id}`, value: { id } })));
      return new Map(await all<any>(cache.stores[0].iterator({})));
    };
    const pairs = await pairsOf(manager);
    expect([pairs.size, pairs]).toEqual([250, await pairsOf(original)]);
    const unlisted = await start({}, { store: memoryStore() });
    expect(unlisted.manager.stores[0].iterator).toBeUndefined();
  });

  it('shares its entries with CacheService, the Cache token and `stores`', async () => {
    const { app, manager } = await start();
    const [keyv] = manager.stores;
    await manager.set('k', { id: 1 });
    expect([await app.get(CacheService).get('k'), await keyv.get('k')]).toEqual([
      { id: 1 },
      { id: 1 },
    ]);
    await keyv.set('n', 2, 60_000);
    expect([await app.get(Cache).get('n'), await manager.ttl('n')]).toEqual([
      2,
      expect.any(Number),
    ]);
    expect([await keyv.delete('n'), await keyv.delete('n'), await keyv.has('k')]).toEqual([
      true,
      false,
      true,
    ]);
    await keyv.clear();
    expect(await manager.get('k')).toBeUndefined();
  });

  it('fails no call for a value that cannot be stored, drops the old one, and warns once', async () => {
    const logger = recordingLogger();
    const { manager } = await start({}, { logger });
    const odd = { run() {} };
    await manager.set('k', 'old');
    expect([await manager.set('k', odd), await manager.wrap('k', () => odd)]).toEqual([odd, odd]);
    expect(await manager.get('k')).toBeUndefined();
    expect(logger.lines.filter((line) => line.includes('was not stored'))).toHaveLength(1);
  });

  it('uses a named cache', async () => {
    const app = await startContext({
      imports: [
        HybridCacheManagerModule.register({ cache: 'old' }),
        HybridCacheModule.forRoot({ name: 'old', logger: false }),
      ],
    });
    await app.get(CACHE_MANAGER).set('k', 1);
    expect([
      await app.get(getCacheToken('old')).get('k'),
      await app.get(CacheService).get('k'),
    ]).toEqual([1, undefined]);
  });

  it('refuses bad input, and changes nothing', async () => {
    expect(() => HybridCacheManagerModule.register({ stores: [] } as any)).toThrow(
      'has no `stores`',
    );
    await expect(start({ cache: 'missing' })).rejects.toThrow('no global cache named "missing"');
    await expect(start({}, null)).rejects.toThrow('Import HybridCacheModule.forRoot()');
    const { manager } = await start();
    const list = [
      { key: 'a', value: 1 },
      { key: 'b', value: 2, ttl: { ttl: 5 } },
    ];
    await expect(manager.mset(list)).rejects.toThrow('`ttl` must be a duration');
    await expect(manager.get(undefined)).rejects.toThrow('`key` must be a string');
    expect(await manager.get('a')).toBeUndefined();
  });
});
