/** A Map that makes room for a new key by dropping the key that was set longest ago. */
export class BoundedMap<K, V> {
  private readonly map = new Map<K, V>();
  // A Map's iterator stays valid as the Map changes. A new one would step over every deleted slot.
  private oldest: Iterator<[K, V]> | undefined;
  private idleFor = 0;

  constructor(
    private readonly capacity: number,
    private readonly onDrop?: (value: V) => void,
  ) {}

  get size(): number {
    return this.map.size;
  }

  get(key: K): V | undefined {
    return this.map.get(key);
  }

  set(key: K, value: V): void {
    if (!this.map.delete(key) && this.map.size >= this.capacity) this.dropOldest();
    else if (this.map.size < this.capacity - 1 || this.idleFor++ > this.capacity) this.rewind();
    this.map.set(key, value);
  }

  delete(key: K): boolean {
    if (this.map.size < this.capacity) this.rewind();
    return this.map.delete(key);
  }

  clear(): void {
    this.map.clear();
    this.rewind();
  }

  /** From the oldest to the newest. */
  entries(): IterableIterator<[K, V]> {
    return this.map.entries();
  }

  /** An iterator that stands still keeps every table that the Map has outgrown since. */
  private rewind(): void {
    this.oldest = undefined;
    this.idleFor = 0;
  }

  private dropOldest(): void {
    this.oldest ??= this.map.entries();
    const [key, value] = this.oldest.next().value as [K, V];
    this.idleFor = 0;
    this.map.delete(key);
    this.onDrop?.(value);
  }
}
