import { Observable } from 'rxjs';
import type { Invalidation } from '../protocol/ports.js';
import type { Remote } from '../remote/remote.js';
import { checkKey, checkNames, invalid, toBoolean, toFunction } from '../support/checks.js';
import { ConfigurationError } from '../support/errors.js';
import { EVENT_TYPES, type CacheEvent, type CacheEventType } from '../node/events.js';
import type { MethodStats } from '../node/labels.js';
import type { Mode, ModeChange } from '../node/modes.js';
import { ANY_PREFIX, givenName, prefixTag } from '../node/tenant-names.js';
import { isTrackingTag } from '../node/tracker.js';
import { asStored } from '../node/tracking.js';
import { TRACING, type Report } from './entry/tracing.js';
import type { BatchFactory, CacheEntry, CacheStats, Factory, WriteResult } from './entry/types.js';
import type { Listing } from './listing/listing.js';
import type { EntryInfo, InspectOptions, KeysOptions } from './listing/types.js';
import type { EntryOptions } from './options/entry-options.js';
import { toLabel } from './options/parse-options.js';
import type { ResolvedEntryOptions } from './options/resolved-options.js';
import { BatchLoader } from './read/batch-loader.js';
import type { Result } from './read/call.js';
import { SingleContext } from './read/factory-context.js';
import type { L1Hits } from './read/l1-hits.js';
import type { Load } from './read/load.js';
import type { ReadParts } from './read/parts.js';
import type { Presenter, Reader } from './read/reader.js';
import { methodStatsOf, statsOf } from './stats.js';
import type { Atomics } from './write/atomics.js';
import type { TransactionalWriter } from './write/transactional-writer.js';

/** One cache as its service and the decorators use it: with resolved options and stored names. @internal */
export interface Engine extends ReadParts {
  readonly hits: L1Hits;
  readonly reader: Reader;
  readonly writer: TransactionalWriter;
  readonly atomics: Atomics;
  readonly listing: Listing;
}

/** The options of a write that names no key. */
export type GroupOptions = Pick<EntryOptions, 'tenant' | 'waitForNodes'>;
const GROUP_OPTIONS = ['tenant', 'waitForNodes'];

/** A batch gets one L2 timeout for each this many keys. */
const KEYS_PER_TIMEOUT = 2000;
/** Each key of a batch has a call of its own while the factory runs, so a batch is read in parts. */
const MAX_BATCH = 20_000;

/** A two-tier cache: this process's memory (L1) in front of an optional shared store (L2). */
export class CacheService {
  readonly name: string;
  /** Every event. `on` is cheaper: an event is built only if its type has a listener. */
  readonly events$: Observable<CacheEvent>;
  /** @internal */
  constructor(
    private readonly engine: Engine,
    private readonly remote: Remote,
  ) {
    this.name = engine.node.name;
    Object.defineProperty(this, TRACING, { value: engine.tracing });
    this.events$ = new Observable((subscriber) => {
      for (const type of EVENT_TYPES)
        subscriber.add(this.on(type, (event) => subscriber.next(event)));
    });
  }

  /** The entry options that every call starts from. */
  get defaults(): Readonly<EntryOptions> {
    return this.engine.resolver.defaults;
  }

  /** Merges over the current defaults. Stored entries keep their lifetimes. */
  setDefaults(options: EntryOptions): void {
    this.engine.resolver.setDefaults(options);
  }

  /**
   * The cached value, or else the factory's, which runs once for all concurrent callers.
   *
   * @example
   * ```ts
   * const product = await cache.getOrSet('product:7', () => db.findProduct(7), { ttl: '10m' });
   * ```
   */
  getOrSet<T>(key: string, factory: Factory<T>, options?: EntryOptions): Promise<T> {
    return (this.hit(key, options) ??
      this.load(key, factory, options, this.engine.reader.asValue)) as Promise<T>;
  }

