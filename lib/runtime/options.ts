import type { EntryOptions } from '../cache/options/entry-options.js';
import type { LockOptions } from '../locks/lock-options.js';
import type { MemoryTier } from '../memory/memory-tier.js';
import type { Backplane } from '../protocol/backplane.js';
import type { SharedStore } from '../protocol/ports.js';
import type { RedisTarget } from '../stores/redis/target.js';
import type { Clock } from '../support/clock.js';
import type { SizeLimits } from '../node/context.js';
import type { Duration } from '../support/duration.js';
import type { LogSink } from '../support/log.js';
import type { Mode } from '../node/modes.js';
import type { Tracker } from '../node/tracker.js';
import type { ArgumentKey } from '../values/argument-keys.js';
import type { Class } from '../values/classes.js';
import type { Serializer } from '../values/encoding/serializer.js';
import type { Codec } from '../values/library-types.js';

/** The options of one cache. The module supplies the types that depend on Nest. */
export interface RuntimeOptions<Logger extends LogSink = LogSink, RouteRule = unknown> {
  /**
   * Keeps this app's entries, tags, limits, locks and notices apart from others' in one store.
   * Default none.
   */
  keyPrefix?: string;
  /**
   * Redis as the shared store (L2) and for notices between nodes. Default none: without it or
   * `store`, everything is in this process.
   */
  redis?: RedisTarget;
  /**
   * Instead of `redis`: `memoryStore()`, `nullStore()`, `fileStore()` or `natsStore()`. Default
   * none.
   */
  store?: SharedStore;
  /**
   * The channel on which nodes tell each other of writes, or `false` for none. Default: the store's
   * own, if it has one.
   */
  backplane?: Backplane | false;
  /**
   * The bounds of this process's memory (L1), or an L1 of your own. Default: 100,000 entries and
   * 128 MiB.
   */
  memory?: MemoryOptions | MemoryTier;
  /** Entry options for every call. Default none. */
  defaults?: EntryOptions;
  /**
   * What a global `RateLimitInterceptor` or `RateLimitGuard` applies to every route. Default none.
   */
  rateLimit?: RouteRule | RouteRule[];
  /** Options for every lock. Default none. */
  lock?: LockOptions;
  /**
   * How values are written to L2. `jsonSerializer()` stores readable JSON. Default: a compact
   * binary encoding.
   */
  serializer?: Serializer;
  /**
   * Classes that this node can read from L2 before it has stored an instance itself. Default none.
   */
  classes?: Class[] | Record<string, Class>;
  /** Encoders for classes with hidden state. Default none. */
  codecs?: Codec[];
  /** Bounds on keys, tags and values. Default: each field has its own. */
  limits?: Partial<SizeLimits>;
  /** When to stop calling a failing L2 or backplane. Default: after 3 failures in a row. */
  circuitBreaker?: {
    /** The breaker for L2. `false` never opens it. Default on. */
    l2?: BreakerOptions | false;
    /** The breaker for the backplane. `false` never opens it. Default on. */
    backplane?: BreakerOptions | false;
  };
  /** The replay of writes that L2 did not confirm. `false` turns it off. Default on. */
  autoRecovery?: AutoRecoveryOptions | false;
  /** Keep serving L1 entries that other nodes have overwritten. Default `false`. */
  ignoreIncomingNotices?: boolean;
  /** Refuse to boot while L2 is unreachable. Default `false`. */
  requireStore?: boolean;
  /** Names this node in other nodes' `noticeReceived` events. Default: host name and process id. */
  nodeId?: string;
  /** Where the cache logs, or `false` for nowhere. Default: Nest's logger. */
  logger?: Logger | false;
  /** The source of time, such as a `ManualClock` in tests. Default: the system's. */
  clock?: Clock;
  /** Asked at each cache call. Keys, tags, loads and `clear()` are confined to the tenant that it names. Default none. */
  tenant?: () => string | number | null | undefined;
  /**
   * Asked at each call of `@Cached` and `HttpCacheInterceptor`. Its result, such as a user or a
   * language from async context, joins every derived key. One tag still reaches all. Default none.
   */
  keyContext?: () => unknown;
  /**
   * Says how instances of a class, or of its subclasses, join a derived key. It is for a context that
   * the app passes to its methods. Default none.
   */
  argumentKeys?: ArgumentKey[];
  /**
   * How far the database's read replicas may be behind. What is loaded within this time after an
   * invalidation is served only until this time has passed. Set it on every node. Default none.
   */
  replicaLag?: Duration;
  /**
   * Lets a database invalidate the entries that are loaded with `track`. `trackPostgres()` makes one.
   * Default: that of another cache of the app, if there is one. `false` declines it.
   */
  tracker?: Tracker | false;
  /** Keep arguments and client ids out of the store's names, by hashing them. Default `false`. */
  hashDerivedKeys?: boolean;
  /** How long `app.close()` waits for running `withLock` sections before it aborts their signals. Default `'5s'`. */
  shutdownGrace?: Duration;
  /**
   * The cache's mode until `setMode` has set one. `'shadow'` runs every factory, and counts what would have been
   * a hit. `'off'` only runs them. Default `'on'`.
   */
  mode?: Mode;
  /** Also send RFC 9211's `Cache-Status` header, which says why a request missed. Default `false`. */
  cacheStatusHeader?: boolean;
}

export interface MemoryOptions {
  /** How many entries L1 holds. Default 100,000. */
  maxEntries?: number;
  /** How many bytes L1 holds, by estimate. Default 128 MiB. */
  maxSize?: number;
  /** The pause between steps of the sweeper. Default `'1s'`. */
  sweepInterval?: Duration;
  /** Entries looked at in one step. Default 1,000. */
  sweepBatch?: number;
}

export interface BreakerOptions {
  /** Failures in a row that open the breaker. Default 3. */
  threshold?: number;
  /** The pause before each probe. Default `'2s'`. */
  openFor?: Duration;
}

export interface AutoRecoveryOptions {
  /** Beyond this many unconfirmed writes, one `clear` is replayed instead. Default 10,000. */
  maxPending?: number;
  /** The pause between attempts to replay. Default `'500ms'`. */
  retryDelay?: Duration;
  /** Failed rounds after which the writes are given up, with an error in the log. Default: no limit. */
  maxRetries?: number;
}
