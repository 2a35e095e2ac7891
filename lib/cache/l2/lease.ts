import type { NewEntry, LeaseGrant } from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';
import type { CacheParts } from '../parts.js';
import { notifies, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { L2Tier } from './l2-tier.js';

/** One load's right to store its result in L2, and its place as the load that others wait for. */
export class Lease {
  /** A write or another load's fill has removed the ticket. */
  lost = false;
  private held = true;

  constructor(
    private readonly parts: CacheParts,
    private readonly shared: L2Tier,
    private readonly key: string,
    readonly grant: LeaseGrant,
    private readonly options: ResolvedEntryOptions,
  ) {}

  /** Whether a clear or a tag invalidation is known to have come after the claim. */
  isSuperseded(tags: readonly string[]): boolean {
    return this.shared.mirror.invalidationSince(tags, this.grant.logPosition) !== undefined;
  }

  async renew(): Promise<void> {
    const { breaker, store } = this.shared.l2;
    if (!this.held || !breaker.available) return;
    const kept = await breaker
      .call((call) => store.entries.renew(this.key, this.grant, call))
      .catch(ignore);
    if (kept !== false || !this.held) return;
    this.lost = true;
    this.held = false;
  }

  /**
   * Lets the next load start. With `keepTicket`, this one may still store if it finishes first,
   * and so may the loads of other nodes that did not wait for it.
   */
  async release(keepTicket = this.options.singleFlight !== 'fleet'): Promise<void> {
    if (!this.held) return;
    this.held = false;
    if (!(await this.shared.release(this.key, this.grant.token, keepTicket, this.options))) return;
    this.parts.fences.wake(this.key);
    await this.parts.propagator.tell(['free', this.key], this.options, true).catch(ignore);
  }

  /** Resolves to whether L2 took the entry. Rejects if it did not answer. */
  fill(entry: NewEntry, options: ResolvedEntryOptions): Promise<boolean> {
    const { breaker, store } = this.shared.l2;
    this.held = false;
    return breaker.call(
      (call) => store.entries.fill(this.key, entry, this.grant, options.tags, call),
      options.l2.hardTimeout,
      notifies(options),
    );
  }

  /** After a fill whose outcome is unknown. */
  abandon(): void {
    this.held = true;
    void this.release();
  }
}
