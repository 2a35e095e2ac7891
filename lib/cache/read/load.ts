import { TICKET_TTL } from '../../protocol/ports.js';
import type { Timer } from '../../support/clock.js';
import { FactoryTimeoutError } from '../../support/errors.js';
import type { Indexed, IndexedSet } from '../../support/indexed-set.js';
import { ANY_TRACKED, isTrackingTag } from '../../support/tracker.js';
import type { TrackedTags } from '../../support/tracking.js';
import type { Entry } from '../entry/entry.js';
import { INCOMPLETE, withInherited } from '../entry/computation.js';
import type { Watch } from '../l1/fences.js';
import type { Lease } from '../l2/guard.js';
import type { ReplicaLag } from '../l2/replica-lag.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';
import { LazyFactoryContext } from './factory-context.js';
import type { ReadParts } from './parts.js';
import { answersKey, type FactoryCall } from './call.js';

/** The flight that a load runs for. */
export interface FlightOfLoad {
  readonly watch: Watch;
  readonly options: ResolvedEntryOptions;
  readonly source: FactoryCall;
  readonly callers: number;
  readonly isInBackground: boolean;
  rejectByOrigin(error: unknown): void;
  stopJoining(): void;
}

/** What a factory returned, or with `failed` what it threw. */
export interface Settled {
  readonly failed: boolean;
  readonly value: unknown;
}

const BACKGROUND_TIMEOUT = 30_000;

/** The tags of a load that depends on the database in some unknown way. A load that is built on it inherits them. */
const UNTRACKED = [ANY_TRACKED, INCOMPLETE];

/** One run of a factory: its deadline, its lease and its events. */
export class Load implements Indexed {
  index = -1;
  /** Its factory has been called and has not reached its first `await`. */
  isOnStack = false;
  readonly watch: Watch;
  readonly startedAt: number;
  /** Taken before the factory runs: an invalidation that lands during the load supersedes it. */
  readonly revision: number;
  duration = 0;
  /** Its caller had moved on, so its result may answer another call. It is neither stored nor shared. */
  isMisdirected = false;
  /** Its result must not be served from this moment on. Only `replicaLag` sets one. */
  servedUntil = Infinity;
  /** After a timeout, a result is still stored if it is `late`, and not if it is `abandoned`. */
  private state: 'running' | 'settled' | 'late' | 'abandoned' = 'running';
  private readonly context: LazyFactoryContext;
  private isRefresh = false;
  private timer: Timer | undefined;

  constructor(
    private readonly parts: ReadParts,
    /** The loads that may still store. This one is among them until it ends. */
    private readonly active: IndexedSet<Load>,
    private readonly flight: FlightOfLoad,
    readonly lease: Lease | undefined,
    /** The entry that it is to replace. */
    readonly previous: Entry | undefined,
  ) {
    this.watch = flight.watch;
    this.startedAt = parts.node.clock.now();
    this.revision = parts.l1.revision;
    const { watch, options, source } = flight;
    this.context = new LazyFactoryContext(parts, watch.key, options, source.given, previous);
  }

  get isAwaited(): boolean {
    return this.state === 'settled' && !this.flight.isInBackground;
  }

  get isAbandoned(): boolean {
    return this.state === 'abandoned';
  }

  /** Whether the factory has called `skipStore`, or its result is for one caller alone. */
  get skipsStore(): boolean {
    return (
      LazyFactoryContext.isSkipped(this.context) ||
      this.flight.source.isIsolated ||
      this.isMisdirected
    );
  }

  /** The entry's tags, as far as they are known. */
  get tags(): readonly string[] {
    return this.tagsWith(LazyFactoryContext.tagsOf(this.context));
  }

  /** Whether it depends on the database in a way that the tracker cannot follow. */
  get isUntracked(): boolean {
    const { tags } = this;
    return UNTRACKED.every((tag) => tags.includes(tag));
  }

