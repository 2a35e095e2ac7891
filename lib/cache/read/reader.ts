import { abortable } from '../../support/abortable.js';
import { ignore } from '../../support/errors.js';
import { givenName } from '../../node/tenant-names.js';
import { ANY_TRACKED } from '../../node/tracker.js';
import { TransactionPart } from '../../scopes/transaction.js';
import type { ReadResult } from '../entry/entry.js';
import { isDueForRefresh } from '../entry/lifetime.js';
import type { Report } from '../entry/tracing.js';
import type { CacheEntry } from '../entry/types.js';
import type { DeferredWrites } from '../l2/deferred-writes.js';
import type { Lookup } from '../l2/l2-tier.js';
import {
  onlyFilling,
  readsL1,
  readsL2,
  type ResolvedEntryOptions,
} from '../options/resolved-options.js';
import type { BatchLoader } from './batch-loader.js';
import { Call, lookingAs, type Result } from './call.js';
import type { Flight } from './flight.js';
import type { L1Hits } from './l1-hits.js';
import type { Loadable } from './load.js';
import type { Loader } from './loader.js';
import type { ReadParts } from './parts.js';
import type { Verifier } from './verifier.js';

/** Turns a result into what the caller asked for. */
export type Presenter<R> = (result: Result, options: ResolvedEntryOptions, call?: Call) => R;

/** Every read that is more than a plain L1 hit. Its keys are stored names. */
export class Reader {
  constructor(
    private readonly parts: ReadParts,
    private readonly hits: L1Hits,
    private readonly loader: Loader,
    private readonly verifier: Verifier,
  ) {}

  /** The caller's own copy. A result that nobody else may have needs none. */
  readonly asValue: Presenter<unknown> = ({ entry, load }, { clone }) => {
    const isCopied = clone && load?.reach !== 'starter';
    const value = isCopied ? this.parts.builder.copy(entry) : this.hits.share(entry);
    if (entry.isError) throw value;
    return value;
  };

  readonly asEntry: Presenter<CacheEntry<unknown>> = (result, options) => {
    const { clock } = this.parts.node;
    const { entry, stale, source } = result;
    const end = new Date(clock.wallTime() + entry.staleAt - clock.now());
    const expiresAt = Number.isNaN(end.getTime()) ? undefined : end;
    return { value: this.asValue(result, options), stale, source, expiresAt };
  };

  /** Not `async`, and `read` does the presenting: that saves each read a promise. */
  getOrSet<R>(
    key: string,
    options: ResolvedEntryOptions,
    loadable: Loadable,
    present: Presenter<R>,
  ): Promise<R> {
    const { parts } = this;
    const { tracer } = parts.tracing;
    const reading = tracer?.isSampled()
      ? tracer.call('getOrSet', givenName(key), (report) =>
          this.start(new Call(parts, key, options, loadable, report), present),
        )
      : this.start(new Call(parts, key, options, loadable), present);
    return options.signal ? abortable(reading, options.signal) : reading;
  }

  getOrSetMany(
    keys: string[],
    options: ResolvedEntryOptions,
    batch: BatchLoader,
  ): Promise<unknown[]> {
    const calls = keys.map((key) => new Call(this.parts, key, options, batch));
    batch.hold();
    const reading = calls.map((call) => this.start(call, this.asValue));
    batch.release();
    return abortable(Promise.all(reading), options.signal);
  }