  /** As `getOrSet`, and says where the value came from and whether it is stale. */
  getOrSetEntry<T>(
    key: string,
    factory: Factory<T>,
    options?: EntryOptions,
  ): Promise<CacheEntry<T>> {
    return this.load(key, factory, options, this.engine.reader.asEntry) as Promise<CacheEntry<T>>;
  }

  /** Loads the missing keys with one call for each 20,000 keys. Keys that the factory leaves out are left out here. */
  async getOrSetMany<T>(
    keys: Iterable<string>,
    factory: BatchFactory<T>,
    options?: EntryOptions,
  ): Promise<Map<string, T>> {
    const [list, resolved] = this.batchOf(keys, options);
    toFunction(factory, 'factory');
    const read = (part: string[]): Promise<unknown[]> => {
      const batch = new BatchLoader(factory as BatchFactory<unknown>, options);
      return this.engine.reader.getOrSetMany(part, resolved, batch);
    };
    return this.engine.tracing.call('getOrSetMany', undefined, () =>
      inParts(list, read, (value) => value as T),
    );
  }

  /** The value, or `undefined` on a miss. To fill the key on a miss, use `getOrSet`. */
  get<T>(key: string, options?: EntryOptions): Promise<T | undefined> {
    return (this.hit(key, options) ??
      this.read(key, options, this.engine.reader.asValue)) as Promise<T | undefined>;
  }

  /** As `get`, and tells a cached `undefined` from a miss. */
  getEntry<T>(key: string, options?: EntryOptions): Promise<CacheEntry<T> | undefined> {
    return this.read(key, options, this.engine.reader.asEntry) as Promise<
      CacheEntry<T> | undefined
    >;
  }

  /** The hits among the keys. */
  async getMany<T>(keys: Iterable<string>, options?: EntryOptions): Promise<Map<string, T>> {
    const [list, resolved] = this.batchOf(keys, options);
    const { reader, tracing } = this.engine;
    const read = (part: string[]): Promise<(Result | undefined)[]> =>
      Promise.all(part.map((key) => reader.get(key, resolved, 'getMany')));
    return tracing.call('getMany', undefined, () =>
      inParts(list, read, (result) => reader.asValue(result, resolved) as T),
    );
  }

  /** Whether the key has a fresh entry. */
  has(key: string, options?: EntryOptions): Promise<boolean> {
    return this.onKey('has', key, options, (stored, resolved) => this.isFresh(stored, resolved));
  }

  /**
   * Stores the value on every node, in place of what the key held.
   *
   * @example
   * ```ts
   * const { synced } = await cache.set('greeting', 'hello', { ttl: '1h', tags: ['texts'] });
   * ```
   */
  set(key: string, value: unknown, options?: EntryOptions): Promise<WriteResult> {
    this.warnOfTrack(options);
    return this.onKey('set', key, options, (stored, resolved) =>
      this.engine.writer.set([[stored, value]], resolved),
    );
  }

  /** Stores none of the entries if one of them is refused. */
  async setMany(
    entries: Iterable<readonly [string, unknown]>,
    options?: EntryOptions,
  ): Promise<WriteResult> {
    this.warnOfTrack(options);
    const pairs = listOf(entries, 'entries', 'a Map or a list of [key, value] pairs');
    const resolved = this.optionsFor(pairs, options);
    const list = pairs.map((pair) => {
      if (!Array.isArray(pair)) throw invalid('entries[]', 'a [key, value] pair', pair);
      if ((pair as unknown[])[2] !== undefined)
        this.engine.node.log.warnOnce(
          'setMany() does not use a third item in a pair. Pass options as its second argument, with one call for each TTL.',
        );
      return [this.storedKey(pair[0], resolved), pair[1]] as const;
    });
    return this.engine.tracing.call('setMany', undefined, () =>
      this.engine.writer.set(list, resolved),
    );
  }

  /** Removes the entry for good: it is not kept as a stale fallback. */
  delete(key: string, options?: EntryOptions): Promise<WriteResult> {
    return this.invalidate(key, 'delete', options);
  }

