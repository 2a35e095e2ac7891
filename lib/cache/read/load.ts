import type { Timer } from '../../support/clock.js';
import { ConfigurationError, FactoryTimeoutError } from '../../support/errors.js';
import type { BypassReason } from '../../node/events.js';
import type { Label } from '../../node/labels.js';
import type { Indexed } from '../../support/indexed-set.js';
import { hasTransaction } from '../../scopes/request.js';
import type { Scope } from '../../scopes/scope.js';
import { givenName } from '../../node/tenant-names.js';
import { ANY_TRACKED, isTrackingTag } from '../../node/tracker.js';
import { Computation, type Inheritance, type Reach } from '../entry/computation.js';
import type { Entry } from '../entry/entry.js';
import type { BaseFactoryContext } from '../entry/types.js';
import type { EntryOptions } from '../options/entry-options.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';
import type { ReadParts } from './parts.js';

/** Where a call's value comes from when no tier has it. */
export interface Loadable {
  /** What messages call it: `Class.method`, or the name of the service's method. */
  readonly label: string;
  factory(load: Load): unknown;
  /** The options as the caller wrote them, for the factory's own copy. */
  readonly given?: EntryOptions | undefined;
  /** For a decorated call: whether its key still names it, at the start or the end of a run. */
  keyFits?(at: 'start' | 'end'): boolean;
  /** Hears that the call is about to wait for another call's load, on this node or another. */
  onWait?(): void;
  /** Holds a batch's factory back while some of its keys are still being looked up. */
  readonly batch?: { hold(): void; release(): void };
}

/** The call that a load runs for. */
export interface LoadingCall {
  readonly key: string;
  readonly options: ResolvedEntryOptions;
  readonly loadable: Loadable;
  readonly label: Label;
  /** `shadow`: it has been counted as a hit or a miss, and takes only its own factory's result. */
  readonly bypass: BypassReason | 'shadow' | undefined;
  readonly scopes: readonly Scope[];
  readonly heir: Computation | undefined;
  readonly currentAsOf: number;
}

/** What a factory returned, or with `failed` what it threw. */
export interface Settled {
  readonly failed: boolean;
  readonly value: unknown;
}

/** Who waits for a load. */
export interface Audience {
  /** All who have joined, including those who have left. */
  readonly callers: number;
  readonly isInBackground?: boolean;
  readonly waiters: { all(): readonly { readonly call: LoadingCall }[] };
  onTimeout(error: FactoryTimeoutError): void;
}

const FIXED = ['tenant', 'version', 'inheritTags', 'track', 'label'] as const;

/** One run of a factory: its deadline, its events, and how far its result may go. */
export class Load extends Computation implements Indexed {
  index = -1;
  readonly startedAt: number;
  override readonly currentAsOf: number;
  override readonly isDetached: boolean;
  duration = 0;
  state: 'running' | 'settled' | 'timed out' = 'running';
  /** What its factory has come to. */
  settled: Settled | undefined;
  /** What its entry is stored with. A decorator may replace them to suit the result. */
  options: ResolvedEntryOptions;
  /** The factory's own copy of the options, once it has asked for one. */
  ownOptions: BaseFactoryContext['options'] | undefined;
  private readonly beganInTransaction: boolean;
  private controller: AbortController | undefined;
  private timer: Timer | undefined;

  constructor(
    readonly parts: ReadParts,
    readonly call: LoadingCall,
    /** The entry that it is to replace. */
    readonly previous?: Entry,
    /** Undefined for a run of `verify`. */
    readonly audience?: Audience,
  ) {
    super(parts.node, inheritanceOf(parts, call));
    const { node } = parts;
    this.startedAt = node.clock.now();
    this.options = call.options;
    this.currentAsOf = call.currentAsOf;
    this.beganInTransaction = call.scopes.some(hasTransaction);
    this.isDetached = audience ? !!audience.isInBackground : call.options.verify !== 'strict';
    const outage = call.options.track ? node.tracking.outage : undefined;
    if (outage) this.refuse(outage);
  }

  override get reach(): Reach {
    return this.call.bypass ? 'starter' : super.reach;
  }

  /** Whether the caller that started it has stopped waiting, after an abort or a timeout. */
  get isLeftBehind(): boolean {
    const { call, audience } = this;
    if (call.options.signal?.aborted) return true;
    return !call.bypass && !!audience?.waiters.all().every((one) => one.call !== call);
  }

  /** Aborts at the hard timeout and at shutdown. */
  get signal(): AbortSignal {
    return (this.controller ??= new AbortController()).signal;
  }

