import { AsyncScope } from '../../support/async-scope.js';
import { ANY_PREFIX, isPrefixTag, prefixTagsOf } from '../../support/tenant-names.js';
import type { ReadResult } from '../entry/entry.js';

/** Stands among an entry's tags when some are missing, so that it must not be stored. No tag is empty. */
export const INCOMPLETE = '';

const MAX_PREFIXES = 64;

const runs = new AsyncScope<{ collector: TagCollector | undefined }>();

/** Gathers the tags of the entries that a factory reads, for `inheritTags`. */
export class TagCollector {
  readonly tags = new Set<string>();
  /** The tags of the prefixes of the keys that it reads. They do not count towards `maxTags`. */
  readonly prefixes = new Set<string>();

  constructor(private readonly capacity: number) {}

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
      return runs.run(run, () => factory(...args)).finally(() => (run.collector = undefined));
    };
  }

  add(tags: readonly string[]): void {
    for (const tag of tags) {
      if (isPrefixTag(tag)) this.addPrefix(tag);
      else this.tags.add(this.tags.size > this.capacity ? INCOMPLETE : tag);
    }
  }

  addKey(key: string): void {
    if (!this.prefixes.has(ANY_PREFIX)) this.add(prefixTagsOf(key));
  }

  /** What is built on a stale value would pass for fresh, and no tag would end it. */
  addResult({ entry, stale }: ReadResult): void {
    this.add(entry.tags);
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
