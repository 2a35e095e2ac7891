import type { Resident } from './memory-tier.js';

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
