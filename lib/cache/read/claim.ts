import { ANY_VERSION, type Claim } from '../../protocol/ports.js';
import { Alarm } from '../../support/alarm.js';
import { BoundedMap } from '../../support/bounded-map.js';
import { nextToken } from '../../support/ids.js';
import { CYCLE_CHECK, isInFleetCycle } from './fleet-cycles.js';
import type { Flight } from './flight.js';
import type { ReadParts } from './parts.js';

const POLL_WITH_NOTICES = 500;
const FIRST_POLL = 5;
const SLOWEST_POLL = 100;
/** A busy node whose loads store nothing can keep the lease from the others. They stop waiting. */
const MAX_FAILED_WAITS = 3;

/** A flight's requests to L2 for a fresh entry, or else for the lease. */
export class Claims {
  /** By key, the owner of another node's load that outlasted a wait here. The next caller takes over at once. */
  private readonly overdueOwners = new BoundedMap<string, number>(1000);

  constructor(private readonly parts: ReadParts) {}

  /**
   * Ends the flight, unless this node has to load. Its guard then has the lease, or without one the
   * result goes to L1 only. `takeOverFrom` is the token of a slow load on this node, or 0.
   */
  async claimOrWait(flight: Flight, takeOverFrom: number): Promise<void> {
    const { node, l1, l2 } = this.parts;
    const { guard, replaces, readsL2, sharing } = flight;
    const { key, options } = flight.call;
    const held = l1.memory.peek(key);
    let claim: Claim = {
      token: nextToken(),
      unusableVersion: readsL2 ? Math.max(0, replaces?.version ?? 0) : ANY_VERSION,
      takeOverFrom,
      // If L1 holds an entry that is not fresh, L2 most likely does too.
      expectsRecord: held !== undefined && node.clock.now() >= held.staleAt,
    };
    /** The load on another node that is being waited for, and how many before it were waited for in vain. */
    let awaited: { owner: number; since: number; failedWaits: number } | undefined;
    let nextCycleCheck = node.clock.now() + CYCLE_CHECK;

    while (flight.state !== 'ended') {
      const { token, unusableVersion } = claim;
      const asked = l2!.read(guard, options, options.l2.write ? claim : undefined);
      const found = await (flight.claiming = asked);
      const [entry, now] = [found?.entry, node.clock.now()];
      flight.isCutOff = !found;
      if (entry && entry.version !== unusableVersion && now < entry.staleAt)
        return flight.end({ entry, source: 'l2', stale: false });
      flight.fallback.noteLookup(found);
      // A suspect entry is served as it is while L2 cannot say otherwise.
      const suspect = found ? undefined : flight.fallback.held(options);
      if (suspect && !suspect.stale && suspect.entry !== replaces) return flight.end(suspect);
      if (!found || !options.l2.write || found.isLeaseRefused) return;

      const { entry: stored, owner, ticket, position, leasedFor } = found.state;
      const isFreshInL2 = stored && stored.freshFor > 0 && unusableVersion !== ANY_VERSION;
      if (isFreshInL2 && stored.version !== unusableVersion) {
        // L2 gives no lease beside an entry that it takes for fresh. This one is dead or unreadable, so L2 is told to pass it over.
        claim = { ...claim, unusableVersion: stored.version };
        continue;
      }
      if (awaited?.owner !== owner) {
        // A takeover comes after about `lockTimeout`. A load that ends sooner has stored nothing.
        const wasInVain = awaited !== undefined && now - awaited.since < 0.9 * options.lockTimeout;
        awaited = { owner, since: now, failedWaits: (awaited?.failedWaits ?? 0) + +wasInVain };
      }
      const unusable = entry ? undefined : stored;
      // The load that it would wait for is likely to store the same class, which this node cannot rebuild.
      const cannotRead = unusable && l2!.decoder.inspectLive(key, unusable, options)?.unknownClass;
      const mayWait = sharing === 'fleet' && readsL2 && awaited.failedWaits < MAX_FAILED_WAITS;
      // G4: only the lease's owner loads, and the other nodes wait for it.
      if (owner === token || cannotRead || !mayWait) {
        const foundNothing = !stored && unusableVersion === 0;
        const fate = sharing === 'fleet' ? 'drop ticket' : 'keep ticket';
        const isOther = readsL2 && !!unusable && l2!.decoder.isOtherVersion(unusable, options);
        guard.grant = { token, ticket, logPosition: position, foundNothing };
        guard.lease = { state: 'held', options, fate, replacesOtherVersion: isOther };
        return;
      }
      flight.noteMiss();
      flight.releaseBatch();
      flight.call.loadable.onWait?.();
      const isCheckDue = now >= nextCycleCheck;
      if (isCheckDue) nextCycleCheck = now + CYCLE_CHECK;
      const isInCycle = isCheckDue && (await isInFleetCycle(flight, owner, l2!));
      if (isInCycle || (await this.waitFor(flight, owner, now - awaited.since, leasedFor)))
        claim = { ...claim, takeOverFrom: owner };
    }
  }

  /** Sleeps until the other node's load may have ended. True if it has outlasted `lockTimeout`, and is to be taken over. */
  private async waitFor(
    flight: Flight,
    owner: number,
    waited: number,
    leasedFor: number,
  ): Promise<boolean> {
    const { node } = this.parts;
    const { key, options } = flight.call;
    if (this.overdueOwners.get(key) === owner) return true;
    const left = options.lockTimeout - waited;
    if (left > 0) {
      const poll = this.parts.hearsNotices()
        ? POLL_WITH_NOTICES
        : Math.min(SLOWEST_POLL, FIRST_POLL + waited / 2);
      await flight.guard.sleep(new Alarm(node.timers), Math.min(left, leasedFor, poll));
      return false;
    }
    this.overdueOwners.set(key, owner);
    // No load is needed if nobody is waiting, or those who are can have a fail-safe value.
    const hasFailSafe = options.failSafe.enabled && flight.fallback.held(options) !== undefined;
    if (flight.waiters.size === 0 || hasFailSafe) flight.end('gave up');
    else node.events.emit.lockTimeout?.({ key });
    return true;
  }
}
