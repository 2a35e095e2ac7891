import { hashOf } from './key-notes.js';

/**
 * Remembers which keys were evicted lately, without keeping the keys.
 *
 * Each slot of a table holds a key's hash and the number of its eviction. A collision forgets a
 * key early, which costs a little hit ratio and nothing else.
 */
export class Ghosts {
  private table = new Int32Array(0);
  private evictions = 0;

  /** Notes an eviction from a cache that holds `population` entries. */
  add(key: string, population: number): void {
    if (this.table.length < population * 8) {
      this.table = new Int32Array(2 ** Math.ceil(Math.log2(population * 8)));
    }
    const hash = hashOf(key);
    const slot = this.slotOf(hash);
    this.evictions = (this.evictions + 1) | 0;
    this.table[slot] = hash;
    this.table[slot + 1] = this.evictions;
  }

  /** Whether the key was among the last `population` evictions. Forgets it. */
  take(key: string, population: number): boolean {
    if (this.table.length === 0) return false;
    const hash = hashOf(key);
    const slot = this.slotOf(hash);
    if (this.table[slot] !== hash) return false;
    this.table[slot] = 0;
    return (this.evictions - this.table[slot + 1]) >>> 0 < population;
  }

  clear(): void {
    this.table = new Int32Array(0);
  }

  private slotOf(hash: number): number {
    return (hash << 1) & (this.table.length - 1);
  }
}
