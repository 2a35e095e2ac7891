import type { NewEntry, Permit } from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';
import type { CacheParts } from '../parts.js';
import { notifies, type Policy } from '../options/policy.js';
import type { SharedTier } from './shared-tier.js';

/** One load's right to store its result in L2, and its place as the load that others wait for. */
export class Lease {
  /** A write or another load's fill has removed the ticket. */
  lost = false;
  private held = true;

  constructor(
    private readonly parts: CacheParts,
    private readonly shared: SharedTier,
    private readonly key: string,
    readonly permit: Permit,
    private readonly policy: Policy,
  ) {}

  /** Whether a clear or a tag invalidation is known to have come after the claim. */
  isOutranked(tags: readonly string[]): boolean {
    return this.shared.mirror.judge(tags, this.permit.stamp) !== undefined;
  }

  async renew(): Promise<void> {
    const { link, store } = this.shared.l2;
    if (!this.held || !link.available) return;
    const kept = await link
      .call((call) => store.entries.renew(this.key, this.permit, call))
      .catch(ignore);
    if (kept !== false || !this.held) return;
    this.lost = true;
    this.held = false;
  }

  /**
   * Lets the next load start. With `keepTicket`, this one may still store if it finishes first,
   * and so may the loads of other nodes that did not wait for it.
   */
  async release(keepTicket = this.policy.singleFlight !== 'fleet'): Promise<void> {
    if (!this.held) return;
    this.held = false;
    if (!(await this.shared.release(this.key, this.permit.token, keepTicket, this.policy))) return;
    this.parts.fences.wake(this.key);
    await this.parts.propagator.tell(['free', this.key], this.policy, true).catch(ignore);
  }

  /** Resolves to whether L2 took the entry. Rejects if it did not answer. */
  fill(entry: NewEntry, policy: Policy): Promise<boolean> {
    const { link, store } = this.shared.l2;
    this.held = false;
    return link.call(
      (call) => store.entries.fill(this.key, entry, this.permit, policy.tags, call),
      policy.l2.hardTimeout,
      notifies(policy),
    );
  }

  /** After a fill whose outcome is unknown. */
  abandon(): void {
    this.held = true;
    void this.release();
  }
}