  /** What the tiers hold, as the caller's scopes let it see that. `has` counts as neither a hit nor a miss. */
  async get(
    key: string,
    options: ResolvedEntryOptions,
    label: 'get' | 'getMany' | 'has',
    report?: Report,
  ): Promise<Result | undefined> {
    const call = new Call(this.parts, key, options, lookingAs(label), report);
    let [held, found] = await abortable(this.find(call), options.signal);
    // Only the entry may show that it is tracked.
    if (call.isAheadOfFeed && held?.entry.tags.includes(ANY_TRACKED)) {
      if (!call.bypass) await call.catchUp(held.entry.tags);
      [held, found] = call.bypass ? [undefined] : await abortable(this.find(call), options.signal);
    }
    const isTooOld = held?.stale && (!options.allowStale || label === 'has');
    let result = isTooOld || held?.entry.isError ? undefined : held;
    const { node } = this.parts;
    for (const scope of call.scopes)
      if (result && scope.hides(call, result.entry.tags)) result = undefined;
    const writes = TransactionPart.current()?.transaction.find<DeferredWrites>(node);
    if (writes) result = writes.overlay(key, result, options, node.clock.now());
    if (label !== 'has') call.count(result, found);
    else if (result) call.noteResult(result);
    return result;
  }

  private start<R>(call: Call, present: Presenter<R>): Promise<R> {
    const isInShadow = call.mode === 'shadow' && !call.bypass;
    return isInShadow ? this.readInShadow(call, present) : this.read(call, present);
  }

  /**
   * Shadow mode: the call looks, and is counted by what it finds. Its factory then runs in any case, alone
   * beside a hit, which it is compared with, and else as a load that fills the cache and that nobody shares.
   */
  private async readInShadow<R>(call: Call, present: Presenter<R>): Promise<R> {
    const { options, loadable } = call;
    const [held, found] = (await holdingBack(loadable, this.find(call).catch(ignore))) ?? [];
    const isServed = held && (!held.stale || this.parts.stale.servesAtOnce(held.entry, options));
    const hit = isServed && !call.bypass && !call.askScopes(held.entry.tags) ? held : undefined;
    // Where a hit would start a refresh, the call's own run takes the place of that.
    const kept =
      hit?.stale || (hit && options.eagerRefresh && this.isDueForRefresh(hit, options))
        ? undefined
        : hit;
    call.count(hit, found);
    call.sharing = false;
    if (kept) call.bypass = 'shadow';
    else call.options = onlyFilling(options);
    const reading = this.read(call, ({ load }) => load!);
    const load = await (kept ? this.verifier.beside(call, kept.entry, reading) : reading);
    call.bypass ??= 'shadow';
    return present(this.loader.asItIs(load), options, call);
  }

  /** The way of every call that has a factory. It starts over until it has a result that it may take. */
  private async read<R>(call: Call, present: Presenter<R>): Promise<R> {
    const { options, loadable } = call;
    const { l1, stale } = this.parts;
    for (;;) {
      options.signal?.throwIfAborted();
      let result: Result | undefined;
      let isStaleByChoice = false;
      const catchingUp = !call.bypass && this.parts.node.tracking.feed && call.catchUp();
      if (catchingUp) await holdingBack(loadable, catchingUp);
      if (call.bypass) {
        result = await this.loader.runAlone(call);
      } else {
        const leasing = this.leaseFor(call);
        if (leasing) await holdingBack(loadable, leasing);
        result = this.fromL1(call);
        isStaleByChoice = result?.stale === true && stale.servesAtOnce(result.entry, options);
        if (result?.stale && !isStaleByChoice) result = undefined;
        const flight = result ? undefined : this.loader.joinable(call);
        const checking = flight && this.check(flight, call);
        if (checking) {
          await holdingBack(loadable, checking);
          continue;
        }
        // Notices of writes from before its arrival may have come in only during that wait.
        if (call.hasCheckedFlight || leasing || catchingUp) call.arrivalRevision = l1.revision;
        result ??= await this.loader.joinOrStart(call, flight);
        if (!result) continue;
        // Only the entry's tags may show that a scope keeps the caller from it.
        const isOthers = call.scopes.length > 0 && result.load?.call !== call;
        if (isOthers && call.askScopes(result.entry.tags)) continue;
        if (isOthers && call.isAheadOfFeed && result.entry.tags.includes(ANY_TRACKED)) {
          await call.catchUp(result.entry.tags);
          call.arrivalRevision = l1.revision;
          continue;
        }
      }

      call.count(result);
      if (isStaleByChoice || (options.eagerRefresh && this.isDueForRefresh(result, options)))
        this.loader.refresh(call, result.entry);
      const verifying = options.verify && this.verifier.afterHit(call, result);
      if (verifying) await verifying;
      options.signal?.throwIfAborted();
      return present(result, options, call);
    }
  }

