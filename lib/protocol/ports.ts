import type { Clock } from '../support/clock.js';
import type { Backplane } from './backplane.js';
import type { HitReading, HitRequest } from './hit-log.js';
import type { WindowReading, WindowRequest } from './window.js';

/** Part of every key and channel. All releases so far share it, so the format only grows by addition. */
export const FORMAT_VERSION = 1;

/** Where entries, limits and locks are shared: `memoryStore()`, `fileStore()` and so on. */
export interface SharedStore {
  readonly name: string;
  /**
   * Connects one node, without waiting. Undefined turns caching off.
   * @internal
   */
  open(context: StoreContext): StoreConnection | undefined;
}

export interface StoreContext {
  /** Keeps this cache's keys and channels apart from all others. */
  readonly namespace: string;
  /** Marks this node's notices. */
  readonly sender: string;
  readonly clock: Clock;
  /** The name for a message that the store publishes itself. It changes. Without it, `sender` is used. */
  readonly announcer?: () => string;
  /** Told of each message that the store has published. Undefined if it is to publish none. */
  readonly onAnnounce: ((announcer?: string, awaited?: AwaitedMessage) => void) | undefined;
  /** The usual timeout of a call. */
  readonly timeout: number;
  /** Logs a warning, once. */
  readonly warn?: (message: string) => void;
}

/** A message with the notices of writes that wait until the other nodes have acknowledged it. */
export interface AwaitedMessage {
  readonly id: number;
  /** Settles when the message has been published. Undefined if it has been already. */
  readonly publishing?: Promise<unknown> | undefined;
  /** The nodes that held an L1 lease when it was published, if the store has read them in that step. */
  readonly holders?: readonly Mark[] | undefined;
}

/**
 * One node's view of a store.
 *
 * Calls on one key take effect in the order in which they were made. A call takes effect once at
 * most, and not at all once it has timed out, so an old write cannot land on a newer one.
 */
export interface StoreConnection {
  /** Names the store in log lines. It holds no credentials. */
  readonly description: string;
  readonly entries: EntryStore;
  readonly log: InvalidationLog;
  /** For a store that can check an entry's tags in a log of any length. */
  readonly stamps?: Stamps | undefined;
  /**
   * Set once the store is known to keep its keys on servers that fail apart. It then has `stamps`.
   * Its entries do not see the log: they report no position, and must be given one to store.
   */
  readonly shards?: Shards | undefined;
  readonly limits: LimitStore;
  readonly locks: LockStore;
  readonly marks: MarkStore;
  /** A store that was written for release 0.3 has none. */
  readonly texts?: TextStore | undefined;
  /** For a store that keeps its keys as they were given, and so can list them. */
  readonly inventory?: Inventory | undefined;
  readonly backplane: Backplane | undefined;
  /** Whether a change is published on `backplane` in the same atomic step. */
  readonly announces: boolean;
  /** Why calls get no answer, if the store can tell. */
  obstacle?(): string | undefined;
  close(): void | Promise<void>;
}

/** Whether the other nodes are told of a change, and with `'awaited'` asked to acknowledge it. */
export type Notify = boolean | 'awaited';

export interface StoreCall {
  readonly timeout: number;
  /** What a store that `announces` should do for this call. */
  readonly notify: Notify;
  /** The caller has stopped waiting, so the call must not take effect any more. */
  readonly abandoned: boolean;
  /** Adds to `timeout`, for the time that large values take on the way. */
  prolong?(time: number): void;
}

export type Area = 'entries' | 'limits' | 'locks' | 'log' | 'marks';

/** A key belongs to one slot for good. Slots move between shards. */
export interface Shards {
  all(): string[];
  slotOf(area: Area, key: string): number;
  /** Undefined while no shard is known. */
  ownerOf(slot: number): string | undefined;
  /** Resolves if the shard serves its keys, or has none any more. */
  probe(shard: string, call: StoreCall): Promise<void>;
  /** As `EntryStore.purge`, for one shard. It also removes the tickets of loads. */
  purge(shard: string, generation: number, cursor: unknown, call: StoreCall): Promise<unknown>;
  /** Deletes some of the entries in these slots. Returns where to go on, or undefined at the end. */
  wipe(
    shard: string,
    slots: ReadonlySet<number>,
    cursor: unknown,
    call: StoreCall,
  ): Promise<unknown>;
}

/** An entry's stamp is the log position that it carries. These do nothing if the key holds another version. */
export interface Stamps {
  restamp(
    key: string,
    version: number,
    from: LogPosition,
    to: LogPosition,
    call: StoreCall,
  ): Promise<void>;
  /** Removes the entry, and keeps the lease. */
  discard(key: string, version: number, call: StoreCall): Promise<void>;
}

/** A store has answered, and will not take this write. That is no outage: other calls still work. */
export class StoreRefusal extends Error {}

export type Invalidation = 'delete' | 'expire';

/** A point in the log of tag invalidations. `clear` starts a new, random generation. */
export interface LogPosition {
  readonly generation: number;
  readonly epoch: number;
}

export interface TagChange {
  readonly epoch: number;
  readonly mode: Invalidation;
  readonly tag: string;
}

