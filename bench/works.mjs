import { APPLICATION_WORKS } from './application-works.mjs';
import { atLeast, within } from './targets.mjs';
import { COST_WORKS } from './work/cost.mjs';
import { GROWTH_WORKS } from './work/growth.mjs';
import { FRESHNESS_WORKS } from './work/freshness.mjs';
import { FUNCTION_WORKS } from './work/functions.mjs';
import { POSTGRES_WORKS } from './work/postgres.mjs';
import { SCRIPT_WORKS } from './work/scripts.mjs';
import { SHOP_WORKS } from './work/shop.mjs';

const TWO_TIER = ['bentocache', 'cache-manager', 'cacheable', 'layered-loader'];
const SHARED = 'ours, clone: false';
const DECORATED = ['@Cached with key', '@Cached, derived key'];
/**
 * What is measured, for whom, and the targets. `once`: a count, or too slow to repeat. `warmUp`:
 * rounds that are left out, by default 5. Code that waits for a socket is compiled later.
 * `run` names the function in `work/`, by default the work's own name, and `given` is passed to it.
 */
export const WORKS = {
  ...APPLICATION_WORKS,
  ...FUNCTION_WORKS,
  l1Hit: {
    title: 'Memory hit, 200 bytes',
    unit: '/s',
    subjects: ['ours', SHARED, ...DECORATED, 'async Map', ...TWO_TIER],
    targets: [
      atLeast(0.7, SHARED, ['async Map']),
      atLeast(1, SHARED, TWO_TIER, 'the fastest two-tier peer'),
      atLeast(20, 'ours', ['bentocache']),
      ...DECORATED.map((subject) => atLeast(0.5, subject, ['ours'], 'a direct getOrSet')),
    ],
  },
  miss: {
    title: 'Miss and write, 200 bytes, 64 in flight',
    warmUp: 20,
    unit: '/s',
    subjects: ['ours', ...TWO_TIER],
    targets: [
      atLeast(
        1,
        'ours',
        ['bentocache', 'cacheable', 'layered-loader'],
        'the fastest peer with a backplane',
      ),
    ],
  },
  ...SCRIPT_WORKS,
  ...COST_WORKS,
  ...GROWTH_WORKS,
  ...FRESHNESS_WORKS,
  ...POSTGRES_WORKS,
  ...SHOP_WORKS,
  overhead: {
    title: 'L1 overhead for each entry',
    unit: ' B',
    once: true,
    subjects: ['ours', 'lru-cache', ...TWO_TIER],
    targets: [{ subject: 'ours', most: 160 }],
  },
  hitRatio: {
    title: 'Mean hit ratio',
    unit: '%',
    once: true,
    subjects: ['ours', 'lru-cache'],
    targets: [{ subject: 'ours', least: 67.5 }],
  },
  memoryLimit: {
    title: 'Limit decision in memory',
    unit: '/s',
    subjects: ['ours', 'rate-limiter-flexible', 'the same, default keyPrefix'],
    targets: [atLeast(2, 'ours', ['rate-limiter-flexible'])],
  },
  redisLimit: {
    title: 'Limit decision on Redis',
    warmUp: 20,
    unit: '/s',
    subjects: ['ours', 'ours, token bucket', 'rate-limiter-flexible'],
    targets: [
      atLeast(1.2, 'ours', ['rate-limiter-flexible']),
      atLeast(0.9, 'ours, token bucket', ['ours'], 'the fixed window'),
    ],
  },
  loneLimit: {
    title: 'Limit decision on Redis, one call at a time',
    warmUp: 10,
    unit: '/s',
    run: 'redisLimit',
    given: { lanes: 1 },
    subjects: ['ours', 'rate-limiter-flexible'],
    targets: [atLeast(1, 'ours', ['rate-limiter-flexible'])],
  },
  loneLock: {
    title: 'Uncontended lock, one call at a time',
    warmUp: 10,
    unit: '/s',
    run: 'freeLock',
    given: { lanes: 1 },
    subjects: ['ours', 'redis-semaphore'],
    targets: [atLeast(1, 'ours', ['redis-semaphore'])],
  },
  freeLock: {
    title: 'Uncontended lock',
    warmUp: 20,
    unit: '/s',
    subjects: ['ours', 'redis-semaphore'],
    targets: [atLeast(0.9, 'ours', ['redis-semaphore'])],
  },
  contendedLock: {
    title: 'Contended lock',
    warmUp: 1,
    unit: '/s',
    subjects: ['in-process queue', 'ours', 'redis-semaphore'],
    targets: [atLeast(0.75, 'ours', ['in-process queue'])],
  },
  longestWait: {
    title: 'Contended lock, longest wait',
    warmUp: 1,
    unit: ' ms',
    subjects: ['ours', 'redis-semaphore'],
    targets: [{ subject: 'ours', most: 50 }],
  },
  manyEntries: {
    title: 'A set and a hit, by size of L1',
    unit: ' ns',
    subjects: ['100k entries', '1M entries'],
    targets: [within(3, '1M entries', '100k entries')],
  },
  manyTags: {
    title: 'A tag invalidation on Redis',
    unit: ' ns',
    once: true,
    subjects: ['100k tags', '1M tags'],
    targets: [within(3, '1M tags', '100k tags')],
  },
  largeValues: {
    title: 'A byte written to Redis and read',
    unit: ' ns',
    subjects: ['100 kB values', '1 MB values'],
    targets: [within(3, '1 MB values', '100 kB values')],
  },
  sweepPause: {
    title: 'Longest sweep pause, 1M entries',
    unit: ' ms',
    once: true,
    subjects: ['ours'],
    targets: [{ subject: 'ours', most: 10 }],
  },
};
