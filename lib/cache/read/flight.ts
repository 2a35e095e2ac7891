import { currentlyHeld } from '../../locks/current-lock.js';
import type { L1Lease } from '../../remote/l1-lease.js';
import { ignore } from '../../support/errors.js';
import { IndexedSet, type Indexed } from '../../support/indexed-set.js';
import type { Entry, ReadResult } from '../entry/entry.js';
import type { Watch } from '../l1/fences.js';
import type { Lookup } from '../l2/l2-tier.js';
import { versionOfLoad } from '../l2/guard.js';
import {
  readsL1,
  readsL2,
  writesL2,
  type ResolvedEntryOptions,
} from '../options/resolved-options.js';
import { Fallback } from './fallback.js';
import type { Load, FlightOfLoad } from './load.js';
import type { ReadParts } from './parts.js';
import type { BatchBarrier, FactoryCall } from './call.js';
import { isFailSafeError, type PauseScope } from './stale-serving.js';

/** A caller, as its flight sees it. */
export interface FlightListener extends Indexed {
  /** No tier has a fresh entry, so the wait for a load begins. */
  onMiss(): void;
  /** Undefined: the flight has stopped waiting for another node, with nothing to give. */
  onResult(result: ReadResult | undefined): void;
  /** The factory threw or timed out, so a fail-safe value may stand in. */
  onOriginError(error: unknown): void;
  onError(error: unknown): void;
}

/** How long a load may be joined while neither a lease nor the backplane would tell of a write. */
const MAX_UNINFORMED_JOIN = 2000;

/** One miss of one key, and the callers on this node who share it. `Loader` moves it on. */
export class Flight implements FlightOfLoad {
  /** All who have joined, including those who have left. */
  callers = 0;
  /** L2's coming answer to the flight's latest claim. */
  claiming: Promise<Lookup | undefined> | undefined;
  load: Load | undefined;
  readonly watch: Watch;
  readonly readsL2: boolean;
  readonly usesL2: boolean;
  /** The locks of the caller who began the flight, under which its factory runs. */
  readonly locks = currentlyHeld();
  /** L2 has not answered its latest claim. */
  isCutOff = false;
  /** `looking`: L2 may yet have a fresh entry. `missed`: a load is needed, here or elsewhere. */
  private state: 'looking' | 'missed' | 'ended' = 'looking';
  private readonly listeners = new IndexedSet<FlightListener>();
  private barrier: BatchBarrier | undefined;
  private servedStale = false;
  private knownFallback: Fallback | undefined;
  /** The flight that took this one's place when its load was slow. */
  private successor: Flight | undefined;
  /** The check that has not read L2 yet, and so can still be shared. */
  private nextCheck: Promise<boolean> | undefined;

  constructor(
    private readonly parts: ReadParts,
    readonly key: string,
    readonly options: ResolvedEntryOptions,
    readonly source: FactoryCall,
    /** For a background refresh, the entry that it is to replace. */
    readonly refreshing: Entry | undefined,
    /** The synchronous run of code that began it. No write can come between the calls of one run. */
    readonly run: object,
  ) {
    const { l1, l2 } = parts;
    this.watch = l1.watch(key);
    this.readsL2 =
      l2 !== undefined && readsL2(options) && (options.l2.readWhenStale || !this.hasStaleInL1());
    this.usesL2 = this.readsL2 || (l2 !== undefined && writesL2(options));
    if (options.singleFlight || refreshing) this.watch.fence.flight = this;
  }

  get fallback(): Fallback {
    return (this.knownFallback ??= new Fallback(this.parts, this.watch));
  }

  get hasEnded(): boolean {
    return this.state === 'ended';
  }

  /** Whether L1 holds an entry that is not fresh, as L2 then most likely does. */
  get expectsStale(): boolean {
    const held = this.parts.l1.memory.peek(this.key);
    return held !== undefined && this.parts.node.clock.now() >= held.staleAt;
  }

  /** Whether every caller has been given an old value, so that nobody waits for the load. */
  get isInBackground(): boolean {
    return this.listeners.size === 0 && (this.servedStale || this.refreshing !== undefined);
  }

  /** Whether its load has run for so long that a new caller should take over instead of joining. */
  isOverdue({ lockTimeout }: ResolvedEntryOptions): boolean {
    return (
      this.load !== undefined && this.parts.node.clock.now() >= this.load.startedAt + lockTimeout
    );
  }

