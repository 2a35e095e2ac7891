import { applyToCounter, counterExpiry } from '../../protocol/counter.js';
import { MAGIC } from '../../protocol/entry-record.js';
import { applyHit, emptyHitLog, hitLogExpiry, type HitLog } from '../../protocol/hit-log.js';
import {
  acquireLock,
  emptyLock,
  extendLock,
  heldUntil,
  isLockWanted,
  lockExpiry,
  releaseLock,
  type LockState,
  type LockEntry,
} from '../../protocol/lock-state.js';
import type { LimitStore, LockStore, Mark, MarkStore, StoreCall } from '../../protocol/ports.js';
import { isPlausible } from '../../protocol/stored-number.js';
import { emptyWindow, isOutsidePeriod, type WindowState } from '../../protocol/window.js';
import type { RecordBackend } from './backend.js';
import { Committer } from './committer.js';

function pack(numbers: number[]): Buffer {
  const bytes = Buffer.alloc(1 + 8 * numbers.length, MAGIC);
  numbers.forEach((number, index) => bytes.writeDoubleBE(number, 1 + 8 * index));
  return bytes;
}

function unpack(bytes: Buffer): number[] {
  if (bytes[0] !== MAGIC || bytes.length % 8 !== 1) return [];
  return Array.from({ length: (bytes.length - 1) / 8 }, (_, index) =>
    bytes.readDoubleBE(1 + 8 * index),
  );
}

function pairsOf(numbers: number[]): [number, number][] {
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
function encodeLock(state: LockState): Buffer {
  const { permits, holders, fencingToken, line } = state;
  const owner = permits === 1 ? (holders.at(0)?.token ?? 0) : -permits;
  const marked = permits === 1 ? [] : holders.flatMap(({ token, until }) => [-1 - token, until]);
  const waiters = line.flatMap(({ token, until }) => [token, until]);
  return pack([owner, heldUntil(state), fencingToken, ...marked, ...waiters]);
}

const isToken = (number: number): boolean => number >= 0 && number <= Number.MAX_SAFE_INTEGER;

/** Only the part that holds nonsense is dropped: a damaged waiter must not cost a holder its lock. */
function decodeLock(bytes: Buffer): LockState | undefined {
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

function decodeCounter(bytes: Buffer): WindowState | undefined {
  const numbers = unpack(bytes);
  if (numbers.length !== 4 || !numbers.every(isPlausible)) return undefined;
  const [bucket, count, previous, blockedUntil] = numbers;
  return { bucket, count, previous, blockedUntil };
}

function decodeHitLog(bytes: Buffer): HitLog | undefined {
  const numbers = unpack(bytes);
  if (numbers.length < 3 || numbers.length % 2 !== 1 || !numbers.every(isPlausible))
    return undefined;
  const [resetAt, blockedUntil, total, ...rest] = numbers;
  const hits = pairsOf(rest).map(([until, count]) => ({ until, count }));
  const isWhole = total === hits.reduce((sum, { count }) => sum + count, 0);
  return isWhole ? { resetAt, blockedUntil, total, hits } : undefined;
}

export function recordLimits(backend: RecordBackend, prefix: string): LimitStore {
  const records = new Committer<WindowState>(backend, prefix, {
    empty: emptyWindow,
    encode: ({ bucket, count, previous, blockedUntil }) =>
      pack([bucket, count, previous, blockedUntil]),
    decode: decodeCounter,
  });
  const logs = new Committer<HitLog>(backend, prefix, {
    empty: emptyHitLog,
    encode: ({ resetAt, blockedUntil, total, hits }) =>
      pack([resetAt, blockedUntil, total, ...hits.flatMap(({ until, count }) => [until, count])]),
    decode: decodeHitLog,
  });
  return {
    hit: (key, request, call) =>
      logs.change(logs.idOf(key), call, (pending) => {
        const reading = applyHit(pending.state, request, pending.now);
        pending.save(hitLogExpiry(pending.state));
        return reading;
      }),
    apply: (key, request, call) =>
      records.change(records.idOf(key), call, (pending) => {
        const { state, now } = pending;
        if (isOutsidePeriod(request, now)) return { ...emptyWindow(), allowed: false, now };
        const allowed = applyToCounter(state, request, now);
        if (request.action !== 'peek') pending.save(counterExpiry(state, request));
        // A counter that holds nothing needs no room.
        pending.mayRemove = state.count + state.previous + state.blockedUntil === 0;
        return { ...state, allowed, now };
      }),
    clear: (cursor, call) =>
      records.changeSome(cursor, call, (pending) => {
        pending.state = emptyWindow();
        pending.mayRemove = true;
        pending.save(0);
      }),
  };
}

export function recordLocks(backend: RecordBackend, prefix: string): LockStore {
  const records = new Committer<LockState>(backend, prefix, {
    empty: emptyLock,
    encode: encodeLock,
    decode: decodeLock,
  });
  const change = <R>(
    key: string,
    call: StoreCall,
    apply: (state: LockState, now: number) => R,
  ): Promise<R> =>
    records.change(records.idOf(key), call, (pending) => {
      const result = apply(pending.state, pending.now);
      pending.save(lockExpiry(pending.state, pending.now));
      return result;
    });
  return {
    acquire: (key, token, ttl, queue, call, permits) =>
      change(key, call, (state, now) => acquireLock(state, token, ttl, queue, now, permits)),
    extend: (key, token, ttl, call) =>
      change(key, call, (state, now) => extendLock(state, token, ttl, now)),
    release: (key, token, holdFor, call) =>
      change(key, call, (state, now) => releaseLock(state, token, holdFor, now)),
    isWanted: (key, call) =>
      records.change(records.idOf(key), call, ({ state, now }) => isLockWanted(state, now)),
  };
}

/** A set is an id and a deadline for each mark. `lua/marks.ts` has the same rules for Redis. */
export function recordMarks(backend: RecordBackend, prefix: string): MarkStore {
  const records = new Committer<[id: number, until: number][]>(backend, prefix, {
    empty: () => [],
    encode: (marks) => pack(marks.flat()),
    decode: (bytes, now) =>
      pairsOf(unpack(bytes)).filter(([, until]) => until > now && isPlausible(until)),
  });
  const marksOf = (state: [number, number][], now: number): Mark[] =>
    state.map(([id, until]) => ({ id, until, left: until - now }));
  return {
    set: (name, id, ttl, call) =>
      records.change(records.idOf(name), call, (pending) => {
        const { state, now } = pending;
        const others = state.filter(([other]) => other !== id);
        pending.state = ttl > 0 ? [...others, [id, now + ttl]] : others;
        pending.save(Math.max(now, ...pending.state.map(([, until]) => until)));
        return marksOf(state, now);
      }),
    list: (name, call) =>
      records.change(records.idOf(name), call, ({ state, now }) => marksOf(state, now)),
  };
}
