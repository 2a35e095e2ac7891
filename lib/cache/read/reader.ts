import { abortable } from '../../support/abortable.js';
import type { NodeContext } from '../../support/context.js';
import { givenName } from '../../support/tenant-names.js';
import { outsideAsyncContext } from '../../support/timers.js';
import { currentTransactionPart } from '../../support/transaction.js';
import { Copiers } from '../../values/copiers.js';
import { Box } from '../../values/kept.js';
import { copyPlain } from '../../values/tree.js';
import type { EntryBuilder } from '../entry/entry-builder.js';
import type { Entry, ReadResult } from '../entry/entry.js';
import type { BatchFactory, CacheEntry, Factory, Report, Tracing } from '../entry/types.js';
import type { L1Tier } from '../l1/l1-tier.js';
import type { DeferredWrites } from '../l2/deferred-writes.js';
import type { EntryOptions } from '../options/entry-options.js';
import { allowsPlainHit, type ResolvedEntryOptions } from '../options/resolved-options.js';
import { BatchLoader } from './batch-loader.js';
import { ReadRequest } from './read-request.js';
import type { Present, ReadThrough } from './read-through.js';
import { TagCollector } from './tag-collector.js';

/** Finding a copier costs about this many copies, which an entry that is seldom read would not repay. */
const COPIES_BEFORE_COPIER = 16;

const asResult: Present<ReadResult> = (result) => result;

function reporting<R>(present: Present<R>, report: Report): Present<R> {
  return (result, options) => {
    report(result);
    return present(result, options);
  };
}

/** For a load inside a transaction: no tier is read, and the caller gets the factory's own value. */
function isolated(options: ResolvedEntryOptions): ResolvedEntryOptions {
  const [l1, l2] = [
    { ...options.l1, enabled: false },
    { ...options.l2, enabled: false },
  ];
  return { ...options, l1, l2, singleFlight: false, clone: false };
}

/** The outer edge of a read: the plain L1 hit, the caller's own copy, and what the caller is inside of. */
export class Reader {
  private readonly copiers = new Copiers();

  constructor(
    private readonly node: NodeContext,
    private readonly l1: L1Tier,
    private readonly builder: EntryBuilder,
    private readonly readThrough: ReadThrough,
    private readonly tracing: Tracing,
  ) {}

  readonly asValue: Present<unknown> = ({ entry }, options) => {
    const value = this.builder.open(entry, options);
    if (entry.isError) throw value;
    return value;
  };

  readonly asEntry: Present<CacheEntry<unknown>> = (result, options) => {
    const { clock } = this.node;
    const { entry, stale, source } = result;
    const end = new Date(clock.wallTime() + entry.staleAt - clock.now());
    const expiresAt = Number.isNaN(end.getTime()) ? undefined : end;
    return { value: this.asValue(result, options), stale, source, expiresAt };
  };

  /** The value, if this is a plain L1 hit. The key needs no check: L1 holds no bad ones. */
  hit(key: string, options: ResolvedEntryOptions): Promise<unknown> | undefined {
    const { node } = this;
    if (!allowsPlainHit(options) || this.tracing.tracer !== undefined) return undefined;
    if (currentTransactionPart() !== undefined || TagCollector.current !== undefined)
      return undefined;
    const entry = this.l1.hit(key, options);
    if (entry === undefined) return undefined;
    if (typeof entry.shortcut === 'number' && entry.isError) return undefined;
    node.counters.l1Hits++;
    node.events.emit.hit?.({ key, layer: 'l1', stale: false });
    const { shortcut } = entry;
    if (!options.clone) return typeof shortcut === 'object' ? shortcut : this.share(entry);
    return typeof shortcut === 'function'
      ? Promise.resolve(shortcut(entry.value))
      : this.copy(entry);
  }

