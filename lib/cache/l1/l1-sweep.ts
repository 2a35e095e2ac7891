import type { Sweepable } from '../../memory/sweeper.js';
import type { NodeContext } from '../../node/context.js';
import type { Entry } from '../entry/entry.js';
import type { L1Tier } from './l1-tier.js';

/**
 * Reclaims dead entries, and then the tag records that no entry is old enough to need. `oldestLoad`
 * gives the revision at which the oldest running load began.
 */
export function l1Sweep(
  { clock, counters, events }: NodeContext,
  l1: L1Tier,
  oldestLoad: () => number,
): Sweepable<Entry> {
  let oldest = 0;
  let now = 0;
  return {
    startPass() {
      oldest = Math.min(l1.revision, oldestLoad());
      return l1.memory.values();
    },
    visit(entry) {
      const needsReview = entry.keepUntil <= now || entry.revision !== l1.revision;
      // A custom L1 is walked from a copy, in which an entry may have been replaced since.
      if (needsReview && l1.memory.peek(entry.key) !== entry) return false;
      if (needsReview && !l1.review(entry, now)) return true;
      if (entry.revision < oldest && l1.tagsOf(entry).length > 0) oldest = entry.revision;
      return false;
    },
    endPass: () => l1.tags.prune(oldest, l1.revision),
    measure(step) {
      now = clock.now();
      const removed = step();
      counters.sweepRemovals += removed;
      events.emit.sweep?.({ removed, duration: clock.now() - now });
      return removed;
    },
  };
}
