import { abortable } from '../../support/abortable.js';
import { checkKey, toFunction } from '../../support/checks.js';
import { detached } from '../../support/timers.js';
import { Copiers } from '../../values/copiers.js';
import { Box } from '../../values/kept.js';
import { copyPlain } from '../../values/tree.js';
import { BatchLoader } from './batch-loader.js';
import type { Answer, Entry } from '../entry/entry.js';
import type { EntryOptions } from '../options/entry-options.js';
import type { CacheParts } from '../parts.js';
import { allowsPlainHit, type Policy } from '../options/policy.js';
import { Reader, type Present } from './reader.js';
import { Request } from './request.js';
import type { BatchFactory, CacheEntry, Factory, Report } from '../entry/types.js';

/** Finding a copier costs about this many copies, which an entry that is seldom read would not repay. */
const COPIES_BEFORE_COPIER = 16;

export function asValue({ codec }: CacheParts, { entry }: Answer, policy: Policy): unknown {
  const value = codec.open(entry, policy.clone);
  if (entry.isError) throw value;
  return value;
}

export function asEntry(parts: CacheParts, answer: Answer, policy: Policy): CacheEntry<unknown> {
  const { clock } = parts.node;
  const { entry, stale, source } = answer;
  const expiresAt = new Date(clock.wallTime() + entry.staleAt - clock.now());
  const value = asValue(parts, answer, policy);
  return {
    value,
    stale,
    source,
    expiresAt: Number.isNaN(expiresAt.getTime()) ? undefined : expiresAt,
  };
}

const asAnswer: Present<Answer> = (_parts, answer) => answer;

function reporting<R>(present: Present<R>, report: Report): Present<R> {
  return (parts, answer, policy) => {
    report(answer);
    return present(parts, answer, policy);
  };
}

/** The outer edge of a read: the plain L1 hit, the checks on input, and the caller's own copy. */
export class Reads {
  private readonly reader: Reader;
  private readonly copiers = new Copiers();

  constructor(private readonly parts: CacheParts) {
    this.reader = new Reader(parts);
  }

  /** The value, if this is a plain L1 hit. The key needs no check: L1 holds no bad ones. */
  hit(key: string, policy: Policy): Promise<unknown> | undefined {
    const { local, node, tracer } = this.parts;
    if (!allowsPlainHit(policy) || tracer !== undefined) return undefined;
    const entry = local.hit(key);
    if (entry === undefined) return undefined;
    if (typeof entry.shortcut === 'number' && entry.isError) return undefined;
    node.counters.l1Hits++;
    node.events.emit.hit?.({ key, layer: 'l1', stale: false });
    const { shortcut } = entry;
    if (!policy.clone) return typeof shortcut === 'object' ? shortcut : this.share(entry);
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
      const request = this.request(key, this.parts.policies.resolve(options));
      const origin = { factory: toFunction(factory, 'factory'), options };
      const finish = report ? reporting(present, report) : present;
      return abortable(this.reader.getOrLoad(request, origin, finish), request.policy.signal);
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
    const request = this.request(key, parts.policies.resolve(options));
    const answer = await abortable(this.reader.get(request), request.policy.signal);
    request.count(answer);
    report?.(answer);
    return answer && present(parts, answer, request.policy);
  }

  /** Counts as neither a hit nor a miss. */
  async has(key: string): Promise<boolean> {
    const policy = { ...this.parts.policies.base, allowStale: false };
    return (await this.reader.get(this.request(key, policy))) !== undefined;
  }

  async getMany(keys: string[], policy: Policy): Promise<Map<string, unknown>> {
    const requests = keys.map((key) => this.request(key, policy));
    const answers = await abortable(
      Promise.all(requests.map((request) => this.reader.get(request))),
      policy.signal,
    );
    const values = new Map<string, unknown>();
    answers.forEach((answer, index) => {
      requests[index].count(answer);
      if (answer) values.set(keys[index], asValue(this.parts, answer, policy));
    });
    return values;
  }

  async getOrSetMany(
    keys: string[],
    factory: BatchFactory<unknown>,
    options: EntryOptions | undefined,
    policy: Policy,
  ): Promise<Map<string, unknown>> {
    const requests = keys.map((key) => this.request(key, policy));
    const batch = new BatchLoader(toFunction(factory, 'factory'));
    const origin = { factory: batch.factory, options, gathering: batch };
    batch.hold();
    const loading = requests.map((request) => this.reader.getOrLoad(request, origin, asAnswer));
    batch.release();
    const values = new Map<string, unknown>();
    for (const answer of await abortable(Promise.all(loading), policy.signal)) {
      const value = asValue(this.parts, answer, policy);
      if (value !== undefined) values.set(answer.entry.key, value);
    }
    return values;
  }

  private request(key: string, policy: Policy): Request {
    const { node, local } = this.parts;
    checkKey(key, node.limits.maxKeyLength);
    policy.signal?.throwIfAborted();
    return new Request(node, key, policy, local.revision);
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
    return (entry.shortcut = detached(() => Promise.resolve(entry.share())));
  }
}
