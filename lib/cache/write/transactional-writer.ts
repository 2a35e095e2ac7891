import type { Invalidation } from '../../protocol/ports.js';
import type { NodeContext } from '../../support/context.js';
import { currentTransactionPart, type TransactionPart } from '../../support/transaction.js';
import type { EntryBuilder, PreparedEntry } from '../entry/entry-builder.js';
import type { Entry } from '../entry/entry.js';
import type { WriteResult } from '../entry/types.js';
import { DeferredWrites, type DeferredValue } from '../l2/deferred-writes.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Put, Puts } from './puts.js';
import type { Toucher } from './toucher.js';
import type { Writer } from './writer.js';

/** The outer edge of a write. Inside a transaction it keeps the write until the transaction ends. */
export class TransactionalWriter {
  constructor(
    private readonly node: NodeContext,
    private readonly builder: EntryBuilder,
    private readonly writer: Writer,
    private readonly puts: Puts,
    private readonly toucher: Toucher,
  ) {}

  set(
    entries: readonly (readonly [string, unknown])[],
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    const part = currentTransactionPart();
    if (!part) return this.writer.set(entries, options);
    const prepared = entries.map(([key, value]) => this.writer.prepare(key, value, options));
    const fences: Promise<Put>[] = [];
    const deferred = this.defer(part, (writes) => {
      for (const [index, one] of prepared.entries()) {
        const [key] = entries[index];
        if (!one) writes.invalidate(key, 'delete', options);
        // The transaction's own invalidation would break a fence.
        else if (writes.invalidates(one.entry))
          writes.set(this.deferredValue(one.entry, part, undefined, options), options);
        else {
          // Waiting must not carry the value past a delete that comes meanwhile.
          const fence = this.puts.begin(key, options);
          fences.push(fence);
          writes.set(this.deferredValue(one.entry, part, fence, options), options);
        }
      }
    });
    return Promise.all(fences).then(() => deferred);
  }

  /** Call it before the value is made. It is then stored only if no other write has come meanwhile. */
  async beginPut(key: string, options: ResolvedEntryOptions): Promise<PendingPut> {
    const began = currentTransactionPart();
    const put = await this.puts.begin(key, options);
    return {
      finish: (value, final) =>
        this.finishPut(put, key, began?.isUndone ? undefined : value, final),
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
    if (!part) return this.toucher.touch(key, options);
    void this.defer(part, (writes) => writes.touches.set(key, options));
    return has();
  }

  private async finishPut(
    put: Put,
    key: string,
    value: unknown,
    options: ResolvedEntryOptions,
  ): Promise<unknown> {
    let prepared: PreparedEntry | undefined;
    try {
      if (value !== undefined) prepared = this.writer.prepare(key, value, options);
    } finally {
      // The origin has changed, so the old entry must go even if no new one can be stored.
      if (!prepared) {
        put.cancel();
        await this.invalidate([key], 'delete', options);
      }
    }
    const part = currentTransactionPart();
    if (!prepared || !part) return prepared && put.store(prepared, options);
    const deferred = this.deferredValue(prepared.entry, part, Promise.resolve(put), options);
    return this.defer(part, (writes) => writes.set(deferred, options));
  }

  private deferredValue(
    entry: Entry,
    part: TransactionPart,
    fence: Promise<Put> | undefined,
    options: ResolvedEntryOptions,
  ): DeferredValue {
    const store = async (): Promise<unknown> => {
      const put = await fence;
      // Built anew from this copy, so that its lifetime starts at the commit.
      const prepared = this.writer.prepare(entry.key, this.builder.open(entry, options), options)!;
      return put ? put.store(prepared, options) : this.writer.store(prepared, options);
    };
    return { entry, part, store, cancel: () => void fence?.then((put) => put.cancel()) };
  }

  private async defer(
    { transaction }: TransactionPart,
    note: (writes: DeferredWrites) => void,
  ): Promise<WriteResult> {
    note(transaction.enlist(this.node, () => new DeferredWrites((writes) => this.apply(writes))));
    return { synced: false };
  }

  /** Values go last: those that are left were written after the invalidations that would end them. */
  private async apply({ clears, tags, keys, touches }: DeferredWrites): Promise<void> {
    const { writer } = this;
    const broad = [
      ...[...keys].flatMap(([key, { wider }]) =>
        wider ? [writer.invalidate([key], wider.mode, wider.options)] : [],
      ),
      ...[...clears].map(([prefix, { l2, options }]) => writer.clear(prefix, { l2 }, options)),
      ...[...tags].map(([tag, { mode, options }]) => writer.invalidateTags([tag], mode, options)),
    ];
    const invalidated = Promise.allSettled(broad);
    const writes = [...keys].map(([key, { mode, options, value }]) =>
      value ? invalidated.then(() => value.store()) : writer.invalidate([key], mode, options),
    );
    await Promise.allSettled([invalidated, ...writes]);
    const touched = [...touches].map(([key, options]) => this.toucher.touch(key, options));
    await Promise.all([...broad, ...writes, ...touched]);
  }
}

/** A write whose value is still being made. One of the two must be called. */
export interface PendingPut {
  /** A value of `undefined` deletes the key. */
  finish(value: unknown, options: ResolvedEntryOptions): Promise<unknown>;
  cancel(): void;
}
