import { BoundedMap } from '../support/bounded-map.js';
import { systemClock } from '../support/clock.js';
import { ignore, StoreUnavailableError } from '../support/errors.js';
import { randomId } from '../support/ids.js';
import { ANY_TRACKED, type SharedCursor, type TrackedCache } from '../node/tracker.js';
import { codeOf, TIMED_OUT, type Connections } from './database/connections.js';
import type { Outbox } from './database/home.js';
import { parseRecord } from './database/objects.js';
import {
  covers,
  isSnapshot,
  isUnchanged,
  readOutbox,
  tendOutbox,
  type Page,
  type Position,
} from './database/outbox.js';
import { Readers } from './readers.js';
import { RowSet } from './rows.js';

/** The pauses of the node that polls, and of those that watch it. */
const POLL = 50;
export const WATCH = 250;
/** A node polls by itself when the shared cursor is this far behind. */
const TAKEOVER = 1200;
const MAX_TAGS = 2000;

/** The position up to which every write has been invalidated in L2, and the node that moves it. */
interface Cursor extends Position {
  readonly poller: string;
}

/**
 * Turns the database's writes into invalidations of one cache.
 *
 * One node polls the outbox, and moves a cursor in L2. The others compare the cursor with snapshots of their
 * own, and take over when it falls behind. That needs no lock and no common clock: a cursor states a
 * fact, so two pollers only repeat each other's work. With no L2 in reach, each node polls for itself.
 */
export class Follower {
  private readonly id = randomId();
  private readonly readers: Readers | undefined;
  /** Every commit before this moment has been invalidated: in L2, and on this node. */
  private sharedAsOf = -Infinity;
  private ownAsOf = -Infinity;
  /** The last cursor that this node has seen. It still holds if L2 loses it. */
  private shared: Cursor | undefined;
  /** Set while the node polls for itself. */
  private own: Position | undefined;
  /** Snapshots that the shared cursor has not covered yet. */
  private samples: { takenAt: number; position: Position }[] = [];
  /** Records that the driver has invalidated already. Doing it again would drop fresh entries. */
  private readonly done = new BoundedMap<string, true>(10_000);
  /** When a page last showed that no transaction had ended since the one before. */
  private quietAt = -Infinity;
  private busyPolls = 0;
  private isPruning = false;
  private isStopped = false;

  constructor(
    private readonly cache: TrackedCache,
    private readonly connections: Connections,
  ) {
    this.readers = cache.marks && new Readers(cache.marks);
  }

  get isAlone(): boolean {
    return this.own !== undefined;
  }

  /** The moment before which every commit is known here. */
  get currentAsOf(): number {
    return this.isAlone ? this.ownAsOf : this.sharedAsOf;
  }

  /** False while a writer might not wait for this node. */
  get isKnownToWriters(): boolean {
    return this.isAlone || this.readers?.areListed === true;
  }

  /** Notes the tags of an entry that the node has. True if it cannot be served before the next round. */
  noteEntry(tags: readonly string[]): boolean {
    return this.readers?.add(tags) === true && !this.isAlone;
  }

  /** One round, which with `mustPoll` does not rely on another node. Resolves to the pause before the next. */
  async follow(outbox: Outbox, mustPoll: boolean): Promise<number> {
    const { cursor } = this.cache;
    try {
      if (cursor) return await this.followShared(cursor, outbox, mustPoll);
    } catch (error) {
      if (!(error instanceof StoreUnavailableError)) throw error;
      // L2 may come back without the invalidations that it has confirmed.
      this.done.clear();
      if (systemClock.now() - this.sharedAsOf < TAKEOVER) return POLL;
    }
    const sentAt = systemClock.now();
    const page = await this.read(outbox, this.own);
    await this.cache.invalidate(this.tagsIn(page), 'node');
    [this.own, this.ownAsOf] = [page, sentAt];
    return POLL;
  }

  /**
   * For a commit on one of this node's connections. `records` are known to be committed. Unless it
   * `mustWait`, it waits for the other nodes only if one of them has entries of those tables.
   */
  async invalidateOwn(
    tags: readonly string[],
    records: readonly string[],
    mustWait: boolean,
  ): Promise<void> {
    const { cache, readers } = this;
    const waits = mustWait || !readers || readers.areKnownFor(tags);
    if (!(await cache.invalidate(tags, waits ? 'everywhere' : 'unawaited'))) return;
    for (const record of records) this.done.set(record, true);
    if (!waits && (await readers.existFor(tags))) await cache.invalidate(tags, 'everywhere');
  }