  /** Not `async`, and `getOrLoad` does the presenting: that saves each read a promise. */
  getOrSet<R>(
    key: string,
    factory: Factory<unknown>,
    given: EntryOptions | undefined,
    resolved: ResolvedEntryOptions,
    present: Present<R>,
    report?: Report,
  ): Promise<R> {
    const isIsolated = currentTransactionPart() !== undefined;
    const request = this.request(key, isIsolated ? isolated(resolved) : resolved);
    const collector = this.collectorFor(resolved);
    const source = {
      factory: collector?.around(factory) ?? factory,
      given,
      barrier: undefined,
      collector,
      isIsolated,
    };
    const finish = report ? reporting(present, report) : present;
    return abortable(this.readThrough.getOrLoad(request, source, finish), resolved.signal);
  }

  async get<R>(
    key: string,
    options: ResolvedEntryOptions,
    present: Present<R>,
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
    const result = await abortable(
      this.find(this.request(key, { ...options, allowStale: false })),
      options.signal,
    );
    if (result) TagCollector.current?.addResult(result);
    return result !== undefined;
  }

  async getMany(keys: string[], options: ResolvedEntryOptions): Promise<Map<string, unknown>> {
    const requests = keys.map((key) => this.request(key, options));
    const results = await abortable(
      Promise.all(requests.map((request) => this.find(request))),
      options.signal,
    );
    const values = new Map<string, unknown>();
    results.forEach((result, index) => {
      requests[index].count(result);
      if (result) values.set(givenName(keys[index]), this.asValue(result, options));
    });
    return values;
  }

  async getOrSetMany(
    keys: string[],
    factory: BatchFactory<unknown>,
    given: EntryOptions | undefined,
    resolved: ResolvedEntryOptions,
  ): Promise<Map<string, unknown>> {
    const isIsolated = currentTransactionPart() !== undefined;
    const options = isIsolated ? isolated(resolved) : resolved;
    const requests = keys.map((key) => this.request(key, options));
    const collector = this.collectorFor(options);
    const batch = new BatchLoader(collector?.around(factory) ?? factory);
    const source = { factory: batch.factory, given, barrier: batch, collector, isIsolated };
    batch.hold();
    const loading = requests.map((request) =>
      this.readThrough.getOrLoad(request, source, asResult),
    );
    batch.release();
    const values = new Map<string, unknown>();
    (await abortable(Promise.all(loading), options.signal)).forEach((result, index) => {
      const value = this.asValue(result, options);
      if (value !== undefined) values.set(givenName(keys[index]), value);
    });
    return values;
  }

  private request(key: string, options: ResolvedEntryOptions): ReadRequest {
    options.signal?.throwIfAborted();
    return new ReadRequest(this.node, key, options, this.l1.revision, TagCollector.current);
  }

  /** What the tiers hold, as the caller's transaction sees it. */
  private find(request: ReadRequest): Promise<ReadResult | undefined> {
    const { node } = this;
    const reading = this.readThrough.get(request);
    const writes = currentTransactionPart()?.transaction.find<DeferredWrites>(node);
    if (!writes) return reading;
    return reading.then((cached) =>
      writes.overlay(request.key, cached, request.options, node.clock.now()),
    );
  }

  /** A load beneath one that inherits must inherit too: its next hit has only its entry's tags to give. */
  private collectorFor({ inheritTags }: ResolvedEntryOptions): TagCollector | undefined {
    const inherits = inheritTags ?? TagCollector.current !== undefined;
    return inherits ? new TagCollector(this.node.limits.maxTags + 1) : undefined;
  }

  /** `async`, because a codec's `decode` may throw, and that must be a rejection. */
  private async copy(entry: Entry): Promise<unknown> {
    const isBare = !(entry.value instanceof Box);
    if (isBare && typeof entry.shortcut === 'number' && ++entry.shortcut === COPIES_BEFORE_COPIER) {
      entry.shortcut = this.copiers.for(entry.value);
      // A new copy lies together in memory, so it is quicker to copy from. The copier must not make
      // it: V8 would see the copier's objects live long, and put them all in the old generation.
      entry.value = copyPlain(entry.value);
    }
    return this.builder.copy(entry);
  }

  private share(entry: Entry): Promise<unknown> {
    return (entry.shortcut = outsideAsyncContext(() => Promise.resolve(entry.share())));
  }
}
