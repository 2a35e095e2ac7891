import { AsyncResource } from 'node:async_hooks';
import type { Clock, Timer } from './clock.js';

const NEVER: Timer = { cancel() {} };
const rootScope = new AsyncResource('HybridCache');

/**
 * Runs `work` outside the caller's async context. A timer or promise holds on to the context that
 * made it, so one that outlives a request would keep the request alive.
 */
export function detached<T>(work: () => T): T {
  return rootScope.runInAsyncScope(work);
}

/** The timers of one cache, which all end when it closes. */
export class Timers {
  private readonly running = new Set<Timer>();
  private closed = false;

  constructor(private readonly clock: Clock) {}

  /** A timer that a caller waits on: it holds the process open. */
  wait(delay: number, callback: () => void): Timer {
    return this.start(delay, callback, !this.closed);
  }

  /** A timer for housekeeping: it holds neither the process nor the caller's context. */
  background(delay: number, callback: () => void): Timer {
    return this.closed ? NEVER : detached(() => this.start(delay, callback, false));
  }

  /** Runs `work`, which must not reject, again and again with a pause after each run. */
  repeat(pause: number, work: () => void | Promise<void>): void {
    this.background(pause, () => {
      const running = work();
      if (running) void running.then(() => this.repeat(pause, work));
      else this.repeat(pause, work);
    });
  }

  close(): void {
    this.closed = true;
    for (const timer of this.running) timer.cancel();
  }

  private start(delay: number, callback: () => void, keepAlive: boolean): Timer {
    if (delay === Infinity) return NEVER;
    const fire = (): void => {
      this.running.delete(timer);
      callback();
    };
    const scheduled = this.clock.setTimer(fire, Math.max(0, delay), keepAlive);
    const timer: Timer = {
      cancel: () => {
        this.running.delete(timer);
        scheduled.cancel();
      },
    };
    this.running.add(timer);
    return timer;
  }
}
