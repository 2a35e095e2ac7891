import type { Priority } from '../../memory/memory-tier.js';
import type { Duration } from '../../support/duration.js';

/** Options for one call. They merge over the cache's `defaults`, nested groups field by field. */
export interface EntryOptions {
  /** How long the entry is fresh. `0` means the default and `Infinity` no expiry. Default `'5m'`. */
  ttl?: Duration;
  /** Random extra freshness, up to a duration or a share of `ttl` such as `'10%'`. Default none. */
  jitter?: Duration;
  /** Labels for `deleteByTag` and `expireByTag`. Default none. */
  tags?: string[];
  /** TTL when a factory returns `null` or `undefined`, at most `ttl`. `false`: don't store. Default `'10s'`. */
  negativeTtl?: Duration | false;
  /**
   * Picks errors that are a definite "not found". They are kept for `negativeTtl` and thrown again.
   * Default none.
   */
  cacheError?: ((error: unknown) => boolean) | false;
  /** Serve the stale value when a load fails. Default off. */
  failSafe?: boolean | FailSafeOptions;
  /**
   * For this long after `ttl`, answer at once with the stale value and refresh in the background.
   * Default off.
   */
  staleWhileRevalidate?: Duration | false;
  /**
   * Refresh in the background after a fresh hit: past a share of `ttl`, a time before its end, or
   * by chance (XFetch). Default off.
   */
  eagerRefresh?: number | { before: Duration } | { beta: number } | false;
  /**
   * With a fail-safe value at hand, wait this long for the factory, then serve that value. Default
   * none.
   */
  softTimeout?: Duration;
  /** Give up on the factory after this long. Default none, and `'30s'` for a background refresh. */
  hardTimeout?: Duration;
  /** Whether a factory that succeeds after a timeout still stores. Default `true`. */
  backgroundCompletion?: boolean;
  /** How long to wait for someone else's load. It has nothing to do with locks. Default `'30s'`. */
  lockTimeout?: Duration;
  /**
   * Who shares a load: callers on all nodes, those in this process, or nobody. Default `'fleet'`.
   */
  singleFlight?: 'fleet' | 'process' | false;
  /** Let `get` return an expired value that is still held. Default `false`. */
  allowStale?: boolean;
  /** Give each caller its own copy. `false` shares one reference. Default `true`. */
  clone?: boolean;
  /** Stops this caller's wait, not the shared load. Default none. */
  signal?: AbortSignal;
  /** Whether and how to use this process's memory. Default `true`. */
  l1?: boolean | L1Options;
  /** Whether and how to use the shared store. `false` also skips the backplane. Default `true`. */
  l2?: boolean | L2Options;
  /** Whether and how to tell other nodes of a write. Default `true`. */
  backplane?: boolean | BackplaneOptions;
  /**
   * A write resolves once no node can serve the older value. With `false` it resolves as soon as L2
   * has confirmed it, and the other nodes follow when its notice reaches them. Default `true`.
   */
  waitForNodes?: boolean;
  /** `false` returns a value that cannot be stored uncached, with an event. Default `true`: throw. */
  rethrowSerialization?: boolean;
  /**
   * Run the factory beside a fresh hit, and report a difference. A share such as `'1%'` checks that
   * many hits in the background. `'strict'` is for tests: every hit waits for its check, and a
   * difference rejects. `false` is for a factory that must not run twice: it is exempt from checks, and
   * from the mode of the whole cache. Default off.
   */
  verify?: 'strict' | `${number}%` | false;
  /** Act for this tenant. `false` is for data that all tenants share. Default: the module's `tenant`. */
  tenant?: string | number | false;
  /** An entry that was stored with another version, or with none, is a miss. Default none. */
  version?: string | number;
  /** Also take the tags of the entries that the factory reads. Default: only beneath a load that does, or with a `rowTag`. */
  inheritTags?: boolean;
  /**
   * The loaded entry depends on the rows that its factory's SQL read, and on the tracked entries that
   * it read. The module's `tracker` invalidates it when they change. With `'strict'`, a hit first asks
   * the database for its latest writes. Default `false`.
   */
  track?: boolean | 'strict';
  /**
   * The name under which calls are counted and given a mode. It is for a kind of call, so it holds no id.
   * Default: `Class.method` for a decorator, and else `'unlabelled'`.
   */
  label?: string;
}

export interface FailSafeOptions {
  /** How long after the write the value may be served. At least `ttl`. Default `'1d'`. */
  maxAge?: Duration;
  /** How long after a failure to leave the factory alone. Default `'30s'`. */
  throttle?: Duration;
  /** Whether an error is a failure. By default a 4xx `HttpException` other than 408 and 429 is not. */
  when?: (error: unknown) => boolean;
}

export interface L1Options {
  /** How long L1 answers before L2 is asked again. Default `ttl`, and `'3s'` with no backplane. */
  ttl?: Duration;
  /** Whether to read from L1. Default `true`. */
  read?: boolean;
  /** Whether to write to L1. Default `true`. */
  write?: boolean;
  /** What the entry counts towards `memory.maxSize`. Default: an estimate of its bytes. */
  size?: number;
  /** `'never'` is never evicted to make room. Default `'normal'`. */
  priority?: Priority;
}

export interface L2Options {
  /** Replaces `ttl` in L2. Default `ttl`. */
  ttl?: Duration;
  /** Replaces `failSafe.maxAge` in L2. Default `failSafe.maxAge`. */
  failSafeMaxAge?: Duration;
  /** Whether to read from L2. Default `true`. */
  read?: boolean;
  /** Whether to write to L2. Default `true`. */
  write?: boolean;
  /** Whether to look for a fresher entry in L2 when L1 has a stale one. Default `true`. */
  readWhenStale?: boolean;
  /**
   * With a fail-safe value in L1, wait this long for a read, then go on without L2. Default none.
   */
  softTimeout?: Duration;
  /** How long any call may take. Default `'500ms'`. */
  hardTimeout?: Duration;
  /** Don't wait for writes. Default `false`. */
  background?: boolean;
  /** Throw `StoreUnavailableError` instead of going on without L2. Default `false`. */
  rethrow?: boolean;
}

export interface BackplaneOptions {
  /** Don't wait for the notice to be sent. Default `false`. */
  background?: boolean;
  /** Throw `StoreUnavailableError` when it cannot be sent. Default `false`. */
  rethrow?: boolean;
}
