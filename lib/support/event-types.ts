import type { RateLimitStatus } from './rate-limit-status.js';

export type BreakerState = 'closed' | 'open' | 'half-open';
export type EvictionReason = 'capacity' | 'expired' | 'invalidated';

export interface Keyed {
  key: string;
}

/** Present on the events of a tenant's keys and tags. */
export interface EventTenant {
  tenant?: string;
}

/** The fields of each event, by type. Durations are in milliseconds. */
export interface EventFields {
  hit: Keyed & { layer: 'l1' | 'l2'; stale: boolean };
  miss: Keyed;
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
  evict: Keyed & { reason: EvictionReason };
  sweep: { removed: number; duration: number };
  factoryStart: Keyed;
  /** `shared`: more than one caller waited for this load. */
  factorySuccess: Keyed & { shared: boolean; duration: number };
  factoryError: Keyed & { error: unknown; duration: number };
  fillRejected: Keyed;
  /** `verify` has found an outdated entry. `age` is undefined for one with an endless TTL. */
  mismatch: Keyed & { age: number | undefined; path: string };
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
  rateLimited: Keyed & { rule: string | undefined; status: RateLimitStatus };
  lockAcquired: Keyed & { fencingToken: number; waited: number };
  lockLost: Keyed;
}

export type CacheEventType = keyof EventFields;

/** Any event, or with a type argument the event of that type. */
export type CacheEvent<T extends CacheEventType = CacheEventType> = {
  [Type in T]: { type: Type; cache: string } & EventTenant & EventFields[Type];
}[T];
