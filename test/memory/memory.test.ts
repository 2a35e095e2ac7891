import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { LRUCache } from 'lru-cache';
import { describe, expect, it } from 'vitest';
import { S3Fifo } from '../../lib/memory/s3-fifo.js';
import { isLong } from '../support/length.js';
import { eventsOf, times, World } from '../support/world.js';

const fill = (cache, count, options?) => times(count, (i) => cache.set(`filler ${i}`, i, options));

describe('L1', () => {
  it('never exceeds its bounds, and keeps its books', () => {
    const key = fc.integer({ min: 0, max: 40 }).map(String);
    const step = fc.tuple(
      fc.constantFrom('set', 'set', 'get', 'delete'),
      key,
      fc.nat(120),
      fc.constantFrom('low', 'normal', 'normal', 'high', 'never'),
    );
    const property = fc.property(
      fc.integer({ min: 1, max: 20 }),
      fc.integer({ min: 1, max: 500 }),
      fc.array(step, { maxLength: 300, size: 'max' }),
      (maxEntries, maxSize, steps) => {
        const model = new Map();
        const memory = new S3Fifo<any>(maxEntries, maxSize, (entry) => {
          expect(entry.priority).not.toBe('never');
          model.delete(entry.key);
        });
        for (const [action, name, size, priority] of steps) {
          if (action !== 'get') model.delete(name);
          const entry = { key: name, size, priority };
          if (action === 'set' && memory.set(entry, priority as any)) model.set(name, entry);
          if (action === 'delete') memory.delete(name);
          const bytes = [...model.values()].reduce((sum, held) => sum + held.size, 0);
          const matches =
            memory.count === model.size &&
            memory.bytes === bytes &&
            (action !== 'get' || memory.get(name) === model.get(name));
          if (!matches || memory.count > maxEntries || bytes > maxSize) return false;
        }
        return true;
      },
    );
    expect(fc.check(property, { seed: 1, numRuns: 300 })).toMatchObject({ failed: false });
  });

  it('keeps an entry that was read through a scan', async () => {
    const cache = await new World().cache({ memory: { maxEntries: 100 } });
    const evictions = eventsOf(cache, 'evict');
    await cache.setMany([
      ['read', 1],
      ['unread', 1],
    ]);
    await cache.get('read');
    await fill(cache, 1000);
    expect([await cache.has('read'), await cache.has('unread')]).toEqual([true, false]);
    expect(cache.stats()).toMatchObject({ entries: 100, evictions: 902 });
    expect(evictions[0]).toMatchObject({ key: 'unread', reason: 'capacity' });
  });

  it('evicts by priority', async () => {
    const cache = await new World().cache({ memory: { maxEntries: 20 } });
    const priorities = ['low', 'normal', 'high', 'never'];
    for (const priority of priorities) await cache.set(priority, 1, { l1: { priority } });
    await cache.get('low');
    await fill(cache, 100);
    expect([...(await cache.getMany(priorities)).keys()]).toEqual(['high', 'never']);
    await fill(cache, 500, { l1: { priority: 'high' } });
    expect([...(await cache.getMany(priorities)).keys()]).toEqual(['never']);
  });

  it('is bounded by size, estimated or given, and turns away what cannot fit', async () => {
    const cache = await new World().cache({ memory: { maxSize: 10_000 } });
    await times(10, (i) => cache.set(`k${i}`, 'x'.repeat(3000)));
    expect(cache.stats().entries).toBe(3);
    await cache.set('k9', 'x'.repeat(20_000));
    expect([await cache.has('k9'), cache.stats().admissionRejections]).toEqual([false, 1]);
    await cache.set('k9', 'x'.repeat(20_000), { l1: { size: 10_000 } });
    expect(cache.stats()).toMatchObject({ entries: 1, size: 10_000 });
  });

  it('sweeps a batch at a time, with no reads', async () => {
    const world = new World();
    const cache = await world.cache({ memory: { sweepInterval: '5s', sweepBatch: 10 } });
    const sweeps = eventsOf(cache, 'sweep');
    await fill(cache, 25, { ttl: '1s' });
    await world.advance(4999);
    expect(cache.stats().entries).toBe(25);
    await world.advance(10);
    expect(sweeps.map(({ removed }) => removed)).toEqual([10, 10, 5]);
    expect(cache.stats()).toMatchObject({ entries: 0, size: 0, expirations: 25, expiredOnRead: 0 });
  });

  it('serves no dead entry after the event loop was blocked', async () => {
    const world = new World();
    const cache = await world.cache();
    await cache.set('k', 1, { ttl: 100 });
    world.stall(100);
    expect([await cache.get('k'), cache.stats().expiredOnRead]).toEqual([undefined, 1]);
  });

  it.each([
    ['Map', new Map()],
    ['LRUCache', new LRUCache({ max: 10 })],
  ])('can be a %s', async (_name, memory) => {
    const world = new World();
    const cache = await world.cache({ memory });
    await cache.set('k', 1, { ttl: '1s', tags: ['t'] });
    await cache.set('other', 1, { ttl: '1s' });
    expect([await cache.get('k'), memory.size]).toEqual([1, 2]);
    await cache.deleteByTag('t');
    expect(await cache.get('k')).toBeUndefined();
    await world.advance('2s');
    expect(memory.size).toBe(0);
  });

  it.runIf(isLong)(
    'gives the heap back after a million short-lived keys, tags and clients',
    { timeout: 300_000 },
    () => {
      const output = execFileSync(process.execPath, ['--expose-gc', 'test/support/heap.mjs'], {
        encoding: 'utf8',
      });
      const { before, peak, after, counters } = JSON.parse(output);
      expect(peak - before).toBeGreaterThan(100e6);
      expect(after - before).toBeLessThan(3e6);
      expect(counters).toBe(200_000);
    },
  );
});
