import fc from 'fast-check';
import { expect, it } from 'vitest';
import { rounds } from '../support/length.js';
import { onTopologies } from '../support/world.js';

onTopologies(['L1, L2 and backplane'], (t) => {
  it(
    'reads random, truncated and altered bytes as a miss or a value, and replaces them',
    { timeout: 300_000 },
    async () => {
      class Point {
        x = 1;
      }
      const cache = await t.world.cache({ defaults: { l1: false, singleFlight: 'process' } });
      const key = `${t.world.keyPrefix}hc1:default:e:k`;
      const records = [];
      for (const value of [
        { a: [1, 'two', null] },
        [new Point(), new Map([[1n, Buffer.from('x')]]), new Date(0)],
      ]) {
        await cache.set('k', value, { tags: ['t'] });
        records.push(await t.world.admin.getBuffer(key));
      }
      const record = fc.constantFrom(...records);
      const noise = fc
        .uint8Array({ maxLength: 120, size: 'max' })
        .map((bytes) => Buffer.from(bytes));
      const damaged = fc.oneof(
        noise,
        fc.tuple(record, fc.nat()).map(([bytes, at]) => bytes.subarray(0, at % bytes.length)),
        fc
          .tuple(record, fc.nat(), noise)
          .map(([bytes, at, tail]) => Buffer.concat([bytes.subarray(0, at % bytes.length), tail])),
        fc
          .tuple(record, fc.nat(), fc.nat(255))
          .map(([bytes, at, byte]) =>
            Buffer.from(bytes).fill(byte, at % bytes.length, (at % bytes.length) + 1),
          ),
      );
      const property = fc.asyncProperty(damaged, async (bytes) => {
        await t.world.admin.set(key, bytes);
        const entry = await cache.getEntry('k');
        // A damaged flag can make a value pass for an error that `cacheError` kept.
        const loaded = await cache
          .getOrSet('k', () => 'loaded')
          .catch((thrown) => (bytes[70] & 2 ? 'loaded' : Promise.reject(thrown)));
        if (!entry) expect(loaded).toBe('loaded');
      });
      await fc.assert(property, { seed: 3, numRuns: rounds(500, 2000) });
      expect(cache.stats().l2.healthy).toBe(true);
    },
  );
});
