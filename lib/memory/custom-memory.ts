import type { Memory, MemoryTier, Resident } from './memory-tier.js';

/** Puts the user's own L1 behind the interface of the built-in one. */
export function customMemory<T extends Resident>(tier: MemoryTier): Memory<T> {
  const get = (key: string): T | undefined => tier.get(key) as T | undefined;
  return {
    get count() {
      return tier.size;
    },
    // The tier evicts without telling us, so there is no running total to keep.
    get bytes() {
      let bytes = 0;
      for (const entry of tier.values()) bytes += entry.size;
      return bytes;
    },
    get,
    peek: get,
    set(entry) {
      tier.set(entry.key, entry);
      return true;
    },
    grow(entry, bytes) {
      tier.delete(entry.key);
      entry.size += bytes;
      tier.set(entry.key, entry);
    },
    delete: (key) => void tier.delete(key),
    clear: () => void tier.clear(),
    // A copy, because a foreign iterator may not survive changes to its collection.
    values: () => ([...tier.values()] as T[]).values(),
  };
}
