import { locksIn, type LockScope } from '../../locks/current-lock.js';
import type { NodeContext } from '../../node/context.js';
import type { BypassReason } from '../../node/events.js';
import type { Label } from '../../node/labels.js';
import type { Mode } from '../../node/modes.js';
import { systemClock } from '../../support/clock.js';
import { openScopes, type ScopedRead } from '../../scopes/scope.js';
import { storedTags } from '../../node/tenant-names.js';
import { ANY_TRACKED, isTrackingTag } from '../../node/tracker.js';
import { Computation } from '../entry/computation.js';
import type { Entry, ReadResult } from '../entry/entry.js';
import type { Report } from '../entry/tracing.js';
import type { Lookup } from '../l2/l2-tier.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';
import { DeclaredWrites } from './declared-writes.js';
import type { Load, Loadable, LoadingCall } from './load.js';
import { explainMiss, type Miss } from './miss-reason.js';
import type { ReadParts } from './parts.js';

/** What a call is answered with, and the load that has just made it, if one has. */
export interface Result extends ReadResult {
  readonly load?: Load;
}

/** How a caller starts over when it may not have what it waited for. */
export type Retry = 'again' | 'after abort' | 'under own locks' | 'alone';

/**
 * One caller's read of one key, once a plain L1 hit has failed. Each miss and bypass gets its reason
 * here, but for a decorated call that has no key: see `Bypass`.
 */
export class Call implements LoadingCall, ScopedRead {
  readonly cache: NodeContext;
  options: ResolvedEntryOptions;
  readonly label: Label;
  /** A call that only looks has no mode to follow. */
  readonly mode: Mode;
  readonly scopes = openScopes();
  /** The computation that this read is part of, if that inherits tags. */
  readonly heir: Computation | undefined;
  /** Why it runs its factory with no tier and no flight, if it does. */
  bypass: LoadingCall['bypass'];
  /** Why it missed, once it has been counted as a miss. */
  miss: Miss | undefined;
  /** Whose loads it waits for, which can only narrow. `locks`: those that began under its own locks. */
  sharing: ResolvedEntryOptions['singleFlight'] | 'locks';
  /** L1's revision once it knew of every write from before the caller arrived. */
  arrivalRevision: number;
  /** Whether its caller is a method that will evict, and so may have changed rows that a running load has read. */
  mayHaveWritten = false;
  /** How often it has started over because a load that it joined was aborted. */
  aborts = 0;
  /** It has asked for the node's L1 lease, and for a flight to be checked. Each is needed once. */
  hasAskedForLease = false;
  hasCheckedFlight = false;
  /** It has waited for L2 in vain, and must not wait again (G5). */
  isL2Silent = false;
  /** What L1 held when it arrived. */
  readonly held: Entry | undefined;
  private isCounted = false;
  /** How many pauses of the tracker's feed had ended when it last looked. */
  private feedPauses = 0;
  /** A tracked entry that it is served must reflect every commit before this moment. */
  readonly currentAsOf: number = -Infinity;

  constructor(
    private readonly parts: ReadParts,
    readonly key: string,
    options: ResolvedEntryOptions,
    /** A call that only looks, such as `get`, has a label and no factory to speak of. */
    readonly loadable: Loadable,
    private readonly report?: Report,
  ) {
    options.signal?.throwIfAborted();
    const { node, l1, tenants } = parts;
    const loads = loadable.factory !== NO_FACTORY;
    this.cache = node;
    this.options = loads && options.track ? { ...options, onlyTracked: true } : options;
    this.label = node.labels.get(options.label);
    this.mode = loads ? this.label.modeFor(options) : 'on';
    this.sharing = options.singleFlight;
    this.arrivalRevision = l1.revision;
    this.held = l1.memory.peek(key);
    if (loads) tenants.mixUps?.noteRead(key, options.tags, loadable.label);
    if (this.scopes.length > 0) {
      const tags = storedTags(key, options.tags);
      this.heir = Computation.heirIn(this.scopes);
      // These count even if the read fails or misses: the load may well go on from there.
      this.heir?.add(tags);
      this.heir?.addKey(key);
      this.mayHaveWritten = this.scopes.some((scope) => scope instanceof DeclaredWrites);
      if (loads) this.askScopes(tags);
    }
    if (node.tracking.feed) {
      const moments = this.scopes.map(({ currentAsOf = -Infinity }) => currentAsOf);
      this.currentAsOf = options.track === 'strict' ? systemClock.now() : Math.max(...moments);
    }
    if (this.mode === 'off' && !this.bypass) this.leaveCache('off');
    if (loads && options.track && !this.bypass) this.checkTracking();
  }

  /** `Class.method`, for a decorated call: only its key can cease to fit. */
  get method(): string | undefined {
    return this.loadable.keyFits && this.loadable.label;
  }

  /** The locks that its caller holds, from the innermost. */
  get locks(): LockScope[] {
    return locksIn(this.scopes);
  }

  /**
   * The wait for the tracker's feed, if this read depends on the database and the feed has to catch up (G12).
   * It becomes a bypass if the feed cannot. `tags` are those of an entry that it has been given.
   */
  catchUp(tags = this.tagsSoFar()): Promise<void> | undefined {
    const { tracking } = this.cache;
    this.feedPauses = tracking.pauses;
    if (!tags.some(isTrackingTag)) return undefined;
    const resuming = tracking.ready(tags);
    const looking = this.isAheadOfFeed ? tracking.feed!.lookSince(this.currentAsOf) : undefined;
    if (resuming ?? looking)
      return Promise.resolve(resuming)
        .then(() => looking)
        .then(() => this.noteFeed());
    this.noteFeed();
    return undefined;
  }