/** A change with its place in the log, which shows a reader whether it has missed any. */
export interface LoggedChange extends TagChange, LogPosition {
  readonly previous: number;
}

/** The changes up to this position. */
export interface LogPage extends LogPosition {
  /** Changes at or below it may have been pruned. */
  readonly floor: number;
  readonly changes: readonly TagChange[];
  readonly more: boolean;
}

export interface InvalidationLog {
  position(call: StoreCall): Promise<LogPosition>;
  /**
   * What follows `from`, or the log from its start if `from` is of another generation.
   * A store may skip all but the `latest` changes, and then reports the rest as pruned.
   */
  since(from: LogPosition, call: StoreCall, latest?: number): Promise<LogPage>;
  /** Whether the log was cleared, or one of the tags invalidated, after `logPosition`. */
  supersedes(logPosition: LogPosition, tags: readonly string[], call: StoreCall): Promise<boolean>;
  /** Appends a change, and prunes the log to about `capacity` of them. */
  append(tag: string, mode: Invalidation, capacity: number, call: StoreCall): Promise<LoggedChange>;
  restart(call: StoreCall): Promise<LogPosition>;
}

export interface NewEntry {
  readonly version: number;
  /** Milliseconds from now, as are all times that cross this port. */
  readonly freshFor: number;
  readonly keepFor: number;
  /** The value, if it is a number. It stands outside the body so that the store can add to it. */
  readonly count: number | undefined;
  readonly body: Buffer;
}

/** A new lifetime for the entry that has this version. */
export type Renewal = Pick<NewEntry, 'version' | 'freshFor' | 'keepFor'>;

export interface StoredEntry extends NewEntry {
  readonly logPosition: LogPosition;
}

/** What a key holds. */
export interface KeyState {
  readonly entry: StoredEntry | undefined;
  /** The right to fill the key. Any write removes it; a takeover keeps it. 0 if there is none. */
  readonly ticket: number;
  /** The token of the load that others should wait for. 0 if there is none. */
  readonly owner: number;
  readonly leasedFor: number;
  /** The key held something unreadable, which has been removed. */
  readonly damaged: boolean;
  /** The store's clock. */
  readonly now: number;
  /** Where the log stood at some moment during the call. */
  position: LogPosition;
}

/** As `Claim.unusableVersion`: no stored entry will do. */
export const ANY_VERSION = -1;

export interface Claim {
  readonly token: number;
  /** The version of an entry that the caller cannot use, fresh or not. 0 for none. */
  readonly unusableVersion: number;
  /** The owner to take the lease from. 0 for none. */
  readonly takeOverFrom: number;
  /** A hint: the key is likely to hold a stale entry or another load's lease. */
  readonly expectsRecord?: boolean;
}

export interface LeaseGrant {
  readonly token: number;
  readonly ticket: number;
  /** Where the log stood before the factory ran. */
  readonly logPosition: LogPosition;
  /** The load began as a miss of an absent key, so only those who wait for it need to hear of its fill. */
  readonly foundNothing?: boolean;
}

/** A lease ends this long after its last renewal, so that a dead node's load is taken over. */
export const LEASE_TTL = 3000;
/** How long a ticket outlives its last renewal. A timed-out load may still store until then. */
export const TICKET_TTL = 60_000;

/** Methods that store an entry mark it with the log's position, unless one is passed. */
export interface EntryStore {
  read(key: string, call: StoreCall): Promise<KeyState>;
  /** Reads, and unless there is a usable fresh entry or a live lease, takes the lease. */
  claim(key: string, claim: Claim, call: StoreCall): Promise<KeyState>;
  /** Extends the ticket, and the lease if it is this load's. False if the ticket is gone. */
  renew(key: string, grant: LeaseGrant, call: StoreCall): Promise<boolean>;
  release(key: string, token: number, keepTicket: boolean, call: StoreCall): Promise<void>;
  /** Stores a load's result if nothing has superseded it. Either way the load's lease ends. */
  fill(
    key: string,
    entry: NewEntry,
    grant: LeaseGrant,
    tags: readonly string[],
    call: StoreCall,
  ): Promise<boolean>;
  write(key: string, entry: NewEntry, call: StoreCall, logPosition?: LogPosition): Promise<void>;
  invalidate(key: string, mode: Invalidation, call: StoreCall): Promise<void>;
  /** Renews the entry if it is fresh, which removes the ticket as any write does. Says whether it did. */
  touch(key: string, renewal: Renewal, call: StoreCall): Promise<boolean>;
  /** Stores unless there is a fresh entry of another version than `replace`, which it returns. */
  add(
    key: string,
    entry: NewEntry,
    replace: number,
    call: StoreCall,
    logPosition?: LogPosition,
  ): Promise<KeyState>;
  /** Adds `entry.count` to a fresh number, or else does as `add`. Returns what the key then holds. */
  increment(
    key: string,
    entry: NewEntry,
    replace: number,
    call: StoreCall,
    logPosition?: LogPosition,
  ): Promise<KeyState>;
  /** Returns what the key held, and removes it. */
  pull(key: string, call: StoreCall): Promise<KeyState>;
  /** Frees some entries of other generations. Returns where to go on, or undefined at the end. */
  purge(generation: number, cursor: unknown, call: StoreCall): Promise<unknown>;
}

