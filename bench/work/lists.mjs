// Hits and misses on the values that applications cache.
import { CACHES } from './caches.mjs';
import { flat, ioredis, rate } from './common.mjs';
import { VALUES } from './values.mjs';

/** How many different values there are. Dictionaries outnumber the shapes that a cache remembers. */
const DISTINCT = { document: 500, dictionary: 2000 };

const keysOf = (count) => Array.from({ length: count }, (_, index) => flat(`orders:page:${index}`));

/** The factory costs nothing: it hands out values that were made beforehand. */
async function open(subject, { value, ...settings }) {
  const values = Array.from({ length: DISTINCT[value] ?? 16 }, VALUES[value]);
  const origin = { loads: 0 };
  const factory = () => values[origin.loads++ % values.length];
  const getOrSet = await CACHES[subject]({ ...settings, factory });
  const expectLoads = (expected, figure) => {
    if (origin.loads !== expected) throw new Error(`${origin.loads} loads, not ${expected}`);
    return figure;
  };
  return { getOrSet, expectLoads };
}

async function hits(subject, settings, keys, options) {
  const { getOrSet, expectLoads } = await open(subject, settings);
  for (const key of keys) await getOrSet(key);
  const measure = rate((n) => getOrSet(keys[n % keys.length]), options);
  return async () => expectLoads(keys.length, await measure());
}

export const hotCopies = (subject, { value }) =>
  hits(subject, { value, entries: 1000, copies: true }, keysOf(100), { chunk: 50 });

/** Each round stores 1,000 new entries, and then times three passes over them. */
export async function fewCopies(subject, { value }) {
  const { getOrSet, expectLoads } = await open(subject, { value, entries: 100_000, copies: true });
  let stored = 0;
  return async () => {
    const keys = Array.from({ length: 1000 }, () => flat(`orders:page:${stored++}`));
    for (const key of keys) await getOrSet(key);
    const start = performance.now();
    for (let pass = 0; pass < 3; pass++) for (const key of keys) await getOrSet(key);
    return expectLoads(stored, (3 * keys.length * 1000) / (performance.now() - start));
  };
}

/** L1 has room for one entry, so a read misses it, hits L2 and fills L1. */
export const redisHits = (subject, { value, redis, lanes }) =>
  hits(subject, { value, redis, entries: 1 }, keysOf(500), { lanes, chunk: 1 });

export async function redisMisses(subject, { value, redis, lanes }) {
  const { getOrSet, expectLoads } = await open(subject, {
    value,
    redis,
    entries: 1000,
    notices: true,
  });
  const admin = await ioredis(redis);
  let calls = 0;
  const call = () => getOrSet(`orders:page:${calls++}`);
  const measure = rate(call, { lanes, chunk: 1 });
  return async () => {
    // Redis would otherwise grow by a gigabyte.
    await admin.flushall();
    await call();
    const figure = await measure();
    return expectLoads(calls, figure);
  };
}
