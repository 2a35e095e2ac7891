import type { LeaseGrant, NewEntry } from '../../protocol/ports.js';
import { MAX_VERSION } from '../../support/ids.js';
import { notifies, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { L2Tier, TicketFate } from './l2-tier.js';

/** One load's right to store its result in L2, and its place as the load that others wait for. */
export class Lease {
  /** `lost`: a write or another load's fill has removed the ticket. */
  private state: 'held' | 'ended' | 'lost' = 'held';

  constructor(
    private readonly l2: L2Tier,
    private readonly key: string,
    readonly grant: LeaseGrant,
    private readonly options: ResolvedEntryOptions,
    /** L2 holds a value of another `version`, which is still good for the nodes that use it. */
    readonly replacesOtherVersion: boolean,
  ) {}

  /** Whether a write, a clear or a tag invalidation is known to have come after the claim. */
  isSuperseded(tags: readonly string[]): boolean {
    return (
      this.state === 'lost' ||
      this.l2.mirror.invalidationSince(tags, this.grant.logPosition) !== undefined
    );
  }

  async renew(): Promise<void> {
    if (this.state !== 'held') return;
    const kept = await this.l2.renew(this.key, this.grant);
    if (kept === false && this.state === 'held') this.state = 'lost';
  }

  /** Lets the next load start. Loads of other nodes that did not wait for this one share its ticket. */
  async release(
    ticket: TicketFate = this.options.singleFlight === 'fleet' ? 'drop ticket' : 'keep ticket',
  ): Promise<void> {
    if (this.state !== 'held') return;
    this.state = 'ended';
    await this.l2.release(this.key, this.grant.token, ticket, this.options);
  }

  /** Resolves to whether L2 took the entry. Rejects if it did not answer. */
  fill(entry: NewEntry, tags: readonly string[], options: ResolvedEntryOptions): Promise<boolean> {
    this.state = 'ended';
    const notify = notifies(options) && !this.replacesOtherVersion;
    return this.l2.fill(this.key, entry, this.grant, tags, options, notify);
  }

  /** After a fill whose outcome is unknown. */
  abandon(): void {
    this.state = 'held';
    void this.release();
  }
}

/** The version of the entry that a load stores. By it, a put can tell who has used its ticket. */
export function versionOfLoad({ ticket }: LeaseGrant): number {
  return (ticket % MAX_VERSION) + 1;
}