export interface LimitStore {
  apply(key: string, request: WindowRequest, call: StoreCall): Promise<WindowReading>;
  hit(key: string, request: HitRequest, call: StoreCall): Promise<HitReading>;
  /** Removes some counters and hit logs. Returns where to go on, or undefined at the end. */
  clear(cursor: unknown, call: StoreCall): Promise<unknown>;
}

export interface LockAttempt {
  /** 0 if the lock was not granted. */
  readonly fencingToken: number;
  /** The latest time at which to try again. */
  readonly retryIn: number;
  /** The token of a waiter whose turn has come, or 0. */
  readonly next: number;
  /** The lock is in use with this other number of permits, so nothing was changed. */
  readonly otherPermits?: number | undefined;
}

export interface LockRelease {
  /** False if the token did not hold the lock. */
  readonly released: boolean;
  readonly next: number;
}

/** A lock that is in use. */
export interface LockReading {
  readonly permits: number;
  /** By the time that their leases have left. A permit that is kept for `minHold` has the token 0. */
  readonly holders: readonly { readonly token: number; readonly left: number }[];
  readonly waiting: number;
  /** That of the latest grant. */
  readonly fencingToken: number;
}

export interface LockStore {
  /** With `queue`, a caller that is refused takes or keeps its place in line. */
  acquire(
    key: string,
    token: number,
    ttl: number,
    queue: boolean,
    call: StoreCall,
    permits?: number,
  ): Promise<LockAttempt>;
  extend(key: string, token: number, ttl: number, call: StoreCall): Promise<boolean>;
  /** Gives up the lock, which stays taken for `holdFor`, or the place in line. */
  release(key: string, token: number, holdFor: number, call: StoreCall): Promise<LockRelease>;
  /** Whether anyone is in line for the lock. */
  isWanted(key: string, call: StoreCall): Promise<boolean>;
  /** Undefined unless the lock is held or wanted. */
  read?(key: string, call: StoreCall): Promise<LockReading | undefined>;
}

/** A number that stays in a named set for a while. */
export interface Mark {
  readonly id: number;
  /** When it expires by the store's clock, and the milliseconds until then. */
  readonly until: number;
  readonly left: number;
}

/** Starts the name of a set that is about one key, and so is on its shard. All others are on the log's. */
export const MARKS_OF_KEY = 'k:';
/** The set of the nodes that hold an L1 lease. */
export const LEASE_HOLDERS = 'holders';
/** A mark in that set which is no node. A node sets it anew when it has failed to send a notice. */
export const NOTICE_LOST = 0;

/** Small sets whose members expire. They outlast a `clear`, and are written even to a full store. */
export interface MarkStore {
  /** Keeps the mark for `ttl` from now, or with 0 removes it. Gives the set as it was before. */
  set(name: string, id: number, ttl: number, call: StoreCall): Promise<Mark[]>;
  list(name: string, call: StoreCall): Promise<Mark[]>;
}

/** As the `expected` of `TextStore.write`: whatever the name holds, or nothing. */
export const ANY_TEXT = Symbol('any text');

/**
 * Small named texts, of up to about 200 KB. They are on the log's shard, outlast a `clear`, and are
 * written even to a full store.
 */
export interface TextStore {
  read(name: string, call: StoreCall): Promise<string | undefined>;
  /**
   * Compare-and-set: stores `text` for `ttl` if the name holds `expected`, where undefined means
   * nothing. A `ttl` of `Infinity` never ends, and 0 removes the text. Says whether it did.
   */
  write(
    name: string,
    text: string,
    ttl: number,
    expected: string | undefined | typeof ANY_TEXT,
    call: StoreCall,
  ): Promise<boolean>;
}

export type ListedArea = Extract<Area, 'entries' | 'limits' | 'locks'>;

/** Some keys, and where to go on. The cursor is undefined at the end. */
export interface KeyPage {
  readonly keys: readonly string[];
  readonly cursor: string | undefined;
}

/** An entry whose body may end after its labels. */
export interface EntryHead {
  readonly entry: StoredEntry;
  /** The bytes of the whole record. */
  readonly size: number;
}

/** Finds what a store holds. Each call does a bounded amount of work. */
export interface Inventory {
  /**
   * Some of the keys that start with the prefix, or none. A key that stays throughout is given once
   * at least. `shard` is undefined in a store without shards, and a cursor is a string of digits.
   */
  scan(
    area: ListedArea,
    prefix: string,
    shard: string | undefined,
    cursor: string | undefined,
    call: StoreCall,
  ): Promise<KeyPage>;
  /** A key's entry without its value. */
  head(key: string, call: StoreCall): Promise<EntryHead | undefined>;
  /** The record of a counter or a hit log, which is empty if there is none, and the store's clock. */
  readLimit(key: string, call: StoreCall): Promise<{ record: Buffer; now: number }>;
  /** Says whether there was such a record. */
  removeLimit(key: string, call: StoreCall): Promise<boolean>;
}
