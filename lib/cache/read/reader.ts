import { abortable } from '../../support/abortable.js';
import { checkKey, toFunction } from '../../support/checks.js';
import type { NodeContext } from '../../support/context.js';
import { outsideAsyncContext } from '../../support/timers.js';
import { Copiers } from '../../values/copiers.js';
import { Box } from '../../values/kept.js';
import { copyPlain } from '../../values/tree.js';
import type { EntryBuilder } from '../entry/entry-builder.js';
import type { Entry, ReadResult } from '../entry/entry.js';
import type { BatchFactory, CacheEntry, Factory, Report, Tracing } from '../entry/types.js';
import type { L1Tier } from '../l1/l1-tier.js';
import type { EntryOptions } from '../options/entry-options.js';
import type { OptionsResolver } from '../options/options-resolver.js';
import { allowsPlainHit, type ResolvedEntryOptions } from '../options/resolved-options.js';
import { BatchLoader } from './batch-loader.js';
import { ReadRequest } from './read-request.js';
import type { Present, ReadThrough } from './read-through.js';

/** Finding a copier costs about this many copies, which an entry that is seldom read would not repay. */
const COPIES_BEFORE_COPIER = 16;

const asResult: Present<ReadResult> = (result) => result;

function reporting<R>(present: Present<R>, report: Report): Present<R> {
  return (result, options) => {
    report(result);
    return present(result, options);
  };
}

/** The outer edge of a read: the plain L1 hit, the checks on input, and the caller's own copy. */
export class Reader {
  private readonly copiers = new Copiers();

  constructor(
    private readonly node: NodeContext,
    private readonly l1: L1Tier,
    private readonly resolver: OptionsResolver,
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
    const entry = this.l1.hit(key);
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
    present: Present<R>,
    report?: Report,
  ): Promise<R> {
    try {
      const request = this.request(key, this.resolver.resolve(given));
      const source = { factory: toFunction(factory, 'factory'), given };
      const finish = report ? reporting(present, report) : present;
      return abortable(this.readThrough.getOrLoad(request, source, finish), request.options.signal);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async get<R>(
    key: string,
    given: EntryOptions | undefined,
    present: Present<R>,
    report?: Report,
  ): Promise<R | undefined> {
    const request = this.request(key, this.resolver.resolve(given));
    const result = await abortable(this.readThrough.get(request), request.options.signal);
    request.count(result);
    report?.(result);
    return result && present(result, request.options);
  }

  /** Counts as neither a hit nor a miss. */
  async has(key: string): Promise<boolean> {
    const options = { ...this.resolver.base, allowStale: false };
    return (await this.readThrough.get(this.request(key, options))) !== undefined;
  }

  async getMany(keys: string[], options: ResolvedEntryOptions): Promise<Map<string, unknown>> {
    const requests = keys.map((key) => this.request(key, options));
    const results = await abortable(
      Promise.all(requests.map((request) => this.readThrough.get(request))),
      options.signal,
    );
    const values = new Map<string, unknown>();
    results.forEach((result, index) => {
      requests[index].count(result);
      if (result) values.set(keys[index], this.asValue(result, options));
    });
    return values;
  }

  async getOrSetMany(
    keys: string[],
    factory: BatchFactory<unknown>,
    given: EntryOptions | undefined,
    options: ResolvedEntryOptions,
  ): Promise<Map<string, unknown>> {
    const requests = keys.map((key) => this.request(key, options));
    const batch = new BatchLoader(toFunction(factory, 'factory'));
    const source = { factory: batch.factory, given, barrier: batch };
    batch.hold();
    const loading = requests.map((request) =>
      this.readThrough.getOrLoad(request, source, asResult),
    );
    batch.release();
    const values = new Map<string, unknown>();
    (await abortable(Promise.all(loading), options.signal)).forEach((result, index) => {
      const value = this.asValue(result, options);
      if (value !== undefined) values.set(keys[index], value);
    });
    return values;
  }

  private request(key: string, options: ResolvedEntryOptions): ReadRequest {
    checkKey(key, this.node.limits.maxKeyLength);
    options.signal?.throwIfAborted();
    return new ReadRequest(this.node, key, options, this.l1.revision);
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
