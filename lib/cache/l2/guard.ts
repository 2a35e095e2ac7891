import type { LeaseGrant, Notify } from '../../protocol/ports.js';
import type { NodeContext } from '../../node/context.js';
import { ignore } from '../../support/errors.js';
import { MAX_VERSION } from '../../support/ids.js';
import type { EntryBuilder, PreparedEntry } from '../entry/entry-builder.js';
import { Watch } from '../l1/fences.js';
import type { L1Tier } from '../l1/l1-tier.js';
import { notifies, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { L2Tier, TicketFate } from './l2-tier.js';
import type { Propagator } from './propagator.js';
import type { ReplicaLag } from './replica-lag.js';

/** The parts of one cache that its reads and its writes share. They last as long as the cache. */
export interface Tiers {
  readonly node: NodeContext;
  readonly l1: L1Tier;
  readonly l2: L2Tier | undefined;
  readonly propagator: Propagator;
  readonly lag: ReplicaLag | undefined;
  readonly builder: EntryBuilder;
}

/** A load's place as the one that others wait for. */
export interface Lease {
  /** `lost`: a write or another load's fill has removed the ticket. */
  state: 'held' | 'ended' | 'lost';
  readonly options: ResolvedEntryOptions;
  /** What its release does by default. Loads of other nodes that did not wait for this one share its ticket. */
  readonly fate: TicketFate;
  /** L2 holds a value of another `version`, which is still good for the nodes that use it. */
  readonly replacesOtherVersion: boolean;
}

/**
 * The right of one load or put to store its result, which any write to the entry ends (G2).
 * On this node the key's fence and L1's revision tell of writes, and in L2 the ticket does.
 */
export class Guard extends Watch {
  /** Taken before the value is made: an invalidation that lands meanwhile overtakes it. */
  revision = 0;
  /** Undefined if the result is not for L2, or L2 did not answer. */
  grant: LeaseGrant | undefined;
  /** A put has none, and nobody waits for it. */
  lease: Lease | undefined;
  /** The result must not be served from this moment on. Only `replicaLag` sets one. */
  servedUntil = Infinity;

  constructor(
    private readonly tiers: Tiers,
    key: string,
  ) {
    super(key, tiers.l1.fences);
  }

  /** Whether a write has come since the value was begun, or may not have reached the origin's replica. */
  isOvertaken(tags: readonly string[]): boolean {
    const { node, l1, l2 } = this.tiers;
    const { key, grant, lease } = this;
    if (this.servedUntil < Infinity && node.clock.now() >= this.servedUntil) return true;
    // With a ticket, L2 judges the other nodes' writes.
    if (grant ? this.wasWrittenHere : this.mayBeWritten) return true;
    if (l1.tags.invalidationSince(l1.tagsOf({ key, tags }), this.revision)) return true;
    if (!lease) return false;
    const logged = l2!.mirror.invalidationSince(l1.tagsOf({ key, tags }), grant!.logPosition);
    return lease.state === 'lost' || logged !== undefined;
  }

  /** Looks for a write that the origin's replica may lack. The function does so for the tags that have come since. */
  watchLag(
    tags: () => readonly string[],
    given: ResolvedEntryOptions,
    isCutOff: boolean,
  ): () => Promise<void> {
    const [lag, startedAt, first] = [this.tiers.lag!, this.tiers.node.clock.now(), tags()];
    // A node that is cut off from L2 is on its own, and must not wait for it again (G5).
    const options = isCutOff ? { ...given, l2: { ...given.l2, enabled: false } } : given;
    const limit = (moment: number): void => {
      this.servedUntil = Math.min(this.servedUntil, moment);
    };
    const looking = lag.limitOfLoad(this.key, first, startedAt, options).then(limit);
    return async () => {
      const late = tags().filter((tag) => !first.includes(tag));
      if (late.length > 0) limit(await lag.limitOfLateTags(late, startedAt, options));
      await looking;
    };
  }

  /** Offers an entry to L2, which takes it only if the ticket is still there. Rejects if L2 does not answer. */
  fill(
    { entry, stored }: PreparedEntry,
    options: ResolvedEntryOptions,
    notify: Notify,
  ): Promise<boolean> {
    const { l1, l2 } = this.tiers;
    const tags = l1.tagsOf(entry);
    return l2!.placement.fill(this.key, stored!, this.grant!, tags, options, notify);
  }

  /** Stores a load's entry in both tiers unless a write has overtaken it, and tells the other nodes. Says whether L1 has it. */
  async commit(prepared: PreparedEntry, options: ResolvedEntryOptions): Promise<boolean> {
    const { node, l1, propagator } = this.tiers;
    const { key, lease } = this;
    let isCurrent = !this.isOvertaken(prepared.entry.tags);
    let isInL2 = false;
    if (isCurrent && lease && prepared.stored) {
      const wasUnchanged = this.isUnchanged;
      // If L2 takes it, no write came between the claim and now, and notices so far were old news.
      this.restart();
      lease.state = 'ended';
      try {
        const notify = notifies(options) && !lease.replacesOtherVersion;
        isCurrent = isInL2 = await this.fill(prepared, options, notify);
      } catch (error) {
        // The fill's outcome is unknown.
        lease.state = 'held';
        void this.release();
        if (options.l2.rethrow) throw error;
        isCurrent = wasUnchanged;
      }
      // A refused fill has given up the lease, and other nodes may be waiting for that.
      if (!isCurrent) propagator.announce(['free', key], options).catch(ignore);
    }

    const isAdmitted = isCurrent && this.isUnchanged;
    const fence = l1.fences.of(key);
    if (isAdmitted || isInL2) fence?.noteFill();
    else fence?.wake();
    if (isAdmitted) l1.admitNew(prepared.entry, options);
    node.events.emit[isAdmitted || isInL2 ? 'set' : 'fillRejected']?.({ key });
    if (!isInL2) return isAdmitted;
    if (this.grant!.foundNothing) await propagator.announceFirstFill(key, options);
    // Two versions would otherwise keep driving each other out of L1.
    else if (lease!.replacesOtherVersion) await propagator.publish(['free', key], options);
    else await propagator.announce(['drop', key], options);
    return isAdmitted;
  }

  async renew(): Promise<void> {
    const { lease } = this;
    if (lease?.state !== 'held') return;
    const kept = await this.tiers.l2!.renew(this.key, this.grant!);
    if (kept === false && lease.state === 'held') lease.state = 'lost';
  }

  /** Lets the next load start. */
  async release(fate?: TicketFate): Promise<void> {
    const { lease } = this;
    if (lease?.state !== 'held') return;
    lease.state = 'ended';
    await this.tiers.l2!.release(this.key, this.grant!.token, fate ?? lease.fate, lease.options);
  }
}

/** The version of the entry that a load stores. By it, a put can tell who has used its ticket. */
export function versionOfLoad({ ticket }: LeaseGrant): number {
  return (ticket % MAX_VERSION) + 1;
}
