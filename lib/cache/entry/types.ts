import type { Counters } from '../../node/context.js';
import type { BreakerState } from '../../node/events.js';
import type { Modes } from '../../node/modes.js';
import type { EntryOptions } from '../options/entry-options.js';

export interface CacheEntry<T> {
  value: T;
  stale: boolean;
  source: 'l1' | 'l2' | 'factory';
  /** When it stops, or stopped, being fresh. Undefined if it never does. */
  expiresAt: Date | undefined;
}

export interface WriteResult {
  /**
   * True: L2 has the write, and unless `waitForNodes` is off, no node serves the older value.
   * False: L2 has not confirmed it, or the other nodes could not be told. It is then sent again.
   */
  synced: boolean;
}

export interface BaseFactoryContext {
  /** Aborts at the hard timeout and at shutdown. */
  readonly signal: AbortSignal;
  /** This load's own copy. Change `ttl`, `tags` and so on to suit the value. */
  options: EntryOptions & { tags: string[] };
  /** Returns the value to the callers without storing it. */
  readonly skipStore: () => void;
}

export interface FactoryContext<T> extends BaseFactoryContext {
  readonly key: string;
  /** The previous value, for a conditional fetch. */
  readonly stale: { value: T } | undefined;
}

/** `options` and `skipStore` apply to every key of the batch. */
export interface BatchFactoryContext<T> extends BaseFactoryContext {
  /** The previous values of those missing keys that have one. */
  readonly stale: Map<string, T>;
}

/** Fetches a value that the cache does not have. */
export type Factory<T> = (context: FactoryContext<T>) => T | Promise<T>;

/** Fetches the values of the keys that are missing. */
export type BatchFactory<T> = (
  missing: string[],
  context: BatchFactoryContext<T>,
) => Map<string, T> | Promise<Map<string, T>>;

export interface CacheStats extends Counters {
  hits: number;
  /** Hits as a share of all reads; 0 before the first. */
  hitRatio: number;
  /** Entries in L1. */
  entries: number;
  /** Their estimated bytes. */
  size: number;
  /** Writes that are waiting to be replayed. */
  pendingInvalidations: number;
  /** Undefined if the cache has no such tier. */
  l2: LinkStatus | undefined;
  backplane: LinkStatus | undefined;
  /** Present with a `tracker`. While it is not healthy, tracked entries are not served. */
  tracker?: Pick<LinkStatus, 'healthy'>;
  /** The modes that are in force on this node. It is always there, and optional only for a test's stand-in. */
  modes?: Modes;
}

export interface LinkStatus {
  healthy: boolean;
  breaker: BreakerState;
}