  /** The entry in any state, and what L2 said if it was asked. */
  private async find(call: Call): Promise<[ReadResult | undefined, Lookup?]> {
    const { key, options } = call;
    const { node, l1, l2 } = this.parts;
    const catchingUp = node.tracking.feed && call.catchUp();
    if (catchingUp) await catchingUp;
    const leasing = this.leaseFor(call);
    if (leasing) await leasing;
    const held = this.fromL1(call);
    if (!l2 || !readsL2(options) || call.isL2Silent) return [held];
    if (held && (!held.stale || !options.l2.readWhenStale)) return [held];
    const found = await l2.readOnce(key, options);
    // If L2 answered, what it no longer has is gone from L1 by now. If not, a suspect entry will do.
    const entry = found?.entry ?? (readsL1(options) ? l1.find(key, options) : undefined);
    const source = found?.entry ? 'l2' : 'l1';
    return [entry && { entry, source, stale: node.clock.now() >= entry.staleAt }, found];
  }

  /** Asks for the L1 lease, if the node has none and L1 could answer (G3). Undefined if there is no wait. */
  private leaseFor(call: Call): Promise<void> | undefined {
    const { key, options } = call;
    const { l1, l2, l1Lease } = this.parts;
    const entry = l1Lease && !call.hasAskedForLease ? l1.memory.peek(key) : undefined;
    if (!entry || entry.isLocal || !readsL1(options) || l1Lease!.isHeld) return undefined;
    call.hasAskedForLease = true;
    const breaker = l2!.breakerOf(key);
    const renewal = l1Lease!.acquire();
    // The lease is asked for with the usual timeout, which this call may not have.
    const { softTimeout, hardTimeout, rethrow } = options.l2;
    if (Math.min(softTimeout, hardTimeout) < breaker.timeout) return undefined;
    return renewal?.then((silent) => {
      if (silent !== breaker) return;
      if (rethrow) throw breaker.unavailable();
      call.isL2Silent = true;
    });
  }

  /**
   * Writes do not wait for a node without the L1 lease, so a flight there may have missed one.
   * A caller joins it only after it has been checked (G3). Undefined if there is no wait.
   */
  private check(flight: Flight, call: Call): Promise<void> | undefined {
    const { l1Lease } = this.parts;
    if (!l1Lease || call.hasCheckedFlight || call.isL2Silent) return undefined;
    if (!flight.usesL2 || !this.loader.isEarlier(flight) || l1Lease.isHeld) return undefined;
    call.hasCheckedFlight = true;
    return flight.check(l1Lease).then((hasAnswered) => void (call.isL2Silent = !hasAnswered));
  }

  /** L1's entry, fresh or stale, unless it is suspect and L2 can be asked about it. */
  private fromL1({ key, options, isL2Silent }: Call): ReadResult | undefined {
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

  private isDueForRefresh(
    { entry, source, stale }: Result,
    options: ResolvedEntryOptions,
  ): boolean {
    if (source === 'factory' || stale || entry.isError) return false;
    return isDueForRefresh(entry, options.eagerRefresh!, this.parts.node.clock.now());
  }
}

/** Keeps a batch's factory waiting until the caller has had the chance to add its key. */
async function holdingBack<T>({ batch }: Loadable, wait: Promise<T>): Promise<T> {
  if (!batch) return wait;
  batch.hold();
  try {
    return await wait;
  } finally {
    // The caller goes on one microtask after this function, and holds the batch itself from then.
    void Promise.resolve().then(() => void Promise.resolve().then(() => batch.release()));
  }
}
