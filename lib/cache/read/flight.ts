import { TICKET_TTL } from '../../protocol/ports.js';
import type { L1Lease } from '../../remote/l1-lease.js';
import { ignore, type FactoryTimeoutError } from '../../support/errors.js';
import { IndexedSet, type Indexed } from '../../support/indexed-set.js';
import type { Entry } from '../entry/entry.js';
import { Guard, versionOfLoad } from '../l2/guard.js';
import { readsL1, readsL2, writesL2 } from '../options/resolved-options.js';
import type { Call, Result } from './call.js';
import { Fallback } from './fallback.js';
import type { Audience, Load, Settled } from './load.js';
import type { ReadParts } from './parts.js';
import { isFailSafeError } from './stale-serving.js';

/** `byFactory`: the factory threw or timed out, so a fail-safe value may stand in. */
export interface Failure {
  readonly error: unknown;
  readonly byFactory: boolean;
}

/** What a flight comes to. `gave up`: it has stopped waiting for another node, with nothing to give. */
export type Outcome = Result | Failure | 'gave up';

/** A caller, as its flight sees it. */
export interface FlightListener extends Indexed {
  readonly call: Call;
  /** No tier has a fresh entry, so the wait for a load begins. */
  onMiss(): void;
  onOutcome(outcome: Outcome): void;
}

/** How long a load may be joined while neither a lease nor the backplane would tell of a write. */
const MAX_UNINFORMED_JOIN = 2000;
const BACKGROUND_TIMEOUT = 30_000;

/** One miss of one key, and the callers on this node who share it. `Loader.fly` moves it on. */
export class Flight implements Audience, Indexed {
  index = -1;
  callers = 0;
  readonly waiters = new IndexedSet<FlightListener>();
  readonly guard: Guard;
  load: Load | undefined;
  /** `looking`: L2 may yet have a fresh entry. `missed`: a load is needed, here or elsewhere. */
  state: 'looking' | 'missed' | 'ended' = 'looking';
  /** Its starter's, as it was at the start. */
  readonly sharing: Call['sharing'];
  readonly readsL2: boolean;
  readonly usesL2: boolean;
  /** L2's coming answer to the flight's latest claim. */
  claiming: Promise<unknown> | undefined;
  /** L2 has not answered its latest claim. */
  isCutOff = false;
  /** Whether a caller has left with an old value. */
  hasServedStale = false;
  /** The flight that took this one's place when its load was slow. */
  successor: Flight | undefined;
  private heldBatch: Call['loadable']['batch'];
  private isRefreshing = false;
  private knownFallback: Fallback | undefined;
  /** The check that has not read L2 yet, and so can still be shared. */
  private nextCheck: Promise<boolean> | undefined;

  constructor(
    private readonly parts: ReadParts,
    /** The call that started it, whose factory and options it uses. */
    readonly call: Call,
    /** For a background refresh, the entry that it is to replace. */
    readonly replaces: Entry | undefined,
    /** The synchronous run of code that began it. No write can come between the calls of one run. */
    readonly turn: object,
    /** Takes it off the list of those that may still store. */
    private readonly forget: (flight: Flight) => void,
  ) {
    const { key, options } = call;
    this.guard = new Guard(parts, key);
    this.sharing = call.sharing;
    this.readsL2 = !!parts.l2 && readsL2(options) && (options.l2.readWhenStale || !this.isStale());
    this.usesL2 = this.readsL2 || (!!parts.l2 && writesL2(options));
    if (call.sharing || replaces) this.guard.fence.flight = this;
    this.heldBatch = call.loadable.batch;
    this.heldBatch?.hold();
  }

  get fallback(): Fallback {
    return (this.knownFallback ??= new Fallback(this.parts, this.guard));
  }

  /** Whether every caller has been given an old value, so that nobody waits for the load. */
  get isInBackground(): boolean {
    return this.waiters.size === 0 && (this.hasServedStale || this.replaces !== undefined);
  }

  /** Whether its load's result is known to be of no use to a caller who arrives now. */
  get isSpent(): boolean {
    return this.guard.isOvertaken(this.load!.resolveTags()) || this.load!.reach === 'starter';
  }

  /** Whether a caller who arrives now could be given this flight's result. If not, it makes way. */
  isJoinable(): boolean {
    if (!this.load) return true;
    const { node, l1, l2 } = this.parts;
    const { key, options } = this.call;
    const now = node.clock.now();
    const wouldHearOfWrite =
      this.guard.lease ?? (!options.l2.enabled || !l2?.isAvailable(key) || l1.isListening(now));
    if (!this.isSpent && (wouldHearOfWrite || now - this.load.startedAt < MAX_UNINFORMED_JOIN))
      return true;
    this.withdraw();
    return false;
  }

