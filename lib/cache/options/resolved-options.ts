import type { Priority } from '../../memory/memory-tier.js';
import { UNLABELLED, type Label, type Labels } from '../../node/labels.js';
import type { Notify } from '../../protocol/ports.js';

/** `EntryOptions` checked and merged, with durations in milliseconds. */
export type ResolvedEntryOptions = typeof BUILT_IN_OPTIONS;

export type Jitter = { upTo: number } | { share: number };
export type EagerRefresh = { share: number } | { before: number } | { beta: number };

export const NO_TAGS: readonly string[] = [];

/** An origin that says "not found" or "forbidden" has answered. One that says "slow down" has not. */
function isFailure(error: unknown): boolean {
  const { getStatus } = Object(error) as { getStatus?: () => number };
  const status = typeof getStatus === 'function' ? getStatus.call(error) : 500;
  return !(status >= 400 && status < 500) || status === 408 || status === 429;
}

const unset = <T>(): T | undefined => undefined;

export const BUILT_IN_OPTIONS = {
  ttl: 300_000,
  jitter: unset<Jitter>(),
  tags: NO_TAGS,
  /** 0: don't store. */
  negativeTtl: 10_000,
  cacheError: unset<(error: unknown) => boolean>(),
  failSafe: { enabled: false, maxAge: 86_400_000, throttle: 30_000, when: isFailure },
  staleWhileRevalidate: 0,
  eagerRefresh: unset<EagerRefresh>(),
  softTimeout: Infinity,
  hardTimeout: unset<number>(),
  backgroundCompletion: true,
  lockTimeout: 30_000,
  singleFlight: 'fleet' as 'fleet' | 'process' | false,
  allowStale: false,
  clone: true,
  signal: unset<AbortSignal>(),
  l1: {
    enabled: true,
    ttl: unset<number>(),
    read: true,
    write: true,
    size: unset<number>(),
    priority: 'normal' as Priority,
  },
  l2: {
    enabled: true,
    ttl: unset<number>(),
    failSafeMaxAge: unset<number>(),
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
  /** A number is the share of hits to check. `false` also keeps other checks from running the factory. */
  verify: 0 as number | 'strict' | false,
  /** The prefix of the tenant's names. Undefined: the module's `tenant` decides. */
  tenant: unset<string>(),
  version: unset<string>(),
  inheritTags: unset<boolean>(),
  track: false as boolean | 'strict',
  /** Set for a read that loads with `track`. To it, an entry that was stored without is a miss. */
  onlyTracked: false,
  label: UNLABELLED,
  /** The call itself says `verify: false`, and not just the defaults. */
  runsOnce: false,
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

/** For a load that takes nothing from the tiers, and that no failure of the cache's may fail. */
export const onlyFilling = (options: ResolvedEntryOptions): ResolvedEntryOptions => ({
  ...options,
  l1: { ...options.l1, read: false },
  l2: { ...options.l2, read: false, rethrow: false },
  backplane: { ...options.backplane, rethrow: false },
  rethrowSerialization: false,
});

/** Options with which a fresh entry in L1 can be served with no further thought. */
export interface HitOptions extends Pick<
  ResolvedEntryOptions,
  'clone' | 'tenant' | 'version' | 'track'
> {
  readonly label: Label;
  /** The share of hits that `verify` checks. */
  readonly sampled: number;
  /** True if the options name no tenant and sample nothing for `verify`. */
  readonly isUsual: boolean;
}

/** Undefined if a hit needs more than that. `RecentOptions` watches all that this reads. */
export function toHitOptions(
  options: ResolvedEntryOptions,
  labels: Labels,
): HitOptions | undefined {
  const { clone, tenant, version, track, eagerRefresh, signal, verify } = options;
  if (eagerRefresh !== undefined || signal !== undefined || !readsL1(options)) return undefined;
  if (verify === 'strict' || track === 'strict') return undefined;
  const isUsual = tenant === undefined && !verify;
  const label = labels.get(options.label);
  return { clone, tenant, version, track, label, sampled: verify || 0, isUsual };
}
