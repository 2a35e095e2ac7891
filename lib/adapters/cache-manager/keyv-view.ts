import { Keyv } from 'keyv';
import type { CacheService } from '../../cache/cache.service.js';
import type { Entries, Raw } from './entries.js';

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
  return new Keyv({ store, serialize: undefined, deserialize: undefined, useKeyPrefix: false });
}
