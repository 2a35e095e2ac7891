import { ConfigurationError } from '../../support/errors.js';
import { IndexedSet } from '../../support/indexed-set.js';
import { givenName } from '../../support/tenant-names.js';
import type { Entry, ReadResult } from '../entry/entry.js';
import type { Lease } from '../l2/guard.js';
import { readsL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import { LeaseClaim } from './claim.js';
import { admitToL1, announceFill, fillL2, prepareResult, type FillOutcome } from './fill.js';
import { Flight } from './flight.js';
import { Load } from './load.js';
import type { ReadParts } from './parts.js';
import { answersKey, type FactoryCall, type ReadRequest } from './call.js';
import { Waiter } from './waiter.js';

/** Runs the misses of one cache, and keeps track of the loads that may still store. */
export class Loader {
  private readonly loads = new IndexedSet<Load>();
  /** Stands for the synchronous run of code in which the latest flight began, until that has ended. */
  private run: object | undefined;

  constructor(private readonly parts: ReadParts) {}

  /** L1's revision when the oldest running load began. */
  get oldestRevision(): number {
    return this.loads.all().reduce((oldest, { revision }) => Math.min(oldest, revision), Infinity);
  }

  /** Joins the key's flight, or starts one (G4). Undefined if the caller is to start over. */
  joinOrStart(request: ReadRequest, source: FactoryCall): Promise<ReadResult | undefined> {
    const { key, options } = request;
    const current = this.joinableBy(request);
    if (current?.load?.isOnStack) throw waitsForItself(key);
    const joined = current?.isOverdue(options) ? undefined : current;
    const flight = joined ?? this.newFlight(key, options, source, undefined);
    const role = joined ? 'joiner' : 'starter';
    const waiting = new Promise<ReadResult | undefined>((resolve, reject) =>
      flight.join(new Waiter(this.parts, flight, request, role, resolve, reject)),
    );
    if (!joined) void this.runMiss(flight, current);
    return waiting;
  }

  /** The flight that the caller would join, unless it began in the same synchronous run of code. */
  earlierFlightFor(request: ReadRequest): Flight | undefined {
    const flight = this.joinableBy(request);
    return flight?.run === this.run ? undefined : flight;
  }

  /** Loads in the background, to replace an entry that has just been served. */
  refresh(entry: Entry, options: ResolvedEntryOptions, source: FactoryCall): void {
    if (this.parts.stale.isRefreshPaused(entry) || this.flightOf(entry.key)?.isJoinable()) return;
    void this.runMiss(this.newFlight(entry.key, options, source, entry), undefined);
  }

  renewLeases(): void {
    for (const load of this.loads.all()) void load.renewLease();
  }

  /** Makes way for new loads of every key. */
  withdrawAll(): void {
    for (const load of this.loads.all()) load.withdraw();
  }

  /** Aborts the factories' signals, and frees their leases. */
  close(reason: Error): Promise<unknown> {
    return Promise.all(this.loads.all().map((load) => load.shutDown(reason)));
  }

  /** The whole miss. It never rejects. `slow` is a flight whose load this one takes over. */
  private async runMiss(flight: Flight, slow: Flight | undefined): Promise<void> {
    const { parts } = this;
    let lease: Lease | undefined;
    let load: Load | undefined;
    flight.begin(slow);
    try {
      // 1. Claim: L2 gives a fresh entry, the lease, or the owner of another node's load.
      const slowToken = slow?.load?.lease?.grant.token ?? 0;
      const claim = flight.usesL2 ? new LeaseClaim(parts, flight, slowToken) : undefined;
      while (claim && !flight.hasEnded) {
        const step = claim.nextStep(await (flight.claiming = claim.send()));
        if (step.kind === 'serve') return flight.resolve(step.result);
        if (step.kind === 'load') {
          lease = step.lease;
          break;
        }
        // 2. Wait for that load, and then claim again.
        if (step.kind === 'wait') {
          flight.noteMiss();
          flight.releaseBarrier();
          if ((await claim.wait(step.leasedFor)) === 'give up') return;
        }
      }

      // 3. Load: run the factory.
      load = this.startLoad(flight, lease);
      if (!load) return;
      const limitByLag = parts.lag && load.watchLag(parts.lag, flight.isCutOff);
      const running = load.run();
      flight.releaseBarrier();
      const settled = await running;
      const options = load.finalOptions();
      if (settled.failed && !options.cacheError?.(settled.value)) {
        flight.rejectByOrigin(settled.value);
        return load.end(settled);
      }
      if (limitByLag) await limitByLag(options);
      const { entry, stored, isStorable } = prepareResult(parts, load, settled, options);
      if (!isStorable || (options.l2.background && lease)) flight.resolveLoaded(entry);
      if (!isStorable) return load.end(settled);

      // 4. Fill L2, which refuses the entry if a write has come since the claim (G2).
      let fill: FillOutcome = load.isSuperseded(entry.tags) ? 'superseded' : 'not sent';
      if (lease && stored && fill === 'not sent') fill = await fillL2(load, entry, stored, options);

      // 5. Admit it to L1, tell the other nodes, and answer the callers.
      const admitted = admitToL1(parts, load, entry, fill, options);
      if (fill === 'stored') await announceFill(parts, load, options);
      flight.resolveLoaded(entry);
      if (admitted) flight.resolveSuccessors(entry);
      load.end(settled);
    } catch (error) {
      flight.reject(error);
      load?.end({ failed: true, value: error });
    } finally {
      void lease?.release();
      flight.close();
    }
  }

  /** Undefined if the flight has its answer by now, or is a refresh that should wait. */
  private startLoad(flight: Flight, lease: Lease | undefined): Load | undefined {
    if (!flight.hasEnded) flight.noteMiss();
    if (flight.hasEnded) return undefined;
    const { key, options, source } = flight;
    const previous = flight.fallback.held(options)?.entry;
    if (flight.isInBackground && previous && this.parts.stale.isRefreshPaused(previous))
      return undefined;
    // Nobody waits for a refresh, so one that would load another call's answer need not run.
    if (flight.isInBackground && !answersKey(this.parts.tenants, source, key, 'start'))
      return undefined;
    flight.load = new Load(this.parts, this.loads, flight, lease, previous);
    return flight.load;
  }

  private newFlight(
    key: string,
    options: ResolvedEntryOptions,
    source: FactoryCall,
    refreshing: Entry | undefined,
  ): Flight {
    if (!this.run) {
      this.run = {};
      void Promise.resolve().then(() => (this.run = undefined));
    }
    return new Flight(this.parts, key, options, source, refreshing, this.run);
  }

  private joinableBy({ key, options, locks, sharesLoads }: ReadRequest): Flight | undefined {
    const flight = options.singleFlight ? this.flightOf(key) : undefined;
    if (!flight || flight.options.version !== options.version) return undefined;
    if (options.onlyTracked && !flight.options.onlyTracked) return undefined;
    if (!sharesLoads && (flight.locks !== locks || flight.options.singleFlight === 'fleet'))
      return undefined;
    if (flight.readsL2 && !readsL2(options)) return undefined;
    return flight.isJoinable() ? flight : undefined;
  }

  private flightOf(key: string): Flight | undefined {
    return this.parts.l1.fences.of(key)?.flight as Flight | undefined;
  }
}

export function waitsForItself(key: string): ConfigurationError {
  return new ConfigurationError(
    `The load of "${givenName(key)}" asks the cache for the same key, so it would wait for itself. Cache in ` +
      'one place, or give the inner call another key: routes and services share their keys.',
  );
}