  /**
   * Finds out whether a write has come since the flight began, which then ends its joining (G3).
   * Resolves to false if L2 did not answer.
   */
  check(l1Lease: L1Lease): Promise<boolean> {
    const hasWaited = this.load === undefined;
    return (this.nextCheck ??= Promise.resolve(this.claiming)
      .catch(ignore)
      .then(async () => {
        this.nextCheck = undefined;
        const { grant } = this.guard;
        if (this.state === 'ended') return !this.isCutOff;
        if (this.load && !grant) return this.checkByNotices(l1Lease, hasWaited);
        const found = await this.fallback.readAgain(this.call.options);
        if (!found || !grant) return found !== undefined;
        if (found.state.ticket !== grant.ticket && found.entry?.version !== versionOfLoad(grant))
          this.noteOvertaken();
        return true;
      }));
  }

  join(waiter: FlightListener): void {
    this.callers++;
    this.waiters.add(waiter);
    if (this.state === 'missed') waiter.onMiss();
  }

  /** Lets the key's batch go ahead, with this key or without it. */
  releaseBatch(): void {
    this.heldBatch?.release();
    this.heldBatch = undefined;
  }

  noteMiss(): void {
    if (this.state !== 'looking') return;
    this.state = 'missed';
    for (const waiter of this.waiters.all()) waiter.onMiss();
  }

  /** Answers the callers. Only the first outcome counts. */
  end(outcome: Outcome): void {
    if (this.state === 'ended') return;
    this.state = 'ended';
    if (this.guard.fence.flight === this) this.guard.fence.flight = undefined;
    if (outcome !== 'gave up' && 'error' in outcome) this.pauseLoads(outcome);
    for (const waiter of this.waiters.all()) waiter.onOutcome(outcome);
  }

  /** Makes way for a new load. Its own callers still get its result. */
  withdraw(): void {
    if (this.guard.fence.flight === this) this.guard.fence.flight = undefined;
    void this.guard.release();
  }

  /** Renews the lease, or frees it for others if the load can no longer store. */
  async renewLease(): Promise<void> {
    if (!this.guard.lease || this.load!.state !== 'running') return;
    if (!this.isSpent) await this.guard.renew();
    if (this.load!.state === 'running' && this.isSpent) this.withdraw();
  }

  moveToBackground(): void {
    if (this.isRefreshing || this.load?.state !== 'running') return;
    this.isRefreshing = true;
    this.parts.node.events.emit.refreshStart?.({ key: this.call.key });
    this.load.setDeadline(this.call.options.hardTimeout ?? BACKGROUND_TIMEOUT);
  }

  /** After a timeout, the result is still stored if `backgroundCompletion` says so. */
  onTimeout(error: FactoryTimeoutError): void {
    const mayStore = this.call.options.backgroundCompletion;
    if (!mayStore) this.load!.restrict('skipped');
    void this.guard.release(mayStore ? 'keep ticket' : 'drop ticket');
    this.end({ error, byFactory: true });
    this.endRefresh({ failed: true, value: error });
    // A factory that never settles must not be watched for ever.
    this.parts.node.timers.background(mayStore ? TICKET_TTL : 0, () => this.close());
  }

  endRefresh({ failed, value }: Settled): void {
    if (!this.isRefreshing) return;
    this.isRefreshing = false;
    const { key } = this.call;
    this.parts.node.events.emit.refreshEnd?.(failed ? { key, error: value } : { key, value });
  }

  close(): void {
    if (this.guard.lease) void this.guard.release();
    this.end('gave up');
    this.guard.close();
    if (this.heldBatch) this.releaseBatch();
    if (this.load) this.forget(this);
  }

  /** L2 has shown a write whose notice has not come yet. */
  private noteOvertaken(): void {
    this.guard.fence.supersede();
    this.withdraw();
  }

  /** For a load with no ticket, which has nothing in L2 to show for it. `hasWaited`: for its claim. */
  private async checkByNotices(l1Lease: L1Lease, hasWaited: boolean): Promise<boolean> {
    const breaker = this.parts.l2!.breakerOf(this.call.key);
    if ((hasWaited && this.isCutOff) || !breaker.available) return false;
    if ((await l1Lease.acquire()) === breaker) return false;
    // While L2 is failing, each caller would otherwise run the factory.
    if (!l1Lease.isHeld && !breaker.hasJustFailed) this.noteOvertaken();
    return true;
  }

  /** Keeps the next hits on the old entry from trying the factory again at once. */
  private pauseLoads({ error, byFactory }: Failure): void {
    const { options } = this.call;
    const scope = byFactory && isFailSafeError(options, error) ? 'all' : 'refreshes';
    try {
      const entry = this.fallback.held(options)?.entry;
      if (entry) this.parts.stale.pause(entry, options, scope);
    } catch {
      // A custom L1 can throw, and the callers must still be told of the first error.
    }
  }

  /** Whether L1 holds a stale entry that needs no word from L2. */
  private isStale(): boolean {
    const { key, options } = this.call;
    const held = readsL1(options) ? this.parts.l1.find(key, options) : undefined;
    const now = this.parts.node.clock.now();
    return held !== undefined && now >= held.staleAt && !this.parts.l1.isSuspect(held, now);
  }
}
