// The interface between a cache and a database that invalidates it. `lib/postgres` is one such tracker.

/** Invalidates entries when their data changes in a database. `trackPostgres()` makes one. */
export interface Tracker {
  /** The database's kind, for messages. */
  readonly name: string;
  /** Keeps the cache told of the database's writes. Resolves after the first attempt to reach it. @internal */
  attach(cache: TrackedCache): Promise<TrackerFeed>;
  /** @internal */
  detach(cache: TrackedCache): Promise<void>;
  /** Runs a factory, and reports what it read from the database before the promise settles. @internal */
  observe<T>(factory: () => T | PromiseLike<T>, dependencies: Dependencies): Promise<T>;
  /** Reports the tags that stand for a dependency which the user has named by hand. @internal */
  resolve(named: string, dependencies: Dependencies): void;
  /** The name of the table that a stored tag stands for, in whole or in part. Undefined for any other tag. @internal */
  tableOf?(tag: string): string | undefined;
}

/** Takes what one load depends on. */
export interface Dependencies {
  /** Each tag is made with `trackerTag`. */
  add(tags: readonly string[]): void;
  /** The load depends on something that cannot be tracked. `reason` is logged, so it holds no data. */
  refuse(reason: string): void;
}

/** What follows the database for one cache. */
export interface TrackerFeed {
  /**
   * Is told of each use of tracking, with the entry's tags as far as they are known. If the feed has to
   * catch up first, as after it was idle, the promise resolves when it has, or has failed to.
   */
  ready(tags: readonly string[]): Promise<void> | undefined;
  /** Resolves once it has tried to learn of every write before that moment. Calls at one time share a look. */
  lookSince(moment: number): Promise<void> | undefined;
  /** Is told of each tag that L2 has invalidated, before the node acknowledges that. */
  noteInvalidation(tag: string): void;
}

/** What a tracker may do with a cache. */
export interface TrackedCache {
  /** Both are undefined without L2. */
  readonly cursor: SharedCursor | undefined;
  readonly marks: SharedMarks | undefined;
  /** Invalidates the tags, for all tenants. It never rejects, and resolves to whether that has reached as far as was asked. */
  invalidate(tags: readonly string[], reach: InvalidationReach): Promise<boolean>;
  report(state: FeedState): void;
  warn(message: string): void;
  /** Logs news, such as that the database is back. */
  info(message: string): void;
}

/**
 * `store` is for an invalidation that the tracker sends again if it fails. `unawaited` is replayed like
 * any write (G6), and `everywhere` also waits for the other nodes (G3).
 */
export type InvalidationReach = 'node' | 'store' | 'unawaited' | 'everywhere';

/** A set of numbers in L2, each of which stays for a while. Both calls reject if L2 does not answer. */
export interface SharedMarks {
  set(id: number, ttl: number): Promise<unknown>;
  /** Each number with the time that it has left. */
  list(): Promise<Map<number, number>>;
}

/** One text in L2, which says how far the tracker has got. It is lost or set back with the entries. */
export interface SharedCursor {
  /** L1 then knows of every invalidation that came before the text. Rejects if L2 does not answer. */
  read(): Promise<string | undefined>;
  write(text: string): Promise<void>;
}

/** How much a node knows of the database's writes. */
export interface FeedState {
  /** Tracked entries may be served until this moment on the system's monotonic clock. */
  readonly currentUntil: number;
  /** Every write of rows that was committed before this moment is known. */
  readonly currentAsOf: number;
  /** Undefined while it is not known. */
  readonly schema: Schema | undefined;
  /** The node follows the database by itself, so it cannot vouch for the tracked entries in L2. */
  readonly isAlone: boolean;
  /** The feed is idle or is catching up, and is not failing. Entries may be stored, and reads wait for `ready`. */
  readonly isPaused: boolean;
}

/** The database's schema, as the tags that hold under it. An entry with any other `schemaTag` is not served. */
export interface Schema {
  /** The tag that every tracked entry has. */
  readonly base: string;
  has(tag: string): boolean;
}

const MARKER = '@@tracked';

/** Every entry that depends on the database has this tag. */
export const ANY_TRACKED = `${MARKER}*`;

/** The first tag of an entry whose tags cover all that it depends on. Other entries do not inherit it. */
export const FULLY_TRACKED = `${MARKER}.`;

/** A tag that a tracker invalidates. It belongs to no tenant. */
export const trackerTag = (name: string): string => `${MARKER}:${name}`;

/** The name that `trackerTag` was given. Empty for any other tag. */
export const nameInTag = (tag: string): string =>
  tag.startsWith(trackerTag('')) ? tag.slice(MARKER.length + 1) : '';

export const schemaTag = (schema: string): string => `${MARKER}#${schema}`;

const NAMED = `${MARKER}?`;

/** What a user puts in `tags` to name a dependency. It may hold data, so it is never stored as it is. */
export const namedDependency = (text: string): string => NAMED + text;

/** They are short, whatever `limits.maxKeyLength` allows. */
export const isNamedDependency = (tag: unknown): tag is string =>
  typeof tag === 'string' && tag.startsWith(NAMED) && tag.length <= 512 && tag.isWellFormed();

/** The text that `namedDependency` was given. Undefined for any other tag. */
export const dependencyIn = (tag: string): string | undefined =>
  isNamedDependency(tag) ? tag.slice(NAMED.length) : undefined;

export const isTrackingTag = (tag: string): boolean =>
  tag.charCodeAt(0) === 0x40 && tag.startsWith(MARKER);