  /**
   * The entry's tags as both tiers know them, so far: the factory may be half way through changing
   * them. If they cannot stand for what it has read, that restricts the load.
   */
  resolveTags(): readonly string[] {
    const given = this.ownOptions?.tags;
    const own = Array.isArray(given)
      ? given.filter((tag) => typeof tag === 'string')
      : this.options.tags;
    const all = this.tagsWith(this.call.key, own);
    const { tags, refusal } = this.refusal
      ? { tags: undefined, refusal: this.refusal }
      : this.node.tracking.finish(all, this.isObserved || own.some(isTrackingTag));
    if (!tags) this.refuse(refusal);
    // Its tags may show only now that it has read rows, which its request has yet to commit.
    else if (
      all.some(isTrackingTag) &&
      (this.beganInTransaction || this.call.scopes.some(hasTransaction))
    )
      this.restrict('untracked');
    return tags ?? [ANY_TRACKED];
  }

  abort(reason: unknown): void {
    (this.controller ??= new AbortController()).abort(reason);
  }

  /**
   * Whether a run of the factory answers the call that the key names. It does not if the caller has
   * moved on to another tenant, context or argument by its start or its end.
   */
  answersKey(at: 'start' | 'end'): boolean {
    const { key, options, loadable } = this.call;
    return this.parts.tenants.stillOwns(key, options) && loadable.keyFits?.(at) !== false;
  }

  /** Calls the factory at once. It never rejects. */
  async runFactory(): Promise<Settled> {
    const { counters, events, clock, log } = this.node;
    const { tracer } = this.parts.tracing;
    const { key, options, loadable, bypass } = this.call;
    const label = this.call.label.name;
    counters.loads++;
    counters.loadsInFlight++;
    events.emit.factoryStart?.({ key, label });
    if (options.hardTimeout !== undefined) this.setDeadline(options.hardTimeout);

    const answered = bypass !== undefined || this.answersKey('start');
    if (!answered) this.restrict('personal');
    let value: unknown;
    let failed = false;
    try {
      value = await (tracer?.isSampled()
        ? tracer.load(givenName(key), () => this.callFactory())
        : this.callFactory());
    } catch (error) {
      value = error;
      failed = true;
    }
    if (!bypass && !(answered && this.answersKey('end'))) {
      this.restrict('personal');
      log.warnOnce(
        `${loadable.label}: the tenant, the \`keyContext\` or an argument changed between a call and the end of its ` +
          'load, so the result was not stored. Give each call a context and arguments of its own, and do not change an argument after an `await`.',
      );
    }
    const duration = (this.duration = clock.now() - this.startedAt);
    this.stop('settled', failed);
    this.call.label.noteLoad(duration);
    if (failed) events.emit.factoryError?.({ key, label, error: value, duration });
    else events.emit.factorySuccess?.({ key, label, shared: this.audience!.callers > 1, duration });
    return (this.settled = { failed, value });
  }

  /** A batch opens one scope for all its keys. */
  callFactory(): unknown {
    const { loadable } = this.call;
    return loadable.batch ? loadable.factory(this) : this.run(() => loadable.factory(this));
  }

  /** Takes over the options as the factory has left them. Throws if they are wrong. */
  adoptOptions(): void {
    const before = this.options;
    const after = (this.options = this.parts.resolver.resolve(this.ownOptions, before));
    this.ownOptions = undefined;
    const changed = FIXED.find((name) => after[name] !== before[name]);
    if (!changed) return;
    throw new ConfigurationError(
      `A factory cannot change \`${changed}\`, which is needed before it runs. Pass it to the call.`,
    );
  }

  /** Only the first deadline counts. */
  setDeadline(timeout: number): void {
    this.timer ??= this.node.timers.wait(timeout, () => {
      this.node.events.emit.hardTimeout?.({ key: this.call.key });
      this.timeOut(timeout);
    });
  }

  timeOut(timeout: number): void {
    if (!this.stop('timed out', true)) return;
    const error = new FactoryTimeoutError(givenName(this.call.key), timeout);
    this.audience!.onTimeout(error);
    this.abort(error);
  }

  protected override makes(key: string): boolean {
    return key === this.call.key && !this.call.bypass;
  }

  private stop(state: 'settled' | 'timed out', failed: boolean): boolean {
    if (this.state !== 'running') return false;
    this.state = state;
    this.timer?.cancel();
    this.node.counters.loadsInFlight--;
    if (failed) this.node.counters.loadErrors++;
    return true;
  }
}

/**
 * A load beneath one that inherits must inherit too: its next hit has only its entry's tags to give.
 * So must one that names its rows, since a tracked load may be built on its entry later.
 */
function inheritanceOf({ node }: ReadParts, call: LoadingCall): Inheritance | undefined {
  const { options, heir, bypass } = call;
  const { inheritTags, track, tags } = options;
  if (!track && !(inheritTags ?? (heir !== undefined || tags.some(isTrackingTag))))
    return undefined;
  // A bypass is not stored, so only a load around it has a use for its rows.
  const observes = track && !node.tracking.outage && (!bypass || heir);
  const cache = bypass && heir ? heir.inheritance!.cache : node;
  return { cache, tracker: observes ? node.tracking.tracker : undefined };
}
