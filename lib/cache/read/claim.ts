import { ANY_VERSION, type Claim, type KeyState } from '../../protocol/ports.js';
import { Alarm } from '../../support/alarm.js';
import { BoundedMap } from '../../support/bounded-map.js';
import { nextToken } from '../../support/ids.js';
import type { Lookup } from '../l2/l2-tier.js';
import { CYCLE_CHECK, isInFleetCycle } from './fleet-cycles.js';
import type { Flight } from './flight.js';
import type { ReadParts } from './parts.js';

const POLL_WITH_NOTICES = 500;
const FIRST_POLL = 5;
const SLOWEST_POLL = 100;
/** A busy node whose loads store nothing can keep the lease from the others. They stop waiting. */
const MAX_FAILED_WAITS = 3;

/** How far one flight's claims have got. */
interface Progress {
  /** The next one to make. */
  claim: Claim;
  awaited: AwaitedLoad | undefined;
}

/** The load on another node that is being waited for. */
interface AwaitedLoad {
  readonly owner: number;
  readonly since: number;
  /** How many loads before it were waited for in vain. */
  readonly failedWaits: number;
  nextCycleCheck: number;
}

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
    const { options } = flight.call;
    const progress: Progress = { claim: this.firstClaim(flight, takeOverFrom), awaited: undefined };
    while (flight.state !== 'ended') {
      const claim = options.l2.write ? progress.claim : undefined;
      const found = await (flight.claiming = this.parts.l2!.read(flight.guard, options, claim));
      const step = this.nextStep(flight, progress, found);
      if (step === 'done') return;
      if (step === 'wait' && (await this.waitFor(flight, progress.awaited!, found!.state)))
        progress.claim = { ...progress.claim, takeOverFrom: found!.state.owner };
    }
  }

  private firstClaim({ call, readsL2, replaces }: Flight, takeOverFrom: number): Claim {
    const held = this.parts.l1.memory.peek(call.key);
    return {
      token: nextToken(),
      unusableVersion: readsL2 ? Math.max(0, replaces?.version ?? 0) : ANY_VERSION,
      takeOverFrom,
      // If L1 holds an entry that is not fresh, L2 most likely does too.
      expectsRecord: held !== undefined && this.parts.node.clock.now() >= held.staleAt,
    };
  }

  /** Acts on L2's answer to a claim. `done`: the flight has ended, or this node is to load. */
  private nextStep(
    flight: Flight,
    progress: Progress,
    found: Lookup | undefined,
  ): 'done' | 'claim again' | 'wait' {
    const { options } = flight.call;
    const { unusableVersion } = progress.claim;
    const entry = found?.entry;
    const now = this.parts.node.clock.now();
    flight.isCutOff = !found;
    if (entry && entry.version !== unusableVersion && now < entry.staleAt) {
      flight.end({ entry, source: 'l2', stale: false });
      return 'done';
    }
    flight.fallback.noteLookup(found);
    // A suspect entry is served as it is while L2 cannot say otherwise.
    const suspect = found ? undefined : flight.fallback.held(options);
    if (suspect && !suspect.stale && suspect.entry !== flight.replaces) flight.end(suspect);
    if (!found || !options.l2.write || found.isLeaseRefused) return 'done';

    const { entry: stored, owner } = found.state;
    const isFreshInL2 = stored && stored.freshFor > 0 && unusableVersion !== ANY_VERSION;
    if (isFreshInL2 && stored.version !== unusableVersion) {
      // L2 gives no lease beside an entry that it takes for fresh. This one is dead or unreadable, so L2 is told to pass it over.
      progress.claim = { ...progress.claim, unusableVersion: stored.version };
      return 'claim again';
    }
    const { awaited } = progress;
    if (awaited?.owner !== owner) {
      // A takeover comes after about `lockTimeout`. A load that ends sooner has stored nothing.
      const wasInVain = awaited !== undefined && now - awaited.since < 0.9 * options.lockTimeout;
      const failedWaits = (awaited?.failedWaits ?? 0) + +wasInVain;
      progress.awaited = { owner, since: now, failedWaits, nextCycleCheck: now + CYCLE_CHECK };
    }
    return this.takeLease(flight, progress, found) ? 'done' : 'wait';
  }

  /** False if the flight is to wait for the lease's owner. */
  private takeLease(flight: Flight, { claim, awaited }: Progress, found: Lookup): boolean {
    const { decoder } = this.parts.l2!;
    const { guard, readsL2, sharing } = flight;
    const { key, options } = flight.call;
    const { entry: stored, owner, ticket, position } = found.state;
    const unusable = found.entry ? undefined : stored;
    // The load that it would wait for is likely to store the same class, which this node cannot rebuild.
    const cannotRead = unusable && decoder.inspectLive(key, unusable, options)?.unknownClass;
    const mayWait = sharing === 'fleet' && readsL2 && awaited!.failedWaits < MAX_FAILED_WAITS;
    // G4: only the lease's owner loads, and the other nodes wait for it.
    if (owner !== claim.token && mayWait && !cannotRead) return false;
    const foundNothing = !stored && claim.unusableVersion === 0;
    const fate = sharing === 'fleet' ? 'drop ticket' : 'keep ticket';
    const isOther = readsL2 && !!unusable && decoder.isOtherVersion(unusable, options);
    guard.grant = { token: claim.token, ticket, logPosition: position, foundNothing };
    guard.lease = { state: 'held', options, fate, replacesOtherVersion: isOther };
    return true;
  }

  /** Sleeps until the other node's load may have ended. True if it is to be taken over: it waits for this one, or has outlasted `lockTimeout`. */
  private async waitFor(
    flight: Flight,
    awaited: AwaitedLoad,
    { owner, leasedFor }: KeyState,
  ): Promise<boolean> {
    const { node, l2 } = this.parts;
    const { key, options, loadable } = flight.call;
    const now = node.clock.now();
    const waited = now - awaited.since;
    flight.noteMiss();
    flight.releaseBatch();
    loadable.onWait?.();
    if (now >= awaited.nextCycleCheck) {
      awaited.nextCycleCheck = now + CYCLE_CHECK;
      if (await isInFleetCycle(flight, owner, l2!)) return true;
    }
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
