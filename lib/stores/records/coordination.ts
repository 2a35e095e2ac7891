import { MAGIC } from '../../protocol/entry-record.js';
import {
  acquireLock,
  emptyLock,
  extendLock,
  lockExpiry,
  releaseLock,
  type LockState,
} from '../../protocol/lock-state.js';
import type { LimitStore, LockStore, StoreCall } from '../../protocol/ports.js';
import {
  applyToWindow,
  emptyWindow,
  windowExpiry,
  type WindowState,
} from '../../protocol/window.js';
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
  return {
    apply: (key, request, call) =>
      records.change(records.idOf(key), call, (pending) => {
        const { state, now } = pending;
        const allowed = applyToWindow(state, request, now);
        if (request.action !== 'peek') pending.save(windowExpiry(state, request));
        return { ...state, allowed, now };
      }),
  };
}

export function recordLocks(backend: RecordBackend, prefix: string): LockStore {
  const records = new Committer<LockState>(backend, prefix, {
    empty: emptyLock,
    encode: ({ owner, heldUntil, fencingToken, line }) =>
      pack([owner, heldUntil, fencingToken, ...line.flatMap(({ token, until }) => [token, until])]),
    decode(bytes) {
      const [owner, heldUntil, fencingToken, ...places] = unpack(bytes);
      if (fencingToken === undefined || places.length % 2 !== 0) return undefined;
      const line = Array.from({ length: places.length / 2 }, (_, index) => ({
        token: places[2 * index],
        until: places[2 * index + 1],
      }));
      return { owner, heldUntil, fencingToken, line };
    },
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
    acquire: (key, token, ttl, queue, call) =>
      change(key, call, (state, now) => acquireLock(state, token, ttl, queue, now)),
    extend: (key, token, ttl, call) =>
      change(key, call, (state, now) => extendLock(state, token, ttl, now)),
    release: (key, token, holdFor, call) =>
      change(key, call, (state, now) => releaseLock(state, token, holdFor, now)),
  };
}
