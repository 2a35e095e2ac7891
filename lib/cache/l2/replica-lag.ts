import type { Notice } from '../../protocol/notices.js';
import { MARKS_OF_KEY } from '../../protocol/ports.js';
import type { L2Connection } from '../../remote/shard-breakers.js';
import { BoundedMap } from '../../support/bounded-map.js';
import type { NodeContext } from '../../node/context.js';
import { ignore } from '../../support/errors.js';
import type { Entry } from '../entry/entry.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';

/** What a write invalidates: the start of its notice. */
export type Invalidated = readonly [kind: Notice[0], name?: unknown, ...rest: unknown[]];

/** L2 keeps a mark for this long after the lag, for a load that learns of a tag only at its end. */
const KEPT_AFTER = 60_000;
const MAX_LOCAL = 100_000;
const ONLY_ID = 1;
const CLEAR = 'clear';

const ofKey = (key: string): string => MARKS_OF_KEY + key;
const ofTag = (tag: string): string => `t:${tag}`;

function markOf([kind, name]: Invalidated): string {
  return kind === 'clear' ? CLEAR : (kind === 'tag' ? ofTag : ofKey)(name as string);
}

/**
 * The `replicaLag` option. A load that soon follows an invalidation may read the old row from a
 * replica of the database, so its entry lives only until the replica must have caught up.
 *
 * Each write first leaves a mark in L2, and each load looks for the marks of its key, its tags and
 * `clear`. Nothing is left for the writer to do later, so its process may end.
 */
export class ReplicaLag {
  /** When each lag that this node knows of ends. It is all there is without L2. */
  private readonly local = new BoundedMap<string, number>(MAX_LOCAL, (end) => (this.floor = end));
  /** The latest end that `local` has forgotten. */
  private floor = -Infinity;
  private lastWrite: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly node: NodeContext,
    private readonly l2: L2Connection | undefined,
    private readonly lag: number,
  ) {}

  note(invalidated: Invalidated): void {
    this.local.set(markOf(invalidated), this.node.clock.now() + this.lag);
  }

  /** Sends a write once L2 has its mark. Writes keep their order. Rejects if L2 does not answer. */
  before<T>(invalidated: Invalidated, timeout: number, send: () => Promise<T>): Promise<T> {
    const { breaker, store } = this.l2!;
    const name = markOf(invalidated);
    this.note(invalidated);
    const marking = breaker
      .of('marks', name)
      .call((call) => store.marks.set(name, ONLY_ID, this.lag + KEPT_AFTER, call), timeout);
    const turn = (this.lastWrite = Promise.allSettled([this.lastWrite, marking]).then(ignore));
    return turn.then(() => marking).then(send);
  }

  /** The moment from which the result of a load that began at `startedAt` must not be served. */
  limitOfLoad(
    key: string,
    tags: readonly string[],
    startedAt: number,
    options: ResolvedEntryOptions,
  ): Promise<number> {
    const names = [CLEAR, ofKey(key), ...this.node.prefixes.tagsOf(key, tags).map(ofTag)];
    return this.limitBy(names, startedAt, options);
  }

  /** As `limitOfLoad`, for the tags that the load has gained on its way. */
  async limitOfLateTags(
    tags: readonly string[],
    startedAt: number,
    options: ResolvedEntryOptions,
  ): Promise<number> {
    const { clock, log } = this.node;
    const limit = await this.limitBy(tags.map(ofTag), startedAt, options);
    if (!this.l2 || clock.now() - startedAt < KEPT_AFTER) return limit;
    log.warnOnce(
      'with `replicaLag`, a load that takes over a minute is not stored if it adds tags. Pass its tags to the call.',
    );
    return startedAt;
  }

  /** Whether the entry may be one whose life was cut short, which `touch` must not undo. */
  async mayHaveLimited(entry: Entry, options: ResolvedEntryOptions): Promise<boolean> {
    if (entry.ttl > this.lag) return false;
    const loadedAfter = this.node.clock.now() - this.lag;
    return (await this.limitOfLoad(entry.key, entry.tags, loadedAfter, options)) < Infinity;
  }

  private async limitBy(
    names: readonly string[],
    startedAt: number,
    { l2 }: ResolvedEntryOptions,
  ): Promise<number> {
    const ends = names.map((name) => this.local.get(name) ?? this.floor);
    if (this.l2 && l2.enabled) {
      const read = (name: string): Promise<number> => this.endInL2(name, startedAt, l2.hardTimeout);
      ends.push(...(await Promise.all(names.map(read))));
    }
    // The load may have missed any of these writes, so the first lag to end is the limit.
    const open = ends.filter((end) => end > startedAt);
    return open.reduce((first, end) => Math.min(first, end), Infinity);
  }

  /** When the name's lag ends, erring short. `-Infinity` if it had surely ended by `startedAt`. */
  private async endInL2(name: string, startedAt: number, timeout: number): Promise<number> {
    const { clock } = this.node;
    const { breaker: breakers, store } = this.l2!;
    const breaker = breakers.of('marks', name);
    const sentAt = clock.now();
    const marks = await breaker.call((call) => store.marks.list(name, call), timeout).catch(ignore);
    if (!marks) return startedAt + this.lag;
    const left = (marks.at(0)?.left ?? -Infinity) - KEPT_AFTER;
    return clock.now() + left > startedAt ? Math.max(sentAt + left, startedAt + 1) : -Infinity;
  }
}
