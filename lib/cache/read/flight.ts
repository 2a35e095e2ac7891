import { ANY_VERSION } from '../../protocol/ports.js';
import { Alarm } from '../../support/alarm.js';
import { nextToken } from '../../support/ids.js';
import { IndexedSet, type Indexed } from '../../support/indexed-set.js';
import type { ReadResult, Entry } from '../entry/entry.js';
import { Fallback } from './fallback.js';
import type { Watch } from '../l1/fences.js';
import { Lease } from '../l2/lease.js';
import { Load, type LoadListener } from './load.js';
import type { CacheParts } from '../parts.js';
import {
  readsL1,
  readsL2,
  writesL2,
  type ResolvedEntryOptions,
} from '../options/resolved-options.js';
import type { BatchBarrier, LoadSource } from './read-request.js';
import type { L2Tier } from '../l2/l2-tier.js';

/** A caller, as its flight sees it. */
export interface FlightListener extends Indexed {
  /** No tier has a fresh entry, so the wait for a load begins. */
  onMiss(): void;
  /** Undefined: the flight has stopped waiting for another node, with nothing to give. */
  onAnswer(answer: ReadResult | undefined): void;
  onError(error: unknown, recoverable: boolean): void;
}

const POLL_WITH_NOTICES = 500;
/** A busy node whose loads store nothing can keep the lease from the others. They stop waiting. */
const MAX_FRUITLESS = 3;
const FIRST_POLL = 5;
const SLOWEST_POLL = 100;
/** How long a load that neither a lease nor the backplane vouches for may still be joined. */
const UNVOUCHED_JOIN = 2000;

/**
 * The way from an L1 miss to an answer, shared by all the callers on this node who want the key:
 * ask L2, wait if another node is loading, or else load.
 */
export class Flight implements LoadListener {
  callers = 0;
  load: Load | undefined;
  readonly fallback: Fallback;
  readonly readsL2: boolean;
  private readonly watch: Watch<Flight>;
  private readonly passengers = new IndexedSet<FlightListener>();
  private gathering: BatchBarrier | undefined;
  private missed = false;
  private ended = false;
  private servedStale = false;
  /** The flight that took this one's place when its load was slow. */
  private successor: Flight | undefined;

  constructor(
    private readonly parts: CacheParts,
    readonly key: string,
    private readonly options: ResolvedEntryOptions,
    private readonly origin: LoadSource,
    /** For a refresh behind, the entry that it is to replace. */
    readonly refreshing?: Entry,
  ) {
    this.watch = parts.fences.watch(key);
    this.fallback = new Fallback(parts, this.watch, options);
    this.readsL2 =
      parts.shared !== undefined &&
      readsL2(options) &&
      (options.l2.readWhenStale || !this.hasStaleInL1());
    if (options.singleFlight || refreshing) this.watch.fence.flight = this;
  }

  /** Whether its load has run for so long that a new caller should take over instead of joining. */
  isOverdue({ lockTimeout }: ResolvedEntryOptions): boolean {
    return (
      this.load !== undefined && this.parts.node.clock.now() >= this.load.startedAt + lockTimeout
    );
  }

  /** Whether a caller who arrives now could be given this flight's answer. */
  isJoinable(): boolean {
    const { load, parts } = this;
    if (!load) return true;
    const now = parts.node.clock.now();
    const vouched =
      load.lease ??
      (!this.options.l2.enabled ||
        !parts.shared?.l2.breaker.available ||
        parts.l1.isListening(now));
    if (!load.isOvertaken() && (vouched || now - load.startedAt < UNVOUCHED_JOIN)) return true;
    load.withdraw();
    return false;
  }

  board(passenger: FlightListener): void {
    this.callers++;
    this.passengers.add(passenger);
    if (this.missed) passenger.onMiss();
  }

  /** A caller leaves before the end. Returns whether it was the last. */
  leave(passenger: FlightListener, withStale: boolean): boolean {
    this.passengers.delete(passenger);
    this.servedStale ||= withStale;
    return this.passengers.size === 0;
  }

  /** Never throws. `slow` is the flight whose load this one takes over from. */
  start(slow?: Flight): void {
    const { shared } = this.parts;
    if (slow) slow.successor = this;
    this.gathering = this.origin.barrier;
    this.gathering?.hold();
    const asksL2 = shared && (this.readsL2 || writesL2(this.options));
    if (asksL2) void this.consult(shared, slow?.load?.lease?.grant.token ?? 0);
    else this.loadOrClose(undefined);
  }

  deliver(entry: Entry, stored: boolean): void {
    this.answer({ entry, source: 'factory', stale: false });
    if (stored) this.successor?.deliver(entry, true);
  }

  fail(error: unknown, recoverable: boolean): void {
    if (!this.end()) return;
    this.fallback.noteFailure(error, recoverable);
    this.rejectAll(error, recoverable);
  }

  detach(): void {
    const { fence } = this.watch;
    if (fence.flight === this) fence.flight = undefined;
  }

  private get isBehind(): boolean {
    return this.passengers.size === 0 && (this.servedStale || this.refreshing !== undefined);
  }

