import type { ReadResult } from '../entry/entry.js';
import { isDueForRefresh } from '../entry/lifetime.js';
import { readsL1, readsL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Loader } from './loader.js';
import type { ReadParts } from './parts.js';
import type { BatchBarrier, FactoryCall, ReadRequest } from './call.js';
import type { Verifier } from './verifier.js';

/** Turns a result into what the caller asked for. */
export type Presenter<R> = (result: ReadResult, options: ResolvedEntryOptions) => R;

/** Every read that is more than a plain L1 hit. */
export class ReadThrough {
  constructor(
    private readonly parts: ReadParts,
    private readonly loader: Loader,
    private readonly verifier: Verifier,
  ) {}

  async getOrLoad<R>(request: ReadRequest, source: FactoryCall, present: Presenter<R>): Promise<R> {
    const { options } = request;
    for (;;) {
      options.signal?.throwIfAborted();
      const leasing = this.leaseFor(request);
      if (leasing) await holdingBack(source.barrier, leasing);
      const held = this.fromL1(request);
      const serves = held && (!held.stale || this.parts.stale.servesAtOnce(held.entry, options));
      const checking = serves ? undefined : this.checkFlight(request);
      if (checking) {
        await holdingBack(source.barrier, checking);
        continue;
      }
      if (request.hasCheckedFlight || leasing) request.arrivalRevision = this.parts.l1.revision;
      const result = serves ? held : await this.loader.joinOrStart(request, source);
      if (!result) continue;
      request.count(result);
      if ((serves || !result.stale) && this.needsRefresh(result, options))
        this.loader.refresh(result.entry, options, source);
      const verifying = options.verify && this.verifier.afterHit(result, options, source);
      if (verifying) await verifying;
      options.signal?.throwIfAborted();
      return present(result, options);
    }
  }

  async get(request: ReadRequest): Promise<ReadResult | undefined> {
    const result = await this.find(request);
    const usable = result && !result.entry.isError && (!result.stale || request.options.allowStale);
    return usable ? result : undefined;
  }

  private async find(request: ReadRequest): Promise<ReadResult | undefined> {
    const { key, options } = request;
    const { l1, l2 } = this.parts;
    const leasing = this.leaseFor(request);
    if (leasing) await leasing;
    const held = this.fromL1(request);
    if (!l2 || !readsL2(options) || request.isL2Silent) return held;
    if (held && (!held.stale || !options.l2.readWhenStale)) return held;
    const watch = l1.watch(key);
    try {
      const entry = (await l2.read(watch, options))?.entry;
      if (entry)
        return { entry, source: 'l2', stale: this.parts.node.clock.now() >= entry.staleAt };
      // If L2 answered, what it no longer has is gone from L1 by now. If not, a suspect entry will do.
      const left = readsL1(options) ? l1.find(key, options) : undefined;
      return (
        left && { entry: left, source: 'l1', stale: this.parts.node.clock.now() >= left.staleAt }
      );
    } finally {
      watch.close();
    }
  }

  /** Asks for the L1 lease, if the node has none and L1 could answer (G3). Undefined if there is no wait. */
  private leaseFor(request: ReadRequest): Promise<void> | undefined {
    const { key, options } = request;
    const { l1, l2, l1Lease: lease } = this.parts;
    if (!lease || request.hasAskedForLease || !readsL1(options)) return undefined;
    const entry = l1.memory.peek(key);
    if (!entry || entry.isLocal || lease.isHeld) return undefined;
    request.hasAskedForLease = true;
    const breaker = l2!.breakerOf(key);
    const renewal = lease.acquire();
    // The lease is asked for with the usual timeout, which this call may not have.
    const { softTimeout, hardTimeout, rethrow } = options.l2;
    if (Math.min(softTimeout, hardTimeout) < breaker.timeout) return undefined;
    return renewal?.then((silent) => {
      if (silent !== breaker) return;
      if (rethrow) throw breaker.unavailable();
      request.isL2Silent = true;
    });
  }

  /**
   * Writes do not wait for a node without the L1 lease, so a flight there may have missed one.
   * A caller joins it only after it has been checked (G3). Undefined if there is no wait.
   */
  private checkFlight(request: ReadRequest): Promise<void> | undefined {
    const { l1Lease: lease } = this.parts;
    if (!lease || request.hasCheckedFlight || request.isL2Silent) return undefined;
    const flight = this.loader.earlierFlightFor(request);
    if (!flight?.usesL2 || lease.isHeld) return undefined;
    request.hasCheckedFlight = true;
    return flight.check(lease).then((hasAnswered) => void (request.isL2Silent = !hasAnswered));
  }

  /** L1's entry, fresh or stale, unless it is suspect and L2 can be asked about it. */
  private fromL1({ key, options, isL2Silent }: ReadRequest): ReadResult | undefined {
    const { l1, l2 } = this.parts;
    const entry = readsL1(options) ? l1.use(key, options) : undefined;
    if (!entry) return undefined;
    const now = this.parts.node.clock.now();
    const canAsk = l2 !== undefined && ((l2.isAvailable(key) && !isL2Silent) || options.l2.rethrow);
    if (!readsL2(options)) {
      const stale = now >= entry.freshUntil;
      const mayBeOverwritten = canAsk && options.l2.enabled && !stale && l1.isSuspect(entry, now);
      return mayBeOverwritten ? undefined : { entry, source: 'l1', stale };
    }
    if (canAsk && l1.isSuspect(entry, now)) return undefined;
    return { entry, source: 'l1', stale: now >= entry.staleAt };
  }

  private needsRefresh(
    { entry, source, stale }: ReadResult,
    { eagerRefresh }: ResolvedEntryOptions,
  ): boolean {
    if (source === 'factory') return false;
    if (stale) return true;
    return (
      eagerRefresh !== undefined &&
      !entry.isError &&
      isDueForRefresh(entry, eagerRefresh, this.parts.node.clock.now())
    );
  }
}

/** Keeps a batch's factory waiting until the caller has had the chance to add its key. */
async function holdingBack(barrier: BatchBarrier | undefined, wait: Promise<void>): Promise<void> {
  if (!barrier) return wait;
  barrier.hold();
  try {
    await wait;
  } finally {
    void Promise.resolve().then(() => void Promise.resolve().then(() => barrier.release()));
  }
}
