import { ignore, isRefusal, SerializationError } from '../../support/errors.js';
import { IndexedSet } from '../../support/indexed-set.js';
import type { EntryInput, PreparedEntry } from '../entry/entry-builder.js';
import type { Entry } from '../entry/entry.js';
import { versionOfLoad } from '../l2/guard.js';
import { withoutWaiting } from '../options/resolved-options.js';
import type { Call, Result } from './call.js';
import { Claims } from './claim.js';
import { Flight } from './flight.js';
import { Load, type Settled } from './load.js';
import type { ReadParts } from './parts.js';
import { isAwaitedBy, mayJoin } from './sharing.js';
import { Waiter } from './waiter.js';

/** Runs the misses and the bypasses of one cache. */
export class Loader {
  /** The loads that have not ended, and the flights of those that may still store. */
  private readonly loads = new IndexedSet<Load>();
  readonly flights = new IndexedSet<Flight>();
  private readonly claims: Claims;
  /** Stands for the synchronous run of code in which the latest flight began, until that has ended. */
  private turn: object | undefined;

  constructor(private readonly parts: ReadParts) {
    this.claims = new Claims(parts);
  }

  /** L1's revision when the oldest running load began. */
  get oldestRevision(): number {
    return this.flights.all().reduce((min, { guard }) => Math.min(min, guard.revision), Infinity);
  }

  /** The flight that the caller would join. */
  joinable(call: Call): Flight | undefined {
    const flight = this.parts.l1.fences.of(call.key)?.flight as Flight | undefined;
    return flight && mayJoin(call, flight) ? flight : undefined;
  }

  /** Whether the flight began before this synchronous run of code. */
  isEarlier(flight: Flight): boolean {
    return flight.turn !== this.turn;
  }

  /** Waits for the `current` flight, or for a new one (G4). Undefined if the caller is to start over. */
  joinOrStart(call: Call, current: Flight | undefined): Promise<Result | undefined> | undefined {
    const load = current?.load;
    if (load && call.scopes.length > 0 && isAwaitedBy(load, call))
      return void call.leaveCache('cycle');
    // A load that has run for this long is taken over.
    const isSlow = load && this.parts.node.clock.now() >= load.startedAt + call.options.lockTimeout;
    const flight = current && !isSlow ? current : this.newFlight(call, undefined);
    const waiting = new Promise<Result | undefined>((resolve) =>
      flight.join(new Waiter(this.parts, flight, call, resolve)),
    );
    if (flight !== current) void this.fly(flight, current);
    else call.loadable.onWait?.();
    return waiting;
  }

  /** Loads in the background, to replace an entry that has just been served. */
  refresh(call: Call, entry: Entry): void {
    const current = this.parts.l1.fences.of(call.key)?.flight as Flight | undefined;
    if (this.parts.stale.isRefreshPaused(entry) || current?.isJoinable()) return;
    void this.fly(this.newFlight(call, entry), undefined);
  }

  /** Runs the factory of a bypass, with no tier and no flight. */
  async runAlone(call: Call): Promise<Result> {
    call.countMiss();
    let onTimeout!: (error: unknown) => void;
    const timeout = new Promise<Settled>(
      (resolve) => (onTimeout = (value) => resolve({ failed: true, value })),
    );
    const audience = { callers: 1, waiters: { all: () => [] }, onTimeout };
    const load = new Load(this.parts, call, undefined, audience);
    this.loads.add(load);
    const settled = await Promise.race([load.runFactory(), timeout]);
    this.loads.delete(load);
    load.end();
    load.adoptOptions();
    if (settled.failed) {
      call.noteFailure(load);
      throw settled.value;
    }
    return this.asItIs(load);
  }

  /** The very value that a load's factory gave, and no copy. */
  asItIs(load: Load): Result {
    const input = inputOf(load, load.settled!, this.parts.l1.revision);
    return {
      entry: this.parts.builder.buildUnstored(input),
      source: 'factory',
      stale: false,
      load,
    };
  }

  /** Aborts the factories' signals, and frees their leases. */
  close(reason: Error): Promise<unknown> {
    for (const load of this.loads.all()) load.abort(reason);
    return Promise.all(this.flights.all().map(({ guard }) => guard.release()));
  }

