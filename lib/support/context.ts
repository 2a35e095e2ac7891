import type { Clock } from './clock.js';
import { Counters } from './counters.js';
import { Events } from './events.js';
import { Log, type LogSink } from './log.js';
import { Prefixes } from './prefixes.js';
import { Timers } from './timers.js';
import { Tracking } from './tracking.js';

/** Sizes past which a call is refused. */
export interface SizeLimits {
  /** Characters in a key or a tag. Default 1,024. */
  maxKeyLength: number;
  /** Tags on one entry. Default 1,000. */
  maxTags: number;
  /** Estimated bytes in one value. Default 32 MiB. */
  maxValueSize: number;
  /** Levels of nesting in one value. Default 500. */
  maxDepth: number;
  /** Invalidated tags that are remembered. Tagged entries older than all of them are dropped. Default 1,200,000. */
  maxInvalidatedTags: number;
  /** How many of those a node keeps in memory; it asks Redis about the rest. Default 100,000, or `maxInvalidatedTags` if that is set. */
  maxTagsInMemory: number;
}

export const DEFAULT_LIMITS: SizeLimits = {
  maxKeyLength: 1024,
  maxTags: 1000,
  maxValueSize: 32 * 1024 * 1024,
  maxDepth: 500,
  maxInvalidatedTags: 1_200_000,
  maxTagsInMemory: 100_000,
};

/** A method or a transaction that may have changed the origin, and has yet to tell the cache. */
export interface ComingWrite {
  /** Whether it may write the entry with this stored key and these tags. */
  mayReach(key: string, tags: readonly string[]): boolean;
}

/** What every part of one cache on one node shares. */
export class NodeContext {
  readonly counters = new Counters();
  readonly comingWrites = new Set<ComingWrite>();
  readonly tracking = new Tracking();
  readonly log: Log;
  readonly events: Events;
  readonly timers: Timers;
  readonly prefixes: Prefixes;

  constructor(
    readonly name: string,
    readonly clock: Clock,
    readonly limits: SizeLimits,
    sink: LogSink | undefined,
  ) {
    this.log = new Log(sink, name);
    this.events = new Events(name, this.log);
    this.timers = new Timers(clock);
    this.prefixes = new Prefixes(Math.min(limits.maxInvalidatedTags, limits.maxTagsInMemory));
  }

  /** Counts a result that is not stored because it cannot be tracked, and logs each reason once. */
  reportUntracked(key: string, method: string | undefined, reason: string): void {
    this.counters.untracked++;
    this.events.emit.untracked?.({ key, reason });
    this.log.warnOnce(`${method ?? 'an entry'} is not cached: ${reason}.`);
  }
}
