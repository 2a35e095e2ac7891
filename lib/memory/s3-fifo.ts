import { Ghosts } from './ghosts.js';
import type { Memory, Priority, Resident } from './memory-tier.js';
import { ShardedMap } from './sharded-map.js';

// An entry's `evictionBits`: a count of uses in the low bits, then its queue, then its priority.
const USES = 0b11;
const IN_MAIN = 0b100;
const PINNED = 0b1000;
const LOW = 0b10000;

const SMALL_SHARE = 0.1;

/**
 * L1, bounded by entries and by bytes, with S3-FIFO eviction.
 *
 * New entries wait in a small queue. Most are never read again and leave from there, so a scan
 * cannot flush the cache. One that is read, or that returns soon after it left, moves to the main
 * queue, where each use buys one more trip. A hit only raises a counter: it moves nothing.
 */
export class S3Fifo<T extends Resident> implements Memory<T> {
  private readonly entries: ShardedMap<T>;
  private readonly ghosts = new Ghosts();
  private small = new Queue();
  private main = new Queue();
  private pinned = new Queue();

  constructor(
    private readonly maxEntries: number,
    private readonly maxSize: number,
    private readonly onEvict: (entry: T) => void,
  ) {
    this.entries = new ShardedMap(maxEntries);
  }

  get count(): number {
    return this.entries.size;
  }

  get bytes(): number {
    return this.small.bytes + this.main.bytes + this.pinned.bytes;
  }

  get(key: string): T | undefined {
    const entry = this.entries.get(key);
    if (entry !== undefined && (entry.evictionBits & USES) !== USES) entry.evictionBits++;
    return entry;
  }

  peek(key: string): T | undefined {
    return this.entries.get(key);
  }

  set(entry: T, priority: Priority): boolean {
    const previous = this.entries.get(entry.key);
    if (previous) this.remove(previous);
    const { pinned } = this;
    if (pinned.count >= this.maxEntries || pinned.bytes + entry.size > this.maxSize) return false;

    entry.evictionBits = this.evictionBitsOf(entry.key, priority, previous);
    let evicted: T[] | undefined;
    while (this.count >= this.maxEntries || this.bytes + entry.size > this.maxSize) {
      (evicted ??= []).push(this.evictOne());
    }
    this.entries.add(entry.key, entry);
    this.queueOf(entry).push(entry);
    // Last, because a listener may call back into the cache.
    evicted?.forEach(this.onEvict);
    return true;
  }

  grow(entry: T, bytes: number): void {
    entry.size += bytes;
    this.queueOf(entry).bytes += bytes;
    const evicted: T[] = [];
    while (this.bytes > this.maxSize && this.count > this.pinned.count)
      evicted.push(this.evictOne());
    evicted.forEach(this.onEvict);
  }

  delete(key: string): void {
    const entry = this.entries.get(key);
    if (entry) this.remove(entry);
  }

  clear(): void {
    this.entries.clear();
    this.ghosts.clear();
    this.small = new Queue();
    this.main = new Queue();
    this.pinned = new Queue();
  }

  values(): Iterator<T> {
    return this.entries.values();
  }

  private evictionBitsOf(key: string, priority: Priority, previous: T | undefined): number {
    if (priority === 'never') return PINNED;
    if (priority === 'high') return IN_MAIN | USES;
    if (priority === 'low') return LOW;
    if (previous) return previous.evictionBits & (IN_MAIN | USES);
    return this.ghosts.take(key, this.count) ? IN_MAIN : 0;
  }

  private evictOne(): T {
    for (;;) {
      const { small, main } = this;
      const fromSmall =
        main.count === 0 ||
        small.count >= this.maxEntries * SMALL_SHARE ||
        small.bytes >= this.maxSize * SMALL_SHARE;
      const queue = fromSmall ? small : main;
      const entry = queue.oldest as T;
      if ((entry.evictionBits & USES) === 0 || entry.evictionBits & LOW) {
        if (fromSmall) this.ghosts.add(entry.key, this.count);
        this.remove(entry);
        return entry;
      }
      queue.remove(entry);
      entry.evictionBits = fromSmall ? IN_MAIN : entry.evictionBits - 1;
      main.push(entry);
    }
  }

  private remove(entry: T): void {
    this.entries.delete(entry.key);
    this.queueOf(entry).remove(entry);
  }

  private queueOf(entry: T): Queue {
    if (entry.evictionBits & PINNED) return this.pinned;
    return entry.evictionBits & IN_MAIN ? this.main : this.small;
  }
}

/** A first-in, first-out list that runs through its entries' own links. */
export class Queue {
  oldest: Resident | undefined;
  count = 0;
  bytes = 0;
  private newest: Resident | undefined;

  push(entry: Resident): void {
    entry.older = this.newest;
    if (this.newest) this.newest.newer = entry;
    else this.oldest = entry;
    this.newest = entry;
    this.count++;
    this.bytes += entry.size;
  }

  remove(entry: Resident): void {
    if (entry.older) entry.older.newer = entry.newer;
    else this.oldest = entry.newer;
    if (entry.newer) entry.newer.older = entry.older;
    else this.newest = entry.older;
    entry.older = entry.newer = undefined;
    this.count--;
    this.bytes -= entry.size;
  }
}
