import type { Memory } from '../../memory/memory-tier.js';
import type { Invalidation } from '../../protocol/ports.js';
import { BoundedMap } from '../../support/bounded-map.js';
import type { Entry } from '../entry/entry.js';

/**
 * When each tag was last invalidated, on some rising count. To stay bounded it forgets the oldest
 * and raises a floor: an entry from before the floor counts as deleted, whatever its tags.
 */
export class TagTable {
  /** What happened up to this mark may have been forgotten. */
  floor = 0;
  private readonly marks: Record<Invalidation, BoundedMap<string, number>>;

  /** The time of each tag's last expiry, from which `staleWhileRevalidate` counts. */
  private readonly expiries: BoundedMap<string, number>;

  constructor(capacity: number) {
    this.expiries = new BoundedMap(capacity);
    const forget = (mark: number): void => this.raiseFloor(mark);
    this.marks = {
      delete: new BoundedMap(capacity, forget),
      expire: new BoundedMap(capacity, forget),
    };
  }

  /** False if it knew of this invalidation, or a later one, already. */
  record(tag: string, mode: Invalidation, mark: number, time: number): boolean {
    if ((this.marks[mode].get(tag) ?? 0) >= mark) return false;
    this.marks[mode].set(tag, mark);
    if (mode === 'expire') this.expiries.set(tag, time);
    return true;
  }

  /** When a tag expired the entry. Infinity if none has. */
  expiredAt(tags: readonly string[], since: number): number {
    const expired = tags.filter((tag) => (this.marks.expire.get(tag) ?? 0) > since);
    return Math.min(...expired.map((tag) => this.expiries.get(tag) ?? Infinity));
  }

  /** What has happened after the mark `since` to an entry with these tags. */
  invalidationSince(tags: readonly string[], since: number): Invalidation | undefined {
    if (tags.length === 0) return undefined;
    if (since < this.floor) return 'delete';
    let invalidation: Invalidation | undefined;
    for (const tag of tags) {
      if ((this.marks.delete.get(tag) ?? 0) > since) return 'delete';
      if ((this.marks.expire.get(tag) ?? 0) > since) invalidation = 'expire';
    }
    return invalidation;
  }

  /** The last of these tags that is known to have been invalidated after the mark `since`. */
  culprit(tags: readonly string[], since: number): string | undefined {
    const marks = [this.marks.delete, this.marks.expire];
    return tags.findLast((tag) => marks.some((ofMode) => (ofMode.get(tag) ?? 0) > since));
  }

  raiseFloor(mark: number): void {
    this.floor = Math.max(this.floor, mark);
  }

  /** Forgets everything up to `mark`, once no entry is older than that. */
  prune(mark: number, latest: number): void {
    this.raiseFloor(mark);
    if (mark >= latest) this.expiries.clear();
    for (const marks of Object.values(this.marks)) {
      if (mark >= latest) marks.clear();
      let budget = PRUNE_STEP;
      for (const [tag, marked] of marks.entries()) {
        if (marked > mark || budget-- === 0) break;
        marks.delete(tag);
      }
    }
  }
}

const PRUNE_STEP = 10_000;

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
