import { ignore } from '../support/errors.js';
import {
  ANY_TRACKED,
  type FeedState,
  type InvalidationReach,
  type SharedCursor,
  type SharedMarks,
  type TrackedCache,
  type Tracker,
} from '../node/tracker.js';
import type { Tiers } from './l2/guard.js';
import type { L2Tier } from './l2/l2-tier.js';
import { withoutWaiting, type ResolvedEntryOptions } from './options/resolved-options.js';
import type { Writer } from './write/writer.js';

/** No user's key is stored under this name, since one that starts alike is escaped. */
const CURSOR_KEY = '@@tenant/tracker';
const CURSOR_TTL = 7 * 86_400_000;
const MARKS = 'tracked';

/** One cache as its tracker sees it. */
export class TrackerLink implements TrackedCache {
  readonly cursor: SharedCursor | undefined;
  readonly marks: SharedMarks | undefined;
  private readonly options: ResolvedEntryOptions;

  constructor(
    private readonly tiers: Tiers,
    private readonly writer: Writer,
  ) {
    const { l2, propagator } = tiers;
    this.options = { ...propagator.recovery.options, ttl: CURSOR_TTL, waitForNodes: true };
    this.cursor = l2 && {
      read: () => this.readCursor(l2),
      write: (text) => this.writeCursor(l2, text),
    };
    this.marks = l2 && marksIn(l2);
  }

  /** Does nothing if the cache has a tracker. */
  async attach(tracker: Tracker): Promise<void> {
    const { tracking } = this.tiers.node;
    if (tracking.tracker) return;
    tracking.tracker = tracker;
    tracking.feed = await tracker.attach(this);
  }

  async detach(): Promise<void> {
    const { tracker, state } = this.tiers.node.tracking;
    await tracker?.detach(this);
    if (!tracker) return;
    this.invalidateHere(ANY_TRACKED);
    this.report({ ...state, currentUntil: -Infinity, isPaused: false });
  }

  async invalidate(tags: readonly string[], reach: InvalidationReach): Promise<boolean> {
    // The tracker sends these again when L2 is back, so they need not fill the queue of pending writes.
    // But until a node is alone, only that queue keeps it from reading in L2 what its own commit has outdated.
    const canWait = reach === 'store' || this.tiers.node.tracking.state.isAlone;
    if (
      reach === 'node' ||
      (canWait && this.tiers.l2?.connection.breaker.log.available === false)
    ) {
      for (const tag of tags) this.invalidateHere(tag);
      return reach === 'node';
    }
    const options = reach === 'everywhere' ? this.options : withoutWaiting(this.options);
    const result = await this.writer.invalidateTags(tags, 'delete', options).catch(ignore);
    return result?.synced === true;
  }

  report(state: FeedState): void {
    const { tracking } = this.tiers.node;
    const before = tracking.state;
    tracking.state = state;
    if (before.isPaused && !state.isPaused) tracking.pauses++;
    // What L1 holds was checked against another feed.
    if (state.isAlone !== before.isAlone) this.invalidateHere(ANY_TRACKED);
    // The next hit of a tracked entry asks the feed, which so learns that it is in use.
    this.tiers.l1.trackUntil(-Infinity);
  }

  info(message: string): void {
    this.tiers.node.log.info(message);
  }

  warn(message: string): void {
    this.tiers.node.log.warn(message);
  }

  private invalidateHere(tag: string): void {
    this.tiers.lag?.note(['tag', tag]);
    this.tiers.l1.invalidateTag(tag, 'delete');
  }

  private async readCursor(l2: L2Tier): Promise<string | undefined> {
    const { store } = l2.connection;
    const state = await l2
      .breakerOf(CURSOR_KEY)
      .call((call) => store.entries.read(CURSOR_KEY, call));
    await (l2.placement.stamp ? l2.mirror.confirm() : l2.mirror.reach(state.position));
    const entry = l2.decoder.toEntry(
      CURSOR_KEY,
      state,
      this.options,
      this.tiers.node.clock.now(),
      0,
    );
    const text = entry && this.tiers.builder.copy(entry);
    return typeof text === 'string' ? text : undefined;
  }

  private async writeCursor(l2: L2Tier, text: string): Promise<void> {
    const { stored } = this.writer.prepare(CURSOR_KEY, text, this.options)!;
    const { stamp } = l2.placement;
    await l2
      .breakerOf(CURSOR_KEY)
      .call((call) => l2.connection.store.entries.write(CURSOR_KEY, stored!, call, stamp));
  }
}

function marksIn({ connection }: L2Tier): SharedMarks {
  return {
    set: (id, ttl) =>
      connection.breaker.log.call((call) => connection.store.marks.set(MARKS, id, ttl, call)),
    async list() {
      const marks = await connection.breaker.log.call((call) =>
        connection.store.marks.list(MARKS, call),
      );
      return new Map(marks.map(({ id, left }) => [id, left]));
    },
  };
}
