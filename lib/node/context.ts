import type { Clock } from '../support/clock.js';
import { Events, type BypassReason, type Cause, type MissReason } from './events.js';
import { Labels } from './labels.js';
import { describeSetting, modesOf, type ChosenModes, type Mode, type Modes } from './modes.js';
import { Log, type LogSink } from '../support/log.js';
import { Prefixes } from './prefixes.js';
import { Ring } from '../support/ring.js';
import { Timers } from '../support/timers.js';
import { Tracking } from './tracking.js';

/** Running totals since boot. */
export class Counters {
  /** Calls answered from L1, stale answers included. */
  l1Hits = 0;
  /** Calls answered from L2, stale answers included. */
  l2Hits = 0;
  /** Calls answered with a stale value. */
  staleHits = 0;
  misses = 0;
  /** Factory runs. A batch counts once for each key. */
  loads = 0;
  loadErrors = 0;
  loadsInFlight = 0;
  /** Hits that `verify` has compared with their factory's result. */
  verified = 0;
  /** Those of them that were outdated. */
  mismatches = 0;
  /** Loads that were not stored because their dependencies on the database could not be tracked. */
  untracked = 0;
  /** Entries that left L1 to make room. */
  evictions = 0;
  /** Entries that left L1 because their time was up. */
  expirations = 0;
  /** The expirations that a read found before the sweeper did. */
  expiredOnRead = 0;
  /** Entries that left L1 because one of their tags was deleted. */
  invalidations = 0;
  /** The expirations and invalidations that the sweeper found. */
  sweepRemovals = 0;
  /** Entries that L1 had no room for. */
  admissionRejections = 0;
  limitsAllowed = 0;
  limitsRefused = 0;
  locksAcquired = 0;
  lockTimeouts = 0;
  locksLost = 0;
}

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

/** A call that ran its factory. `at` is by its node's wall clock. */
export interface RecentMiss {
  readonly at: number;
  readonly label: string;
  /** A stored name. Undefined for a bypass that has no key. */
  readonly key: string | undefined;
  readonly reason: MissReason | BypassReason;
  readonly cause?: Cause | undefined;
}

/** A call that was over a limit. */
export interface RecentRefusal {
  readonly at: number;
  readonly key: string;
  /** The rule's name. */
  readonly name: string | undefined;
  readonly limit: number;
  readonly retryAfterMs: number;
  /** It was let through all the same. */
  readonly shadow: boolean;
}

const RECENT = 100;
const MAX_RULE_NAMES = 500;

/** What every part of one cache on one node shares. */
export class NodeContext {
  readonly counters = new Counters();
  readonly comingWrites = new Set<ComingWrite>();
  readonly tracking = new Tracking();
  readonly log: Log;
  readonly events: Events;
  readonly timers: Timers;
  readonly prefixes: Prefixes;
  readonly labels: Labels;
  /** The names of the rate limits that it has met, up to a number. */
  readonly ruleNames = new Set<string>();
  readonly recentMisses = new Ring<RecentMiss>(RECENT);
  readonly recentRefusals = new Ring<RecentRefusal>(RECENT);
  modes: Modes;
  private loggedModes = modesOf({}, 'on');

  constructor(
    readonly name: string,
    readonly clock: Clock,
    readonly limits: SizeLimits,
    sink: LogSink | undefined,
    /** The mode that holds where none has been set. */
    readonly modeOfModule: Mode = 'on',
  ) {
    this.log = new Log(sink, name);
    this.events = new Events(name, this.log);
    this.timers = new Timers(clock);
    this.prefixes = new Prefixes(Math.min(limits.maxInvalidatedTags, limits.maxTagsInMemory));
    this.modes = modesOf({}, modeOfModule);
    this.labels = new Labels(this.modes.cache, this.log);
  }

  /** Puts the modes in force, and logs each change. */
  follow(chosen: ChosenModes): void {
    this.modes = modesOf(chosen, this.modeOfModule);
    this.labels.follow(this.modes.cache);
    this.logModes();
  }

  /** Logs the modes that have changed since it last did. At boot it waits for the store, whose modes win over the module's. */
  logModes(): void {
    const before = this.loggedModes;
    this.loggedModes = this.modes;
    for (const part of Object.keys(before) as (keyof Modes)[]) {
      const [old, now] = [before, this.modes].map((modes) => describeSetting(modes[part]));
      if (now === old) continue;
      if (now === 'on') this.log.info(`the mode of the ${part} is on again.`);
      else this.log.warn(`the mode of the ${part} is ${now}. setMode() changes it.`);
    }
  }

  noteRule(name: string | undefined): void {
    if (name !== undefined && this.ruleNames.size < MAX_RULE_NAMES) this.ruleNames.add(name);
  }

  /** Counts a call that runs without the cache. `key` is a stored name. */
  countBypass(label: string, key: string | undefined, reason: BypassReason): void {
    const { bypassReasons } = this.labels.get(label);
    bypassReasons[reason] = (bypassReasons[reason] ?? 0) + 1;
    this.recentMisses.add({ at: this.clock.wallTime(), label, key, reason });
  }

  /** Counts a result that is not stored because it cannot be tracked, and logs each reason once. */
  reportUntracked(key: string, method: string | undefined, reason: string): void {
    this.counters.untracked++;
    this.events.emit.untracked?.({ key, reason });
    this.log.warnOnce(`${method ?? 'an entry'} is not cached: ${reason}.`);
  }
}
