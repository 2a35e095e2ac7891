import { ANY_VERSION, type Claim } from '../../protocol/ports.js';
import { Alarm } from '../../support/alarm.js';
import { nextToken } from '../../support/ids.js';
import type { ReadResult } from '../entry/entry.js';
import type { Lookup } from '../l2/l2-tier.js';
import { Lease } from '../l2/guard.js';
import type { Flight } from './flight.js';
import type { ReadParts } from './parts.js';

/** What a flight is to do after L2 has answered its claim. */
export type ClaimStep =
  | { readonly kind: 'serve'; readonly result: ReadResult }
  /** With no lease, the result goes to L1 only. */
  | { readonly kind: 'load'; readonly lease: Lease | undefined }
  | { readonly kind: 'wait'; readonly leasedFor: number }
  | { readonly kind: 'claim again' };

/** Which load on another node is being waited for, and since when. */
interface Wait {
  readonly owner: number;
  readonly since: number;
  /** How many loads before it were waited for in vain. */
  readonly failedWaits: number;
}

const POLL_WITH_NOTICES = 500;
const FIRST_POLL = 5;
const SLOWEST_POLL = 100;
/** A busy node whose loads store nothing can keep the lease from the others. They stop waiting. */
const MAX_FAILED_WAITS = 3;
const LOAD_WITHOUT_LEASE: ClaimStep = { kind: 'load', lease: undefined };

/** One flight's requests to L2 for a fresh entry, or else for the lease. */
export class LeaseClaim {
  private claim: Claim;
  private waitingFor: Wait | undefined;

  constructor(
    private readonly parts: ReadParts,
    private readonly flight: Flight,
    /** The token of a slow load on this node that the flight takes over, or 0. */
    takeOverFrom: number,
  ) {
    const unusableVersion = flight.readsL2
      ? Math.max(0, flight.refreshing?.version ?? 0)
      : ANY_VERSION;
    this.claim = {
      token: nextToken(),
      unusableVersion,
      takeOverFrom,
      expectsRecord: flight.expectsStale,
    };
  }

  send(): Promise<Lookup | undefined> {
    const { watch, options } = this.flight;
    return this.parts.l2!.read(watch, options, options.l2.write ? this.claim : undefined);
  }

  /** `found` is undefined if L2 did not answer. */
  nextStep(found: Lookup | undefined): ClaimStep {
    const { flight, claim } = this;
    const { node } = this.parts;
    const { options } = flight;
    const entry = found?.entry;
    flight.isCutOff = !found;
    if (entry && entry.version !== claim.unusableVersion && node.clock.now() < entry.staleAt)
      return { kind: 'serve', result: { entry, source: 'l2', stale: false } };
    flight.fallback.noteLookup(found);
    if (!found) return this.stepWithoutL2();
    if (!options.l2.write || found.isLeaseRefused) return LOAD_WITHOUT_LEASE;

    const l2 = this.parts.l2!;
    const { entry: stored, owner, ticket, position, leasedFor } = found.state;
    const isFreshInL2 = stored && stored.freshFor > 0 && claim.unusableVersion !== ANY_VERSION;
    if (isFreshInL2 && stored.version !== claim.unusableVersion) {
      // L2 takes the entry for fresh, so it has given no lease. This node knows better.
      this.claim = { ...claim, unusableVersion: stored.version };
      return { kind: 'claim again' };
    }
    // The load that it would wait for is likely to store the same class, which this node cannot rebuild.
    const cannotRead =
      stored &&
      !entry &&
      l2.decoder.inspectLive(flight.key, stored, options)?.unknownClass !== undefined;
    // G4: only the lease's owner loads, and the other nodes wait for it.
    if (owner !== claim.token && !cannotRead && this.waitsFor(owner))
      return { kind: 'wait', leasedFor };
    const foundNothing = !stored && claim.unusableVersion === 0;
    const grant = { token: claim.token, ticket, logPosition: position, foundNothing };
    const isOtherVersion = flight.readsL2 && !entry && l2.decoder.isOtherVersion(stored, options);
    return { kind: 'load', lease: new Lease(l2, flight.key, grant, options, isOtherVersion) };
  }

  /** Sleeps until the other node's load may have ended. After `lockTimeout`, prepares a takeover. */
  async wait(leasedFor: number): Promise<'claim again' | 'give up'> {
    const { node, overdueOwners } = this.parts;
    const { key, options, watch } = this.flight;
    const { owner, since } = this.waitingFor!;
    if (overdueOwners.get(key) !== owner) {
      const waited = node.clock.now() - since;
      const left = options.lockTimeout - waited;
      if (left > 0) {
        const poll = this.parts.hearsNotices()
          ? POLL_WITH_NOTICES
          : Math.min(SLOWEST_POLL, FIRST_POLL + waited / 2);
        await watch.sleep(new Alarm(node.timers), Math.min(left, leasedFor, poll));
        return 'claim again';
      }
      overdueOwners.set(key, owner);
      if (this.flight.canDoWithoutLoad()) return 'give up';
      node.events.emit.lockTimeout?.({ key });
    }
    this.claim = { ...this.claim, takeOverFrom: owner };
    return 'claim again';
  }

  /** A suspect entry is served as it is while L2 cannot say otherwise. */
  private stepWithoutL2(): ClaimStep {
    const { fallback, options, refreshing } = this.flight;
    const held = fallback.held(options);
    const serves = held && !held.stale && held.entry !== refreshing;
    return serves ? { kind: 'serve', result: held } : LOAD_WITHOUT_LEASE;
  }

  private waitsFor(owner: number): boolean {
    const { options, readsL2 } = this.flight;
    const last = this.waitingFor;
    if (last?.owner !== owner) {
      const now = this.parts.node.clock.now();
      // A takeover comes after about `lockTimeout`. A load that ends sooner has stored nothing.
      const failedWaits = last
        ? last.failedWaits + Number(now - last.since < 0.9 * options.lockTimeout)
        : 0;
      this.waitingFor = { owner, since: now, failedWaits };
    }
    return (
      options.singleFlight === 'fleet' && readsL2 && this.waitingFor!.failedWaits < MAX_FAILED_WAITS
    );
  }
}
