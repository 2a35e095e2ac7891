import { Observable } from 'rxjs';
import type { Invalidation } from '../protocol/ports.js';
import { checkKey, checkNames, invalid, toBoolean, toFunction } from '../support/checks.js';
import type { NodeContext } from '../support/context.js';
import { ConfigurationError, type SerializationError } from '../support/errors.js';
import { EVENT_TYPES, type CacheEvent, type CacheEventType } from '../support/events.js';
import { ANY_PREFIX, prefixTag } from '../support/tenant-names.js';
import { isTrackingTag } from '../support/tracker.js';
import { asStored } from '../support/tracking.js';
import type { Rendering } from './entry/entry.js';
import type {
  BatchFactory,
  CacheEntry,
  CacheStats,
  CacheTracer,
  Factory,
  Origin,
  Report,
  Tracing,
  WriteResult,
} from './entry/types.js';
import type { EntryOptions } from './options/entry-options.js';
import type { OptionsResolver } from './options/options-resolver.js';
import type { HitOptions, ResolvedEntryOptions } from './options/resolved-options.js';
import type { Tenants } from './options/tenants.js';
import { DeclaredWrites, type Declaration } from './read/declared-writes.js';
import type { L1Hits, Renderer } from './read/l1-hits.js';
import type { Presenter } from './read/read-through.js';
import type { Reader } from './read/reader.js';
import type { Atomics } from './write/atomics.js';
import type { PendingPut, TransactionalWriter } from './write/transactional-writer.js';

/** The options of a write that names no key. */
export type GroupOptions = Pick<EntryOptions, 'tenant' | 'waitForNodes'>;
const GROUP_OPTIONS = ['tenant', 'waitForNodes'];

/** A batch gets one L2 timeout for each this many keys. */
const KEYS_PER_TIMEOUT = 2000;

/** A two-tier cache: this process's memory (L1) in front of an optional shared store (L2). */
export class CacheService {
  readonly name: string;
  /** Every event. `on` is cheaper: an event is built only if its type has a listener. */
  readonly events$: Observable<CacheEvent>;
  /** @internal */
  constructor(
    private readonly node: NodeContext,
    private readonly resolver: OptionsResolver,
    private readonly tenants: Tenants,
    private readonly hits: L1Hits,
    private readonly reader: Reader,
    private readonly writer: TransactionalWriter,
    private readonly atomics: Atomics,
    private readonly tracing: Tracing,
    private readonly readStats: () => CacheStats,
  ) {
    this.name = node.name;
    this.events$ = new Observable((subscriber) => {
      for (const type of EVENT_TYPES)
        subscriber.add(this.on(type, (event) => subscriber.next(event)));
    });
  }

  /** The entry options that every call starts from. */
  get defaults(): Readonly<EntryOptions> {
    return this.resolver.defaults;
  }

