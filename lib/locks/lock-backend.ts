import { Sweeper } from '../memory/sweeper.js';
import {
  acquireLock,
  emptyLock,
  extendLock,
  isLockInUse,
  isLockWanted,
  releaseLock,
  type LockState,
} from '../protocol/lock-state.js';
import type { LockAttempt, LockRelease } from '../protocol/ports.js';
import type { L2Connection } from '../remote/shard-breakers.js';
import { steadyTime } from '../support/clock.js';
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
}

export function sharedLockBackend({ breaker, store }: L2Connection): LockBackend {
  const { timeout } = breaker;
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
  };
}
