import type { Alarm } from '../../support/alarm.js';

/** The reads and loads that are under way on one key. */
class Fence<F> {
  watchers = 0;
  /** Writes made on this node. */
  writes = 0;
  /** Those, and everything else that makes an earlier result unfit for L1. */
  changes = 0;
  /** Those, and everything else that a waiting load should look at. */
  signals = 0;
  /** The flight that a new caller may join. */
  flight: F | undefined;
  sleepers: Set<Alarm> | undefined;

  supersede(byWrite: boolean): void {
    if (byWrite) this.writes++;
    this.changes++;
    this.flight = undefined;
    this.wake();
  }

  wake(): void {
    this.signals++;
    if (this.sleepers) for (const alarm of this.sleepers) alarm.ring();
  }
}

/** Tells one read or load whether something has overtaken it since it began. */
export class Watch<F = unknown> {
  private writes = 0;
  private changes = 0;
  private signals = 0;
  private open = true;

  constructor(
    readonly key: string,
    readonly fence: Fence<F>,
    private readonly fences: Fences<F>,
  ) {
    fence.watchers++;
    this.restart();
  }

  /** Nothing has happened to the key, so the result may go into L1. */
  get intact(): boolean {
    return this.open && this.changes === this.fence.changes;
  }

  /** This node has written the key, so the result may go nowhere. */
  get overwritten(): boolean {
    return !this.open || this.writes !== this.fence.writes;
  }

  restart(): void {
    ({ writes: this.writes, changes: this.changes, signals: this.signals } = this.fence);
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
export class Fences<F> {
  private fences = new Map<string, Fence<F>>();
  private removals = 0;

  get size(): number {
    return this.fences.size;
  }

  watch(key: string): Watch<F> {
    let fence = this.fences.get(key);
    if (!fence) this.fences.set(key, (fence = new Fence()));
    return new Watch(key, fence, this);
  }

  remove(key: string): void {
    this.fences.delete(key);
    // A busy Map that has reached the old generation fills that with outgrown tables.
    if (++this.removals < 1000 + 10 * this.fences.size) return;
    this.removals = 0;
    this.fences = new Map(this.fences);
  }

  flightOf(key: string): F | undefined {
    return this.fences.get(key)?.flight;
  }

  supersede(key: string, byWrite: boolean): void {
    this.fences.get(key)?.supersede(byWrite);
  }

  supersedeAll(byWrite: boolean): void {
    for (const fence of this.fences.values()) fence.supersede(byWrite);
  }

  wake(key: string): void {
    this.fences.get(key)?.wake();
  }
}