  /** The whole miss. It never rejects. `slow` is a flight whose load this one takes over. */
  private async fly(flight: Flight, slow: Flight | undefined): Promise<void> {
    const { call, guard } = flight;
    let settled: Settled | undefined;
    if (slow) slow.successor = flight;
    try {
      // 1. Claim: L2 gives a fresh entry or the lease, perhaps after a wait for another node's load.
      if (flight.usesL2) await this.claims.claimOrWait(flight, slow?.guard.grant?.token ?? 0);
      const load = flight.state === 'ended' ? undefined : this.startLoad(flight);
      if (!load) return;

      // 2. Load: run the factory.
      const lagCheck =
        this.parts.lag && guard.watchLag(() => load.resolveTags(), call.options, flight.isCutOff);
      const running = load.runFactory();
      if (call.loadable.batch) flight.releaseBatch();
      settled = await running;
      if (load.ownOptions) load.adoptOptions();
      if (settled.failed && (isRefusal(settled.value) || !load.options.cacheError?.(settled.value)))
        return flight.end({ error: settled.value, byFactory: true });
      if (lagCheck) await lagCheck();

      // 3. Store: only a result that may reach the cache, and only through the guard (G2).
      const prepared = this.prepare(flight, load, settled);
      const result: Result = { entry: prepared.entry, source: 'factory', stale: false, load };
      if (load.options.l2.background && guard.lease) flight.end(result);
      const isAdmitted = load.reach === 'cache' && (await guard.commit(prepared, load.options));

      // 4. Answer the callers. A slow load that has stored also answers the flights that took its place.
      flight.end(result);
      for (let next = flight.successor; next && isAdmitted; next = next.successor) next.end(result);
    } catch (error) {
      settled = { failed: true, value: error };
      flight.end({ error, byFactory: false });
    } finally {
      if (settled) flight.endRefresh(settled);
      flight.close();
    }
  }

  /** Undefined for a refresh that should not run now. */
  private startLoad(flight: Flight): Load | undefined {
    const { call } = flight;
    flight.noteMiss();
    const previous = flight.fallback.held(call.options)?.entry;
    const load = new Load(this.parts, call, previous, flight);
    const { isInBackground } = flight;
    if (isInBackground && previous && this.parts.stale.isRefreshPaused(previous)) return undefined;
    // Nobody waits for a refresh, so one that would load another call's answer need not run.
    if (isInBackground && !load.answersKey('start')) return undefined;
    flight.load = load;
    flight.guard.revision = this.parts.l1.revision;
    this.loads.add(load);
    this.flights.add(flight);
    if (isInBackground) flight.moveToBackground();
    return load;
  }

  /** Makes an entry of a factory's result, and settles its reach. Throws `SerializationError`, unless the options say not to. */
  private prepare(flight: Flight, load: Load, settled: Settled): PreparedEntry {
    const { node, builder } = this.parts;
    const { guard, call } = flight;
    const { options } = load;
    const isAwaited = load.state === 'settled' && !flight.isInBackground;
    const input = inputOf(load, settled, guard.revision, isAwaited);
    if (load.refusal) node.reportUntracked(call.key, call.method, load.refusal);
    // The origin has no value any more: the factory found nothing, or threw.
    const isGone = load.reach === 'cache' && input.outcome !== 'value';
    try {
      if (load.reach === 'cache' && !(isGone && options.negativeTtl === 0))
        return builder.build(input, guard.grant && versionOfLoad(guard.grant), guard.servedUntil);
    } catch (error) {
      const mustThrow = options.rethrowSerialization && !settled.failed;
      if (mustThrow || !(error instanceof SerializationError)) throw error;
    }
    load.restrict('skipped');
    if (load.previous && guard.isUnchanged) this.retire(load.previous, load, isGone);
    return { entry: builder.buildUnstored(input), stored: undefined };
  }

  /** When a result is not stored, the old entry must not be served, or refreshed, on and on. */
  private retire(old: Entry, { options, state }: Load, isGone: boolean): void {
    const { l1, stale, propagator } = this.parts;
    if (isGone) {
      l1.noteOutsideChange(old.key, 'delete');
      propagator.invalidate(old.key, 'delete', withoutWaiting(options)).catch(ignore);
    } else if (state === 'settled') stale.pause(old, options, 'refreshes');
  }

  private newFlight(call: Call, replaces: Entry | undefined): Flight {
    if (!this.turn) {
      this.turn = {};
      void Promise.resolve().then(() => (this.turn = undefined));
    }
    return new Flight(this.parts, call, replaces, this.turn, this.forget);
  }

  private readonly forget = (flight: Flight): void => {
    this.flights.delete(flight);
    this.loads.delete(flight.load!);
    flight.load!.end();
  };
}

function inputOf(
  load: Load,
  { failed, value }: Settled,
  revision: number,
  isAwaited = false,
): EntryInput {
  const outcome = failed ? 'error' : value === undefined || value === null ? 'nothing' : 'value';
  const { call, options, duration: loadTime } = load;
  return {
    key: call.key,
    value,
    outcome,
    options,
    tags: load.resolveTags(),
    revision,
    loadTime,
    isAwaited,
  };
}
