import { AsyncResource } from 'node:async_hooks';
import type { Clock, Timer } from './clock.js';
import { IndexedSet, type Indexed } from './indexed-set.js';

const NEVER: Timer = { cancel() {} };
const rootScope = new AsyncResource('HybridCache');
// It keeps its context all the same, and Jest's `--detectOpenHandles` does not take it for a leak.
rootScope.emitDestroy();

/**
 * Runs `work` outside the caller's async context. A timer or promise holds on to the context that
 * made it, so one that outlives a request would keep the request alive.
 */
export function outsideAsyncContext<T>(work: () => T): T {
  return rootScope.runInAsyncScope(work);
}

interface Running extends Timer, Indexed {
  onClose(): void;
}

/** The timers of one cache. Once it has closed, none of them holds the process open. */
export class Timers {
  private readonly running = new IndexedSet<Running>();
  private closed = false;

  constructor(private readonly clock: Clock) {}

  get isClosed(): boolean {
    return this.closed;
  }

  /** A timer that a caller waits on. It holds the process open, and still fires after `close`. */
  wait(delay: number, callback: () => void): Timer {
    return this.start(delay, callback, true);
  }

  /** A timer for housekeeping: it holds neither the process nor the caller's context. */
  background(delay: number, callback: () => void): Timer {
    return this.closed ? NEVER : outsideAsyncContext(() => this.start(delay, callback, false));
  }

  /**
   * As `wait` or `background`, and also fires in real time while the clock stands still. It is for
   * a wait on another node, which a test with a manual clock or fake timers would never end.
   */
  orInRealTime(kind: 'wait' | 'background', delay: number, callback: () => void): Timer {
    const fire = (): void => {
      timer.cancel();
      callback();
    };
    const both = [this[kind](delay, fire), this.ifClockStands(kind, delay, fire)];
    const timer = { cancel: () => both.forEach((one) => one.cancel()) };
    return timer;
  }

  /** Fires only once the clock has not moved for `delay` of real time. */
  ifClockStands(kind: 'wait' | 'background', delay: number, callback: () => void): Timer {
    const watch = (): Timer => {
      const reading = this.clock.now();
      const look = (): void => {
        if (this.closed && kind === 'background') return;
        if (this.clock.now() === reading) callback();
        else timer = watch();
      };
      return outsideAsyncContext(() => realTimer(delay, look, kind === 'wait'));
    };
    let timer = watch();
    return { cancel: () => timer.cancel() };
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
    for (const timer of this.running.all()) timer.onClose();
  }

  private start(delay: number, callback: () => void, awaited: boolean): Timer {
    if (delay === Infinity) return NEVER;
    const { clock } = this;
    const due = clock.now() + delay;
    const fire = (): void => {
      this.running.delete(timer);
      callback();
    };
    let scheduled = clock.setTimer(fire, Math.max(0, delay), awaited && !this.closed);
    const timer: Running = {
      index: -1,
      cancel: () => {
        this.running.delete(timer);
        scheduled.cancel();
      },
      onClose: () => {
        timer.cancel();
        if (awaited) scheduled = clock.setTimer(fire, Math.max(0, due - clock.now()));
      },
    };
    this.running.add(timer);
    return timer;
  }
}

const { setTimeout: realTimeout, clearTimeout: clearRealTimeout } = globalThis;

/** A timer that neither a manual clock nor, as a rule, fake timers hold up. */
export function realTimer(delay: number, callback: () => void, keepAlive = true): Timer {
  if (delay >= 2 ** 31) return NEVER;
  const handle = realTimeout(callback, delay);
  if (!keepAlive) handle.unref();
  return { cancel: () => clearRealTimeout(handle) };
}

export function realDelay(delay: number): Promise<void> {
  return new Promise((resolve) => realTimer(delay, resolve));
}
