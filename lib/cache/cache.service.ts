import { Observable } from 'rxjs';
import type { Invalidation } from '../protocol/ports.js';
import { checkKey, checkNames, invalid, toBoolean } from '../support/checks.js';
import type { NodeContext } from '../support/context.js';
import type { CacheEvent, CacheEventType } from '../support/event-types.js';
import { EVENT_TYPES } from '../support/events.js';
import type {
  BatchFactory,
  CacheEntry,
  CacheStats,
  CacheTracer,
  Factory,
  Report,
  Tracing,
  WriteResult,
} from './entry/types.js';
import type { EntryOptions } from './options/entry-options.js';
import type { OptionsResolver } from './options/options-resolver.js';
import type { ResolvedEntryOptions } from './options/resolved-options.js';
import type { Present } from './read/read-through.js';
import type { Reader } from './read/reader.js';
import type { Atomics } from './write/atomics.js';
import type { Writer } from './write/writer.js';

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
    private readonly reader: Reader,
    private readonly writer: Writer,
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

  get defaults(): Readonly<EntryOptions> {
    return this.resolver.defaults;
  }

  /** Merges over the current defaults. Stored entries keep their lifetimes. */
  setDefaults(options: EntryOptions): void {
    this.resolver.setDefaults(options);
  }

  /** The cached value, or else the factory's, which runs once for all concurrent callers. */
  getOrSet<T>(key: string, factory: Factory<T>, options?: EntryOptions): Promise<T> {
    return (this.hit(key, options) ?? this.load(key, factory, options)) as Promise<T>;
  }

  /** As `getOrSet`, and says where the value came from and whether it is stale. */
  getOrSetEntry<T>(
    key: string,
    factory: Factory<T>,
    options?: EntryOptions,
  ): Promise<CacheEntry<T>> {
    const read = (report?: Report): Promise<unknown> =>
      this.reader.getOrSet(key, factory as Factory<unknown>, options, this.reader.asEntry, report);
    return this.traced('getOrSet', key, read) as Promise<CacheEntry<T>>;
  }

  /** Loads the missing keys with one call. Keys that the factory leaves out are left out here. */
  async getOrSetMany<T>(
    keys: Iterable<string>,
    factory: BatchFactory<T>,
    options?: EntryOptions,
  ): Promise<Map<string, T>> {
    const list = this.keysOf(keys);
    const resolved = this.optionsFor(list, options);
    const read = (): Promise<unknown> =>
      this.reader.getOrSetMany(list, factory as BatchFactory<unknown>, options, resolved);
    return this.traced('getOrSetMany', undefined, read) as Promise<Map<string, T>>;
  }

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
    const list = this.keysOf(keys);
    const resolved = this.optionsFor(list, options);
    return this.traced('getMany', undefined, () => this.reader.getMany(list, resolved)) as Promise<
      Map<string, T>
    >;
  }

  /** Whether the key has a fresh entry. */
  has(key: string): Promise<boolean> {
    return this.traced('has', key, () => this.reader.has(key));
  }

  async set(key: string, value: unknown, options?: EntryOptions): Promise<WriteResult> {
    const resolved = this.optionsForKey(key, options);
    return this.traced('set', key, () => this.writer.set([[key, value]], resolved));
  }

  /** Stores none of the entries if one of them is refused. */
  async setMany(
    entries: Iterable<readonly [string, unknown]>,
    options?: EntryOptions,
  ): Promise<WriteResult> {
    const list = listOf(entries, 'entries', 'a Map or a list of [key, value] pairs');
    for (const pair of list) {
      if (!Array.isArray(pair)) throw invalid('entries[]', 'a [key, value] pair', pair);
      checkKey(pair[0], this.node.limits.maxKeyLength);
    }
    return this.traced('setMany', undefined, () =>
      this.writer.set(list, this.optionsFor(list, options)),
    );
  }

  /** Removes the entry for good: it is not kept as a stale fallback. */
  async delete(key: string, options?: EntryOptions): Promise<WriteResult> {
    const resolved = this.optionsForKey(key, options);
    return this.traced('delete', key, () => this.writer.invalidate([key], 'delete', resolved));
  }

  async deleteMany(keys: Iterable<string>, options?: EntryOptions): Promise<WriteResult> {
    const list = this.keysOf(keys);
    return this.traced('deleteMany', undefined, () =>
      this.writer.invalidate(list, 'delete', this.optionsFor(list, options)),
    );
  }

  /** Makes the entry stale. Fail-safe and stale-while-revalidate can still serve it. */
  async expire(key: string, options?: EntryOptions): Promise<WriteResult> {
    const resolved = this.optionsForKey(key, options);
    return this.traced('expire', key, () => this.writer.invalidate([key], 'expire', resolved));
  }

  /** Deletes every entry that has one of the tags, at a cost that does not depend on their number. */
  deleteByTag(tags: string | Iterable<string>): Promise<WriteResult> {
    return this.invalidateTags(tags, 'delete');
  }

  /** Expires every entry that has one of the tags. */
  expireByTag(tags: string | Iterable<string>): Promise<WriteResult> {
    return this.invalidateTags(tags, 'expire');
  }

  /** Deletes this cache's entries, or with `l2: false` this node's copies. Limits and locks stay. */
  async clear(options: { l2?: boolean } = {}): Promise<WriteResult> {
    checkNames(options, ['l2'], 'clear()');
    const l2 = toBoolean(options.l2 ?? true, 'l2');
    return this.traced('clear', undefined, () => this.writer.clear({ l2 }, this.resolver.base));
  }

  /** Stores the value unless the key has a fresh entry, atomically. Says whether it did. */
  async add(key: string, value: unknown, options?: EntryOptions): Promise<boolean> {
    const resolved = this.optionsForKey(key, options);
    return this.traced('add', key, () => this.atomics.add(key, value, resolved));
  }

  /** Gets and deletes, atomically: of concurrent callers, one gets the value. */
  async pull<T>(key: string, options?: EntryOptions): Promise<T | undefined> {
    const resolved = this.optionsForKey(key, options);
    return this.traced('pull', key, () => this.atomics.pull(key, resolved)) as Promise<
      T | undefined
    >;
  }

  /** Adds to a number atomically. A missing one starts at 0 and gets the TTL, which later calls keep. */
  async increment(key: string, by = 1, options?: EntryOptions): Promise<number> {
    const resolved = this.optionsForKey(key, options);
    if (!Number.isFinite(by)) throw invalid('by', 'a finite number', by);
    return this.traced('increment', key, () => this.atomics.increment(key, by || 0, resolved));
  }

  decrement(key: string, by = 1, options?: EntryOptions): Promise<number> {
    return this.increment(key, typeof by === 'number' ? 0 - by : by, options);
  }

  /** Listeners run synchronously. Returns a function that removes the listener. */
  on<T extends CacheEventType>(type: T, listener: (event: CacheEvent<T>) => unknown): () => void {
    return this.node.events.on(type, listener);
  }

  stats(): CacheStats {
    return this.readStats();
  }

  /** The options over the current defaults. Throws if they are wrong. @internal */
  resolveOptions(options: EntryOptions | undefined): ResolvedEntryOptions {
    return this.resolver.resolve(options);
  }

  /** The value, if this is a plain L1 hit. For callers that keep their options resolved. @internal */
  tryHit(key: string, options: ResolvedEntryOptions): Promise<unknown> | undefined {
    return this.reader.hit(key, options);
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
      return this.reader.hit(key, this.resolver.forHit(options));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  private load<T>(
    key: string,
    factory: Factory<T>,
    options: EntryOptions | undefined,
  ): Promise<unknown> {
    return this.traced('getOrSet', key, (report) =>
      this.reader.getOrSet(key, factory as Factory<unknown>, options, this.reader.asValue, report),
    );
  }

  private read(
    key: string,
    options: EntryOptions | undefined,
    present: Present<unknown>,
  ): Promise<unknown> {
    return this.traced('get', key, (report) => this.reader.get(key, options, present, report));
  }

  private async invalidateTags(
    tags: string | Iterable<string>,
    mode: Invalidation,
  ): Promise<WriteResult> {
    const list = this.keysOf(typeof tags === 'string' ? [tags] : tags, 'tag');
    return this.traced(`${mode}ByTag`, undefined, () =>
      this.writer.invalidateTags(list, mode, this.optionsFor(list, undefined)),
    );
  }

  private traced<T>(
    operation: string,
    key: string | undefined,
    run: (report?: Report) => Promise<T>,
  ): Promise<T> {
    const { tracer } = this.tracing;
    return tracer ? tracer.call(operation, key, run) : run();
  }

  private keysOf(keys: Iterable<string>, what = 'key'): string[] {
    const list = [...new Set(listOf(keys, `${what}s`, 'a list of strings'))];
    for (const key of list) checkKey(key, this.node.limits.maxKeyLength, what);
    return list;
  }

  private optionsForKey(key: string, options: EntryOptions | undefined): ResolvedEntryOptions {
    checkKey(key, this.node.limits.maxKeyLength);
    return this.resolver.resolve(options);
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

function listOf<T>(items: Iterable<T>, name: string, expected: string): T[] {
  if (typeof items !== 'object' || items === null || !(Symbol.iterator in items))
    throw invalid(name, expected, items);
  return [...items];
}