  /** As `delete`, for many keys at once. */
  deleteMany(keys: Iterable<string>, options?: EntryOptions): Promise<WriteResult> {
    return this.invalidateAll('deleteMany', 'key', keys, 'delete', options);
  }

  /** Makes the entry stale. Fail-safe and stale-while-revalidate can still serve it. */
  expire(key: string, options?: EntryOptions): Promise<WriteResult> {
    if (options?.ttl !== undefined)
      this.engine.node.log.warnOnce(
        'expire() makes an entry stale at once, and does not use `ttl`. To give an entry a new TTL, call touch().',
      );
    return this.invalidate(key, 'expire', options);
  }

  /**
   * Deletes every entry that has one of the tags, at a cost that does not depend on their number.
   *
   * @example
   * ```ts
   * await cache.deleteByTag('product-lists');
   * ```
   */
  deleteByTag(tags: string | Iterable<string>, options?: GroupOptions): Promise<WriteResult> {
    return this.invalidateAll('deleteByTag', 'tag', tags, 'delete', options);
  }

  /** Expires every entry that has one of the tags. */
  expireByTag(tags: string | Iterable<string>, options?: GroupOptions): Promise<WriteResult> {
    return this.invalidateAll('expireByTag', 'tag', tags, 'expire', options);
  }

  /** Deletes every entry whose key starts with the prefix, which must end in `:`. It scans nothing. */
  async deleteByPrefix(prefix: string, options?: GroupOptions): Promise<WriteResult> {
    const resolved = this.engine.resolver.resolve(forGroup(options, 'deleteByPrefix()'));
    const tag = prefixTag(this.storedKey(prefix, resolved, 'prefix'));
    if (!prefix.endsWith(':'))
      throw invalid('prefix', "text that ends in a colon, such as 'user:7:'", prefix);
    return this.engine.tracing.call('deleteByPrefix', undefined, () =>
      this.engine.writer.invalidate('tag', [tag, ANY_PREFIX], 'delete', resolved),
    );
  }

  /** Gives a fresh entry a new TTL on every node, without loading it. Says whether there was one. */
  touch(key: string, options?: EntryOptions): Promise<boolean> {
    return this.onKey('touch', key, options, (stored, resolved) => {
      if (options?.tags !== undefined)
        throw new ConfigurationError('`touch` cannot change `tags`. Leave them out, or use `set`.');
      return this.engine.writer.touch(stored, resolved, () => this.isFresh(stored, resolved));
    });
  }

  /**
   * Deletes the tenant's entries, or with no tenant all of this cache's. With `l2: false` it deletes
   * only this node's copies. Limits and locks stay.
   */
  async clear(
    options: {
      /** `false` deletes only this node's copies. Default `true`. */
      l2?: boolean;
    } & GroupOptions = {},
  ): Promise<WriteResult> {
    checkNames(options, ['l2', ...GROUP_OPTIONS], 'clear()');
    const l2 = toBoolean(options.l2 ?? true, 'l2');
    const { tenant, waitForNodes } = options;
    const resolved = this.engine.resolver.resolve(forGroup({ tenant, waitForNodes }, 'clear()'));
    const prefix = this.engine.tenants.prefixFor(resolved);
    return this.engine.tracing.call('clear', undefined, () =>
      this.engine.writer.clear(prefix, l2, resolved),
    );
  }

  /** Stores the value unless the key has a fresh entry, atomically. Says whether it did. */
  add(key: string, value: unknown, options?: EntryOptions): Promise<boolean> {
    this.warnOfTrack(options);
    return this.onKey('add', key, options, (stored, resolved) =>
      this.engine.atomics.add(stored, value, resolved),
    );
  }

  /** Gets and deletes, atomically: of concurrent callers, one gets the value. */
  pull<T>(key: string, options?: EntryOptions): Promise<T | undefined> {
    return this.onKey('pull', key, options, (stored, resolved) =>
      this.engine.atomics.pull(stored, resolved),
    ) as Promise<T | undefined>;
  }

