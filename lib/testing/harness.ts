import { setTimeout as sleep } from 'node:timers/promises';

/** `describe` and `it` from Vitest, Jest or node:test. */
export interface TestRunner {
  /** The runner's function for a group of tests. */
  describe(name: string, body: () => void): unknown;
  /** The runner's function for one test. */
  it(name: string, body: () => Promise<void>): unknown;
}

/** Retries an assertion. A store has its own clock and network, which a test cannot drive. */
export async function eventually(assertion: () => unknown): Promise<void> {
  const deadline = performance.now() + 4500;
  for (;;) {
    try {
      await assertion();
      return;
    } catch (error) {
      if (performance.now() > deadline) throw error;
      await sleep(10);
    }
  }
}

/** A factory that has read its value and is paused until `finish`. */
export function gatedFactory<T>(value: T): {
  factory: () => Promise<T>;
  started: Promise<void>;
  finish: () => void;
} {
  let start!: () => void;
  let finish!: () => void;
  const started = new Promise<void>((resolve) => (start = resolve));
  const finished = new Promise<void>((resolve) => (finish = resolve));
  const factory = (): Promise<T> => {
    start();
    return finished.then(() => value);
  };
  return { factory, started, finish };
}

export function times<T>(count: number, make: (index: number) => Promise<T>): Promise<T[]> {
  return Promise.all(Array.from({ length: count }, (_, index) => make(index)));
}
