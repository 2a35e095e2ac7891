// Every entry, limit and lock option, for the module, the services and the decorators to share.
import type {
  BackplaneOptions,
  Duration,
  EntryOptions,
  FailSafeOptions,
  L1Options,
  L2Options,
  LockOptions,
  RateLimitRule,
} from 'nestjs-hybrid-cache';

const ttl: Duration = '1m';
const { signal } = new AbortController();

const failSafe: FailSafeOptions = {
  maxAge: '1h',
  throttle: '10s',
  when: (error) => error instanceof RangeError,
};
const l1: L1Options = { ttl, read: true, write: true, size: 100, priority: 'high' };
const l2: L2Options = {
  ttl,
  failSafeMaxAge: '2h',
  read: true,
  write: true,
  readWhenStale: true,
  softTimeout: '5s',
  hardTimeout: '10s',
  background: false,
  rethrow: true,
};
const backplane: BackplaneOptions = { background: false, rethrow: true };

export const ENTRY: EntryOptions = {
  ttl,
  jitter: 0,
  tags: ['all'],
  negativeTtl: '5s',
  cacheError: (error) => error instanceof TypeError,
  failSafe,
  staleWhileRevalidate: '10s',
  eagerRefresh: 0.9,
  softTimeout: '1s',
  hardTimeout: 20_000,
  backgroundCompletion: true,
  lockTimeout: '30 s',
  singleFlight: 'fleet',
  allowStale: false,
  clone: true,
  signal,
  rethrowSerialization: true,
  l1,
  l2,
  backplane,
};

/** The other forms that entry options take. */
export const FORMS: EntryOptions[] = [
  { ttl: Infinity, jitter: '10%', failSafe: true, eagerRefresh: { before: '10s' } },
  { ttl: 0, jitter: '1s', eagerRefresh: { beta: 1 }, singleFlight: 'process' },
  { negativeTtl: false, cacheError: false, failSafe: false, staleWhileRevalidate: false },
  { eagerRefresh: false, singleFlight: false, backgroundCompletion: false, backplane: false },
  { l1: false },
  { l2: false, clone: false },
  { l1: { read: false }, l2: { read: false } },
  { l1: { write: false }, l2: { write: false } },
  { l1: { priority: 'low' }, l2: { background: true }, backplane: { background: true } },
  { l1: { priority: 'normal' } },
  { l1: { priority: 'never' } },
];

export const RULE: RateLimitRule = {
  limit: 4,
  window: '1m',
  algorithm: 'sliding-window',
  cost: 2,
  blockFor: '5m',
  name: 'burst',
  onStoreError: 'deny',
};

export const LOCK: LockOptions = {
  ttl: '30s',
  wait: '2s',
  minHold: '1s',
  autoExtend: true,
  signal,
};
