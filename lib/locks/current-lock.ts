import { AsyncLocalStorage } from 'node:async_hooks';
import type { HeldLock } from './held-lock.js';
import type { Lock } from './lock-options.js';

interface Frame {
  readonly service: object;
  readonly lock: HeldLock;
  readonly outer: Frame | undefined;
  /** Work that was started inside and outlives the section is no longer inside. */
  active: boolean;
}

const frames = new AsyncLocalStorage<Frame>();

/** The innermost lock of this call chain, inside `withLock` or a `@WithLock` method. */
export function currentLock(): Lock | undefined {
  let frame = frames.getStore();
  while (frame && !frame.active) frame = frame.outer;
  return frame?.lock;
}

/** The lock on `key` that this call chain is inside of. */
export function enclosingLock(service: object, key: string): HeldLock | undefined {
  for (let frame = frames.getStore(); frame; frame = frame.outer) {
    if (frame.active && frame.service === service && frame.lock.key === key) return frame.lock;
  }
  return undefined;
}

export async function runInside<T>(
  service: object,
  lock: HeldLock,
  work: (lock: Lock) => T | Promise<T>,
): Promise<T> {
  let outer = frames.getStore();
  // A job that schedules its own next run would otherwise keep every earlier frame.
  while (outer && !outer.active) outer = outer.outer;
  const frame = { service, lock, outer, active: true };
  try {
    return await frames.run(frame, work, lock);
  } finally {
    frame.active = false;
  }
}
