/** Up to this many entries, one Map resizes within a few milliseconds. */
const ONE_MAP = 150_000;
const SHARDS = 64;

/** A Map that is split when it may grow large, because a Map resizes in one pause. */
export class ShardedMap<T> {
  size = 0;
  private readonly shards: Map<string, T>[];
  private readonly only: Map<string, T> | undefined;

  constructor(capacity: number) {
    this.shards = Array.from({ length: capacity > ONE_MAP ? SHARDS : 1 }, () => new Map());
    if (this.shards.length === 1) this.only = this.shards[0];
  }

  get(key: string): T | undefined {
    return (this.only ?? this.shardOf(key)).get(key);
  }

  /** The key must be absent. */
  add(key: string, value: T): void {
    (this.only ?? this.shardOf(key)).set(key, value);
    this.size++;
  }

  delete(key: string): void {
    if ((this.only ?? this.shardOf(key)).delete(key)) this.size--;
  }

  clear(): void {
    for (const shard of this.shards) shard.clear();
    this.size = 0;
  }

  *values(): Iterator<T> {
    for (const shard of this.shards) yield* shard.values();
  }

  /** By a few characters, since reading all would slow each hit. An uneven split only costs pauses. */
  private shardOf(key: string): Map<string, T> {
    // A hit is tried before the key has been checked.
    const end = typeof key === 'string' ? key.length - 1 : -1;
    if (end < 0) return this.shards[0];
    const mixed =
      key.charCodeAt(end) +
      10 * key.charCodeAt(Math.max(0, end - 1)) +
      7 * key.charCodeAt(end >> 1) +
      3 * key.charCodeAt(end >> 2);
    return this.shards[mixed & (SHARDS - 1)];
  }
}