  /** Adds to a number atomically. A missing one starts at 0 and gets the TTL, which later calls keep. */
  increment(key: string, by = 1, options?: EntryOptions): Promise<number> {
    this.warnOfTrack(options);
    return this.onKey('increment', key, options, (stored, resolved) => {
      if (!Number.isFinite(by)) throw invalid('by', 'a finite number', by);
      return this.engine.atomics.increment(stored, by || 0, resolved);
    });
  }

  /** As `increment`, and subtracts. */
  decrement(key: string, by = 1, options?: EntryOptions): Promise<number> {
    return this.increment(key, typeof by === 'number' ? 0 - by : by, options);
  }

  /**
   * The keys that have a fresh value, in no order and a page at a time. Redis may give a key twice.
   * Throws on a store that keeps only digests of keys.
   *
   * @example
   * ```ts
   * for await (const key of cache.keys({ prefix: 'product:' })) console.log(key);
   * ```
   */
  keys(options?: KeysOptions): AsyncIterable<string> {
    return this.engine.listing.keys(options);
  }

  /** What is known of the key's entry, fresh or stale, without its value. It does not count as a read. */
  inspect(key: string, options?: InspectOptions): Promise<EntryInfo | undefined> {
    return this.engine.listing.inspect(key, options);
  }

  /** Listeners run synchronously. Returns a function that removes the listener. */
  on<T extends CacheEventType>(type: T, listener: (event: CacheEvent<T>) => unknown): () => void {
    return this.engine.node.events.on(type, listener);
  }

  /** This node's counters since boot, its size, and the health of its connections. */
  stats(): CacheStats {
    return statsOf(this.engine, this.remote);
  }

  /** This node's figures for each label, including the decorated methods that were never called. */
  methodStats(): MethodStats[] {
    return methodStatsOf(this.engine);
  }

  /**
   * Sets the mode of the whole cache, or of one label, on every node. `'off'` runs every factory, and
   * `'shadow'` does so while it counts what would have been a hit. Throws `StoreUnavailableError` if L2 cannot answer.
   *
   * @example
   * ```ts
   * await cache.setMode('off', { label: 'ProductsService.find' });
   * ```
   */
  async setMode(
    mode: Mode,
    options: {
      /** The one label to set it for. Default: the whole cache. */
      label?: string;
    } = {},
  ): Promise<ModeChange> {
    checkNames(options, ['label'], 'setMode()');
    const { label } = options;
    return this.remote.modes.set(
      'cache',
      mode,
      label === undefined ? label : toLabel(label, 'label'),
    );
  }

