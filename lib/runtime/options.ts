import type { EntryOptions } from '../cache/options/entry-options.js';
import type { LockOptions } from '../locks/lock-options.js';
import type { MemoryTier } from '../memory/memory-tier.js';
import type { Backplane } from '../protocol/backplane.js';
import type { SharedStore } from '../protocol/ports.js';
import type { RedisTarget } from '../stores/redis/target.js';
import type { Clock } from '../support/clock.js';
import type { SizeLimits } from '../support/context.js';
import type { Duration } from '../support/duration.js';
import type { LogSink } from '../support/log.js';
import type { Class } from '../values/classes.js';
import type { Codec } from '../values/codec.js';
import type { Serializer } from '../values/encoding/serializer.js';

/** The options of one cache. The module supplies the types that depend on Nest. */
export interface RuntimeOptions<Logger extends LogSink = LogSink, RouteRule = unknown> {
  /** Keeps this app's entries, tags, limits, locks and notices apart from others' in one store. */
  keyPrefix?: string;
  /** L2 and backplane. Without it or `store`, everything is in this process. */
  redis?: RedisTarget;
  /** Instead of `redis`: `memoryStore()`, `nullStore()`, `fileStore()` or `natsStore()`. */
  store?: SharedStore;
  /** Default: the store's own, if it has one. */
  backplane?: Backplane | false;
  /** The bounds of L1, or an L1 of your own. */
  memory?: MemoryOptions | MemoryTier;
  defaults?: EntryOptions;
  /** What a global `RateLimitInterceptor` or `RateLimitGuard` applies to every route. */
  rateLimit?: RouteRule | RouteRule[];
  /** Defaults for every lock. */
  lock?: LockOptions;
  /** Default: a compact binary encoding. `jsonSerializer()` stores readable JSON. */
  serializer?: Serializer;
  /** Classes that this node can read from L2 before it has stored an instance itself. */
  classes?: Class[] | Record<string, Class>;
  /** For classes with hidden state. */
  codecs?: Codec[];
  limits?: Partial<SizeLimits>;
  circuitBreaker?: { l2?: BreakerOptions | false; backplane?: BreakerOptions | false };
  /** The replay of writes that L2 did not confirm. */
  autoRecovery?: AutoRecoveryOptions | false;
  /** Keep serving L1 entries that other nodes have overwritten. Default `false`. */
  ignoreIncomingNotices?: boolean;
  /** Refuse to boot while L2 is unreachable. Default `false`. */
  requireStore?: boolean;
  /** Names this node in other nodes' `noticeReceived` events. Default: host name and process id. */
  nodeId?: string;
  logger?: Logger | false;
  clock?: Clock;
  /** Asked at each cache call. Keys, tags, loads and `clear()` are confined to the tenant that it names. Default none. */
  tenant?: () => string | number | null | undefined;
  /** Keep arguments and client ids out of the store's names, by hashing them. Default `false`. */
  hashDerivedKeys?: boolean;
  /** How long `app.close()` waits for running `withLock` sections before it aborts their signals. Default `'5s'`. */
  shutdownGrace?: Duration;
}

export interface MemoryOptions {
  /** Default 100,000. */
  maxEntries?: number;
  /** Estimated bytes. Default 128 MiB. */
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
  /** Default `'500ms'`. */
  retryDelay?: Duration;
  /** Failed rounds after which the writes are given up, with an error in the log. Default: no limit. */
  maxRetries?: number;
}