  /** The entry's tags as both tiers know them: its `own`, and those that it has gathered so far. */
  tagsWith(own: readonly string[]): readonly string[] {
    return this.trackedTags(own).tags ?? UNTRACKED;
  }

  /** As `tagsWith`, once the factory has ended. It reports a refusal. */
  finalTags(own: readonly string[]): readonly string[] {
    const { tags, refusal } = this.trackedTags(own);
    if (tags) return tags;
    const { origin, isIsolated } = this.flight.source;
    // A transaction or a bypass has kept it out of the cache already.
    if (!isIsolated) this.parts.node.reportUntracked(this.watch.key, origin?.label, refusal);
    return UNTRACKED;
  }

  /** Whether a write has come since it began, or may not have reached its replica, so that its result must not be stored (G2). */
  isSuperseded(own = this.tags): boolean {
    const tags = this.parts.node.prefixes.tagsOf(this.watch.key, own);
    if (this.servedUntil < Infinity && this.parts.node.clock.now() >= this.servedUntil) return true;
    if (this.watch.wasWrittenHere || this.parts.l1.tags.invalidationSince(tags, this.revision))
      return true;
    return this.lease ? this.lease.isSuperseded(tags) : !this.watch.isUnchanged;
  }

  /** Looks for a write that the origin's replica may lack. The function does so for the final tags. */
  watchLag(lag: ReplicaLag, isCutOff: boolean): (final: ResolvedEntryOptions) => Promise<void> {
    const { startedAt, tags: first } = this;
    const given = this.flight.options;
    // A node that is cut off from L2 is on its own, and must not wait for it again (G5).
    const options = isCutOff ? { ...given, l2: { ...given.l2, enabled: false } } : given;
    const limit = (moment: number): void => {
      this.servedUntil = Math.min(this.servedUntil, moment);
    };
    const looking = lag.limitOfLoad(this.watch.key, first, startedAt, options).then(limit);
    return async (final) => {
      const late = this.tagsWith(final.tags).filter((tag) => !first.includes(tag));
      if (late.length > 0) limit(await lag.limitOfLateTags(late, startedAt, options));
      await looking;
    };
  }

  /** Calls the factory at once. It never rejects. */
  async run(): Promise<Settled> {
    const { counters, events, clock } = this.parts.node;
    const { tracer } = this.parts.tracing;
    const { options, isInBackground } = this.flight;
    const { key } = this.watch;
    this.active.add(this);
    counters.loads++;
    counters.loadsInFlight++;
    events.emit.factoryStart?.({ key });
    if (isInBackground) this.moveToBackground();
    else if (options.hardTimeout !== undefined) this.setDeadline(options.hardTimeout);

    this.checkCall('start');
    let value: unknown;
    let failed = false;
    try {
      value = await (tracer?.isSampled()
        ? tracer.load(this.context.key, () => this.callFactory())
        : this.callFactory());
    } catch (error) {
      value = error;
      failed = true;
    }
    this.checkCall('end');
    this.timer?.cancel();
    const duration = (this.duration = clock.now() - this.startedAt);
    if (this.leaveRunning('settled') && failed) counters.loadErrors++;
    if (failed) events.emit.factoryError?.({ key, error: value, duration });
    else events.emit.factorySuccess?.({ key, shared: this.flight.callers > 1, duration });
    return { failed, value };
  }

  /** The options as the factory has left them. Throws if they are wrong. */
  finalOptions(): ResolvedEntryOptions {
    return LazyFactoryContext.optionsOf(this.context);
  }

  end(settled: Settled): void {
    this.endRefresh(settled);
    this.active.delete(this);
  }

  timesOutWithin(timeout: number): boolean {
    return (this.flight.options.hardTimeout ?? Infinity) <= timeout;
  }

