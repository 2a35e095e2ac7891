import { toChoice, toFunction } from '../support/checks.js';
import { messageOf, type RateLimitStatus } from '../support/errors.js';
import type { Log } from '../support/log.js';
import { givenName, tenantOf } from './tenant-names.js';

export type BreakerState = 'closed' | 'open' | 'half-open';
export type EvictionReason = 'capacity' | 'expired' | 'invalidated';

/** Why no tier had a fresh entry, as far as this node knows. */
// prettier-ignore
export type MissReason = 'absent' | 'expired' | 'invalidated' | 'evicted' | 'version' | 'unreadable';

/** What has invalidated an entry. It has one of its fields. */
export interface Cause {
  /** A write or a delete of this key. */
  key?: string;
  tag?: string;
  prefix?: string;
  /** A write to this table, for a tracked entry. */
  table?: string;
}

/** Why a call ran its method or factory without the cache. docs/observability.md explains each. */
// prettier-ignore
export type BypassReason =
  | 'transaction' | 'withoutCache' | 'write' | 'verify' | 'cycle' | 'tracking'
  | 'skip' | 'key' | 'context' | 'signal' | 'result' | 'off';

export interface Keyed {
  key: string;
}

/** `label` is `Class.method` for a decorator or a route, and else the option of that name. */
export interface Labelled extends Keyed {
  label: string;
}

/** Present on the events of a tenant's keys and tags. */
export interface EventTenant {
  tenant?: string;
}

/** The fields of each event, by type. Durations are in milliseconds. */
export interface EventFields {
  hit: Labelled & { layer: 'l1' | 'l2'; stale: boolean };
  /** A miss that is a bypass has no `reason`. */
  miss: Labelled & { reason: MissReason | undefined; cause?: Cause };
  bypass: { key?: string; label: string; reason: BypassReason };
  l2Hit: Keyed & { stale: boolean };
  l2Miss: Keyed;
  l2Error: { key?: string; error: unknown };
  set: Keyed;
  delete: Keyed;
  expire: Keyed;
  clear: { l2: boolean } & EventTenant;
  tagInvalidated: { tag: string; mode: 'delete' | 'expire' };
  prefixDeleted: { prefix: string };
  touch: Keyed;
  evict: Labelled & { reason: EvictionReason };
  sweep: { removed: number; duration: number };
  factoryStart: Labelled;
  /** `shared`: more than one caller waited for this load. */
  factorySuccess: Labelled & { shared: boolean; duration: number };
  factoryError: Labelled & { error: unknown; duration: number };
  fillRejected: Keyed;
  /** `verify` or shadow mode has found an outdated entry. `age` is undefined for one with an endless TTL. */
  mismatch: Labelled & { age: number | undefined; path: string };
  /** A result was not stored, because the tracker cannot tell when it changes. */
  untracked: Keyed & { reason: string };
  failSafe: Keyed & { value: unknown };
  softTimeout: Keyed;
  hardTimeout: Keyed;
  lockTimeout: Keyed;
  refreshStart: Keyed;
  refreshEnd: Keyed & { value?: unknown; error?: unknown };
  noticeSent: { kind: string; key?: string; tag?: string };
  noticeReceived: { kind: string; key?: string; tag?: string; from: string };
  backplaneError: { error: unknown };
  /** `shard` is the address of a Redis Cluster's primary. */
  breaker: { target: 'l2' | 'backplane'; state: BreakerState; shard?: string };
  recovered: { replayed: number };
  replayAbandoned: { dropped: number };
  serializationError: Keyed & { error: unknown };
  /** With `shadow`, the call would have been refused and was let through. */
  rateLimited: Keyed & { rule: string | undefined; status: RateLimitStatus; shadow?: true };
  lockAcquired: Keyed & { fencingToken: number; waited: number };
  lockLost: Keyed;
}

export type CacheEventType = keyof EventFields;

/** Any event, or with a type argument the event of that type. */
export type CacheEvent<T extends CacheEventType = CacheEventType> = {
  [Type in T]: { type: Type; cache: string } & EventTenant & EventFields[Type];
}[T];

type Emitters = { [T in CacheEventType]: ((fields: EventFields[T]) => void) | undefined };
type Listener = (event: CacheEvent) => unknown;

function silence(): Emitters {
  const none = undefined;
  // prettier-ignore
  return {
    hit: none, miss: none, l2Hit: none, l2Miss: none, l2Error: none, set: none, delete: none,
    expire: none, clear: none, tagInvalidated: none, evict: none, sweep: none, factoryStart: none,
    factorySuccess: none, factoryError: none, fillRejected: none, failSafe: none,
    softTimeout: none, hardTimeout: none, lockTimeout: none, refreshStart: none, refreshEnd: none,
    noticeSent: none, noticeReceived: none, backplaneError: none, breaker: none, recovered: none,
    replayAbandoned: none, serializationError: none, rateLimited: none, lockAcquired: none,
    lockLost: none, prefixDeleted: none, touch: none, mismatch: none, untracked: none,
    bypass: none,
  };
}

export const EVENT_TYPES = Object.keys(silence()) as CacheEventType[];

/** Limits and locks are not split by tenant, so their keys are as the user wrote them. */
const NOT_OF_ENTRIES: readonly CacheEventType[] = ['rateLimited', 'lockAcquired', 'lockLost'];

/** Turns a stored key or tag back into the user's own, with its tenant beside it. */
function showTenant(event: { key?: string; tag?: string; prefix?: string; tenant?: string }): void {
  const field = event.key !== undefined ? 'key' : event.tag !== undefined ? 'tag' : 'prefix';
  const stored = event[field];
  if (stored === undefined) return;
  event[field] = givenName(stored);
  const tenant = tenantOf(stored);
  if (tenant !== undefined) event.tenant = tenant;
}

export class Events {
  /** A type has an emitter only while it has listeners, so `emit.hit?.({…})` builds nothing. */
  readonly emit: Emitters = silence();
  private readonly listeners = new Map<CacheEventType, readonly { call: Listener }[]>();

  constructor(
    private readonly cache: string,
    private readonly log: Log,
  ) {}

  on<T extends CacheEventType>(type: T, listener: (event: CacheEvent<T>) => unknown): () => void {
    toChoice(type, 'type', EVENT_TYPES);
    const added = { call: toFunction(listener, 'listener') as unknown as Listener };
    const current = (): readonly { call: Listener }[] => this.listeners.get(type) ?? [];
    this.assign(type, [...current(), added]);
    return () =>
      this.assign(
        type,
        current().filter((other) => other !== added),
      );
  }

  private assign(type: CacheEventType, listeners: readonly { call: Listener }[]): void {
    const report = (error: unknown): void =>
      this.log.error(`a "${type}" listener threw: ${messageOf(error)}`);
    const isOfEntries = !NOT_OF_ENTRIES.includes(type);
    const emit = (fields: object): void => {
      const event = { type, cache: this.cache, ...fields } as CacheEvent;
      if (isOfEntries) showTenant(event);
      for (const { call } of listeners) {
        try {
          const result = call(event);
          if (result instanceof Promise) result.catch(report);
        } catch (error) {
          report(error);
        }
      }
    };
    this.listeners.set(type, listeners);
    this.emit[type] = listeners.length > 0 ? emit : undefined;
  }
}
