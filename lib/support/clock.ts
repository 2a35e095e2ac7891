/** A scheduled callback. */
export interface Timer {
  /** Keeps the timer from firing. */
  cancel(): void;
}

/** The source of time and timers. Tests pass a `ManualClock`. */
export interface Clock {
  /** Milliseconds on a clock that never jumps. Every local deadline is measured on it. */
  now(): number;
  /** Milliseconds since 1970. It only labels results, such as `expiresAt`. */
  wallTime(): number;
  /** Calls back once. Only a `keepAlive` timer holds the process open. */
  setTimer(callback: () => void, delay: number, keepAlive?: boolean): Timer;
}

/** Node fires a longer timeout at once. */
const LONGEST_TIMEOUT = 2 ** 31 - 1;

const dateAtLoad = Date;
const performanceAtLoad = performance;

/** It follows Jest's and Vitest's fake timers, which replace the globals. */
export const systemClock: Clock = {
  // The global `performance` is a getter, too slow for each hit. Fake timers replace `Date` with it.
  now: () => (Date === dateAtLoad ? performanceAtLoad : performance).now(),
  wallTime: () => Date.now(),
  setTimer(callback, delay, keepAlive = false) {
    let handle: NodeJS.Timeout;
    const wait = (left: number): void => {
      handle =
        left > LONGEST_TIMEOUT
          ? setTimeout(() => wait(left - LONGEST_TIMEOUT), LONGEST_TIMEOUT)
          : setTimeout(callback, Math.ceil(left));
      if (!keepAlive) handle.unref();
    };
    wait(delay);
    return { cancel: () => clearTimeout(handle) };
  },
};

/** Time since 1970 that starts at the wall clock's reading and ignores its later jumps. */
export function steadyTime(clock: Clock): () => number {
  const origin = clock.wallTime() - clock.now();
  return () => Math.floor(origin + clock.now());
}