  /** A caller has left with a fail-safe value. */
  onSoftTimeout(): void {
    const { options, isInBackground } = this.flight;
    if (options.backgroundCompletion) this.moveToBackground();
    else if (isInBackground) this.timeOut(options.softTimeout);
  }

  /** Renews the lease, or frees it for others if this load can no longer store. */
  async renewLease(): Promise<void> {
    if (!this.lease || this.state !== 'running') return;
    if (!this.isSuperseded()) await this.lease.renew();
    if (this.state === 'running' && this.isSuperseded()) this.withdraw();
  }

  /** L2 has shown a write whose notice has not come yet. */
  noteOvertaken(): void {
    this.watch.fence.supersede();
    this.withdraw();
  }

  /** Makes way for a new load. Its own callers still get its result. */
  withdraw(): void {
    this.flight.stopJoining();
    void this.lease?.release();
  }

  async shutDown(reason: unknown): Promise<void> {
    LazyFactoryContext.abort(this.context, reason);
    await this.lease?.release();
  }

  private trackedTags(own: readonly string[]): TrackedTags {
    const { collector } = this.flight.source;
    if (collector?.refusal) return { refusal: collector.refusal };
    const isFully = collector?.isObserved === true || own.some(isTrackingTag);
    const { node } = this.parts;
    return node.tracking.finish(withInherited(node, this.watch.key, own, collector), isFully);
  }

  private checkCall(at: 'start' | 'end'): void {
    const { source } = this.flight;
    if (this.isMisdirected || source.isIsolated) return;
    if (answersKey(this.parts.tenants, source, this.watch.key, at)) return;
    this.isMisdirected = true;
    this.withdraw();
    this.parts.node.log.warnOnce(
      `${source.origin?.label ?? 'getOrSet'}: the tenant, the \`keyContext\` or an argument changed between a call and the end of its ` +
        'load, so the result was not stored. Give each call a context and arguments of its own, and do not change an argument after an `await`.',
    );
  }

  private callFactory(): unknown {
    this.isOnStack = true;
    try {
      return this.flight.source.factory(this.context);
    } finally {
      this.isOnStack = false;
    }
  }

  private moveToBackground(): void {
    if (this.isRefresh || this.state !== 'running') return;
    this.isRefresh = true;
    this.parts.node.events.emit.refreshStart?.({ key: this.watch.key });
    if (!this.timer) this.setDeadline(this.flight.options.hardTimeout ?? BACKGROUND_TIMEOUT);
  }

  private setDeadline(timeout: number): void {
    this.timer = this.parts.node.timers.wait(timeout, () => {
      this.parts.node.events.emit.hardTimeout?.({ key: this.watch.key });
      this.timeOut(timeout);
    });
  }

  private timeOut(timeout: number): void {
    const mayStore = this.flight.options.backgroundCompletion;
    if (!this.leaveRunning(mayStore ? 'late' : 'abandoned')) return;
    const error = new FactoryTimeoutError(this.context.key, timeout);
    this.parts.node.counters.loadErrors++;
    this.timer?.cancel();
    void this.lease?.release(mayStore ? 'keep ticket' : 'drop ticket');
    this.flight.rejectByOrigin(error);
    this.endRefresh({ failed: true, value: error });
    LazyFactoryContext.abort(this.context, error);
    // A factory that never settles must not be watched for ever.
    this.timer = this.parts.node.timers.background(mayStore ? TICKET_TTL : 0, () => {
      this.active.delete(this);
      this.watch.close();
    });
  }

  private leaveRunning(state: 'settled' | 'late' | 'abandoned'): boolean {
    if (this.state !== 'running') return false;
    this.state = state;
    this.parts.node.counters.loadsInFlight--;
    return true;
  }

  private endRefresh({ failed, value }: Settled): void {
    if (!this.isRefresh) return;
    this.isRefresh = false;
    const { key } = this.watch;
    this.parts.node.events.emit.refreshEnd?.(failed ? { key, error: value } : { key, value });
  }
}
