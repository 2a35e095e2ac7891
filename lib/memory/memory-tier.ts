export type Priority = 'low' | 'normal' | 'high' | 'never';

/** What the cache keeps under a key in L1. A custom L1 stores it as it is. */
export interface MemoryEntry {
  readonly key: string;
  /** Estimated bytes. */
  readonly size: number;
}

/** A custom L1, which does its own eviction. A `Map` or an `LRUCache` fits. */
export interface MemoryTier {
  /** What was set under the key, if it is still there. */
  get(key: string): MemoryEntry | undefined;
  /** Keeps the entry, in place of what the key held. */
  set(key: string, entry: MemoryEntry): unknown;
  /** Removes the key. */
  delete(key: string): unknown;
  /** Removes every key. */
  clear(): unknown;
  /** Every entry, for the sweep that removes dead ones. */
  values(): Iterable<MemoryEntry>;
  /** The number of entries. */
  readonly size: number;
}

/** An entry with room for the eviction policy's links, which saves an object for each entry. */
export interface Resident extends MemoryEntry {
  older: Resident | undefined;
  newer: Resident | undefined;
  evictionBits: number;
  size: number;
}

/** L1 as the cache uses it. */
export interface Memory<T extends Resident> {
  readonly count: number;
  readonly bytes: number;
  /** Finds an entry, and counts that as a use. */
  get(key: string): T | undefined;
  peek(key: string): T | undefined;
  /** Replaces what the key held. False if there was no room, which leaves the key empty. */
  set(entry: T, priority: Priority): boolean;
  /** Counts more bytes for an entry that it holds, and evicts to make room, perhaps that very entry. */
  grow(entry: T, bytes: number): void;
  delete(key: string): void;
  clear(): void;
  values(): Iterator<T>;
}