  private hit(key: string, options: EntryOptions | undefined): Promise<unknown> | undefined {
    try {
      const forHit = this.engine.resolver.forHit(options);
      return forHit === undefined ? undefined : this.engine.hits.hit(key, forHit);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Not `async`, which saves each miss a promise. */
  private load<T>(
    key: string,
    given: Factory<T>,
    options: EntryOptions | undefined,
    present: Presenter<unknown>,
  ): Promise<unknown> {
    try {
      const resolved = this.engine.resolver.resolve(options);
      const stored = this.storedKey(key, resolved);
      const make = toFunction(given as Factory<unknown>, 'factory');
      const factory = (load: Load): unknown => make(new SingleContext(load));
      const loadable = { label: 'getOrSet', factory, given: options };
      return this.engine.reader.getOrSet(stored, resolved, loadable, present);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  private read(
    key: string,
    options: EntryOptions | undefined,
    present: Presenter<unknown>,
  ): Promise<unknown> {
    return this.onKey('get', key, options, async (stored, resolved, report) => {
      const result = await this.engine.reader.get(stored, resolved, 'get', report);
      return result && present(result, resolved);
    });
  }

  private async isFresh(stored: string, options: ResolvedEntryOptions): Promise<boolean> {
    return (await this.engine.reader.get(stored, options, 'has')) !== undefined;
  }

  /** Runs an operation on one key, with its stored name and its options resolved. */
  private async onKey<T>(
    operation: string,
    key: string,
    options: EntryOptions | undefined,
    run: (stored: string, resolved: ResolvedEntryOptions, report?: Report) => Promise<T>,
  ): Promise<T> {
    const resolved = this.engine.resolver.resolve(options);
    const stored = this.storedKey(key, resolved);
    return this.engine.tracing.call(operation, key, (report) => run(stored, resolved, report));
  }

  private invalidate(
    key: string,
    mode: Invalidation,
    options?: EntryOptions,
  ): Promise<WriteResult> {
    return this.onKey(mode, key, options, (stored, resolved) =>
      this.engine.writer.invalidate('key', [stored], mode, resolved),
    );
  }

  private async invalidateAll(
    operation: string,
    what: 'key' | 'tag',
    names: string | Iterable<string>,
    mode: Invalidation,
    options: EntryOptions | undefined,
  ): Promise<WriteResult> {
    const given = what === 'tag' ? forGroup(options, `${operation}()`) : options;
    const all = what === 'tag' && typeof names === 'string' ? [names] : names;
    const [list, resolved] = this.batchOf(all, given, what);
    return this.engine.tracing.call(operation, undefined, () =>
      this.engine.writer.invalidate(what, list, mode, resolved),
    );
  }

  private warnOfTrack(options: EntryOptions | undefined): void {
    if (options?.track)
      this.engine.node.log.warnOnce(
        '`track` needs a factory, so a value that is stored directly is not tracked. Name its rows with `rowTag`, or use getOrSet().',
      );
  }

  /** Checks a key or a tag, and gives the name that it has for this call's tenant. */
  private storedKey(key: unknown, options: ResolvedEntryOptions, what = 'key'): string {
    checkKey(key, this.engine.node.limits.maxKeyLength, what);
    return what === 'tag' && isTrackingTag(key)
      ? asStored(key)
      : this.engine.tenants.storedName(key, options);
  }

  private batchOf(
    keys: Iterable<string>,
    options: EntryOptions | undefined,
    what = 'key',
  ): [stored: string[], ResolvedEntryOptions] {
    const list = [...new Set(listOf(keys, `${what}s`, 'a list of strings'))];
    const resolved = this.optionsFor(list, options);
    return [list.map((key) => this.storedKey(key, resolved, what)), resolved];
  }

  private optionsFor(
    batch: readonly unknown[],
    options: EntryOptions | undefined,
  ): ResolvedEntryOptions {
    const resolved = this.engine.resolver.resolve(options);
    if (batch.length <= KEYS_PER_TIMEOUT) return resolved;
    const hardTimeout = resolved.l2.hardTimeout * Math.ceil(batch.length / KEYS_PER_TIMEOUT);
    return { ...resolved, l2: { ...resolved.l2, hardTimeout } };
  }
}

/** The checked options of a write that names no key. It always goes to L2, so it is announced even if `defaults` have `l2: false`. */
function forGroup(options: GroupOptions | undefined, call: string): EntryOptions {
  if (options !== undefined) checkNames(options, GROUP_OPTIONS, call);
  return { ...options, l2: true };
}

/** Reads the stored keys a part at a time, and gives the values of those that were found by the user's keys. */
async function inParts<Found, T>(
  keys: string[],
  read: (part: string[]) => Promise<(Found | undefined)[]>,
  valueOf: (found: Found) => T,
): Promise<Map<string, T>> {
  const values = new Map<string, T>();
  for (let start = 0; start < keys.length; start += MAX_BATCH) {
    for (const [at, found] of (await read(keys.slice(start, start + MAX_BATCH))).entries())
      if (found !== undefined) values.set(givenName(keys[start + at]), valueOf(found));
  }
  return values;
}

function listOf<T>(items: Iterable<T>, name: string, expected: string): T[] {
  if (typeof items !== 'object' || items === null || !(Symbol.iterator in items))
    throw invalid(name, expected, items);
  return [...items];
}
