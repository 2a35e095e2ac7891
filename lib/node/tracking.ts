import { systemClock } from '../support/clock.js';
import { digest } from '../support/ids.js';
import {
  ANY_TRACKED,
  dependencyIn,
  FULLY_TRACKED,
  isTrackingTag,
  schemaTag,
  trackerTag,
  type FeedState,
  type Tracker,
  type TrackerFeed,
} from './tracker.js';

const NO_TRACKER =
  'the cache has no `tracker`. Pass the result of trackPostgres() to HybridCacheModule';
const OTHER_SCHEMA = 'it read an entry of another database, or the schema changed while it ran';
const NOTHING_SEEN =
  "it sent no SQL through the tracker's driver and read no tracked entry. Give the driver to your " +
  'database library, name its rows with `rowTag`, or set `track: false`';

/** An entry's tags as they are stored, or why it must not be. */
export type TrackedTags =
  { tags: readonly string[]; refusal?: undefined } | { tags?: undefined; refusal: string };

/** One cache's tracker, and the rules for the entries that depend on its database (G12). */
export class Tracking {
  tracker: Tracker | undefined;
  feed: TrackerFeed | undefined;
  state: FeedState = {
    currentUntil: -Infinity,
    currentAsOf: -Infinity,
    schema: undefined,
    isAlone: false,
    isPaused: false,
  };
  /** How many pauses of the feed have ended. */
  pauses = 0;

  /** Whether the node knows of the database's writes, but for the last few seconds'. */
  get isCurrent(): boolean {
    return systemClock.now() < this.state.currentUntil;
  }

  get isHealthy(): boolean {
    return this.isCurrent || this.state.isPaused;
  }

  /** Why no entry can depend on the database now. Undefined if one can. */
  get outage(): string | undefined {
    if (!this.tracker) return NO_TRACKER;
    if (this.isHealthy) return undefined;
    return `the feed of ${this.tracker.name}'s writes is not current. Caching resumes when it is`;
  }

  /** Call it before an entry with these tags is served. Undefined if there is no wait for the feed. */
  ready(tags: readonly string[]): Promise<void> | undefined {
    return this.feed && tags.some(isTrackingTag) ? this.feed.ready(tags) : undefined;
  }

  /** Whether an entry with these tags must not be served, because a write may have gone unheard. */
  hasLapsed(tags: readonly string[]): boolean {
    return tags.includes(ANY_TRACKED) && !this.isCurrent;
  }

  /** Whether an entry with these tags may be taken from L2. */
  trustsL2With(tags: readonly string[]): boolean {
    if (!tags.includes(ANY_TRACKED)) return true;
    const { schema, isAlone } = this.state;
    return this.isCurrent && !isAlone && tags.includes(schema!.base) && !tags.some(this.isOutdated);
  }

  /**
   * Resolves the dependencies that are named by hand, and marks an entry that depends on the database.
   * `isFully`: the load was observed, or its own tags name its dependencies.
   */
  finish(given: readonly string[], isFully: boolean): TrackedTags {
    if (!given.some(isTrackingTag))
      return isFully ? { refusal: this.outage ?? NOTHING_SEEN } : { tags: given };
    void this.ready(given);
    let refusal = this.outage;
    if (refusal) return { refusal };
    const tags = new Set(isFully ? [FULLY_TRACKED] : []);
    tags.add(ANY_TRACKED).add(this.state.schema!.base);
    for (const tag of given) {
      if (this.isOutdated(tag)) return { refusal: OTHER_SCHEMA };
      const named = dependencyIn(tag);
      tags.add(asStored(tag));
      if (named === undefined) continue;
      this.tracker!.resolve(named, {
        add: (resolved) => resolved.forEach((one) => tags.add(one)),
        refuse: (reason) => (refusal = reason),
      });
    }
    if (refusal) return { refusal };
    void this.ready([...tags]);
    return { tags: [...tags] };
  }

  private readonly isOutdated = (tag: string): boolean =>
    tag.startsWith(schemaTag('')) && !this.state.schema!.has(tag);
}

/** A dependency that is named by hand is also a tag like any other, which `deleteByTag` can be given. */
export function asStored(tag: string): string {
  return dependencyIn(tag) === undefined ? tag : trackerTag(digest(tag).slice(0, 16));
}
