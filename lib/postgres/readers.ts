import { systemClock } from '../support/clock.js';
import type { SharedMarks } from '../node/tracker.js';
import { tablesIn } from './rows.js';

/** How long a table stays listed, and how often a node sees to it that its tables are. */
const LISTED_FOR = 60_000;
const CHECK_EVERY = 1000;

/**
 * The list in L2 of the tables on which some node has entries. A commit to any other table waits for no node.
 *
 * It works as the list of L1 leases does (G3). A node lists a table, and then reads L2's invalidations,
 * before it serves an entry of that table. A writer reads the list after its invalidation is in L2.
 */
export class Readers {
  private readonly own = new Set<number>();
  private readonly unlisted = new Set<number>();
  /** The list as it was last read. A table that was on it is taken to be still. */
  private listed = new Set<number>();
  private checkedAt = -Infinity;

  constructor(private readonly marks: SharedMarks) {}

  /** Whether every table of this node's is listed, and L2's invalidations have been read since. */
  get areListed(): boolean {
    return this.unlisted.size === 0;
  }

  /** Notes the tables of an entry. True if one is new to this node. */
  add(tags: readonly string[]): boolean {
    const before = this.own.size;
    for (const table of tablesIn(tags)) {
      if (!this.own.has(table)) this.unlisted.add(table);
      this.own.add(table);
    }
    return this.own.size > before;
  }

  /** Lists this node's tables, and then runs `read`, which must take in L2's invalidations. Rejects if L2 does not answer. */
  async listBefore<T>(read: () => Promise<T>): Promise<T> {
    const [added, now] = [[...this.unlisted], systemClock.now()];
    if (added.length > 0 || now - this.checkedAt >= CHECK_EVERY) {
      const left = this.own.size > 0 ? await this.marks.list() : new Map<number, number>();
      const due = [...this.own].filter((table) => (left.get(table) ?? 0) < LISTED_FOR / 2);
      await Promise.all(due.map((table) => this.marks.set(table, LISTED_FOR)));
      this.checkedAt = now;
    }
    const result = await read();
    for (const table of added) this.unlisted.delete(table);
    return result;
  }

  /** Whether a write with these tags is known to concern some node, without asking L2. */
  areKnownFor(tags: readonly string[]): boolean {
    return tablesIn(tags).some((table) => this.own.has(table) || this.listed.has(table));
  }

  /** As `areKnownFor`, by the list as it is now. True also if L2 does not answer. */
  async existFor(tags: readonly string[]): Promise<boolean> {
    try {
      this.listed = new Set((await this.marks.list()).keys());
      return this.areKnownFor(tags);
    } catch {
      return true;
    }
  }
}
