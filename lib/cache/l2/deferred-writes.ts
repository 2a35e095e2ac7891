import type { Invalidation } from '../../protocol/ports.js';
import type { ComingWrite } from '../../node/context.js';
import { isPrefixTag, NO_TENANT, prefixTagsOf } from '../../node/tenant-names.js';
import type { Participant, TransactionPart } from '../../scopes/transaction.js';
import type { Entry, ReadResult } from '../entry/entry.js';
import { notifies, writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';

/** A value that waits for a commit. */
export interface DeferredValue {
  /** What reads inside the transaction get. */
  readonly entry: Entry;
  readonly part: TransactionPart;
  /**
   * For a value that follows one of the transaction's own invalidations. It looks for writes from
   * outside before those are made, because afterwards it could not tell them apart.
   */
  readonly precheck?: { askL2(): Promise<unknown>; isOvertaken(): boolean };
  store(own: OwnInvalidations): Promise<unknown>;
  cancel(): void;
}

/** What a transaction has done to the log just before it stores its values. */
export interface OwnInvalidations {
  readonly appended: number;
  /** Undefined unless it has cleared the whole cache. */
  readonly cleared: { readonly l2: boolean } | undefined;
}

/** What a transaction leaves of a key: a value, or else an invalidation. */
export interface DeferredKey {
  readonly mode: Invalidation;
  readonly options: ResolvedEntryOptions;
  value: DeferredValue | undefined;
  /** An earlier write that reached L2 or the other nodes, where the last one does not. */
  readonly wider: DeferredKey | undefined;
}

/** One transaction's writes to one cache. Only what they come to is kept, not each of them. */
export class DeferredWrites implements Participant, ComingWrite {
  readonly phase = 'writes';
  readonly keys = new Map<string, DeferredKey>();
  readonly tags = new Map<string, { mode: Invalidation; options: ResolvedEntryOptions }>();
  readonly touches = new Map<string, ResolvedEntryOptions>();
  /** The clears, by the prefix of the tenant. */
  readonly clears = new Map<string, { l2: boolean; options: ResolvedEntryOptions }>();

  /** The parts that have written. */
  readonly parts = new Set<TransactionPart>();

  private hasPrefixes = false;
  /** The values by each tag that reaches them. They are listed when the first tag after them is invalidated. */
  private readonly byTag = new Map<string, DeferredKey[]>();
  private unlisted: DeferredKey[] = [];

  constructor(private readonly apply: () => Promise<unknown>) {}

  set(value: DeferredValue, options: ResolvedEntryOptions): void {
    const { key } = value.entry;
    this.replace(key, 'delete', options, value);
    this.unlisted.push(this.keys.get(key)!);
  }

  invalidate(key: string, mode: Invalidation, options: ResolvedEntryOptions): void {
    this.replace(key, mode, options, undefined);
  }

  invalidateTag(tag: string, mode: Invalidation, options: ResolvedEntryOptions): void {
    this.tags.set(tag, { mode: strongest(mode, this.tags.get(tag)?.mode), options });
    this.hasPrefixes ||= isPrefixTag(tag);
    this.dropTagged(tag);
  }

  clear(prefix: string, l2: boolean, options: ResolvedEntryOptions): void {
    this.clears.set(prefix, { l2: l2 || this.clears.get(prefix)?.l2 === true, options });
    this.dropTagged(prefix);
  }

  /** What a read inside the transaction gets, given what the cache holds. */
  overlay(
    key: string,
    cached: ReadResult | undefined,
    options: ResolvedEntryOptions,
    now: number,
  ): ReadResult | undefined {
    const own = this.keys.get(key);
    if (own) {
      const entry = own.value?.part.isUndone === false ? own.value.entry : undefined;
      const isUsable = entry && entry.valueVersion === options.version && now < entry.staleAt;
      return isUsable ? { entry, source: 'l1', stale: false } : undefined;
    }
    return cached && this.invalidates(cached.entry) ? undefined : cached;
  }

  /** Whether a tag or a clear of this transaction's reaches the entry. */
  invalidates(entry: Pick<Entry, 'key' | 'tags'>): boolean {
    const tags = this.tagsOf(entry);
    return (
      this.clears.has(NO_TENANT) || tags.some((tag) => this.tags.has(tag) || this.clears.has(tag))
    );
  }

  mayReach(key: string, tags: readonly string[]): boolean {
    return this.keys.has(key) || this.invalidates({ key, tags });
  }

  async end(): Promise<unknown> {
    this.dropValues(({ part }) => part.isUndone || part.transaction.isOpen);
    const asking = [...this.keys.values()].flatMap(({ value }) => value?.precheck?.askL2() ?? []);
    if (asking.length > 0) await Promise.all(asking);
    this.dropValues(({ precheck }) => precheck?.isOvertaken() === true);
    return this.apply();
  }

  /** Takes on all that `ended` wrote, as invalidations. */
  repeat(ended: DeferredWrites): void {
    for (const [prefix, { l2, options }] of ended.clears) this.clear(prefix, l2, options);
    for (const [tag, { mode, options }] of ended.tags) this.invalidateTag(tag, mode, options);
    for (const [key, { mode, options, wider }] of ended.keys)
      this.invalidate(key, mode, wider?.options ?? options);
  }

  private tagsOf({ key, tags }: Pick<Entry, 'key' | 'tags'>): readonly string[] {
    return this.hasPrefixes ? tags.concat(prefixTagsOf(key)) : tags;
  }

  private replace(
    key: string,
    mode: Invalidation,
    options: ResolvedEntryOptions,
    value: DeferredValue | undefined,
  ): void {
    const earlier = this.keys.get(key);
    if (earlier) dropValue(earlier);
    this.touches.delete(key);
    const reach = (of: ResolvedEntryOptions): number =>
      2 * Number(writesL2(of)) + Number(notifies(of));
    const widest = earlier?.wider ?? earlier;
    const isNarrower = widest && reach(widest.options) > reach(options);
    const wider = isNarrower ? { ...widest, value: undefined } : undefined;
    this.keys.set(key, { mode: strongest(mode, earlier?.mode), options, value, wider });
  }

  /** A tenant's prefix is a tag of its entries, and `NO_TENANT` stands for all. */
  private dropTagged(tag: string): void {
    for (const write of this.unlisted) {
      if (!write.value) continue;
      const { key, tags } = write.value.entry;
      for (const name of [NO_TENANT, ...tags, ...prefixTagsOf(key)]) {
        if (!this.byTag.has(name)) this.byTag.set(name, []);
        this.byTag.get(name)!.push(write);
      }
    }
    this.unlisted = [];
    this.byTag.get(tag)?.forEach(dropValue);
    this.byTag.delete(tag);
  }

  private dropValues(isDropped: (value: DeferredValue) => boolean): void {
    for (const write of this.keys.values())
      if (write.value && isDropped(write.value)) dropValue(write);
  }
}

function dropValue(write: DeferredKey): void {
  write.value?.cancel();
  write.value = undefined;
}

function strongest(mode: Invalidation, earlier: Invalidation | undefined): Invalidation {
  return earlier === 'delete' ? earlier : mode;
}
