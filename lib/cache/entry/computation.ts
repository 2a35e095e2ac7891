import { AsyncScope } from '../../support/scope.js';
import type { NodeContext } from '../../support/context.js';
import { ANY_PREFIX, isPrefixTag, prefixTagsOf, storedTags } from '../../support/tenant-names.js';
import {
  ANY_TRACKED,
  FULLY_TRACKED,
  type Dependencies,
  type Tracker,
} from '../../support/tracker.js';
import type { ReadResult } from './entry.js';

/** Stands among an entry's tags when some are missing, so that it must not be stored. No tag is empty. */
export const INCOMPLETE = '';

const MAX_PREFIXES = 64;

const runs = new AsyncScope<{ collector: TagCollector | undefined }>();

const READS_OTHER_CACHE = 'it read a tracked entry of another cache. Keep both in one cache';
const READS_UNTRACKED =
  'it read an entry that is not tracked, or whose load was refused. Give that entry `track: true` too';

/** Gathers the tags of what a factory reads: other entries for `inheritTags`, and also rows for `track`. */
export class TagCollector implements Dependencies {
  readonly tags = new Set<string>();
  /** The tags of the prefixes of the keys that it reads. They do not count towards `maxTags`. */
  readonly prefixes = new Set<string>();
  /** Why the load cannot be tracked. */
  refusal: string | undefined;
  /** The tracker has reported all that the factory read. */
  isObserved = false;

  constructor(
    /** The cache that will store what is built from these reads. */
    readonly cache: object,
    private readonly capacity: number,
    private readonly tracker: Tracker | undefined,
  ) {}

  /** The collector of the factory that this call chain is inside of. */
  static get current(): TagCollector | undefined {
    return runs.current?.collector;
  }

  /** The factory, with its reads reported here. */
  around<Args extends unknown[], R>(
    factory: (...args: Args) => R | Promise<R>,
  ): (...args: Args) => Promise<R> {
    return (...args) => {
      const run: { collector: TagCollector | undefined } = { collector: this };
      const call = (): R | Promise<R> => factory(...args);
      return runs
        .run(run, () => this.tracker?.observe(call, this) ?? call())
        .finally(() => {
          run.collector = undefined;
          this.isObserved = this.tracker !== undefined;
        });
    };
  }

  add(tags: readonly string[]): void {
    for (const tag of tags) {
      if (isPrefixTag(tag)) this.addPrefix(tag);
      else if (tag !== FULLY_TRACKED)
        this.tags.add(this.tags.size > this.capacity ? INCOMPLETE : tag);
    }
  }

  refuse(reason: string): void {
    this.refusal ??= reason;
  }

  /** The tags of an entry that the factory has read, or of a load that failed beneath it. */
  inherit(tags: readonly string[]): void {
    this.add(tags);
    if (this.tracker && tags[0] !== FULLY_TRACKED) this.refuse(READS_UNTRACKED);
  }

  /**
   * Each cache follows the database at its own pace. An entry of another one may lack a write that
   * this one has dealt with already, and nothing would end what is built on it.
   */
  noteShared(cache: object, tags: readonly string[]): void {
    if (cache !== this.cache && tags.includes(ANY_TRACKED)) this.refuse(READS_OTHER_CACHE);
  }

  addKey(key: string): void {
    if (!this.prefixes.has(ANY_PREFIX)) this.add(prefixTagsOf(key));
  }

  /** What is built on a stale value would pass for fresh, and no tag would end it. */
  addResult({ entry, stale }: ReadResult): void {
    this.inherit(entry.tags);
    if (stale) this.tags.add(INCOMPLETE);
  }

  private addPrefix(tag: string): void {
    const { prefixes } = this;
    if (prefixes.has(ANY_PREFIX)) return;
    if (tag !== ANY_PREFIX && prefixes.add(tag).size <= MAX_PREFIXES) return;
    prefixes.clear();
    prefixes.add(ANY_PREFIX);
  }
}

/** An entry's tags as both tiers know them: its `own`, and those that the collector has gathered. */
export function withInherited(
  { limits, log }: NodeContext,
  key: string,
  own: readonly string[],
  collector: TagCollector | undefined,
): readonly string[] {
  const tags = storedTags(key, own);
  if (!collector) return tags;
  const all = new Set([...tags, ...collector.tags]);
  // The tag of the tenant does not count.
  if (all.size > limits.maxTags + tags.length - own.length) {
    log.warnOnce(
      'an entry would inherit more than `limits.maxTags` tags, so it is not stored. Use broader tags, or raise the limit.',
    );
    all.add(INCOMPLETE);
  }
  return [...all, ...collector.prefixes];
}
