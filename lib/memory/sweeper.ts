import type { Timers } from '../support/timers.js';

export interface Sweepable<T> {
  /** Starts a pass. The iterator must stay valid while the collection changes. */
  startPass(): Iterator<T>;
  /** Removes the item if its time is up, and says whether it did. */
  visit(item: T): boolean;
  endPass?(): void;
  /** Wraps each step, which returns how many items it removed. */
  measure?(step: () => number): number;
}

/** A step that removes more than this share of its batch has probably left more to remove. */
const BUSY_SHARE = 0.1;

/** Walks a collection a batch at a time, so that no pause grows with its size. */
export class Sweeper<T> {
  private pass: Iterator<T> | undefined;

  constructor(
    private readonly target: Sweepable<T>,
    private readonly timers: Timers,
    private readonly interval: number,
    private readonly batch: number,
  ) {}

  start(delay = this.interval): void {
    this.timers.background(delay, () => {
      const removed = this.target.measure?.(() => this.step()) ?? this.step();
      this.start(this.pass && removed > this.batch * BUSY_SHARE ? 1 : this.interval);
    });
  }

  private step(): number {
    const pass = (this.pass ??= this.target.startPass());
    let removed = 0;
    for (let visited = 0; visited < this.batch; visited++) {
      const next = pass.next();
      if (next.done) {
        this.pass = undefined;
        this.target.endPass?.();
        break;
      }
      if (this.target.visit(next.value)) removed++;
    }
    return removed;
  }
}
