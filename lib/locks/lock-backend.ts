import { Sweeper } from '../memory/sweeper.js';
import {
  acquireLock,
  emptyLock,
  extendLock,
  isLockInUse,
  isLockWanted,
  readLock,
  releaseLock,
  type LockState,
} from '../protocol/lock-state.js';
import type { LockAttempt, LockReading, LockRelease } from '../protocol/ports.js';
import { KeyScan } from '../remote/key-scan.js';
import type { L2Connection } from '../remote/shard-breakers.js';
import { steadyTime } from '../support/clock.js';
import { ConfigurationError } from '../support/errors.js';
import type { NodeContext } from '../node/context.js';

/** Who decides which token holds a lock. */
export interface LockBackend {
  acquire(
    key: string,
    token: number,
    ttl: number,
    queue: boolean,
    permits: number,
  ): Promise<LockAttempt>;
  extend(key: string, token: number, ttl: number): Promise<boolean>;
  release(key: string, token: number, holdFor: number): Promise<LockRelease>;
  isWanted(key: string): Promise<boolean>;
  read(key: string): Promise<LockReading | undefined>;
  /** The keys of the locks that may be in use, in pages. */
  keys(): AsyncIterable<readonly string[]> | Iterable<readonly string[]>;
}

export function sharedLockBackend(l2: L2Connection): LockBackend {
  const { breaker, store } = l2;
  const { timeout } = breaker;
  const scan = new KeyScan(l2, 'locks');
  return {
    acquire: (key, token, ttl, queue, permits) =>
      breaker
        .of('locks', key)
        .call((call) => store.locks.acquire(key, token, ttl, queue, call, permits), timeout, true),
    extend: (key, token, ttl) =>
      breaker.of('locks', key).call((call) => store.locks.extend(key, token, ttl, call)),
    release: (key, token, holdFor) =>
      breaker
        .of('locks', key)
        .call((call) => store.locks.release(key, token, holdFor, call), timeout, true),
    isWanted: (key) => breaker.of('locks', key).call((call) => store.locks.isWanted(key, call)),
    async read(key) {
      if (store.locks.read) return scan.call(key, (call) => store.locks.read!(key, call));
      throw new ConfigurationError(
        `The ${store.description} cannot show its locks. Build it with recordStore(), or use Redis.`,
      );
    },
    keys: () => scan.pages(),
  };
}

/** Keeps a key's state only while its lock is held or wanted. */
export function localLockBackend(node: NodeContext): LockBackend {
  const locks = new Map<string, LockState>();
  const now = steadyTime(node.clock);
  let lastFencingToken = 0;
  const dropIfIdle = ([key, state]: [string, LockState]): boolean =>
    !isLockInUse(state, now()) && locks.delete(key);
  new Sweeper(
    { startPass: () => locks.entries(), visit: dropIfIdle },
    node.timers,
    1000,
    2000,
  ).start();

  async function change<R>(key: string, apply: (state: LockState) => R): Promise<R> {
    const state = locks.get(key) ?? { ...emptyLock(), fencingToken: lastFencingToken };
    const result = apply(state);
    lastFencingToken = Math.max(lastFencingToken, state.fencingToken);
    locks.set(key, state);
    dropIfIdle([key, state]);
    return result;
  }
  return {
    acquire: (key, token, ttl, queue, permits) =>
      change(key, (state) => acquireLock(state, token, ttl, queue, now(), permits)),
    extend: (key, token, ttl) => change(key, (state) => extendLock(state, token, ttl, now())),
    release: (key, token, holdFor) =>
      change(key, (state) => releaseLock(state, token, holdFor, now())),
    isWanted: (key) => change(key, (state) => isLockWanted(state, now())),
    read: async (key) => readLock(locks.get(key) ?? emptyLock(), now()),
    keys: () => [[...locks.keys()]],
  };
}