  /** With no poller named, the next node takes over at once. */
  async stepDown(): Promise<void> {
    if (this.shared?.poller === this.id && !this.own)
      await this.cache.cursor?.write(JSON.stringify({ ...this.shared, poller: '' })).catch(ignore);
  }

  stop(): Promise<void> {
    this.isStopped = true;
    return this.stepDown();
  }

  private async followShared(
    cursor: SharedCursor,
    outbox: Outbox,
    mustPoll: boolean,
  ): Promise<number> {
    const stored = parseCursor(await this.readers!.listBefore(() => cursor.read()));
    this.shared = stored ?? this.shared;
    const isOthers = Boolean(stored?.poller) && stored!.poller !== this.id;
    const isKeptUp = isOthers && !mustPoll && (await this.watch(stored!, outbox));
    if (!isKeptUp) await this.poll(cursor, stored, outbox);
    this.own = undefined;
    return isKeptUp ? WATCH : POLL;
  }

  /** Resolves to whether the other node keeps up. */
  private async watch(stored: Cursor, outbox: Outbox): Promise<boolean> {
    const takenAt = systemClock.now();
    const samples = [...this.samples, { takenAt, position: await this.read(outbox, undefined) }];
    const covered = samples.findLastIndex(({ position }) => covers(stored, position));
    if (covered >= 0) this.sharedAsOf = Math.max(this.sharedAsOf, samples[covered].takenAt);
    this.samples = samples.slice(covered + 1).slice(-10);
    return systemClock.now() - this.sharedAsOf < TAKEOVER;
  }

  private async poll(
    cursor: SharedCursor,
    stored: Cursor | undefined,
    outbox: Outbox,
  ): Promise<void> {
    const sentAt = systemClock.now();
    const page = await this.read(outbox, this.shared);
    const tags = this.tagsIn(page);
    if (tags.length > 0 && !(await this.cache.invalidate(tags, 'store')))
      throw new StoreUnavailableError('L2', undefined);
    this.throwIfStopped();
    const { origin, marker, snapshot } = page;
    const next = { origin, marker, snapshot, poller: this.id };
    const text = JSON.stringify(next);
    if (text !== JSON.stringify(stored)) await cursor.write(text);
    [this.shared, this.sharedAsOf] = [next, sentAt];
  }

  /** A page that takes too long is skipped, and counts as lost. */
  private async read(outbox: Outbox, from: Position | undefined): Promise<Page> {
    this.throwIfStopped();
    // While the database is quiet, most polls and looks need only its snapshot.
    if (
      from &&
      systemClock.now() - this.quietAt < WATCH &&
      (await isUnchanged(this.connections, from))
    )
      return { ...from, records: [] };
    const page = await readOutbox(this.connections, outbox, from).catch((error: unknown) => {
      if (from && codeOf(error) === TIMED_OUT) return this.read(outbox, undefined);
      throw error;
    });
    this.throwIfStopped();
    const isQuiet = page.records !== undefined && page.snapshot === from?.snapshot;
    this.quietAt = isQuiet ? systemClock.now() : -Infinity;
    if (page.records?.length) void this.prune(outbox);
    return page;
  }

  /** Writers that are serializable do not prune. Version 1's pruning does much more in one call. */
  private async prune(outbox: Outbox): Promise<void> {
    if (this.isPruning || ++this.busyPolls % (outbox.version === 1 ? 40 : 4) > 0) return;
    this.isPruning = true;
    await tendOutbox(this.connections, outbox).catch(ignore);
    this.isPruning = false;
  }

  private tagsIn({ records }: Page): string[] {
    if (!records) {
      // Transaction ids may now be used again.
      this.done.clear();
      return [ANY_TRACKED];
    }
    const rows = new RowSet(MAX_TAGS);
    for (const record of records) if (!this.done.get(record)) rows.add(...parseRecord(record));
    for (const record of records) this.done.delete(record);
    return rows.tagsOfWrite();
  }

  /** A call after shutdown would open the connections again. */
  private throwIfStopped(): void {
    if (this.isStopped) throw new Error('the application has shut down');
  }
}

/** A cursor of release 0.3 has no marker, so it may have passed over lost writes. That release follows ours. */
function parseCursor(text: string | undefined): Cursor | undefined {
  try {
    const { origin, marker, snapshot, poller } = JSON.parse(text!) as Cursor;
    return marker && isSnapshot(snapshot) ? { origin, marker, snapshot, poller } : undefined;
  } catch {
    return undefined;
  }
}
