import type { Alarm } from '../../support/alarm.js';

/** What has happened to one key while reads and loads of it are under way. It holds G2 within a node. */
class Fence {
  watchers = 0;
  /** Writes made on this node. */
  writes = 0;
  /** Those, and everything else that makes an earlier result unfit for L1. */
  changes = 0;
  /** Those of the changes that were this node's own loads. */
  fills = 0;
  /** The changes, and everything else that a waiting load should look at. */
  signals = 0;
  /** The flight that a new caller may join. It is kept here so that any change drops it. */
  flight: object | undefined;
  sleepers: Set<Alarm> | undefined;

  noteWrite(): void {
    this.writes++;
    this.supersede();
  }

  noteFill(): void {
    this.fills++;
    this.supersede();
  }

  supersede(): void {
    this.changes++;
    // G2: a caller who arrives after a write must not join a load from before it.
    this.flight = undefined;
    this.wake();
  }

  wake(): void {
    this.signals++;
    if (this.sleepers) for (const alarm of this.sleepers) alarm.ring();
  }
}

/** Tells one read or load whether something has superseded it since it began. */
export class Watch {
  private writes = 0;
  private changes = 0;
  private fills = 0;
  private signals = 0;
  private open = true;
  readonly fence: Fence;

  constructor(
    readonly key: string,
    private readonly fences: Fences,
  ) {
    this.fence = fences.watch(key);
    this.restart();
  }

  /** Nothing has happened to the key, so the result may go into L1. */
  get isUnchanged(): boolean {
    return this.open && this.changes === this.fence.changes;
  }

  /** This node has written the key, so the result may go nowhere. */
  get wasWrittenHere(): boolean {
    return !this.open || this.writes !== this.fence.writes;
  }

  /** Some node has, or may have, written the key. */
  get mayBeWritten(): boolean {
    return !this.open || this.fence.changes - this.changes > this.fence.fills - this.fills;
  }

  restart(): void {
    ({
      writes: this.writes,
      changes: this.changes,
      fills: this.fills,
      signals: this.signals,
    } = this.fence);
  }

  /** Waits for news of the key, unless there has been some since the watch began. */
  async sleep(alarm: Alarm, atMost: number): Promise<void> {
    if (this.signals !== this.fence.signals) return;
    const sleepers = (this.fence.sleepers ??= new Set()).add(alarm);
    alarm.reset();
    await alarm.sleep(atMost);
    sleepers.delete(alarm);
  }

  close(): void {
    if (this.open && --this.fence.watchers === 0) this.fences.remove(this.key);
    this.open = false;
  }
}

/** Fences exist only while something is under way, so a key at rest costs nothing. */
export class Fences {
  private fences = new Map<string, Fence>();
  private removals = 0;

  get size(): number {
    return this.fences.size;
  }

  /** The key's fence, with one more watcher. */
  watch(key: string): Fence {
    let fence = this.fences.get(key);
    if (!fence) this.fences.set(key, (fence = new Fence()));
    fence.watchers++;
    return fence;
  }

  /** Undefined if nothing is under way on the key. */
  of(key: string): Fence | undefined {
    return this.fences.get(key);
  }

  all(): Iterable<Fence> {
    return this.fences.values();
  }

  remove(key: string): void {
    this.fences.delete(key);
    // A busy Map that has reached the old generation fills that with outgrown tables.
    if (++this.removals < 1000 + 10 * this.fences.size) return;
    this.removals = 0;
    this.fences = new Map(this.fences);
  }
}