  /** Whether it must see writes that the feed may not know of yet. */
  get isAheadOfFeed(): boolean {
    return this.currentAsOf > this.cache.tracking.state.currentAsOf;
  }

  /** Whether a load with these tags may lack a write from before this call, of which a paused feed had not told. */
  hasMissedPause(tags: readonly string[]): boolean {
    const { state, pauses } = this.cache.tracking;
    return (state.isPaused || pauses !== this.feedPauses) && tags.includes(ANY_TRACKED);
  }

  /** Whether its scopes keep it from an entry with these tags. It then becomes a bypass. */
  askScopes(tags: readonly string[]): boolean {
    for (const scope of this.scopes) {
      const reason = scope.bypass(this, tags);
      if (reason) return this.leaveCache(reason);
    }
    return false;
  }

  leaveCache(reason: BypassReason): true {
    const { label } = this.loadable;
    this.bypass = reason;
    this.sharing = false;
    this.cache.events.emit.bypass?.({ key: this.key, label: this.label.name, reason });
    if (reason === 'cycle')
      this.cache.log.warnOnce(
        `${label} was called by the load of its own key, so it ran without the cache. Cache in one place, ` +
          'or give the inner call another key: routes, services and overrides share their keys.',
      );
    return true;
  }

  startOver(how: Retry): void {
    if (how === 'alone') this.sharing = false;
    else if (how === 'under own locks') this.sharing = 'locks';
    else if (how === 'after abort') this.aborts++;
    // The next load begins after the caller's own writes, and so may be shared.
    else this.mayHaveWritten = false;
  }

  /** The computations around this read depend on its result. */
  noteResult({ entry, source, stale, load }: Result): void {
    load?.narrow(this.scopes);
    this.heir?.inherit(entry.tags, source !== 'factory' || this.sharing ? this.cache : undefined);
    // What is built on a stale value would pass for fresh, and no tag would end it.
    if (stale) this.heir?.restrict('incomplete');
  }

  /** The computations around this read may go on after the error, and depend on what led to it. */
  noteFailure(load: Load | undefined): void {
    this.countMiss();
    this.heir?.inherit(load?.resolveTags() ?? [], this.sharing ? this.cache : undefined);
    if (load) load.narrow(this.scopes);
    else this.heir?.restrict('incomplete');
  }

  /** Counts the read once: as a hit, or else as a miss. `found` is what L2 said. */
  count(result: Result | undefined, found?: Lookup): void {
    this.report?.(result);
    if (result && this.scopes.length > 0) this.noteResult(result);
    if (!result || result.source === 'factory') return this.countMiss(found);
    if (this.isCounted) return;
    this.isCounted = true;
    const { counters, events } = this.cache;
    counters[result.source === 'l1' ? 'l1Hits' : 'l2Hits']++;
    if (result.stale) counters.staleHits++;
    const { key, label } = this;
    label.hits++;
    events.emit.hit?.({ key, label: label.name, layer: result.source, stale: result.stale });
  }

  /** To the cache's own counters and events, a bypass is a miss too. */
  countMiss(found?: Lookup): void {
    if (this.isCounted) return;
    this.isCounted = true;
    const { key, cache, bypass } = this;
    const { name: label, missReasons } = this.label;
    cache.counters.misses++;
    if (bypass) {
      cache.countBypass(label, key, bypass as BypassReason);
      return cache.events.emit.miss?.({ key, label, reason: undefined });
    }
    const { reason, cause } = (this.miss = explainMiss(this.parts, this, found));
    missReasons[reason] = (missReasons[reason] ?? 0) + 1;
    cache.recentMisses.add({ at: cache.clock.wallTime(), label, key, reason, cause });
    cache.events.emit.miss?.({ key, label, reason, ...(cause && { cause }) });
  }

  private noteFeed(): void {
    this.feedPauses = this.cache.tracking.pauses;
    if (this.isAheadOfFeed) this.leaveCache('tracking');
  }

  private tagsSoFar(): readonly string[] {
    const { options, parts, key } = this;
    return options.track
      ? [ANY_TRACKED]
      : [...options.tags, ...(parts.l1.memory.peek(key)?.tags ?? [])];
  }

  /** Fails closed (G12): without a current feed, a tracked call runs as if there were no cache. */
  private checkTracking(): void {
    const { cache, heir } = this;
    // A load of another cache could not be built on an entry of this one: see `Computation.inherit`.
    const isForOtherCache = heir !== undefined && heir.inheritance!.cache !== cache;
    void cache.tracking.ready([ANY_TRACKED]);
    const outage = isForOtherCache ? undefined : cache.tracking.outage;
    if (outage) cache.reportUntracked(this.key, this.method, outage);
    if (outage || isForOtherCache) this.leaveCache('tracking');
  }
}

const NO_FACTORY = (): undefined => undefined;

/** Stands in the place of a factory, for a call that only looks. */
export const lookingAs = (label: string): Loadable => ({ label, factory: NO_FACTORY });
