import { abortable } from '../../support/abortable.js';
import { currentBypasses, type Bypass } from '../../support/bypass.js';
import { currentCheck } from '../../support/checking.js';
import type { SerializationError } from '../../support/errors.js';
import { givenName, storedTags } from '../../support/tenant-names.js';
import { isTrackingTag } from '../../support/tracker.js';
import { currentTransactionPart } from '../../support/transaction.js';
import type { ReadResult } from '../entry/entry.js';
import { TagCollector } from '../entry/computation.js';
import type { BatchFactory, CacheEntry, Factory, Origin, Report } from '../entry/types.js';
import type { DeferredWrites } from '../l2/deferred-writes.js';
import type { EntryOptions } from '../options/entry-options.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';
import { BatchLoader } from './batch-loader.js';
import type { L1Hits } from './l1-hits.js';
import type { ReadParts } from './parts.js';
import { ReadRequest } from './call.js';
import type { Presenter, ReadThrough } from './read-through.js';
import { DURING_CHECK } from './verifier.js';

/** Each key of a batch has a load of its own while the factory runs, so a batch is loaded in parts. */
const MAX_BATCH = 20_000;

/** One call of `getOrSet`. `given` are its options as the caller wrote them. */
interface GetOrSetCall {
  readonly key: string;
  readonly given: EntryOptions | undefined;
  readonly resolved: ResolvedEntryOptions;
  readonly isIsolated: boolean;
  readonly origin: Origin | undefined;
}

const asResult: Presenter<ReadResult> = (result) => result;

function reporting<R>(present: Presenter<R>, report: Report): Presenter<R> {
  return (result, options) => {
    report(result);
    return present(result, options);
  };
}

/** For a load in a transaction or under a bypass: no tier is read, and the caller gets the factory's own value. */
function isolated(options: ResolvedEntryOptions): ResolvedEntryOptions {
  const [l1, l2] = [
    { ...options.l1, enabled: false },
    { ...options.l2, enabled: false },
  ];
  return { ...options, l1, l2, singleFlight: false, clone: false };
}

function forLoad(options: ResolvedEntryOptions): ResolvedEntryOptions {
  return options.track ? { ...options, onlyTracked: true } : options;
}

/** `verify: false` keeps a check of some outer call from running this factory. */
function bypassesFor({ verify }: ResolvedEntryOptions): readonly Bypass[] {
  const bypasses = currentBypasses();
  if (verify !== false) return bypasses;
  // A miss here is a real load, which other callers may join.
  currentCheck()?.endExemption();
  return bypasses.filter((bypass) => bypass !== DURING_CHECK);
}

/**
 * The outer edge of a read that is no plain L1 hit. It makes the caller's own copy, and minds what
 * the caller is inside of: a transaction, a bypass, or a load that inherits tags.
 */
export class Reader {
  constructor(
    private readonly parts: ReadParts,
    private readonly hits: L1Hits,
    private readonly readThrough: ReadThrough,
  ) {}

