import type { LockAttempt, LockRelease } from './ports.js';

/** A lock and its line of waiters. `redis/lua/locks.ts` has the same rules for Redis. */
export interface LockState {
  owner: number;
  heldUntil: number;
  fencingToken: number;
  line: { token: number; until: number }[];
}

/** A waiter that has not asked again for this long has lost its place. */
export const PLACE_TTL = 1500;
/** How long a freed lock is kept for the first in line, in case that waiter is dead. */
export const TURN_TTL = 300;
/** Further waiters keep asking, and get a place when the line shortens. */
export const MAX_LINE = 2000;
/** The record outlives its use, so that fencing tokens also rise over a small step back in time. */
export const LOCK_LINGER = 10_000;

export function emptyLock(): LockState {
  return { owner: 0, heldUntil: 0, fencingToken: 0, line: [] };
}

export function acquireLock(
  state: LockState,
  token: number,
  ttl: number,
  queue: boolean,
  now: number,
): LockAttempt {
  const { line } = state;
  const place = line.find((waiter) => waiter.token === token);
  if (place) place.until = now + PLACE_TTL;
  const skipped = skipDead(state, now);

  const free = state.heldUntil <= now;
  if (free && (line.length === 0 || line[0] === place)) {
    line.shift();
    state.owner = token;
    state.heldUntil = now + ttl;
    // Time keeps the tokens rising after the record has expired or been lost.
    state.fencingToken = Math.max(state.fencingToken + 1, Math.floor(now * 1000));
    return { fencingToken: state.fencingToken, retryIn: 0, next: 0 };
  }
  if (queue && !place && line.length < MAX_LINE) line.push({ token, until: now + PLACE_TTL });
  const next = skipped ? offerTurn(state, now) : 0;
  return { fencingToken: 0, retryIn: (free ? line[0].until : state.heldUntil) - now, next };
}

export function extendLock(state: LockState, token: number, ttl: number, now: number): boolean {
  if (state.owner !== token || state.heldUntil <= now) return false;
  state.heldUntil = now + ttl;
  return true;
}

export function releaseLock(
  state: LockState,
  token: number,
  holdFor: number,
  now: number,
): LockRelease {
  const released = state.owner === token && state.heldUntil > now;
  if (released) {
    state.owner = 0;
    state.heldUntil = holdFor > 0 ? now + holdFor : 0;
  }
  state.line = state.line.filter((waiter) => waiter.token !== token);
  skipDead(state, now);
  return { released, next: offerTurn(state, now) };
}

export function lockExpiry(state: LockState, now: number): number {
  return Math.max(state.heldUntil, now) + LOCK_LINGER;
}

function skipDead({ line }: LockState, now: number): boolean {
  const before = line.length;
  while (line.length > 0 && line[0].until <= now) line.shift();
  return line.length < before;
}

function offerTurn({ line, heldUntil }: LockState, now: number): number {
  if (heldUntil > now || line.length === 0) return 0;
  line[0].until = Math.min(line[0].until, now + TURN_TTL);
  return line[0].token;
}
