import type { Invalidation } from '../../protocol/ports.js';
import { NO_TENANT } from '../../node/tenant-names.js';
import { TransactionPart, type Transaction } from '../../scopes/transaction.js';
import type { PreparedEntry } from '../entry/entry-builder.js';
import type { WriteResult } from '../entry/types.js';
import { DeferredWrites } from '../l2/deferred-writes.js';
import type { Tiers } from '../l2/guard.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Tenants } from '../options/tenants.js';
import { Put } from './puts.js';
import { touch } from './touch.js';
import type { Writer } from './writer.js';

/** The outer edge of a write. Inside a transaction it keeps the write until the transaction ends. */
export class TransactionalWriter {
  constructor(
    private readonly tiers: Tiers,
    private readonly tenants: Tenants,
    private readonly writer: Writer,
  ) {}

  set(
    entries: readonly (readonly [string, unknown])[],
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    const part = TransactionPart.current();
    if (!part) return this.writer.set(entries, options);
    const prepared = entries.map(([key, value]) => this.writer.prepare(key, value, options));
    const writes = this.writesIn(part);
    const guarding = prepared.map(async (one, index) => {
      if (!one) return writes.invalidate(entries[index][0], 'delete', options);
      // Waiting must not carry the value past a delete that comes meanwhile.
      const put = this.beginPut(one.entry.key, options);
      const way = writes.invalidates(one.entry) ? 'deferredPastOwn' : 'deferred';
      writes.set(put[way](one.entry, part), options);
      return put.ready;
    });
    return Promise.all(guarding).then(deferred);
  }

  /** Make the value once the put is `ready`. Either `finishPut` or its `cancel` must follow. */
  beginPut(key: string, options: ResolvedEntryOptions): Put {
    return new Put(this.tiers, this.writer, key, options);
  }

  /** Stores the value only if no other write has come since the put began. A value of `undefined` deletes the key. */
  async finishPut(put: Put, value: unknown, options: ResolvedEntryOptions): Promise<unknown> {
    this.tenants.noteWrite('key', [put.key], options);
    let prepared: PreparedEntry | undefined;
    try {
      prepared = put.prepare(value, options);
    } finally {
      // The origin has changed, so the old entry must go even if no new one can be stored.
      if (!prepared) {
        put.cancel();
        await this.invalidate('key', [put.key], 'delete', options);
      }
    }
    const part = TransactionPart.current();
    if (!prepared || !part) return prepared && put.store(prepared, options);
    return this.writesIn(part).set(put.deferred(prepared.entry, part, options), options);
  }

  invalidate(
    what: 'key' | 'tag',
    names: readonly string[],
    mode: Invalidation,
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    this.tenants.noteWrite(what, names, options);
    const part = TransactionPart.current();
    if (!part)
      return this.writer[what === 'key' ? 'invalidate' : 'invalidateTags'](names, mode, options);
    const writes = this.writesIn(part);
    for (const name of names)
      writes[what === 'key' ? 'invalidate' : 'invalidateTag'](name, mode, options);
    return deferred();
  }

  clear(prefix: string, l2: boolean, options: ResolvedEntryOptions): Promise<WriteResult> {
    const part = TransactionPart.current();
    if (!part) return this.writer.clear(prefix, l2, options);
    this.writesIn(part).clear(prefix, l2, options);
    return deferred();
  }

  /** Inside a transaction, `has` says whether there is an entry now. */
  touch(key: string, options: ResolvedEntryOptions, has: () => Promise<boolean>): Promise<boolean> {
    const part = TransactionPart.current();
    if (!part) return touch(this.tiers, key, options);
    this.writesIn(part).touches.set(key, options);
    return has();
  }

  private writesIn(part: TransactionPart): DeferredWrites {
    const writes = this.writesOf(part.transaction);
    writes.parts.add(part);
    return writes;
  }

  private writesOf(transaction: Transaction): DeferredWrites {
    const { comingWrites } = this.tiers.node;
    return transaction.enlist(this.tiers.node, () => {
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
      ...[...clears].map(([prefix, { l2, options }]) => writer.clear(prefix, l2, options)),
      ...[...tags].map(([tag, { mode, options }]) => writer.invalidateTags([tag], mode, options)),
    ];
    const invalidated = Promise.allSettled(broad);
    const shared = [...clears].filter(([prefix, { l2 }]) => l2 && prefix !== NO_TENANT);
    const own = { appended: tags.size + shared.length, cleared: clears.get(NO_TENANT) };
    const writes = [...keys].map(([key, { mode, options, value }]) =>
      value ? invalidated.then(() => value.store(own)) : writer.invalidate([key], mode, options),
    );
    await Promise.allSettled([invalidated, ...writes]);
    const touched = [...touches].map(([key, options]) => touch(this.tiers, key, options));
    await Promise.all([...broad, ...writes, ...touched]);
  }
}

const deferred = async (): Promise<WriteResult> => ({ synced: false });
