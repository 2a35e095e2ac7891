import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import { CACHES } from './caches.mjs';
import { boot, flat, heapUsed, IN_FLIGHT, KEYS, rate, VALUE } from './common.mjs';

/** A cache that counts its loads, so that each measurement can prove what it measured. */
async function open(subject, settings, value = () => structuredClone(VALUE)) {
  const origin = { loads: 0 };
  const factory = () => (origin.loads++, value());
  return { origin, getOrSet: await CACHES[subject]({ ...settings, factory }) };
}

const expectingLoads = (measure, origin, expected) => async () => {
  const result = await measure();
  if (origin.loads !== expected()) throw new Error(`${origin.loads} loads, not ${expected()}`);
  return result;
};

async function hits(subject, settings, lanes) {
  const { origin, getOrSet } = await open(subject, settings);
  for (let i = 0; i < KEYS.length; i += 100)
    await Promise.all(KEYS.slice(i, i + 100).map((key, j) => getOrSet(key, i + j)));
  const measure = rate((n) => getOrSet(KEYS[n % KEYS.length], n % KEYS.length), { lanes });
  return expectingLoads(measure, origin, () => KEYS.length);
}

export const l1Hit = (subject) => hits(subject, { entries: 100_000 }, 1);

export async function miss(subject, { redis }) {
  const { origin, getOrSet } = await open(
    subject,
    { redis, entries: 10_000, notices: true },
    () => VALUE,
  );
  let calls = 0;
  const measure = rate((n) => (calls++, getOrSet(`cold:${n}`)), { lanes: IN_FLIGHT });
  return expectingLoads(measure, origin, () => calls);
}

/** The keys exist beforehand and the value is a small integer, so neither is counted. */
export async function overhead(subject) {
  const keys = Array.from({ length: 200_000 }, (_, index) => flat(`product:${index}`));
  await (await open(subject, { entries: 10 }, () => 1)).getOrSet('loads the code');
  const before = heapUsed();
  const { getOrSet } = await open(subject, { entries: keys.length }, () => 1);
  for (const key of keys) await getOrSet(key);
  const bytes = (heapUsed() - before) / keys.length;
  await getOrSet(keys[0]);
  return bytes;
}

export async function hitRatio(subject, { traces }) {
  const ratios = [];
  for (const file of readdirSync(traces).filter((name) => name.endsWith('.gz'))) {
    const keys = gunzipSync(readFileSync(join(traces, file)))
      .toString()
      .trim()
      .split('\n');
    for (const share of [0.01, 0.05, 0.2]) {
      const { origin, getOrSet } = await open(
        subject,
        { entries: Math.round(new Set(keys).size * share) },
        () => 1,
      );
      for (const key of keys) await getOrSet(key);
      ratios.push(100 * (1 - origin.loads / keys.length));
    }
  }
  return ratios.reduce((sum, ratio) => sum + ratio) / ratios.length;
}

const LARGE = { memory: { maxEntries: 1e6, maxSize: 4e9 } };
const sizeOf = (subject) => (subject.startsWith('1M') || subject.startsWith('1 MB') ? 1e6 : 1e5);

/** Nanoseconds for one set and one hit, in a scattered order. */
export async function manyEntries(subject) {
  const keys = Array.from({ length: sizeOf(subject) }, (_, index) => flat(`product:${index}`));
  const { cache } = await boot(LARGE);
  for (const key of keys) await cache.set(key, VALUE);
  const pick = (n) => keys[(n * 7919) % keys.length];
  const measure = rate((n) => cache.set(pick(n), VALUE).then(() => cache.get(pick(n + 50_000))));
  return async () => 1e9 / (await measure());
}

/** Nanoseconds for one `deleteByTag`, each of a new tag, on Redis. */
export async function manyTags(subject, { redis }) {
  const { cache } = await boot({ redis });
  const [total, start] = [sizeOf(subject), performance.now()];
  let next = 0;
  const lane = async () => {
    while (next < total)
      if (!(await cache.deleteByTag(`tag:${next++}`)).synced) throw new Error('not confirmed');
  };
  await Promise.all(Array.from({ length: IN_FLIGHT }, lane));
  return ((performance.now() - start) * 1e6) / total;
}

/** Nanoseconds for each byte of a list of objects that is written to Redis and read back. */
export async function largeValues(subject, { redis }) {
  const { cache } = await boot({ redis, defaults: { l1: false } });
  const list = Array.from({ length: sizeOf(subject) / 200 }, () => structuredClone(VALUE));
  const measure = rate(() => cache.set('k', list).then(() => cache.get('k')), { chunk: 1 });
  return async () => 1e9 / sizeOf(subject) / (await measure());
}

export async function sweepPause() {
  const { cache } = await boot(LARGE);
  for (let i = 0; i < 1e6; i++) await cache.set(`product:${i}`, i, { ttl: '1s' });
  if (cache.stats().entries !== 1e6) throw new Error('the sweep began early');
  globalThis.gc();
  let longest = 0;
  cache.on('sweep', ({ duration }) => (longest = Math.max(longest, duration)));
  while (cache.stats().entries > 0) await sleep(50);
  return longest;
}
