import type { Memory, MemoryTier, Resident } from './memory-tier.js';

/** Puts the user's own L1 behind the interface of the built-in one. */
export class CustomMemory<T extends Resident> implements Memory<T> {
  constructor(private readonly tier: MemoryTier) {}

  get count(): number {
    return this.tier.size;
  }

  /** The tier evicts without telling us, so there is no running total to keep. */
  get bytes(): number {
    let bytes = 0;
    for (const entry of this.tier.values()) bytes += entry.size;
    return bytes;
  }

  get(key: string): T | undefined {
    return this.tier.get(key) as T | undefined;
  }

  peek(key: string): T | undefined {
    return this.get(key);
  }

  set(entry: T): boolean {
    this.tier.set(entry.key, entry);
    return true;
  }

  grow(entry: T, bytes: number): void {
    this.tier.delete(entry.key);
    entry.size += bytes;
    this.set(entry);
  }

  delete(key: string): void {
    this.tier.delete(key);
  }

  clear(): void {
    this.tier.clear();
  }

  /** A copy, because a foreign iterator may not survive changes to its collection. */
  values(): Iterator<T> {
    return ([...this.tier.values()] as T[]).values();
  }
}
