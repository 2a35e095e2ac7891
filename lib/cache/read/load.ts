import type { NewEntry } from '../../protocol/ports.js';
import { TICKET_TTL } from '../../protocol/ports.js';
import type { Timer } from '../../support/clock.js';
import { FactoryTimeoutError, ignore, SerializationError } from '../../support/errors.js';
import type { PreparedEntry, EntryInput } from '../entry/entry-builder.js';
import type { Entry } from '../entry/entry.js';
import { LoadContext } from './factory-context.js';
import type { Watch } from '../l1/fences.js';
import type { Lease } from '../l2/lease.js';
import type { Outcome } from '../entry/lifetime.js';
import type { CacheParts } from '../parts.js';
import { writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { LoadSource } from './read-request.js';

/** Who a load reports to. Only the first call to `deliver` or `fail` counts. */
export interface LoadListener {
  readonly callers: number;
  /** `stored`: the entry was kept, so it can also answer the loads that took this one's place. */
  deliver(entry: Entry, stored: boolean): void;
  /** `recoverable`: the origin failed, so a fail-safe value may stand in. */
  fail(error: unknown, recoverable: boolean): void;
  /** Stops new callers from joining. */
  detach(): void;
}

const TIMEOUT_BEHIND = 30_000;

/** One run of a factory, and the storing of its result unless a write has overtaken it. */
export class Load {
  index = -1;
  /** Its factory has been called and has not reached its first `await`. */
  isOnStack = false;
  readonly startedAt: number;
  /** Taken before the factory runs: an invalidation that lands during the load must outrank it. */
  readonly revision: number;
  private readonly context: LoadContext;
  private timer: Timer | undefined;
  private running = true;
  private behind = false;
  private unwanted = false;

  constructor(
    private readonly parts: CacheParts,
    private readonly audience: LoadListener,
    private readonly watch: Watch,
    private readonly resolved: ResolvedEntryOptions,
    private readonly origin: LoadSource,
    readonly lease: Lease | undefined,
    private readonly previous: Entry | undefined,
  ) {
    this.startedAt = parts.node.clock.now();
    this.revision = parts.l1.revision;
    this.context = new LoadContext(watch.key, parts, resolved, origin.given, previous);
  }

  /** Whether its result could not be stored any more. */
  isOvertaken(tags = LoadContext.tagsOf(this.context)): boolean {
    if (this.watch.overwritten || this.parts.l1.tags.invalidationSince(tags, this.revision))
      return true;
    return this.lease ? this.lease.lost || this.lease.isSuperseded(tags) : !this.watch.intact;
  }

  /** Never rejects. */
  async run(behind: boolean): Promise<void> {
    const { node, loads, tracer } = this.parts;
    const { key } = this.watch;
    loads.add(this);
    node.counters.loads++;
    node.counters.loadsInFlight++;
    node.events.emit.factoryStart?.({ key });
    if (behind) this.goBehind();
    else if (this.resolved.hardTimeout !== undefined) this.setDeadline(this.resolved.hardTimeout);

    let result: unknown;
    let failed = false;
    try {
      result = await (tracer ? tracer.load(key, () => this.callFactory()) : this.callFactory());
    } catch (error) {
      result = error;
      failed = true;
    }
    this.timer?.cancel();
    const duration = node.clock.now() - this.startedAt;
    if (this.stopRunning() && failed) node.counters.loadErrors++;
    if (failed) node.events.emit.factoryError?.({ key, error: result, duration });
    else node.events.emit.factorySuccess?.({ key, shared: this.audience.callers > 1, duration });

    try {
      await this.conclude(result, failed, duration);
      this.endRefresh(failed ? { error: result } : { value: result });
    } catch (error) {
      void this.lease?.release();
      this.audience.fail(error, false);
      this.endRefresh({ error });
    }
    this.close();
  }

  /** Nobody is waiting any more, so from here on it is a refresh behind. */
  goBehind(): void {
    if (this.behind || !this.running) return;
    this.behind = true;
    this.parts.node.events.emit.refreshStart?.({ key: this.watch.key });
    if (!this.timer) this.setDeadline(this.resolved.hardTimeout ?? TIMEOUT_BEHIND);
  }

  endsWithin(timeout: number): boolean {
    return (this.resolved.hardTimeout ?? Infinity) <= timeout;
  }

  /** A caller has left at a soft timeout. */
  outlive(wasLast: boolean): void {
    if (this.resolved.backgroundCompletion) this.goBehind();
    else if (wasLast)
      this.giveUp(new FactoryTimeoutError(this.watch.key, this.resolved.softTimeout));
  }

  /** Renews the lease, or frees it for others if this load can no longer store. */
  async renewLease(): Promise<void> {
    if (!this.lease || !this.running) return;
    if (!this.isOvertaken()) await this.lease.renew();
    if (this.running && this.isOvertaken()) this.withdraw();
  }

  /** Makes way for a new load. Its own callers still get its answer. */
  withdraw(): void {
    this.audience.detach();
    void this.lease?.release();
  }

  async shutDown(reason: unknown): Promise<void> {
    LoadContext.abort(this.context, reason);
    await this.lease?.release();
  }

  private callFactory(): unknown {
    this.isOnStack = true;
    try {
      return this.origin.factory(this.context);
    } finally {
      this.isOnStack = false;
    }
  }

  private setDeadline(timeout: number): void {
    const { node } = this.parts;
    const { key } = this.watch;
    this.timer = node.timers.wait(timeout, () => {
      node.events.emit.hardTimeout?.({ key });
      this.giveUp(new FactoryTimeoutError(key, timeout));
    });
  }

  private giveUp(error: FactoryTimeoutError): void {
    const { node } = this.parts;
    if (!this.stopRunning()) return;
    node.counters.loadErrors++;
    this.timer?.cancel();
    this.unwanted = !this.resolved.backgroundCompletion;
    void this.lease?.release(!this.unwanted);
    this.audience.fail(error, true);
    this.endRefresh({ error });
    LoadContext.abort(this.context, error);
    // A factory that never settles must not be watched for ever.
    this.timer = node.timers.background(this.unwanted ? 0 : TICKET_TTL, () => this.close());
  }

  private stopRunning(): boolean {
    if (!this.running) return false;
    this.running = false;
    this.parts.node.counters.loadsInFlight--;
    return true;
  }

  private endRefresh(result: { value: unknown } | { error: unknown }): void {
    if (this.behind) this.parts.node.events.emit.refreshEnd?.({ key: this.watch.key, ...result });
    this.behind = false;
  }

  private close(): void {
    this.parts.loads.delete(this);
    this.watch.close();
  }

  /** Only a result that is to be stored has anything to wait for. */
  private conclude(value: unknown, failed: boolean, loadTime: number): void | Promise<void> {
    const resolved = LoadContext.optionsOf(this.context);
    if (failed && !resolved.cacheError?.(value)) {
      void this.lease?.release();
      return this.audience.fail(value, true);
    }
    const outcome: Outcome = failed
      ? 'error'
      : value === undefined || value === null
        ? 'nothing'
        : 'value';
    const forL2 = this.parts.shared !== undefined && writesL2(resolved);
    const request = {
      key: this.watch.key,
      value,
      outcome,
      options: resolved,
      forL2,
      revision: this.revision,
      loadTime,
    };
    const prepared = this.prepared(request);
    if (!prepared) {
      this.settlePrevious(outcome, resolved);
      void this.lease?.release();
      return this.audience.deliver(this.parts.builder.buildUnstored(request), false);
    }
    if (resolved.l2.background && this.lease) this.audience.deliver(prepared.entry, false);
    return this.storeAndDeliver(prepared, resolved);
  }

  /** When a result is not stored, the old entry must not be served, or refreshed, on and on. */
  private settlePrevious(outcome: Outcome, resolved: ResolvedEntryOptions): void {
    const { backoff, l1, propagator } = this.parts;
    const { previous } = this;
    if (!previous || this.unwanted || !this.watch.intact) return;
    if (outcome === 'value' || LoadContext.isSkipped(this.context))
      return backoff.start(previous, resolved, false);
    // The origin says that it is gone.
    l1.invalidate(previous.key, 'delete', false);
    propagator.key(previous.key, 'delete', resolved).catch(ignore);
  }

  private prepared(request: EntryInput): PreparedEntry | undefined {
    const { outcome, options: resolved } = request;
    if (this.unwanted || LoadContext.isSkipped(this.context)) return undefined;
    if (outcome !== 'value' && resolved.negativeTtl === 0) return undefined;
    try {
      return this.parts.builder.build(request);
    } catch (error) {
      const mustThrow = resolved.rethrowSerialization && outcome !== 'error';
      if (mustThrow || !(error instanceof SerializationError)) throw error;
      return undefined;
    }
  }

  private async storeAndDeliver(
    { entry, stored }: PreparedEntry,
    resolved: ResolvedEntryOptions,
  ): Promise<void> {
    const { node, l1, fences, propagator } = this.parts;
    const { key } = entry;
    const { lease, watch } = this;
    const overtaken = this.isOvertaken(entry.tags);
    let filled: boolean | undefined;
    if (lease && stored && !overtaken) filled = await this.fill(lease, stored, resolved);
    else void lease?.release();

    const kept = !overtaken && filled !== false && watch.intact;
    if (kept || filled) fences.supersede(key, false);
    else fences.wake(key);
    if (kept) l1.admit(entry, resolved);
    node.events.emit[kept || filled ? 'set' : 'fillRejected']?.({ key });
    // A refused fill has given up the lease, and other nodes may be waiting for that.
    if (filled === false) propagator.tell(['free', key], resolved, true).catch(ignore);
    if (filled) await propagator.tell(['drop', key], resolved, true);
    this.audience.deliver(entry, kept);
  }

  /** Undefined if L2 did not answer. */
  private fill(
    lease: Lease,
    stored: NewEntry,
    resolved: ResolvedEntryOptions,
  ): Promise<boolean | undefined> {
    const wasIntact = this.watch.intact;
    // If L2 takes it, no write came between the claim and now, and notices so far were old news.
    this.watch.restart();
    return lease.fill(stored, resolved).catch((error: unknown) => {
      lease.abandon();
      if (resolved.l2.rethrow) throw error;
      return wasIntact ? undefined : false;
    });
  }
}
