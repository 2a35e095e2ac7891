// The records that are a list of numbers: locks, counters, hit logs and marks. docs/stored-format.md has their layouts.
import { MAGIC } from './entry-record.js';
import type { HitLog } from './hit-log.js';
import { heldUntil, type LockEntry, type LockState } from './lock-state.js';
import { isPlausible } from './stored-number.js';
import type { WindowState } from './window.js';

export function pack(numbers: number[]): Buffer {
  const bytes = Buffer.alloc(1 + 8 * numbers.length, MAGIC);
  numbers.forEach((number, index) => bytes.writeDoubleBE(number, 1 + 8 * index));
  return bytes;
}

export function unpack(bytes: Buffer): number[] {
  if (bytes[0] !== MAGIC || bytes.length % 8 !== 1) return [];
  return Array.from({ length: (bytes.length - 1) / 8 }, (_, index) =>
    bytes.readDoubleBE(1 + 8 * index),
  );
}

export function pairsOf(numbers: number[]): [number, number][] {
  return Array.from({ length: numbers.length / 2 }, (_, index) => [
    numbers[2 * index],
    numbers[2 * index + 1],
  ]);
}

/**
 * With several permits, the owner is minus their number, and the holders head the line with
 * negative tokens. A release that knows no permits then sees a lock that is taken until the last
 * lease ends, and leaves the holders as they are.
 */
export function encodeLock(state: LockState): Buffer {
  const { permits, holders, fencingToken, line } = state;
  const owner = permits === 1 ? (holders.at(0)?.token ?? 0) : -permits;
  const marked = permits === 1 ? [] : holders.flatMap(({ token, until }) => [-1 - token, until]);
  const waiters = line.flatMap(({ token, until }) => [token, until]);
  return pack([owner, heldUntil(state), fencingToken, ...marked, ...waiters]);
}

const isToken = (number: number): boolean => number >= 0 && number <= Number.MAX_SAFE_INTEGER;

/** Only the part that holds nonsense is dropped: a damaged waiter must not cost a holder its lock. */
export function decodeLock(bytes: Buffer): LockState | undefined {
  const [owner, lastUntil, lastToken, ...rest] = unpack(bytes);
  if (lastToken === undefined || rest.length % 2 !== 0) return undefined;
  const fencingToken = isToken(lastToken) ? lastToken : 0;
  const placeOf = ([token, until]: [number, number]): LockEntry[] =>
    isPlausible(until) ? [{ token, until }] : [];
  const places = pairsOf(rest).flatMap(placeOf);
  const line = places.filter(({ token }) => isToken(token));
  if (!(owner < 0)) return { permits: 1, holders: placeOf([owner, lastUntil]), fencingToken, line };
  const holders = places
    .filter(({ token }) => token < 0)
    .map(({ token, until }) => ({ token: -1 - token, until }));
  return { permits: -owner, holders, fencingToken, line };
}

export function decodeCounter(bytes: Buffer): WindowState | undefined {
  const numbers = unpack(bytes);
  if (numbers.length !== 4 || !numbers.every(isPlausible)) return undefined;
  const [bucket, count, previous, blockedUntil] = numbers;
  return { bucket, count, previous, blockedUntil };
}

export function decodeHitLog(bytes: Buffer): HitLog | undefined {
  const numbers = unpack(bytes);
  if (numbers.length < 3 || numbers.length % 2 !== 1 || !numbers.every(isPlausible))
    return undefined;
  const [resetAt, blockedUntil, total, ...rest] = numbers;
  const hits = pairsOf(rest).map(([until, count]) => ({ until, count }));
  const isWhole = total === hits.reduce((sum, { count }) => sum + count, 0);
  return isWhole ? { resetAt, blockedUntil, total, hits } : undefined;
}