  readonly asValue: Presenter<unknown> = ({ entry }, options) => {
    const value = options.clone ? this.parts.builder.copy(entry) : this.hits.share(entry);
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

  refusalOf(value: unknown, options: ResolvedEntryOptions): SerializationError | undefined {
    return this.parts.builder.refusalOf(value, options);
  }

  /** Not `async`, and `getOrLoad` does the presenting: that saves each read a promise. */
  getOrSet<R>(
    key: string,
    factory: Factory<unknown>,
    given: EntryOptions | undefined,
    resolved: ResolvedEntryOptions,
    present: Presenter<R>,
    report: Report | undefined,
    origin: Origin | undefined,
  ): Promise<R> {
    const finish = report ? reporting(present, report) : present;
    const bypasses = bypassesFor(resolved);
    const isIsolated =
      this.isolates(bypasses, key, resolved) || this.cannotTrack(key, resolved, origin);
    const call = { key, given, resolved: forLoad(resolved), isIsolated, origin };
    return isIsolated || bypasses.length === 0
      ? this.readThroughTo(factory, call, finish)
      : this.readUnlessBypassed(factory, call, finish);
  }

  async get<R>(
    key: string,
    options: ResolvedEntryOptions,
    present: Presenter<R>,
    report?: Report,
  ): Promise<R | undefined> {
    const request = this.request(key, options);
    const result = await abortable(this.find(request), options.signal);
    request.count(result);
    report?.(result);
    return result && present(result, options);
  }

  /** Counts as neither a hit nor a miss. */
  async has(key: string, options: ResolvedEntryOptions): Promise<boolean> {
    const request = this.request(key, { ...options, allowStale: false });
    const result = await abortable(this.find(request), options.signal);
    if (result) request.noteResult(result);
    return result !== undefined;
  }

  async getMany(keys: string[], options: ResolvedEntryOptions): Promise<Map<string, unknown>> {
    const values = new Map<string, unknown>();
    for (const part of partsOf(keys)) {
      const requests = part.map((key) => this.request(key, options));
      const results = await abortable(
        Promise.all(requests.map((request) => this.find(request))),
        options.signal,
      );
      results.forEach((result, index) => {
        requests[index].count(result);
        if (result) values.set(givenName(part[index]), this.asValue(result, options));
      });
    }
    return values;
  }

  async getOrSetMany(
    keys: string[],
    factory: BatchFactory<unknown>,
    given: EntryOptions | undefined,
    resolved: ResolvedEntryOptions,
  ): Promise<Map<string, unknown>> {
    const bypasses = bypassesFor(resolved);
    const values = new Map<string, unknown>();
    for (const part of partsOf(keys)) {
      const shared = part.filter(
        (key) =>
          !this.isolates(bypasses, key, resolved) && !this.cannotTrack(key, resolved, undefined),
      );
      const results = await this.loadMany(shared, factory, given, resolved, false);
      // An entry's tags may show only now that it is bypassed.
      const own = part.filter((key) => {
        const result = results.get(key);
        return !result || this.reloads(bypasses, key, result.entry.tags);
      });
      const fresh = own.length > 0 && (await this.loadMany(own, factory, given, resolved, true));
      for (const key of part) {
        const result = fresh && fresh.get(key);
        const value = result
          ? this.asValue(result, isolated(resolved))
          : this.asValue(results.get(key)!, resolved);
        if (value !== undefined) values.set(givenName(key), value);
      }
    }
    return values;
  }

  private readThroughTo<R>(
    factory: Factory<unknown>,
    { key, given, resolved, isIsolated, origin }: GetOrSetCall,
    present: Presenter<R>,
  ): Promise<R> {
    const request = this.request(key, isIsolated ? isolated(resolved) : resolved);
    const collector = this.collectorFor(resolved, isIsolated);
    const source = {
      factory: collector?.around(factory) ?? factory,
      given,
      barrier: undefined,
      collector,
      isIsolated,
      origin,
      tenant: resolved.tenant,
    };
    return abortable(this.readThrough.getOrLoad(request, source, present), resolved.signal);
  }

  /** For a read under a bypass that only the tags of the entry can show to apply. */
  private async readUnlessBypassed<R>(
    factory: Factory<unknown>,
    call: GetOrSetCall,
    present: Presenter<R>,
  ): Promise<R> {
    let hasRun = false;
    const noting: Factory<unknown> = (context) => ((hasRun = true), factory(context));
    const result = await this.readThroughTo(noting, call, asResult);
    const isOwn = hasRun && result.source === 'factory';
    return isOwn || !this.reloads(bypassesFor(call.resolved), call.key, result.entry.tags)
      ? present(result, call.resolved)
      : this.readThroughTo(factory, { ...call, isIsolated: true }, present);
  }

  private async loadMany(
    keys: string[],
    factory: BatchFactory<unknown>,
    given: EntryOptions | undefined,
    resolved: ResolvedEntryOptions,
    isIsolated: boolean,
  ): Promise<Map<string, ReadResult>> {
    const options = isIsolated ? isolated(resolved) : forLoad(resolved);
    const requests = keys.map((key) => this.request(key, options));
    const collector = this.collectorFor(options, isIsolated);
    const batch = new BatchLoader(collector?.around(factory) ?? factory);
    const source = {
      factory: batch.factory,
      given,
      barrier: batch,
      collector,
      isIsolated,
      origin: undefined,
      tenant: resolved.tenant,
    };
    batch.hold();
    const loading = requests.map((request) =>
      this.readThrough.getOrLoad(request, source, asResult),
    );
    batch.release();
    const results = await abortable(Promise.all(loading), options.signal);
    return new Map(results.map((result, index) => [keys[index], result]));
  }

  /** Whether the call is known, before any tier is read, to need a load of its own. */
  private isolates(
    bypasses: readonly Bypass[],
    key: string,
    { tags, track }: ResolvedEntryOptions,
  ): boolean {
    if (currentTransactionPart() !== undefined) return true;
    // See `TagCollector.noteShared`.
    if (track && (TagCollector.current?.cache ?? this.parts.node) !== this.parts.node) return true;
    return bypasses.length > 0 && this.reloads(bypasses, key, storedTags(key, tags));
  }

  /** Fails closed (G12): without a current feed, a tracked call runs as if there were no cache. */
  private cannotTrack(
    key: string,
    { track }: ResolvedEntryOptions,
    origin: Origin | undefined,
  ): boolean {
    const outage = track ? this.parts.node.tracking.outage : undefined;
    if (outage) this.parts.node.reportUntracked(key, origin?.label, outage);
    return outage !== undefined;
  }

  private reloads(bypasses: readonly Bypass[], key: string, tags: readonly string[]): boolean {
    return bypasses.some((bypass) => bypass.reloads(this.parts.node, key, tags));
  }

  private request(key: string, options: ResolvedEntryOptions): ReadRequest {
    options.signal?.throwIfAborted();
    return new ReadRequest(
      this.parts.node,
      key,
      options,
      this.parts.l1.revision,
      TagCollector.current,
    );
  }

  /** What the tiers hold, as the caller's transaction and bypasses let it see that. */
  private find(request: ReadRequest): Promise<ReadResult | undefined> {
    const { node } = this.parts;
    const { key, options } = request;
    const reading = this.readThrough.get(request);
    const writes = currentTransactionPart()?.transaction.find<DeferredWrites>(node);
    const bypasses = currentBypasses();
    if (!writes && bypasses.length === 0) return reading;
    return reading.then((cached) => {
      const isHidden = cached && bypasses.some((one) => one.hides(node, key, cached.entry.tags));
      const shown = isHidden ? undefined : cached;
      return writes ? writes.overlay(key, shown, options, node.clock.now()) : shown;
    });
  }

  /**
   * A load beneath one that inherits must inherit too: its next hit has only its entry's tags to give.
   * So must one that names its rows, since a tracked load may be built on its entry later.
   */
  private collectorFor(
    { inheritTags, track, tags }: ResolvedEntryOptions,
    isIsolated: boolean,
  ): TagCollector | undefined {
    const { node } = this.parts;
    const outer = TagCollector.current;
    const isBeneath = outer !== undefined;
    if (!track && !(inheritTags ?? (isBeneath || tags.some(isTrackingTag)))) return undefined;
    const outage = track ? node.tracking.outage : undefined;
    // An isolated load is not stored, so only a load around it has a use for its rows.
    const observes = track && !outage && (!isIsolated || isBeneath);
    const tracker = observes ? node.tracking.tracker : undefined;
    const cache = isIsolated && outer ? outer.cache : node;
    const collector = new TagCollector(cache, node.limits.maxTags + 1, tracker);
    if (outage) collector.refuse(outage);
    return collector;
  }
}

function* partsOf(keys: string[]): Iterable<string[]> {
  for (let start = 0; start < keys.length; start += MAX_BATCH)
    yield keys.slice(start, start + MAX_BATCH);
}