  /** Whether a caller who arrives now could be given this flight's result. */
  isJoinable(): boolean {
    const { load } = this;
    if (!load) return true;
    const now = this.parts.node.clock.now();
    const wouldHearOfWrite =
      load.lease ??
      (!this.options.l2.enabled ||
        !this.parts.l2?.isAvailable(this.key) ||
        this.parts.l1.isListening(now));
    if (!load.isSuperseded() && (wouldHearOfWrite || now - load.startedAt < MAX_UNINFORMED_JOIN))
      return true;
    load.withdraw();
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
        const { load, options } = this;
        if (this.hasEnded) return !this.isCutOff;
        if (load && !load.lease) return this.checkByNotices(load, l1Lease, hasWaited);
        const found = await this.fallback.readAgain(options);
        const grant = load?.lease?.grant;
        if (!found || !grant) return found !== undefined;
        const isIntact =
          found.state.ticket === grant.ticket || found.entry?.version === versionOfLoad(grant);
        if (!isIntact) load!.noteOvertaken();
        return true;
      }));
  }

  /** Whether nobody is waiting, or those who are can have a fail-safe value. */
  canDoWithoutLoad(): boolean {
    const { options } = this;
    return (
      this.listeners.size === 0 ||
      (options.failSafe.enabled && this.fallback.held(options) !== undefined)
    );
  }

  join(listener: FlightListener): void {
    this.callers++;
    this.listeners.add(listener);
    if (this.state === 'missed') listener.onMiss();
  }

  leave(listener: FlightListener): void {
    this.listeners.delete(listener);
  }

  leaveWithStale(listener: FlightListener): void {
    this.servedStale = true;
    this.leave(listener);
  }

  /** `slow` is the flight whose load this one takes over. */
  begin(slow: Flight | undefined): void {
    if (slow) slow.successor = this;
    this.barrier = this.source.barrier;
    this.barrier?.hold();
  }

  /** Lets the key's batch go ahead, with this key or without it. */
  releaseBarrier(): void {
    this.barrier?.release();
    this.barrier = undefined;
  }

  noteMiss(): void {
    if (this.state !== 'looking') return;
    this.state = 'missed';
    for (const listener of this.listeners.all()) listener.onMiss();
  }

  /** Only the first call that resolves or rejects the flight counts. */
  resolve(result: ReadResult | undefined): void {
    if (this.end()) for (const listener of this.listeners.all()) listener.onResult(result);
  }

  resolveLoaded(entry: Entry): void {
    this.resolve({ entry, source: 'factory', stale: false });
  }

  /** A slow load that has stored can also answer the flights that took its place. */
  resolveSuccessors(entry: Entry): void {
    for (let next = this.successor; next; next = next.successor) next.resolveLoaded(entry);
  }

  rejectByOrigin(error: unknown): void {
    if (!this.end()) return;
    this.pauseLoads(isFailSafeError(this.options, error) ? 'all' : 'refreshes');
    for (const listener of this.listeners.all()) listener.onOriginError(error);
  }

  reject(error: unknown): void {
    if (!this.end()) return;
    this.pauseLoads('refreshes');
    for (const listener of this.listeners.all()) listener.onError(error);
  }

  stopJoining(): void {
    const { fence } = this.watch;
    if (fence.flight === this) fence.flight = undefined;
  }

  close(): void {
    this.resolve(undefined);
    this.watch.close();
    this.releaseBarrier();
  }

  /** For a load with no ticket, which has nothing in L2 to show for it. `hasWaited`: for its claim. */
  private async checkByNotices(load: Load, l1Lease: L1Lease, hasWaited: boolean): Promise<boolean> {
    const breaker = this.parts.l2!.breakerOf(this.key);
    if ((hasWaited && this.isCutOff) || !breaker.available) return false;
    if ((await l1Lease.acquire()) === breaker) return false;
    // While L2 is failing, each caller would otherwise run the factory.
    if (!l1Lease.isHeld && !breaker.hasJustFailed) load.noteOvertaken();
    return true;
  }

  private end(): boolean {
    if (this.state === 'ended') return false;
    this.state = 'ended';
    this.stopJoining();
    return true;
  }

  /** Keeps the next hits on the old entry from trying the factory again at once. */
  private pauseLoads(scope: PauseScope): void {
    try {
      const entry = this.fallback.held(this.options)?.entry;
      if (entry) this.parts.stale.pause(entry, this.options, scope);
    } catch {
      // A custom L1 can throw, and the callers must still be told of the first error.
    }
  }

  private hasStaleInL1(): boolean {
    const held = readsL1(this.options) ? this.parts.l1.find(this.key, this.options) : undefined;
    const now = this.parts.node.clock.now();
    return held !== undefined && now >= held.staleAt && !this.parts.l1.isSuspect(held, now);
  }
}
