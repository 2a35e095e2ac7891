import type { Invalidation } from '../../protocol/ports.js';
import type { NodeContext } from '../../support/context.js';
import { ignore } from '../../support/errors.js';
import { currentTransactionPart, type TransactionPart } from '../../support/transaction.js';
import type { EntryBuilder, PreparedEntry } from '../entry/entry-builder.js';
import type { WriteResult } from '../entry/types.js';
import { DeferredWrites } from '../l2/deferred-writes.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Put, Puts } from './puts.js';
import type { Writer } from './writer.js';

/** The outer edge of a write. Inside a transaction it keeps the write until the transaction ends. */
export class TransactionalWriter {
  constructor(
    private readonly node: NodeContext,
    private readonly builder: EntryBuilder,
    private readonly writer: Writer,
    private readonly puts: Puts,
  ) {}

  set(
    entries: readonly (readonly [string, unknown])[],
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    const part = currentTransactionPart();
    if (!part) return this.writer.set(entries, options);
    const prepared = entries.map(([key, value]) => this.writer.prepare(key, value, options));
    return this.defer(part, (writes) =>
      prepared.forEach((one, index) => {
        if (!one) return writes.invalidate(entries[index][0], 'delete', options);
        const { entry } = one;
        // Built anew at the end, from this copy, so that its lifetime starts then.
        const store = (): Promise<unknown> =>
          this.writer.set([[entry.key, this.builder.open(entry, options)]], options);
        writes.set({ entry, part, store, cancel: ignore }, options);
      }),
    );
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
    const { entry } = prepared;
    const store = (): Promise<unknown> =>
      put.store(this.writer.prepare(key, this.builder.open(entry, options), options)!, options);
    return this.defer(part, (writes) =>
      writes.set({ entry, part, store, cancel: () => put.cancel() }, options),
    );
  }

  private async defer(
    { transaction }: TransactionPart,
    note: (writes: DeferredWrites) => void,
  ): Promise<WriteResult> {
    note(transaction.enlist(this.node, () => new DeferredWrites((writes) => this.apply(writes))));
    return { synced: false };
  }

  /** Values go last: those that are left were written after the invalidations that would end them. */
  private async apply({ clears, tags, keys }: DeferredWrites): Promise<void> {
    const { writer } = this;
    const broad = [
      ...[...clears].map(([prefix, { l2, options }]) => writer.clear(prefix, { l2 }, options)),
      ...[...tags].map(([tag, { mode, options }]) => writer.invalidateTags([tag], mode, options)),
    ];
    const invalidated = Promise.allSettled(broad);
    const writes = [...keys].map(([key, { mode, options, value }]) =>
      value ? invalidated.then(() => value.store()) : writer.invalidate([key], mode, options),
    );
    await Promise.allSettled([invalidated, ...writes]);
    await Promise.all([...broad, ...writes]);
  }
}

/** A write whose value is still being made. One of the two must be called. */
export interface PendingPut {
  /** A value of `undefined` deletes the key. */
  finish(value: unknown, options: ResolvedEntryOptions): Promise<unknown>;
  cancel(): void;
}
