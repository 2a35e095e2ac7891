import type { EntryOptions } from '../options/entry-options.js';

/** The options of `inspect`. */
export type InspectOptions = Pick<EntryOptions, 'tenant'>;

/** The options of `keys`. */
export interface KeysOptions extends InspectOptions {
  /** Only the keys that start with this text. It is no pattern. Default: all keys. */
  prefix?: string;
}

/** What `inspect` tells of an entry. Times are in milliseconds. */
export interface EntryInfo {
  /** Its own tags, and those that it has inherited. */
  tags: string[];
  /** Its TTL less the time that is left, so `touch` and `expire` change it. Undefined if it never expires. */
  age: number | undefined;
  /** Until it is stale: 0 if it is, and `Infinity` if it never expires. */
  timeLeft: number;
  /** The bytes of its record in L2, or its estimated bytes if it is only in L1. */
  size: number;
  stale: boolean;
  /** Whether it is a cached error. */
  isError: boolean;
  /** `'l1'` is this node's memory. */
  tiers: ('l1' | 'l2')[];
  /** The tables that it depends on, as `schema.name`. Only a cache with a tracker knows them. */
  tables: string[];
}

/** @internal */
export interface PageQuery extends KeysOptions {
  /** Lists the entries of every tenant and of none, in place of `tenant`. */
  allTenants?: boolean;
  cursor?: string | undefined;
}

/** @internal */
export interface ListedEntry extends EntryInfo {
  key: string;
  tenant: string | undefined;
}

/** A page has about 1,000 entries at most, and may have none. Its cursor is undefined at the end. @internal */
export interface EntryPage {
  entries: ListedEntry[];
  cursor: string | undefined;
}
