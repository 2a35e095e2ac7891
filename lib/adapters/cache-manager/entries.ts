import { Keyv } from 'keyv';
import type { CacheService } from '../../cache/cache.service.js';
import type { CacheEntry } from '../../cache/entry/types.js';
import type { EntryOptions } from '../../cache/options/entry-options.js';
import { toName } from '../../nest/core/methods/names.js';
import type { Runtime } from '../../runtime/runtime.js';
import { invalid } from '../../support/checks.js';
import { toMilliseconds, type Duration } from '../../support/duration.js';
import { messageOf } from '../../support/errors.js';
import { OptionsSource } from '../../support/misreadings.js';

export interface Item<T = unknown> {
  key: string;
  value: T;
  ttl?: number;
}

/** How many values an iterator reads at once. */
const ITERATOR_BATCH = 100;

/** A value with its time of expiry, as Keyv has it. */
export interface Raw<T> {
  value: T;
  expires: number | undefined;
}

export function rawOf<T>({ value, expiresAt }: CacheEntry<T>): Raw<T> {
  return { value, expires: expiresAt?.getTime() };
}

/** In milliseconds. No TTL and 0 mean no expiry, and one below 0 has run out already, which gives 0. */
export function lifetimeOf(ttl: Duration | undefined): number {
  if (typeof ttl === 'number' && ttl < 0) return 0;
  return toMilliseconds(ttl ?? 0, 'ttl') || Infinity;
}

/** `null` lives as long as any value, and a value that cannot be stored fails no call. */
export function writeOptions(ttl: number): EntryOptions {
  return { ttl, negativeTtl: Infinity, rethrowSerialization: false };
}

/** A cache's entries, with the keys, lifetimes and values that cache-manager takes. */
export class Entries {
  constructor(private readonly runtime: Runtime) {
    runtime.cache.on('serializationError', ({ error }) =>
      runtime.log.warnOnce(`a value was not stored. ${messageOf(error)}`),
    );
  }

  /** Any text is a key there, such as a visitor's URL, and so is a number. */
  nameOf(key: unknown): string {
    if (typeof key !== 'string' && typeof key !== 'number') throw invalid('key', 'a string', key);
    return toName(String(key), this.runtime);
  }

  async raw<T>(key: string): Promise<Raw<T> | undefined> {
    const entry = await this.runtime.cache.getEntry<T>(this.nameOf(key));
    return entry && rawOf(entry);
  }

  get canList(): boolean {
    return this.runtime.engine.listing.canList;
  }

  async *pairs(): AsyncGenerator<[key: string, value: unknown], void> {
    const { cache } = this.runtime;
    const keys: string[] = [];
    for await (const key of cache.keys())
      if (keys.push(key) === ITERATOR_BATCH) yield* await cache.getMany(keys.splice(0));
    yield* await cache.getMany(keys);
  }

  /** All keys and lifetimes are checked before anything is stored. */
  async write(items: readonly { key: string; value: unknown; ttl?: Duration }[]): Promise<void> {
    const { cache, log } = this.runtime;
    const byLifetime = new Map<number, Map<string, unknown>>();
    // Of two items with one key, the later one wins.
    for (const [name, { value, ttl }] of new Map(
      items.map((item) => [this.nameOf(item.key), item]),
    )) {
      if (typeof ttl === 'string') new OptionsSource('a call of CACHE_MANAGER', log).check({ ttl });
      const lifetime = value === undefined ? 0 : lifetimeOf(ttl);
      byLifetime.set(
        lifetime,
        (byLifetime.get(lifetime) ?? new Map<string, unknown>()).set(name, value),
      );
    }
    await Promise.all(
      [...byLifetime].map(([lifetime, values]) =>
        lifetime === 0
          ? cache.deleteMany(values.keys())
          : cache.setMany(values, writeOptions(lifetime)),
      ),
    );
  }
}

/** The same entries as a Keyv, for code that reaches into `cache.stores`. */
export function keyvOver(cache: CacheService, entries: Entries): Keyv {
  const store = {
    get: (key: string) => entries.raw(key),
    has: (key: string) => cache.has(entries.nameOf(key)),
    set: (key: string, { value }: Raw<unknown>, ttl?: number) =>
      entries.write([{ key, value, ttl }]),
    async delete(key: string): Promise<boolean> {
      const existed = await store.has(key);
      await cache.delete(entries.nameOf(key));
      return existed;
    },
    async clear(): Promise<void> {
      await cache.clear();
    },
  };
  // The cache encodes values itself, and has a prefix of its own.
  const keyv = new Keyv({
    store,
    serialize: undefined,
    deserialize: undefined,
    useKeyPrefix: false,
  });
  // Keyv makes an iterator only for the stores that it knows. Its users test whether there is one.
  if (entries.canList) keyv.iterator = () => entries.pairs();
  return keyv;
}
