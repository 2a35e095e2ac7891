import type { LockAttempt, LockReading, LockRelease } from './ports.js';

/** A holder and the end of its lease, or a waiter and the end of its place in line. */
export interface LockEntry {
  token: number;
  until: number;
}

/** A lock and its line of waiters. `redis/lua/locks.ts` has the same rules for Redis. */
export interface LockState {
  permits: number;
  /** A permit that is kept for `minHold` has the token 0. */
  holders: LockEntry[];
  fencingToken: number;
  line: LockEntry[];
}

/** A waiter that has not asked again for this long has lost its place. */
export const PLACE_TTL = 1500;
/** How long a freed lock is kept for the first in line, in case that waiter is dead. */
export const TURN_TTL = 300;
/** Further waiters keep asking, and get a place when the line shortens. */
export const MAX_LINE = 2000;
/** Each call on a lock copies the list of its holders. */
export const MAX_PERMITS = 1000;
/** The record outlives its use, so that fencing tokens also rise over a small step back in time. */
export const LOCK_LINGER = 10_000;

export function emptyLock(): LockState {
  return { permits: 1, holders: [], fencingToken: 0, line: [] };
}

export function acquireLock(
  state: LockState,
  token: number,
  ttl: number,
  queue: boolean,
  now: number,
  permits = 1,
): LockAttempt {
  if (permits !== state.permits) {
    if (isLockInUse(state, now))
      return { fencingToken: 0, retryIn: 0, next: 0, otherPermits: state.permits };
    state.permits = permits;
  }
  const { line } = state;
  const place = line.find((waiter) => waiter.token === token);
  if (place) place.until = now + PLACE_TTL;
  const skipped = skipDead(state, now);

  const free = freePermits(state, now);
  const ahead = place ? line.indexOf(place) : line.length;
  if (ahead < free) {
    line.splice(ahead, 1);
    skipDead(state, now);
    state.holders.push({ token, until: now + ttl });
    // Time keeps the tokens rising after the record has expired or been lost.
    state.fencingToken = Math.max(state.fencingToken + 1, Math.floor(now * 1000));
    // Permits that came free together were all offered to the first in line, who passes them on.
    return { fencingToken: state.fencingToken, retryIn: 0, next: offerTurn(state, now) };
  }
  if (queue && !place && line.length < MAX_LINE) line.push({ token, until: now + PLACE_TTL });
  const next = skipped ? offerTurn(state, now) : 0;
  const retryAt = free > 0 ? line[0].until : Math.min(...state.holders.map(({ until }) => until));
  return { fencingToken: 0, retryIn: retryAt - now, next };
}

export function extendLock(state: LockState, token: number, ttl: number, now: number): boolean {
  const holder = holderOf(state, token, now);
  if (holder) holder.until = now + ttl;
  return holder !== undefined;
}

export function releaseLock(
  state: LockState,
  token: number,
  holdFor: number,
  now: number,
): LockRelease {
  const holder = holderOf(state, token, now);
  if (holder) {
    holder.token = 0;
    holder.until = now + holdFor;
  }
  state.line = state.line.filter((waiter) => waiter.token !== token);
  skipDead(state, now);
  return { released: holder !== undefined, next: offerTurn(state, now) };
}

/** Whether anybody holds the lock or waits for it. */
export function isLockInUse({ holders, line }: LockState, now: number): boolean {
  const isLive = ({ until }: LockEntry): boolean => until > now;
  return holders.some(isLive) || line.some(isLive);
}

/** Undefined unless the lock is in use. */
export function readLock(state: LockState, now: number): LockReading | undefined {
  if (!isLockInUse(state, now)) return undefined;
  const holders = state.holders
    .map(({ token, until }) => ({ token, left: until - now }))
    .filter(({ left }) => left > 0)
    .sort((a, b) => a.left - b.left || a.token - b.token);
  const waiting = state.line.filter(({ until }) => until > now).length;
  return { permits: state.permits, holders, waiting, fencingToken: state.fencingToken };
}

/** When the last lease ends. 0 if there is none. */
export function heldUntil({ holders }: LockState): number {
  return holders.reduce((latest, { until }) => Math.max(latest, until), 0);
}

export function lockExpiry(state: LockState, now: number): number {
  return Math.max(heldUntil(state), now) + LOCK_LINGER;
}

function holderOf({ holders }: LockState, token: number, now: number): LockEntry | undefined {
  return holders.find((holder) => holder.token === token && holder.until > now);
}

/** It also forgets the leases that have ended. */
function freePermits(state: LockState, now: number): number {
  state.holders = state.holders.filter(({ until }) => until > now);
  return state.permits - state.holders.length;
}

function skipDead({ line }: LockState, now: number): boolean {
  const before = line.length;
  while (line.length > 0 && line[0].until <= now) line.shift();
  return line.length < before;
}

function offerTurn(state: LockState, now: number): number {
  const [first] = state.line;
  if (freePermits(state, now) === 0 || first === undefined) return 0;
  first.until = Math.min(first.until, now + TURN_TTL);
  return first.token;
}

export function isLockWanted({ line }: LockState, now: number): boolean {
  return line.some(({ until }) => until > now);
}
