import { applyToCounter, counterExpiry } from '../../protocol/counter.js';
import { MAGIC } from '../../protocol/entry-record.js';
import { applyHit, emptyHitLog, hitLogExpiry, type HitLog } from '../../protocol/hit-log.js';
import {
  acquireLock,
  emptyLock,
  extendLock,
  heldUntil,
  lockExpiry,
  releaseLock,
  type LockState,
} from '../../protocol/lock-state.js';
import type { LimitStore, LockStore, StoreCall } from '../../protocol/ports.js';
import { emptyWindow, type WindowState } from '../../protocol/window.js';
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

function decodeLock(bytes: Buffer): LockState | undefined {
  const [owner, lastUntil, fencingToken, ...rest] = unpack(bytes);
  if (fencingToken === undefined || rest.length % 2 !== 0) return undefined;
  const places = pairsOf(rest).map(([token, until]) => ({ token, until }));
  const line = places.filter(({ token }) => token >= 0);
  if (!(owner < 0))
    return { permits: 1, holders: [{ token: owner, until: lastUntil }], fencingToken, line };
  const holders = places
    .filter(({ token }) => token < 0)
    .map(({ token, until }) => ({ token: -1 - token, until }));
  return { permits: -owner, holders, fencingToken, line };
}

export function recordLimits(backend: RecordBackend, prefix: string): LimitStore {
  const records = new Committer<WindowState>(backend, prefix, {
    empty: emptyWindow,
    encode: ({ bucket, count, previous, blockedUntil }) =>
      pack([bucket, count, previous, blockedUntil]),
    decode(bytes) {
      const numbers = unpack(bytes);
      const [bucket, count, previous, blockedUntil] = numbers;
      return numbers.length === 4 ? { bucket, count, previous, blockedUntil } : undefined;
    },
  });
  const logs = new Committer<HitLog>(backend, prefix, {
    empty: emptyHitLog,
    encode: ({ resetAt, blockedUntil, total, hits }) =>
      pack([resetAt, blockedUntil, total, ...hits.flatMap(({ until, count }) => [until, count])]),
    decode(bytes) {
      const [resetAt, blockedUntil, total, ...rest] = unpack(bytes);
      if (total === undefined || rest.length % 2 !== 0) return undefined;
      const hits = pairsOf(rest).map(([until, count]) => ({ until, count }));
      return { resetAt, blockedUntil, total, hits };
    },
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
        const allowed = applyToCounter(state, request, now);
        if (request.action !== 'peek') pending.save(counterExpiry(state, request));
        return { ...state, allowed, now };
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
  };
}
