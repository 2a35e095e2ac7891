import { abortable } from '../../support/abortable.js';
import { checkKey, toFunction } from '../../support/checks.js';
import { outsideAsyncContext } from '../../support/timers.js';
import { Copiers } from '../../values/copiers.js';
import { Box } from '../../values/kept.js';
import { copyPlain } from '../../values/tree.js';
import { BatchLoader } from './batch-loader.js';
import type { ReadResult, Entry } from '../entry/entry.js';
import type { EntryOptions } from '../options/entry-options.js';
import type { CacheParts } from '../parts.js';
import { allowsPlainHit, type ResolvedEntryOptions } from '../options/resolved-options.js';
import { ReadThrough, type Present } from './read-through.js';
import { ReadRequest } from './read-request.js';
import type { BatchFactory, CacheEntry, Factory, Report } from '../entry/types.js';

/** Finding a copier costs about this many copies, which an entry that is seldom read would not repay. */
const COPIES_BEFORE_COPIER = 16;

export function asValue(
  { codec }: CacheParts,
  { entry }: ReadResult,
  resolved: ResolvedEntryOptions,
): unknown {
  const value = codec.open(entry, resolved.clone);
  if (entry.isError) throw value;
  return value;
}

export function asEntry(
  parts: CacheParts,
  answer: ReadResult,
  resolved: ResolvedEntryOptions,
): CacheEntry<unknown> {
  const { clock } = parts.node;
  const { entry, stale, source } = answer;
  const expiresAt = new Date(clock.wallTime() + entry.staleAt - clock.now());
  const value = asValue(parts, answer, resolved);
  return {
    value,
    stale,
    source,
    expiresAt: Number.isNaN(expiresAt.getTime()) ? undefined : expiresAt,
  };
}

const asAnswer: Present<ReadResult> = (_parts, answer) => answer;

function reporting<R>(present: Present<R>, report: Report): Present<R> {
  return (parts, answer, resolved) => {
    report(answer);
    return present(parts, answer, resolved);
  };
}

/** The outer edge of a read: the plain L1 hit, the checks on input, and the caller's own copy. */
export class Reader {
  private readonly readThrough: ReadThrough;
  private readonly copiers = new Copiers();

  constructor(private readonly parts: CacheParts) {
    this.readThrough = new ReadThrough(parts);
  }

  /** The value, if this is a plain L1 hit. The key needs no check: L1 holds no bad ones. */
  hit(key: string, resolved: ResolvedEntryOptions): Promise<unknown> | undefined {
    const { l1, node, tracer } = this.parts;
    if (!allowsPlainHit(resolved) || tracer !== undefined) return undefined;
    const entry = l1.hit(key);
    if (entry === undefined) return undefined;
    if (typeof entry.shortcut === 'number' && entry.isError) return undefined;
    node.counters.l1Hits++;
    node.events.emit.hit?.({ key, layer: 'l1', stale: false });
    const { shortcut } = entry;
    if (!resolved.clone) return typeof shortcut === 'object' ? shortcut : this.share(entry);
    return typeof shortcut === 'function'
      ? Promise.resolve(shortcut(entry.value))
      : this.copy(entry);
  }

  /** Not `async`, and the reader does the presenting: that saves each read a promise. */
  getOrSet<R>(
    key: string,
    factory: Factory<unknown>,
    options: EntryOptions | undefined,
    present: Present<R>,
    report?: Report,
  ): Promise<R> {
    try {
      const request = this.request(key, this.parts.resolver.resolve(options));
      const origin = { factory: toFunction(factory, 'factory'), given: options };
      const finish = report ? reporting(present, report) : present;
      return abortable(this.readThrough.getOrLoad(request, origin, finish), request.options.signal);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async get<R>(
    key: string,
    options: EntryOptions | undefined,
    present: Present<R>,
    report?: Report,
  ): Promise<R | undefined> {
    const { parts } = this;
    const request = this.request(key, parts.resolver.resolve(options));
    const answer = await abortable(this.readThrough.get(request), request.options.signal);
    request.count(answer);
    report?.(answer);
    return answer && present(parts, answer, request.options);
  }

  /** Counts as neither a hit nor a miss. */
  async has(key: string): Promise<boolean> {
    const resolved = { ...this.parts.resolver.base, allowStale: false };
    return (await this.readThrough.get(this.request(key, resolved))) !== undefined;
  }

  async getMany(keys: string[], resolved: ResolvedEntryOptions): Promise<Map<string, unknown>> {
    const requests = keys.map((key) => this.request(key, resolved));
    const answers = await abortable(
      Promise.all(requests.map((request) => this.readThrough.get(request))),
      resolved.signal,
    );
    const values = new Map<string, unknown>();
    answers.forEach((answer, index) => {
      requests[index].count(answer);
      if (answer) values.set(keys[index], asValue(this.parts, answer, resolved));
    });
    return values;
  }

  async getOrSetMany(
    keys: string[],
    factory: BatchFactory<unknown>,
    options: EntryOptions | undefined,
    resolved: ResolvedEntryOptions,
  ): Promise<Map<string, unknown>> {
    const requests = keys.map((key) => this.request(key, resolved));
    const batch = new BatchLoader(toFunction(factory, 'factory'));
    const origin = { factory: batch.factory, given: options, gathering: batch };
    batch.hold();
    const loading = requests.map((request) =>
      this.readThrough.getOrLoad(request, origin, asAnswer),
    );
    batch.release();
    const values = new Map<string, unknown>();
    for (const answer of await abortable(Promise.all(loading), resolved.signal)) {
      const value = asValue(this.parts, answer, resolved);
      if (value !== undefined) values.set(answer.entry.key, value);
    }
    return values;
  }

  private request(key: string, resolved: ResolvedEntryOptions): ReadRequest {
    const { node, l1 } = this.parts;
    checkKey(key, node.limits.maxKeyLength);
    resolved.signal?.throwIfAborted();
    return new ReadRequest(node, key, resolved, l1.revision);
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
    return this.parts.codec.open(entry, true);
  }

  private share(entry: Entry): Promise<unknown> {
    return (entry.shortcut = outsideAsyncContext(() => Promise.resolve(entry.share())));
  }
}
