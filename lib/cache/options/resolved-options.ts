import type { Priority } from '../../memory/memory-tier.js';
import type { Notify } from '../../protocol/ports.js';

/** `EntryOptions` checked and merged, with durations in milliseconds. */
export interface ResolvedEntryOptions {
  ttl: number;
  jitter: Jitter | undefined;
  tags: readonly string[];
  /** 0: don't store. */
  negativeTtl: number;
  cacheError: ((error: unknown) => boolean) | undefined;
  failSafe: {
    enabled: boolean;
    maxAge: number;
    throttle: number;
    when: (error: unknown) => boolean;
  };
  staleWhileRevalidate: number;
  eagerRefresh: EagerRefresh | undefined;
  softTimeout: number;
  hardTimeout: number | undefined;
  backgroundCompletion: boolean;
  lockTimeout: number;
  singleFlight: 'fleet' | 'process' | false;
  allowStale: boolean;
  clone: boolean;
  signal: AbortSignal | undefined;
  l1: {
    enabled: boolean;
    ttl: number | undefined;
    read: boolean;
    write: boolean;
    size: number | undefined;
    priority: Priority;
  };
  l2: {
    enabled: boolean;
    ttl: number | undefined;
    failSafeMaxAge: number | undefined;
    read: boolean;
    write: boolean;
    readWhenStale: boolean;
    softTimeout: number;
    hardTimeout: number;
    background: boolean;
    rethrow: boolean;
  };
  backplane: { enabled: boolean; background: boolean; rethrow: boolean };
  waitForNodes: boolean;
  rethrowSerialization: boolean;
  /** A number is the share of hits to check. `false` also keeps other checks from running the factory. */
  verify: number | 'strict' | false;
  /** The prefix of the tenant's names. Undefined: the module's `tenant` decides. */
  tenant: string | undefined;
  version: string | undefined;
  inheritTags: boolean | undefined;
  track: boolean;
  /** Set for a read that loads with `track`. To it, an entry that was stored without is a miss. */
  onlyTracked: boolean;
}

export type Jitter = { upTo: number } | { share: number };
export type EagerRefresh = { share: number } | { before: number } | { beta: number };

export const NO_TAGS: readonly string[] = [];

/** An origin that says "not found" or "forbidden" has answered. One that says "slow down" has not. */
function isFailure(error: unknown): boolean {
  const { getStatus } = Object(error) as { getStatus?: () => number };
  const status = typeof getStatus === 'function' ? getStatus.call(error) : 500;
  return !(status >= 400 && status < 500) || status === 408 || status === 429;
}

export const BUILT_IN_OPTIONS: ResolvedEntryOptions = {
  ttl: 300_000,
  jitter: undefined,
  tags: NO_TAGS,
  negativeTtl: 10_000,
  cacheError: undefined,
  failSafe: { enabled: false, maxAge: 86_400_000, throttle: 30_000, when: isFailure },
  staleWhileRevalidate: 0,
  eagerRefresh: undefined,
  softTimeout: Infinity,
  hardTimeout: undefined,
  backgroundCompletion: true,
  lockTimeout: 30_000,
  singleFlight: 'fleet',
  allowStale: false,
  clone: true,
  signal: undefined,
  l1: {
    enabled: true,
    ttl: undefined,
    read: true,
    write: true,
    size: undefined,
    priority: 'normal',
  },
  l2: {
    enabled: true,
    ttl: undefined,
    failSafeMaxAge: undefined,
    read: true,
    write: true,
    readWhenStale: true,
    softTimeout: Infinity,
    hardTimeout: 500,
    background: false,
    rethrow: false,
  },
  backplane: { enabled: true, background: false, rethrow: false },
  waitForNodes: true,
  rethrowSerialization: true,
  verify: 0,
  tenant: undefined,
  version: undefined,
  inheritTags: undefined,
  track: false,
  onlyTracked: false,
};

export const readsL1 = ({ l1 }: ResolvedEntryOptions): boolean => l1.enabled && l1.read;
export const writesL1 = ({ l1 }: ResolvedEntryOptions): boolean => l1.enabled && l1.write;
export const readsL2 = ({ l2 }: ResolvedEntryOptions): boolean => l2.enabled && l2.read;
export const writesL2 = ({ l2 }: ResolvedEntryOptions): boolean => l2.enabled && l2.write;

export const notifies = ({ l2, backplane }: ResolvedEntryOptions): boolean =>
  l2.enabled && backplane.enabled;

/** How a write tells the other nodes. A load's fill only `notifies`: nobody waits for it. */
export function notifyOfWrite(options: ResolvedEntryOptions): Notify {
  const { waitForNodes, l2, backplane } = options;
  if (!notifies(options)) return false;
  return waitForNodes && !l2.background && !backplane.background ? 'awaited' : true;
}

/** For the writes that the cache makes by itself, which no caller waits for. */
export const withoutWaiting = (options: ResolvedEntryOptions): ResolvedEntryOptions => ({
  ...options,
  waitForNodes: false,
});

/** Options with which a fresh entry in L1 can be served with no further thought. */
export interface HitOptions extends Pick<
  ResolvedEntryOptions,
  'clone' | 'tenant' | 'version' | 'track'
> {
  /** The share of hits that `verify` checks. */
  readonly sampled: number;
  /** True if the options name no tenant and sample nothing for `verify`. */
  readonly isUsual: boolean;
}

/** Undefined if a hit needs more than that. `RecentOptions` watches all that this reads. */
export function toHitOptions(options: ResolvedEntryOptions): HitOptions | undefined {
  const { clone, tenant, version, track, eagerRefresh, signal, verify } = options;
  if (eagerRefresh !== undefined || signal !== undefined || !readsL1(options)) return undefined;
  if (verify === 'strict') return undefined;
  const isUsual = tenant === undefined && !verify;
  return { clone, tenant, version, track, sampled: verify || 0, isUsual };
}
