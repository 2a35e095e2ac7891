import type { LeaseGrant, NewEntry } from '../../protocol/ports.js';
import type { NodeContext } from '../../support/context.js';
import { ignore } from '../../support/errors.js';
import type { PreparedEntry } from '../entry/entry-builder.js';
import type { Entry } from '../entry/entry.js';
import type { Watch } from '../l1/fences.js';
import type { L1Tier } from '../l1/l1-tier.js';
import type { DeferredValue, OwnInvalidations } from '../l2/deferred-writes.js';
import type { L2Tier } from '../l2/l2-tier.js';
import { versionOfLoad } from '../l2/guard.js';
import type { Propagator } from '../l2/propagator.js';
import { notifyOfWrite, writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Writer } from './writer.js';

/** A put that has its fence. Either `store` or `cancel` must follow. */
export interface Put {
  store(prepared: PreparedEntry, options: ResolvedEntryOptions): Promise<unknown>;
  cancel(): void;
}

/** A put whose value follows its transaction's own invalidation, which would break a usual fence. */
export interface LatePut {
  /** Resolves when it has its fence. */
  readonly begun: Promise<unknown>;
  readonly precheck: NonNullable<DeferredValue['precheck']>;
  store(prepared: PreparedEntry, own: OwnInvalidations): Promise<unknown>;
  cancel(): void;
}

/** How things stood before the value was made. */
interface Start {
  readonly watch: Watch;
  readonly revision: number;
  /** Undefined if the put is not for L2, or L2 did not answer. */
  readonly grant: LeaseGrant | undefined;
}

/**
 * The writes of `@CachePut`. A put is fenced like a load: it takes a ticket before its method runs.
 * If another write comes first, nobody knows which of the two the database has last, so the key is
 * deleted. Unlike a load, a put holds no lease, and nobody waits for it.
 */
export class Puts {
  constructor(
    private readonly node: NodeContext,
    private readonly l1: L1Tier,
    private readonly l2: L2Tier | undefined,
    private readonly propagator: Propagator,
    private readonly writer: Writer,
  ) {}

  async begin(key: string, options: ResolvedEntryOptions): Promise<Put> {
    const l2 = writesL2(options) ? this.l2 : undefined;
    const grant = (await l2?.takeTicket(key, options).catch(ignore))?.grant;
    const start = { watch: this.l1.watch(key), revision: this.l1.revision, grant };
    return {
      store: (prepared, final) => this.store(start, prepared, final),
      cancel: () => start.watch.close(),
    };
  }

  beginLate(entry: Entry, options: ResolvedEntryOptions): LatePut {
    const { l1, writer } = this;
    const { key } = entry;
    const l2 = writesL2(options) ? this.l2 : undefined;
    const watch = l1.watch(key);
    const { revision } = l1;
    const ticket = l2?.takeTicket(key, options).catch(ignore);
    /** The ticket, moved on to a position up to which nothing else has invalidated the entry. */
    let checked: LeaseGrant | undefined;
    const askL2 = async ({ mirror }: L2Tier): Promise<void> => {
      const grant = (await ticket)?.grant;
      if (!grant) return;
      await mirror.confirm(options.l2.hardTimeout);
      if (!mirror.invalidationSince(l1.tagsOf(entry), grant.logPosition))
        checked = { ...grant, logPosition: mirror.position };
    };
    const isOvertaken = (): boolean =>
      (l2 ? !checked || watch.wasWrittenHere : watch.mayBeWritten) ||
      l1.invalidationSince(entry, revision) !== undefined;
    const store: LatePut['store'] = (prepared, { appended, cleared }) => {
      if (!checked) {
        watch.close();
        return writer.store(prepared, options);
      }
      // From here on the ticket tells of other writes. On a Cluster a clear has removed it too.
      if (cleared) watch.restart();
      const { mirror } = l2!;
      const from = cleared?.l2 ? mirror.ownRestart : checked.logPosition;
      const grant = { ...checked, logPosition: mirror.skipOwn(from, appended) };
      return this.store({ watch, revision: l1.revision, grant }, prepared, options);
    };
    return {
      begun: Promise.resolve(ticket),
      precheck: { askL2: () => l2 && askL2(l2).catch(ignore), isOvertaken },
      store,
      cancel: () => watch.close(),
    };
  }

  private store(
    { watch, revision, grant }: Start,
    { entry, stored }: PreparedEntry,
    given: ResolvedEntryOptions,
  ): Promise<unknown> {
    const { node, l1, propagator } = this;
    const { key } = entry;
    // A call waits for one timeout at most, and L2 has not answered once already.
    const isLate = stored && !grant && !given.l2.rethrow;
    const options = isLate ? { ...given, l2: { ...given.l2, background: true } } : given;
    const isSuperseded =
      (grant ? watch.wasWrittenHere : watch.mayBeWritten) || l1.invalidationSince(entry, revision);
    if (isSuperseded) {
      watch.close();
      node.events.emit.fillRejected?.({ key });
      return this.writer.invalidate([key], 'delete', options);
    }
    if (!grant || !stored) {
      watch.close();
      return this.writer.store({ entry, stored: undefined }, options);
    }

    l1.invalidate(key, 'delete');
    watch.restart();
    const fill = (): Promise<boolean> => this.fill(entry, stored, grant, options);
    const filling = propagator.afterMarking(['drop', key], options, fill).then((isStored) => {
      if (isStored && watch.isUnchanged) l1.write(entry, options);
      node.events.emit[isStored ? 'set' : 'fillRejected']?.({ key });
    });
    return propagator.track(
      key,
      'delete',
      filling.finally(() => watch.close()),
      options,
    );
  }

  /** Leaves L2 with the entry, or with nothing. Rejects if L2 does not answer. */
  private async fill(
    { key, tags }: Entry,
    stored: NewEntry,
    grant: LeaseGrant,
    options: ResolvedEntryOptions,
  ): Promise<boolean> {
    const l2 = this.l2!;
    const notify = notifyOfWrite(options);
    if (await l2.fill(key, stored, grant, tags, options, notify)) return true;
    // A load that shared the ticket has used it up, but was no write.
    const { grant: next, held } = await l2.takeTicket(key, options);
    const wasLoad = held?.version === versionOfLoad(grant) && held.freshFor > 0;
    const renewed = { ...next, logPosition: grant.logPosition };
    if (wasLoad && (await l2.fill(key, stored, renewed, tags, options, notify))) return true;
    await l2.remove(key, options);
    return false;
  }
}
