import type {
  KeyState,
  LeaseGrant,
  LogPosition,
  NewEntry,
  Notify,
  StoreCall,
} from '../../protocol/ports.js';
import type { L2Connection } from '../../remote/shard-breakers.js';
import { notifyOfWrite, type ResolvedEntryOptions } from '../options/resolved-options.js';
import { walk } from './purge.js';

/**
 * The calls on entries that depend on where the log of tags is: on the entries' own server
 * (`oneServer`), or on one shard of several (`ShardedEntries`). All reject if L2 does not answer.
 */
export interface LogPlacement {
  /** The log position to store an entry with. It can lag, so the entry can be dead from the start. Undefined if L2 stamps entries itself. */
  readonly stamp: LogPosition | undefined;
  /** Runs a call that finds what a key holds. The state's position is enough to tell whether its entry is alive. */
  read(
    key: string,
    options: ResolvedEntryOptions,
    run: (call: StoreCall) => Promise<KeyState>,
  ): Promise<KeyState>;
  /** As `read`, for a call that may also store an entry with the stamp that it is given. */
  decide(
    key: string,
    options: ResolvedEntryOptions,
    run: (call: StoreCall, stamp?: LogPosition) => Promise<KeyState>,
  ): Promise<KeyState>;
  /** Stores a load's entry unless a write, a tag or a clear has superseded it (G2). Says whether it did. */
  fill(
    key: string,
    entry: NewEntry,
    grant: LeaseGrant,
    tags: readonly string[],
    options: ResolvedEntryOptions,
    notify: Notify,
  ): Promise<boolean>;
  /** Stores an entry in place of what the key holds, and tells the other nodes. */
  write(key: string, entry: NewEntry, options: ResolvedEntryOptions): Promise<void>;
  /** Removes the entries of all other generations, for as long as `goesOn` says. */
  purge(generation: number, goesOn: () => boolean): Promise<unknown>;
}

/** Makes one caller's call on a key, through the breaker of the key's shard. By default it notifies as a write does. */
export function callOnKey<T>(
  { breaker }: L2Connection,
  key: string,
  options: ResolvedEntryOptions,
  run: (call: StoreCall) => Promise<T>,
  notify = notifyOfWrite(options),
): Promise<T> {
  return breaker.of('entries', key).call(run, options.l2.hardTimeout, notify);
}

/** The calls of a store with no shards. Each of its answers says where the log stands. */
export function oneServer(l2: L2Connection): LogPlacement {
  const { store, breaker } = l2;
  return {
    stamp: undefined,
    read: (key, options, run) => callOnKey(l2, key, options, run, false),
    decide: (key, options, run) => callOnKey(l2, key, options, run),
    fill: (key, entry, grant, tags, options, notify) =>
      callOnKey(
        l2,
        key,
        options,
        (call) => store.entries.fill(key, entry, grant, tags, call),
        notify,
      ),
    write: (key, entry, options) =>
      callOnKey(l2, key, options, (call) => store.entries.write(key, entry, call)),
    purge: (generation, goesOn) =>
      walk(breaker.log, (cursor, call) => store.entries.purge(generation, cursor, call), goesOn),
  };
}
