import type { Sweepable } from '../../memory/sweeper.js';
import type { NodeContext } from '../../support/context.js';
import type { Entry } from '../entry/entry.js';
import type { L1Tier } from './l1-tier.js';

/** Reclaims dead entries, and then the tag records that no entry is old enough to need. */
export class L1Sweep implements Sweepable<Entry> {
  private oldest = 0;
  private now = 0;

  constructor(
    private readonly node: NodeContext,
    private readonly l1: L1Tier,
    /** The revision at which the oldest running load began. */
    private readonly oldestLoad: () => number,
  ) {}

  startPass(): Iterator<Entry> {
    this.oldest = Math.min(this.l1.revision, this.oldestLoad());
    return this.l1.memory.values();
  }

  visit(entry: Entry): boolean {
    const needsReview = entry.keepUntil <= this.now || entry.revision !== this.l1.revision;
    // A custom L1 is walked from a copy, in which an entry may have been replaced since.
    if (needsReview && this.l1.memory.peek(entry.key) !== entry) return false;
    if (needsReview && !this.l1.review(entry, this.now)) return true;
    if (entry.revision < this.oldest && this.l1.tagsOf(entry).length > 0)
      this.oldest = entry.revision;
    return false;
  }

  endPass(): void {
    this.l1.tags.prune(this.oldest, this.l1.revision);
  }

  measure(step: () => number): number {
    const { clock, counters, events } = this.node;
    this.now = clock.now();
    const removed = step();
    counters.sweepRemovals += removed;
    events.emit.sweep?.({ removed, duration: clock.now() - this.now });
    return removed;
  }
}
