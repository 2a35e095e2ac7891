import type { Invalidation } from '../../protocol/ports.js';
import type { NodeContext } from '../../support/context.js';
import { NO_TENANT } from '../../support/tenant-names.js';
import { isTrackingTag } from '../../support/tracker.js';
import {
  currentTransactionPart,
  type Transaction,
  type TransactionPart,
} from '../../support/transaction.js';
import type { EntryBuilder, PreparedEntry } from '../entry/entry-builder.js';
import type { Entry } from '../entry/entry.js';
import { TagCollector, withInherited } from '../entry/computation.js';
import type { WriteResult } from '../entry/types.js';
import { DeferredWrites, type DeferredValue } from '../l2/deferred-writes.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';
import type { LatePut, Put, Puts } from './puts.js';
import { touch, type TouchParts } from './touch.js';
import type { Writer } from './writer.js';

/** The outer edge of a write. Inside a transaction it keeps the write until the transaction ends. */
export class TransactionalWriter {
  constructor(
    private readonly node: NodeContext,
    private readonly builder: EntryBuilder,
    private readonly writer: Writer,
    private readonly puts: Puts,
    private readonly touchParts: TouchParts,
  ) {}

  set(
    entries: readonly (readonly [string, unknown])[],
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    const part = currentTransactionPart();
    if (!part) return this.writer.set(entries, options);
    const prepared = entries.map(([key, value]) => this.writer.prepare(key, value, options));
    const fences: Promise<unknown>[] = [];
    const deferred = this.defer(part, (writes) => {
      for (const [index, one] of prepared.entries()) {
        const [key] = entries[index];
        if (!one) writes.invalidate(key, 'delete', options);
        else if (writes.invalidates(one.entry)) {
          const put = this.puts.beginLate(one.entry, options);
          fences.push(put.begun);
          writes.set(this.lateValue(one.entry, part, put, options), options);
        } else {
          // Waiting must not carry the value past a delete that comes meanwhile.
          const fence = this.puts.begin(key, options);
          fences.push(fence);
          writes.set(this.fencedValue(one.entry, part, fence, options), options);
        }
      }
    });
    return Promise.all(fences).then(() => deferred);
  }

  /** Call it before the value is made. It is then stored only if no other write has come meanwhile. */
  async beginPut(key: string, options: ResolvedEntryOptions): Promise<PendingPut> {
    const began = currentTransactionPart();
    // The transaction's own writes wait for its end, so the fence does not see them.
    const lastWrite = (): unknown =>
      began?.transaction.find<DeferredWrites>(this.node)?.keys.get(key);
    const before = lastWrite();
    const put = await this.puts.begin(key, options);
    // A load that is around the put has to hear of its reads too, so the two share a collector.
    const inherits = options.inheritTags ?? options.tags.some(isTrackingTag);
    const outer = TagCollector.current;
    const own =
      inherits && !outer
        ? new TagCollector(this.node, this.node.limits.maxTags + 1, undefined)
        : undefined;
    const collector = inherits ? (outer ?? own) : undefined;
    // The inherited tags are incomplete if a read was refused, or if the outer load has ended and stopped collecting.
    const lacksTags = (): boolean =>
      inherits && (collector!.refusal !== undefined || TagCollector.current !== outer);
    const isVoid = (): boolean => began?.isUndone === true || lastWrite() !== before || lacksTags();
    return {
      around: (make) => own?.around(make) ?? make,
      finish: (value, final) =>
        this.finishPut(put, key, isVoid() ? undefined : value, final, collector),
      cancel: () => put.cancel(),
    };
  }

  invalidate(
    keys: readonly string[],
    mode: Invalidation,
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    const part = currentTransactionPart();
    if (!part) return this.writer.invalidate(keys, mode, options);
    return this.defer(part, (writes) =>
      keys.forEach((key) => writes.invalidate(key, mode, options)),
    );
  }

  invalidateTags(
    tags: readonly string[],
    mode: Invalidation,
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    const part = currentTransactionPart();
    if (!part) return this.writer.invalidateTags(tags, mode, options);
    return this.defer(part, (writes) =>
      tags.forEach((tag) => writes.invalidateTag(tag, mode, options)),
    );
  }

  clear(
    prefix: string,
    { l2 }: { l2: boolean },
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    const part = currentTransactionPart();
    if (!part) return this.writer.clear(prefix, { l2 }, options);
    return this.defer(part, (writes) => writes.clear(prefix, l2, options));
  }

  /** Inside a transaction, `has` says whether there is an entry now. */
  touch(key: string, options: ResolvedEntryOptions, has: () => Promise<boolean>): Promise<boolean> {
    const part = currentTransactionPart();
    if (!part) return touch(this.touchParts, key, options);
    void this.defer(part, (writes) => writes.touches.set(key, options));
    return has();
  }

