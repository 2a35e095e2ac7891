import { applyToCounter, counterExpiry } from '../../protocol/counter.js';
import { applyHit, emptyHitLog, hitLogExpiry, type HitLog } from '../../protocol/hit-log.js';
import {
  acquireLock,
  emptyLock,
  extendLock,
  isLockWanted,
  lockExpiry,
  readLock,
  releaseLock,
  type LockState,
} from '../../protocol/lock-state.js';
import {
  decodeCounter,
  decodeHitLog,
  decodeLock,
  encodeLock,
  pack,
  pairsOf,
  unpack,
} from '../../protocol/number-records.js';
import type { LimitStore, LockStore, Mark, MarkStore, StoreCall } from '../../protocol/ports.js';
import { isPlausible } from '../../protocol/stored-number.js';
import { emptyWindow, isOutsidePeriod, type WindowState } from '../../protocol/window.js';
import type { RecordBackend } from './backend.js';
import { Committer } from './committer.js';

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
    read: (key, call) =>
      records.change(records.idOf(key), call, ({ state, now }) => readLock(state, now)),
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
