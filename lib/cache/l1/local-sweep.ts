import type { Sweepable } from '../../memory/sweeper.js';
import type { NodeContext } from '../../support/context.js';
import type { Entry } from '../entry/entry.js';
import type { LocalTier } from './local-tier.js';

/** Reclaims dead entries, and then the tag records that no entry is old enough to need. */
export class LocalSweep implements Sweepable<Entry> {
  private oldest = 0;
  private now = 0;

  constructor(
    private readonly node: NodeContext,
    private readonly local: LocalTier,
    /** The revision at which the oldest running load began. */
    private readonly oldestLoad: () => number,
  ) {}

  startPass(): Iterator<Entry> {
    this.oldest = Math.min(this.local.revision, this.oldestLoad());
    return this.local.memory.values();
  }

  visit(entry: Entry): boolean {
    const needsReview = entry.keepUntil <= this.now || entry.checked !== this.local.revision;
    // A custom L1 is walked from a copy, in which an entry may have been replaced since.
    if (needsReview && this.local.memory.peek(entry.key) !== entry) return false;
    if (needsReview && !this.local.review(entry, this.now)) return true;
    if (entry.tags.length > 0) this.oldest = Math.min(this.oldest, entry.checked);
    return false;
  }

  endPass(): void {
    this.local.tags.prune(this.oldest, this.local.revision);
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