  /** Asks L2 until it gives an answer or this node's turn to load, and goes on from there. */
  private async consult(shared: L2Tier, takeOverFrom: number): Promise<void> {
    const { parts, options, watch } = this;
    const reject = this.readsL2 ? Math.max(0, this.refreshing?.version ?? 0) : ANY_VERSION;
    let claim = { token: nextToken(), reject, takeOverFrom };
    let wait: Wait | undefined;
    let lease: Lease | undefined;
    try {
      while (!this.ended) {
        const found = await shared.look(
          watch,
          options,
          this.readsL2,
          options.l2.write ? claim : undefined,
        );
        this.fallback.looked(found);
        if (!found) {
          this.answerWithoutL2();
          break;
        }
        const { entry, state } = found;
        if (entry && entry.version !== claim.reject && parts.node.clock.now() < entry.staleAt) {
          this.answer({ entry, source: 'l2', stale: false });
          break;
        }
        if (!options.l2.write) break;

        const { entry: stored, owner, ticket, position, leasedFor } = state;
        const passedOver = stored && stored.freshFor > 0 && claim.reject !== ANY_VERSION;
        if (passedOver && stored.version !== claim.reject) {
          // L2 takes the entry for fresh, so it has given no lease. This node knows better.
          claim = { ...claim, reject: stored.version };
          continue;
        }
        if (wait?.owner !== owner) wait = this.beginWait(owner, wait);
        const waits =
          options.singleFlight === 'fleet' && this.readsL2 && wait.fruitless < MAX_FRUITLESS;
        if (owner === claim.token || !waits) {
          const permit = { token: claim.token, ticket, logPosition: position };
          lease = new Lease(parts, shared, this.key, permit, options);
          break;
        }

        this.announceMiss();
        this.releaseGathering();
        if (await this.waitFor(wait, leasedFor)) claim = { ...claim, takeOverFrom: wait.owner };
      }
    } catch (error) {
      this.fail(error, false);
    }
    this.loadOrClose(lease);
  }

  /** Runs the factory, unless the flight has ended or is a refresh that should wait. */
  private loadOrClose(lease: Lease | undefined): void {
    const { parts, options, watch } = this;
    try {
      if (!this.ended) this.announceMiss();
      const previous = this.ended ? undefined : this.fallback.held(options)?.entry;
      const paused = this.isBehind && previous && parts.backoff.pausesRefresh(previous);
      if (!this.ended && !paused)
        this.load = new Load(parts, this, watch, options, this.origin, lease, previous);
    } catch (error) {
      // A custom L1 can throw. Left open, the flight would hold up every later caller.
      if (this.end()) this.rejectAll(error, false);
    }
    if (this.load) {
      void this.load.run(this.isBehind);
    } else {
      void lease?.release();
      this.answer(undefined);
      watch.close();
    }
    this.releaseGathering();
  }

  private beginWait(owner: number, last: Wait | undefined): Wait {
    const now = this.parts.node.clock.now();
    // A takeover comes after about `lockTimeout`. A load that ends sooner has stored nothing.
    const fruitless = last
      ? last.fruitless + Number(now - last.since < 0.9 * this.options.lockTimeout)
      : 0;
    return { owner, since: now, fruitless };
  }

  /** Sleeps until the other node's load may have ended. True when it is time to take over. */
  private async waitFor(wait: Wait, leasedFor: number): Promise<boolean> {
    const { node, l1, backplane, overdue } = this.parts;
    if (overdue.get(this.key) === wait.owner) return true;
    const now = node.clock.now();
    const waited = now - wait.since;
    const left = this.options.lockTimeout - waited;
    if (left > 0) {
      const noticed = backplane?.live && l1.isListening(now) && !this.parts.ignoresNotices;
      const poll = noticed ? POLL_WITH_NOTICES : Math.min(SLOWEST_POLL, FIRST_POLL + waited / 2);
      await this.watch.sleep(new Alarm(node.timers), Math.min(left, leasedFor, poll));
      return false;
    }
    const canDoWithout =
      this.passengers.size === 0 ||
      (this.options.failSafe.enabled && this.fallback.held(this.options));
    overdue.set(this.key, wait.owner);
    if (canDoWithout) this.answer(undefined);
    else node.events.emit.lockTimeout?.({ key: this.key });
    return !canDoWithout;
  }

  /** A suspect entry is served as it is while L2 cannot say otherwise. */
  private answerWithoutL2(): void {
    const held = this.fallback.held(this.options);
    if (held && !held.stale && held.entry !== this.refreshing) this.answer(held);
  }

  private announceMiss(): void {
    if (this.missed) return;
    this.missed = true;
    for (const passenger of this.passengers.all()) passenger.onMiss();
  }

  private answer(answer: ReadResult | undefined): void {
    if (this.end()) for (const passenger of this.passengers.all()) passenger.onAnswer(answer);
  }

  private rejectAll(error: unknown, recoverable: boolean): void {
    for (const passenger of this.passengers.all()) passenger.onError(error, recoverable);
  }

  private end(): boolean {
    if (this.ended) return false;
    this.ended = true;
    this.detach();
    return true;
  }

  private releaseGathering(): void {
    this.gathering?.release();
    this.gathering = undefined;
  }

  private hasStaleInL1(): boolean {
    const { l1, node } = this.parts;
    const held = readsL1(this.options) ? l1.find(this.key) : undefined;
    const now = node.clock.now();
    return held !== undefined && now >= held.staleAt && !l1.isSuspect(held, now);
  }
}

/** Which load on another node is being waited for, and since when. */
interface Wait {
  readonly owner: number;
  readonly since: number;
  /** How many loads before it were waited for in vain. */
  readonly fruitless: number;
}
