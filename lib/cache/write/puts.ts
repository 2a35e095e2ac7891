import { ignore } from '../../support/errors.js';
import { openScopes } from '../../scopes/scope.js';
import { isTrackingTag } from '../../node/tracker.js';
import { TransactionPart } from '../../scopes/transaction.js';
import { Computation } from '../entry/computation.js';
import type { PreparedEntry } from '../entry/entry-builder.js';
import type { Entry } from '../entry/entry.js';
import type { DeferredValue, DeferredWrites } from '../l2/deferred-writes.js';
import { Guard, versionOfLoad, type Tiers } from '../l2/guard.js';
import { notifyOfWrite, writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Writer } from './writer.js';

/**
 * The write of `@CachePut`, or of a `set` that waits for a commit. A put is guarded like a load: it takes a ticket
 * before its value is made. If another write comes first, nobody knows which of the two the database
 * has last, so the key is deleted. Unlike a load, a put holds no lease, and nobody waits for it.
 */
export class Put extends Computation {
  /** Resolves when it has its guard. */
  readonly ready: Promise<unknown>;
  private guard: Guard | undefined;
  private readonly part = TransactionPart.current();
  private readonly writeBefore: unknown;

  constructor(
    private readonly tiers: Tiers,
    private readonly writer: Writer,
    readonly key: string,
    private readonly options: ResolvedEntryOptions,
  ) {
    const inherits = options.inheritTags ?? options.tags.some(isTrackingTag);
    super(tiers.node, inherits ? { cache: tiers.node } : undefined);
    this.writeBefore = this.lastWriteInTransaction;
    const l2 = writesL2(options) ? tiers.l2 : undefined;
    this.ready = Promise.resolve(l2?.takeTicket(key, options).catch(ignore)).then((ticket) => {
      this.guard = new Guard(tiers, key);
      this.guard.revision = tiers.l1.revision;
      this.guard.grant = ticket?.grant;
    });
  }

  /** The transaction's own writes wait for its end, so the guard does not see them. */
  private get lastWriteInTransaction(): unknown {
    return this.part?.transaction.find<DeferredWrites>(this.node)?.keys.get(this.key);
  }

  /** The entry for the value that it has made. Undefined if there is to be none. Throws as `Writer.prepare` does. */
  prepare(value: unknown, options: ResolvedEntryOptions): PreparedEntry | undefined {
    const tags = this.tagsWith(this.key, options.tags);
    const isVoid = this.part?.isUndone || this.lastWriteInTransaction !== this.writeBefore;
    if (value === undefined || isVoid || this.reach !== 'cache') return undefined;
    return this.writer.prepare(this.key, value, options, tags);
  }

  /** A load that is around the put has to hear of its reads too. */
  override end(): void {
    super.end();
    if (this.inheritance) Computation.heirIn(openScopes())?.absorb(this);
  }

  cancel(): void {
    void this.ready.then(() => this.guard!.close());
  }

  /** Call it once it is `ready`. With no entry, it deletes the key. */
  store(prepared: PreparedEntry | undefined, given: ResolvedEntryOptions): Promise<unknown> {
    const { node, l1, propagator } = this.tiers;
    const { key, writer } = this;
    const guard = this.guard!;
    // A call waits for one timeout at most, and L2 has not answered once already.
    const isLate = prepared?.stored && !guard.grant && !given.l2.rethrow;
    const options = isLate ? { ...given, l2: { ...given.l2, background: true } } : given;
    const isOvertaken = prepared !== undefined && guard.isOvertaken(prepared.entry.tags);
    if (!prepared?.stored || !guard.grant || isOvertaken) {
      guard.close();
      if (isOvertaken) node.events.emit.fillRejected?.({ key });
      if (!prepared || isOvertaken) return writer.invalidate([key], 'delete', options);
      return writer.store({ entry: prepared.entry, stored: undefined }, options);
    }

    l1.invalidate(key, 'delete');
    guard.restart();
    const fill = (): Promise<boolean> => this.fill(prepared, options);
    const filling = propagator.afterMarking(['drop', key], options, fill).then((isStored) => {
      if (isStored && guard.isUnchanged) l1.write(prepared.entry, options);
      node.events.emit[isStored ? 'set' : 'fillRejected']?.({ key });
    });
    const filled = filling.finally(() => guard.close());
    return propagator.track(key, 'delete', filled, options);
  }

  /** The put as a value that waits for the end of its transaction. */
  deferred(entry: Entry, part: TransactionPart, options = this.options): DeferredValue {
    const store = (): Promise<unknown> =>
      this.ready.then(() => this.store(this.rebuilt(entry, options), options));
    return { entry, part, store, cancel: () => this.cancel() };
  }

  /** As `deferred`, for a value that follows its transaction's own invalidation, which would overtake it. */
  deferredPastOwn(entry: Entry, part: TransactionPart): DeferredValue {
    const { l1, l2 } = this.tiers;
    const { options } = this;
    const usesL2 = l2 !== undefined && writesL2(options);
    let isChecked = false;
    // Moves the ticket on to a position up to which nothing else has invalidated the entry.
    const check = async (): Promise<void> => {
      await this.ready;
      const { grant } = this.guard!;
      if (!grant) return;
      await l2!.mirror.confirm(options.l2.hardTimeout);
      isChecked = !l2!.mirror.invalidationSince(l1.tagsOf(entry), grant.logPosition);
      this.guard!.grant = { ...grant, logPosition: l2!.mirror.position };
    };
    const isOvertaken = (): boolean =>
      (usesL2 && !isChecked) || this.guard!.isOvertaken(entry.tags);
    const store: DeferredValue['store'] = ({ appended, cleared }) => {
      const guard = this.guard!;
      // From here on only the ticket tells of other writes. On a Cluster a clear has removed it too.
      guard.revision = l1.revision;
      if (cleared || !guard.grant) guard.restart();
      if (guard.grant) {
        const from = cleared?.l2 ? l2!.mirror.ownRestart : guard.grant.logPosition;
        guard.grant = { ...guard.grant, logPosition: l2!.mirror.skipOwn(from, appended) };
      }
      return this.store(this.rebuilt(entry, options), options);
    };
    const precheck = { askL2: () => check().catch(ignore), isOvertaken };
    return { entry, part, precheck, store, cancel: () => this.cancel() };
  }

  /**
   * The entry anew, so that its lifetime starts at the commit. Undefined if a shared value has become
   * unfit since: that must not fail a transaction that has committed.
   */
  private rebuilt(entry: Entry, options: ResolvedEntryOptions): PreparedEntry | undefined {
    try {
      const value = this.tiers.builder.open(entry, options);
      return this.writer.prepare(this.key, value, options, entry.tags);
    } catch {
      return undefined;
    }
  }

  /** Leaves L2 with the entry, or with nothing. Rejects if L2 does not answer. */
  private async fill(prepared: PreparedEntry, options: ResolvedEntryOptions): Promise<boolean> {
    const [l2, guard] = [this.tiers.l2!, this.guard!];
    const [first, notify] = [guard.grant!, notifyOfWrite(options)];
    if (await guard.fill(prepared, options, notify)) return true;
    // A load that shared the ticket has used it up, but was no write.
    const { grant: next, held } = await l2.takeTicket(this.key, options);
    const wasLoad = held?.version === versionOfLoad(first) && held.freshFor > 0;
    guard.grant = { ...next, logPosition: first.logPosition };
    if (wasLoad && (await guard.fill(prepared, options, notify))) return true;
    await l2.remove(this.key, options);
    return false;
  }
}
