/** FNV-1a, with the high bits folded in because the low ones pick a slot. Never 0. */
export function hashOf(key: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < key.length; i++) hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193);
  return hash ^ (hash >>> 15) || 1;
}

const CAPACITY = 4096;
const SLOTS = 2 * CAPACITY;

/** A hash table that is only ever filled, and then dropped as a whole. */
class Table<T> {
  count = 0;
  readonly hashes = new Int32Array(SLOTS);
  readonly notes = Array<T | undefined>(SLOTS);

  /** The hash's slot, or the free one that it would take. */
  slotOf(hash: number): number {
    let slot = hash & (SLOTS - 1);
    while (this.hashes[slot] !== hash && this.hashes[slot] !== 0) slot = (slot + 1) & (SLOTS - 1);
    return slot;
  }
}

/**
 * A note on each of the latest 4,096 keys at least. It holds their hashes, so two keys may very rarely share a note.
 * A `Map` that takes one key and drops another for each miss costs a tenth of that miss.
 */
export class KeyNotes<T> {
  /** From the newest. */
  private tables: Table<T>[] = [];

  get(key: string): T | undefined {
    const hash = hashOf(key);
    for (const table of this.tables) {
      const slot = table.slotOf(hash);
      if (table.hashes[slot] === hash) return table.notes[slot];
    }
    return undefined;
  }

  set(key: string, note: T): void {
    if (this.tables.length === 0 || this.tables[0].count === CAPACITY)
      this.tables = [new Table(), ...this.tables.slice(0, 1)];
    const [table] = this.tables;
    const hash = hashOf(key);
    const slot = table.slotOf(hash);
    if (table.hashes[slot] === 0) table.count++;
    table.hashes[slot] = hash;
    table.notes[slot] = note;
  }

  delete(key: string): void {
    if (this.tables.length === 0) return;
    const hash = hashOf(key);
    for (const table of this.tables) table.notes[table.slotOf(hash)] = undefined;
  }

  clear(): void {
    this.tables = [];
  }
}
