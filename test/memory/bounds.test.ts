import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { aroundTransaction } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { forTest } from '../support/fixtures.js';
import { isLong } from '../support/length.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { startNode } from '../support/world.js';

const WRITES = process.env.HEAP_WRITES ?? '40000';

describe.each(['dictionaries', 'optional fields'])(
  'values that are %s',
  { timeout: 900_000 },
  (kind) => {
    async function expectHonestEstimate(...redis) {
      const flags = ['--expose-gc', '--max-old-space-size=512', 'test/support/shapes-heap.mjs'];
      const { stdout } = await promisify(execFile)(process.execPath, [
        ...flags,
        kind,
        WRITES,
        ...redis,
      ]);
      const { heap, estimate } = JSON.parse(stdout).at(-1);
      expect(heap / estimate, stdout).toBeLessThan(1.4);
    }

    it('take about the heap that is estimated', () => expectHonestEstimate());

    it.runIf(hasRedis && isLong)('do so when they are read from Redis', async () => {
      const { url } = await forTest(
        startRedis(['--maxmemory', '200mb', '--maxmemory-policy', 'allkeys-lru']),
      );
      await expectHonestEstimate(url);
    });
  },
);

it('refuses a value whose rows each have a shape of their own', async () => {
  const { cache } = await startNode({ limits: { maxValueSize: 4_000_000 } });
  const rows = (nameOf) => Array.from({ length: 50_000 }, (_, id) => ({ [nameOf(id)]: 1 }));
  await cache.set(
    'k',
    rows(() => 'id'),
  );
  await expect(
    cache.set(
      'k',
      rows((id) => `id${id}`),
    ),
  ).rejects.toThrow('maxValueSize');
});

it('counts copies of one tag as one', async () => {
  const { cache } = await startNode();
  const tags = Array.from({ length: 1001 }, () => 't');
  await cache.set('a', 1, { tags });
  await cache.getOrSet('b', ({ options }) => options.tags.push(...tags));
  expect((await cache.getMany(['a', 'b'])).size).toBe(2);
  await cache.deleteByTag('t');
  expect((await cache.getMany(['a', 'b'])).size).toBe(0);
});

it("drops only the transaction's values that a prefix reaches", async () => {
  const { cache } = await startNode();
  await aroundTransaction(async () => {
    for (let row = 0; row < 100; row++) {
      await cache.set(`row:${row}:name`, row);
      await cache.deleteByPrefix(`row:${2 * row - 100}:`);
    }
  });
  const kept = await cache.getMany(Array.from({ length: 100 }, (_, row) => `row:${row}:name`));
  expect([...kept.values()]).toEqual(Array.from({ length: 50 }, (_, i) => 2 * i + 1));
});
