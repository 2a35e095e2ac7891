import type { Memory } from '../../memory/memory-tier.js';
import type { Entry } from '../entry/entry.js';

/**
 * Checks L1's entries against the tag table before the table forgets what they would need. Each
 * invalidation pays for a few entries, so the review keeps up however fast they come.
 */
export class TagReview {
  private pass: Iterator<Entry> | undefined;
  private sincePassBegan = 0;
  /** A pass begins after this many invalidations, and takes about as many. */
  private readonly period: number;

  constructor(
    private readonly memory: Memory<Entry>,
    capacity: number,
    private readonly review: (entry: Entry) => void,
  ) {
    this.period = Math.ceil(capacity / 4);
  }

  noteInvalidation(): void {
    const { memory, period } = this;
    if (++this.sincePassBegan >= period && !this.pass) {
      this.sincePassBegan = 0;
      this.pass = memory.values();
    }
    for (let left = 1 + memory.count / period; this.pass && left > 0; left--) {
      const next = this.pass.next();
      if (next.done) this.pass = undefined;
      // A custom L1 is walked from a copy, in which an entry may have been replaced since.
      else if (memory.peek(next.value.key) === next.value) this.review(next.value);
    }
  }
}