  private async finishPut(
    put: Put,
    key: string,
    value: unknown,
    options: ResolvedEntryOptions,
    collector: TagCollector | undefined,
  ): Promise<unknown> {
    let prepared: PreparedEntry | undefined;
    try {
      if (value !== undefined) {
        const tags = withInherited(this.node, key, options.tags, collector);
        prepared = this.writer.prepare(key, value, options, tags);
      }
    } finally {
      // The origin has changed, so the old entry must go even if no new one can be stored.
      if (!prepared) {
        put.cancel();
        await this.invalidate([key], 'delete', options);
      }
    }
    const part = currentTransactionPart();
    if (!prepared || !part) return prepared && put.store(prepared, options);
    const deferred = this.fencedValue(prepared.entry, part, Promise.resolve(put), options);
    return this.defer(part, (writes) => writes.set(deferred, options));
  }

  private fencedValue(
    entry: Entry,
    part: TransactionPart,
    fence: Promise<Put>,
    options: ResolvedEntryOptions,
  ): DeferredValue {
    const store = async (): Promise<unknown> => {
      const put = await fence;
      const prepared = this.rebuilt(entry, options);
      if (prepared) return put.store(prepared, options);
      put.cancel();
      return this.writer.invalidate([entry.key], 'delete', options);
    };
    const cancel = (): void => void fence.then((put) => put.cancel());
    return { entry, part, store, cancel };
  }

  private lateValue(
    entry: Entry,
    part: TransactionPart,
    put: LatePut,
    options: ResolvedEntryOptions,
  ): DeferredValue {
    const store: DeferredValue['store'] = (own) => {
      const prepared = this.rebuilt(entry, options);
      if (prepared) return put.store(prepared, own);
      put.cancel();
      return this.writer.invalidate([entry.key], 'delete', options);
    };
    return { entry, part, precheck: put.precheck, store, cancel: () => put.cancel() };
  }

  /**
   * The entry anew, so that its lifetime starts at the commit. Undefined if a shared value has become
   * unfit since: that must not fail a transaction that has committed.
   */
  private rebuilt(entry: Entry, options: ResolvedEntryOptions): PreparedEntry | undefined {
    try {
      return this.writer.prepare(entry.key, this.builder.open(entry, options), options, entry.tags);
    } catch {
      return undefined;
    }
  }

  private async defer(
    part: TransactionPart,
    note: (writes: DeferredWrites) => void,
  ): Promise<WriteResult> {
    const writes = this.writesOf(part.transaction);
    writes.parts.add(part);
    note(writes);
    return { synced: false };
  }

  private writesOf(transaction: Transaction): DeferredWrites {
    const { comingWrites } = this.node;
    return transaction.enlist(this.node, () => {
      const writes: DeferredWrites = new DeferredWrites(() =>
        this.apply(writes).finally(() => comingWrites.delete(writes)),
      );
      comingWrites.add(writes);
      return writes;
    });
  }

  /** Values go last: those that are left were written after the invalidations that would end them. */
  private async apply(ended: DeferredWrites): Promise<void> {
    const { clears, tags, keys, touches, parts } = ended;
    // A part that goes on commits later, and until then others can load the old rows again.
    for (const transaction of new Set([...parts].map((part) => part.transaction)))
      if (transaction.isOpen) this.writesOf(transaction).repeat(ended);
    const { writer } = this;
    const broad = [
      ...[...keys].flatMap(([key, { wider }]) =>
        wider ? [writer.invalidate([key], wider.mode, wider.options)] : [],
      ),
      ...[...clears].map(([prefix, { l2, options }]) => writer.clear(prefix, { l2 }, options)),
      ...[...tags].map(([tag, { mode, options }]) => writer.invalidateTags([tag], mode, options)),
    ];
    const invalidated = Promise.allSettled(broad);
    const shared = [...clears].filter(([prefix, { l2 }]) => l2 && prefix !== NO_TENANT);
    const own = { appended: tags.size + shared.length, cleared: clears.get(NO_TENANT) };
    const writes = [...keys].map(([key, { mode, options, value }]) =>
      value ? invalidated.then(() => value.store(own)) : writer.invalidate([key], mode, options),
    );
    await Promise.allSettled([invalidated, ...writes]);
    const touched = [...touches].map(([key, options]) => touch(this.touchParts, key, options));
    await Promise.all([...broad, ...writes, ...touched]);
  }
}

/** A write whose value is still being made. Either `finish` or `cancel` must be called. */
export interface PendingPut {
  /** The function that makes the value, with the tags of its reads gathered for `inheritTags`. */
  around(make: () => Promise<unknown>): () => Promise<unknown>;
  /** A value of `undefined` deletes the key. */
  finish(value: unknown, options: ResolvedEntryOptions): Promise<unknown>;
  cancel(): void;
}