  /** Merges over the current defaults. Stored entries keep their lifetimes. */
  setDefaults(options: EntryOptions): void {
    this.resolver.setDefaults(options);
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
      this.load(key, factory, options, this.reader.asValue)) as Promise<T>;
  }

  /** As `getOrSet`, and says where the value came from and whether it is stale. */
  getOrSetEntry<T>(
    key: string,
    factory: Factory<T>,
    options?: EntryOptions,
  ): Promise<CacheEntry<T>> {
    return this.load(key, factory, options, this.reader.asEntry) as Promise<CacheEntry<T>>;
  }

  /** Loads the missing keys with one call for each 20,000 keys. Keys that the factory leaves out are left out here. */
  async getOrSetMany<T>(
    keys: Iterable<string>,
    factory: BatchFactory<T>,
    options?: EntryOptions,
  ): Promise<Map<string, T>> {
    const [list, resolved] = this.batchOf(keys, options);
    toFunction(factory, 'factory');
    const read = (): Promise<unknown> =>
      this.reader.getOrSetMany(list, factory as BatchFactory<unknown>, options, resolved);
    return this.traced('getOrSetMany', undefined, read) as Promise<Map<string, T>>;
  }

  /** The value, or `undefined` on a miss. To fill the key on a miss, use `getOrSet`. */
  get<T>(key: string, options?: EntryOptions): Promise<T | undefined> {
    return (this.hit(key, options) ?? this.read(key, options, this.reader.asValue)) as Promise<
      T | undefined
    >;
  }

  /** As `get`, and tells a cached `undefined` from a miss. */
  getEntry<T>(key: string, options?: EntryOptions): Promise<CacheEntry<T> | undefined> {
    return this.read(key, options, this.reader.asEntry) as Promise<CacheEntry<T> | undefined>;
  }

  /** The hits among the keys. */
  async getMany<T>(keys: Iterable<string>, options?: EntryOptions): Promise<Map<string, T>> {
    const [list, resolved] = this.batchOf(keys, options);
    return this.traced('getMany', undefined, () => this.reader.getMany(list, resolved)) as Promise<
      Map<string, T>
    >;
  }

  /** Whether the key has a fresh entry. */
  async has(key: string, options?: EntryOptions): Promise<boolean> {
    const resolved = this.resolver.resolve(options);
    const stored = this.storedKey(key, resolved);
    return this.traced('has', key, () => this.reader.has(stored, resolved));
  }

  /**
   * Stores the value on every node, in place of what the key held.
   *
   * @example
   * ```ts
   * const { synced } = await cache.set('greeting', 'hello', { ttl: '1h', tags: ['texts'] });
   * ```
   */
  async set(key: string, value: unknown, options?: EntryOptions): Promise<WriteResult> {
    this.warnOfTrack(options);
    const resolved = this.resolver.resolve(options);
    const stored = this.storedKey(key, resolved);
    return this.traced('set', key, () => this.writer.set([[stored, value]], resolved));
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
        this.node.log.warnOnce(
          'setMany() does not use a third item in a pair. Pass options as its second argument, with one call for each TTL.',
        );
      return [this.storedKey(pair[0], resolved), pair[1]] as const;
    });
    return this.traced('setMany', undefined, () => this.writer.set(list, resolved));
  }

  /** Removes the entry for good: it is not kept as a stale fallback. */
  delete(key: string, options?: EntryOptions): Promise<WriteResult> {
    return this.invalidate(key, 'delete', options);
  }

  /** As `delete`, for many keys at once. */
  async deleteMany(keys: Iterable<string>, options?: EntryOptions): Promise<WriteResult> {
    const [list, resolved] = this.batchOf(keys, options);
    return this.traced('deleteMany', undefined, () =>
      this.writer.invalidate(list, 'delete', resolved),
    );
  }

  /** Makes the entry stale. Fail-safe and stale-while-revalidate can still serve it. */
  expire(key: string, options?: EntryOptions): Promise<WriteResult> {
    if (options?.ttl !== undefined)
      this.node.log.warnOnce(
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
    return this.invalidateTags(tags, 'delete', options);
  }

  /** Expires every entry that has one of the tags. */
  expireByTag(tags: string | Iterable<string>, options?: GroupOptions): Promise<WriteResult> {
    return this.invalidateTags(tags, 'expire', options);
  }

  /** Deletes every entry whose key starts with the prefix, which must end in `:`. It scans nothing. */
  async deleteByPrefix(prefix: string, options?: GroupOptions): Promise<WriteResult> {
    const resolved = this.resolver.resolve(forGroup(options, 'deleteByPrefix()'));
    const tag = prefixTag(this.storedKey(prefix, resolved, 'prefix'));
    if (!prefix.endsWith(':'))
      throw invalid('prefix', "text that ends in a colon, such as 'user:7:'", prefix);
    return this.traced('deleteByPrefix', undefined, () =>
      this.writer.invalidateTags([tag, ANY_PREFIX], 'delete', resolved),
    );
  }

  /** Gives a fresh entry a new TTL on every node, without loading it. Says whether there was one. */
  async touch(key: string, options?: EntryOptions): Promise<boolean> {
    const resolved = this.resolver.resolve(options);
    const stored = this.storedKey(key, resolved);
    if (options?.tags !== undefined)
      throw new ConfigurationError('`touch` cannot change `tags`. Leave them out, or use `set`.');
    return this.traced('touch', key, () =>
      this.writer.touch(stored, resolved, () => this.reader.has(stored, resolved)),
    );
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
    const resolved = this.resolver.resolve(forGroup({ tenant, waitForNodes }, 'clear()'));
    const prefix = this.tenants.prefixFor(resolved);
    return this.traced('clear', undefined, () => this.writer.clear(prefix, { l2 }, resolved));
  }

  /** Stores the value unless the key has a fresh entry, atomically. Says whether it did. */
  async add(key: string, value: unknown, options?: EntryOptions): Promise<boolean> {
    this.warnOfTrack(options);
    const resolved = this.resolver.resolve(options);
    const stored = this.storedKey(key, resolved);
    return this.traced('add', key, () => this.atomics.add(stored, value, resolved));
  }

  /** Gets and deletes, atomically: of concurrent callers, one gets the value. */
  async pull<T>(key: string, options?: EntryOptions): Promise<T | undefined> {
    const resolved = this.resolver.resolve(options);
    const stored = this.storedKey(key, resolved);
    return this.traced('pull', key, () => this.atomics.pull(stored, resolved)) as Promise<
      T | undefined
    >;
  }

  /** Adds to a number atomically. A missing one starts at 0 and gets the TTL, which later calls keep. */
  async increment(key: string, by = 1, options?: EntryOptions): Promise<number> {
    this.warnOfTrack(options);
    const resolved = this.resolver.resolve(options);
    const stored = this.storedKey(key, resolved);
    if (!Number.isFinite(by)) throw invalid('by', 'a finite number', by);
    return this.traced('increment', key, () => this.atomics.increment(stored, by || 0, resolved));
  }

  /** As `increment`, and subtracts. */
  decrement(key: string, by = 1, options?: EntryOptions): Promise<number> {
    return this.increment(key, typeof by === 'number' ? 0 - by : by, options);
  }

  /** Listeners run synchronously. Returns a function that removes the listener. */
  on<T extends CacheEventType>(type: T, listener: (event: CacheEvent<T>) => unknown): () => void {
    return this.node.events.on(type, listener);
  }

  /** This node's counters since boot, its size, and the health of its connections. */
  stats(): CacheStats {
    return this.readStats();
  }

  /** The options over the current defaults. Throws if they are wrong. @internal */
  resolveOptions(options: EntryOptions | undefined): ResolvedEntryOptions {
    return this.resolver.resolve(options);
  }

  /** The value, if this is a plain L1 hit. For callers that keep their options resolved. @internal */
  tryHit(key: string, options: HitOptions | undefined): Promise<unknown> | undefined {
    return options && this.hits.hit(key, options);
  }

  /** As `tryHit`, but gives what `render` has made of the value, which it does once for each entry. @internal */
  tryRendered<R extends Rendering>(
    key: string,
    options: HitOptions | undefined,
    renderer: Renderer<R>,
  ): R | undefined {
    return options && this.hits.rendered(key, options, renderer);
  }

  /** As `getOrSet`, for a decorated call. @internal */
  valueFor(
    origin: Origin,
    key: string,
    factory: Factory<unknown>,
    options: EntryOptions,
  ): Promise<unknown> {
    return this.load(key, factory, options, this.reader.asValue, origin);
  }

  /** As `getOrSetEntry`, for a decorated call. @internal */
  entryFor(
    origin: Origin,
    key: string,
    factory: Factory<unknown>,
    options: EntryOptions,
  ): Promise<CacheEntry<unknown>> {
    return this.load(key, factory, options, this.reader.asEntry, origin) as Promise<
      CacheEntry<unknown>
    >;
  }

  /** The tenant that the module's function names now, if any. @internal */
  get currentTenant(): string | number | undefined {
    return this.tenants.current;
  }

  /** Why the value cannot be stored with these options, if it cannot. @internal */
  refusalOf(value: unknown, options: EntryOptions): SerializationError | undefined {
    return this.reader.refusalOf(value, this.resolver.resolve(options));
  }

  /** What a method that will make these writes must not be served meanwhile. @internal */
  bypassFor(declaration: Declaration, tenant: EntryOptions['tenant']): DeclaredWrites {
    const options = this.resolver.resolve({ tenant });
    return new DeclaredWrites(this.node, declaration, () => this.tenants.prefixFor(options));
  }

  /** Starts a write that is fenced like a load. @internal */
  async beginPut(key: string, options: ResolvedEntryOptions): Promise<PendingPut> {
    const put = await this.writer.beginPut(this.storedKey(key, options), options);
    return {
      ...put,
      finish: (value, final) => this.traced('set', key, () => put.finish(value, final)),
    };
  }

  /** Returns a function that removes the tracer. @internal */
  setTracer(tracer: CacheTracer): () => void {
    const { tracing } = this;
    tracing.tracer = tracer;
    return () => {
      if (tracing.tracer === tracer) tracing.tracer = undefined;
    };
  }

  private hit(key: string, options: EntryOptions | undefined): Promise<unknown> | undefined {
    try {
      const forHit = this.resolver.forHit(options);
      return forHit === undefined ? undefined : this.hits.hit(key, forHit);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Not `async`, which saves each miss a promise. */
  private load<T>(
    key: string,
    factory: Factory<T>,
    given: EntryOptions | undefined,
    present: Presenter<unknown>,
    origin?: Origin,
  ): Promise<unknown> {
    try {
      const resolved = this.resolver.resolve(given);
      const stored = this.storedKey(key, resolved);
      const checked = toFunction(factory as Factory<unknown>, 'factory');
      return this.traced('getOrSet', key, (report) =>
        this.reader.getOrSet(stored, checked, given, resolved, present, report, origin),
      );
    } catch (error) {
      return Promise.reject(error);
    }
  }

  private read(
    key: string,
    options: EntryOptions | undefined,
    present: Presenter<unknown>,
  ): Promise<unknown> {
    try {
      const resolved = this.resolver.resolve(options);
      const stored = this.storedKey(key, resolved);
      return this.traced('get', key, (report) =>
        this.reader.get(stored, resolved, present, report),
      );
    } catch (error) {
      return Promise.reject(error);
    }
  }

  private async invalidate(
    key: string,
    mode: Invalidation,
    options: EntryOptions | undefined,
  ): Promise<WriteResult> {
    const resolved = this.resolver.resolve(options);
    const stored = this.storedKey(key, resolved);
    return this.traced(mode, key, () => this.writer.invalidate([stored], mode, resolved));
  }

  private async invalidateTags(
    tags: string | Iterable<string>,
    mode: Invalidation,
    options: GroupOptions | undefined,
  ): Promise<WriteResult> {
    const given = forGroup(options, `${mode}ByTag()`);
    const [list, resolved] = this.batchOf(typeof tags === 'string' ? [tags] : tags, given, 'tag');
    return this.traced(`${mode}ByTag`, undefined, () =>
      this.writer.invalidateTags(list, mode, resolved),
    );
  }

  private warnOfTrack(options: EntryOptions | undefined): void {
    if (options?.track)
      this.node.log.warnOnce(
        '`track` needs a factory, so a value that is stored directly is not tracked. Name its rows with `rowTag`, or use getOrSet().',
      );
  }

  private traced<T>(
    operation: string,
    key: string | undefined,
    run: (report?: Report) => Promise<T>,
  ): Promise<T> {
    const { tracer } = this.tracing;
    return tracer?.isSampled() ? tracer.call(operation, key, run) : run();
  }

  /** Checks a key or a tag, and gives the name that it has for this call's tenant. */
  private storedKey(key: unknown, options: ResolvedEntryOptions, what = 'key'): string {
    checkKey(key, this.node.limits.maxKeyLength, what);
    return what === 'tag' && isTrackingTag(key)
      ? asStored(key)
      : this.tenants.storedName(key, options);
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
    const resolved = this.resolver.resolve(options);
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

function listOf<T>(items: Iterable<T>, name: string, expected: string): T[] {
  if (typeof items !== 'object' || items === null || !(Symbol.iterator in items))
    throw invalid(name, expected, items);
  return [...items];
}
