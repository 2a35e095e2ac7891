import type { Clock, Timer } from '../support/clock.js';
import { toMilliseconds, type Duration } from '../support/duration.js';

interface Scheduled {
  readonly at: number;
  readonly callback: () => void;
}

// Kept from before any fake timers are installed.
const realSetImmediate = setImmediate;

/** A clock that moves only when a test moves it. Pass it as the module's `clock`. */
export class ManualClock implements Clock {
  private elapsed = 0;
  private wallOrigin: number;
  /** In order of time, and for equal times in order of creation. */
  private readonly timers: Scheduled[] = [];

  /** `start` is the first reading of the wall clock. Default: 2030-01-01, 00:00 UTC. */
  constructor(start: Date | number = Date.UTC(2030, 0, 1)) {
    this.wallOrigin = Number(start);
  }

  now(): number {
    return this.elapsed;
  }

  wallTime(): number {
    return this.wallOrigin + this.elapsed;
  }

  setTimer(callback: () => void, delay: number): Timer {
    const timer = { at: this.elapsed + delay, callback };
    this.timers.splice(this.timers.findLastIndex(({ at }) => at <= timer.at) + 1, 0, timer);
    return {
      cancel: () => {
        const index = this.timers.indexOf(timer);
        if (index >= 0) this.timers.splice(index, 1);
      },
    };
  }

  /** Moves time on. Timers fire in order, and pending promises run after each. */
  async advance(duration: Duration): Promise<void> {
    const end = this.elapsed + toMilliseconds(duration, 'duration');
    await this.settle();
    while (this.timers.length > 0 && this.timers[0].at <= end) {
      const { at, callback } = this.timers.shift()!;
      this.elapsed = Math.max(this.elapsed, at);
      callback();
      await this.settle();
    }
    this.elapsed = Math.max(this.elapsed, end);
  }

  /** Moves time on and fires no timer, as when the event loop is blocked. */
  stall(duration: Duration): void {
    this.elapsed += toMilliseconds(duration, 'duration');
  }

  /** Sets the wall clock forward, or with a negative number back. No time passes. */
  shiftWallTime(milliseconds: number): void {
    this.wallOrigin += milliseconds;
  }

  /** Waits for what a timer has set going. Override it to wait for real I/O as well. */
  protected settle(): Promise<void> {
    return new Promise((resolve) => realSetImmediate(resolve));
  }
}
