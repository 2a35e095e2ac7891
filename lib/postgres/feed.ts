import { BoundedMap } from '../support/bounded-map.js';
import { systemClock, type Timer } from '../support/clock.js';
import { ignore, messageOf, StoreUnavailableError } from '../support/errors.js';
import { randomId } from '../support/ids.js';
import { outsideAsyncContext, realTimer } from '../support/timers.js';
import { ANY_TRACKED, type SharedCursor, type TrackedCache } from '../node/tracker.js';
import type { Catalog } from './database/catalog.js';
import type { Connections } from './database/connections.js';
import { parseRecord } from './database/objects.js';
import {
  covers,
  isSnapshot,
  pruneOutbox,
  readOutbox,
  type Page,
  type Position,
} from './database/outbox.js';
import type { SchemaWatch } from './database/schema-watch.js';
import { RowSet } from './rows.js';

/** How long after a commit an entry that it changed may be served at most, with a margin (G12). */
const MAX_LAG = 2900;
/** The pauses of the node that polls, and of those that watch it. */
const POLL = 50;
const WATCH = 250;
/** A node polls by itself when the shared cursor is this far behind. */
const TAKEOVER = 1200;
const SCHEMA_CHECK = 1000;
const MAX_TAGS = 2000;
/** A poller prunes the outbox after this many polls that found a write. */
const PRUNE_EVERY = 40;

/** The position up to which every write has been invalidated in L2, and the node that moves it. */
interface Cursor extends Position {
  readonly poller: string;
}

/**
 * Turns the outbox into invalidations of one cache, and tells the cache how current it is.
 *
 * One node polls, and moves a cursor in L2. The others compare the cursor with snapshots of their
 * own, and take over when it falls behind. That needs no lock and no common clock: a cursor states a
 * fact, so two pollers only repeat each other's work. With no L2 in reach, each node polls for itself.
 */
export class Feed {
  private readonly id = randomId();
  /** Every commit before this moment has been invalidated: in L2, and on this node. */
  private sharedAsOf = -Infinity;
  private currentAsOf = -Infinity;
  /** The last cursor that this node has seen. It still holds if L2 loses it. */
  private shared: Cursor | undefined;
  /** Set while the node polls for itself. */
  private own: Position | undefined;
  /** Snapshots that the shared cursor has not covered yet. */
  private samples: { takenAt: number; position: Position }[] = [];
  /** Records that the driver has invalidated already. Doing it again would drop fresh entries. */
  private readonly done = new BoundedMap<string, true>(10_000);
  private timer: Timer | undefined;
  private busyPolls = 0;
  private isStopped = false;
  private problem: string | undefined;

  constructor(
    private readonly cache: TrackedCache,
    private readonly connections: Connections,
    private readonly schema: SchemaWatch,
  ) {}

  /** Runs one round now, and then more until `stop`. */
  async run(): Promise<void> {
    const pause = await this.round().then(
      (next) => (this.noteSuccess(), next),
      (error: unknown) => (this.noteFailure(error), WATCH),
    );
    if (this.isStopped) return;
    this.report();
    this.timer = outsideAsyncContext(() => realTimer(pause, () => void this.run(), false));
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.timer?.cancel();
    // With no poller named, the next node takes over at once.
    if (this.shared?.poller === this.id && !this.own)
      await this.cache.cursor?.write(JSON.stringify({ ...this.shared, poller: '' })).catch(ignore);
  }

  /** For a commit on one of this node's connections. `records` are known to be committed. */
  async invalidateOwn(tags: readonly string[], records: readonly string[]): Promise<void> {
    if (!(await this.cache.invalidate(tags, 'everywhere'))) return;
    for (const record of records) this.done.set(record, true);
  }

  report(): void {
    const { catalog, checkedAt } = this.schema;
    const isUsable = catalog !== undefined && catalog.problem === undefined;
    this.cache.report({
      currentUntil: isUsable ? Math.min(this.currentAsOf, checkedAt) + MAX_LAG : -Infinity,
      schema: catalog?.facts.fingerprint,
      isAlone: this.own !== undefined,
    });
  }

  /** Resolves to the pause before the next. */
  private async round(): Promise<number> {
    const catalog = await this.schema.since(systemClock.now() - SCHEMA_CHECK);
    this.throwIfStopped();
    void this.schema.maintain();
    if (catalog.problem) throw new Error(catalog.problem);
    const { cursor } = this.cache;
    try {
      if (cursor) return await this.followShared(cursor, catalog);
    } catch (error) {
      if (!(error instanceof StoreUnavailableError)) throw error;
      // L2 may come back without the invalidations that it has confirmed.
      this.done.clear();
      if (systemClock.now() - this.sharedAsOf < TAKEOVER) return POLL;
    }
    const sentAt = systemClock.now();
    const page = await this.read(catalog, this.own);
    await this.cache.invalidate(this.tagsIn(page), 'node');
    [this.own, this.currentAsOf] = [page, sentAt];
    return POLL;
  }

  private async followShared(cursor: SharedCursor, catalog: Catalog): Promise<number> {
    const stored = parseCursor(await cursor.read());
    this.shared = stored ?? this.shared;
    const isOthers = Boolean(stored?.poller) && stored!.poller !== this.id;
    const isKeptUp = isOthers && (await this.watch(stored!, catalog));
    if (!isKeptUp) await this.poll(cursor, stored, catalog);
    [this.own, this.currentAsOf] = [undefined, this.sharedAsOf];
    return isKeptUp ? WATCH : POLL;
  }

  /** Resolves to whether the other node keeps up. */
  private async watch(stored: Cursor, catalog: Catalog): Promise<boolean> {
    const takenAt = systemClock.now();
    const samples = [...this.samples, { takenAt, position: await this.read(catalog, undefined) }];
    const covered = samples.findLastIndex(({ position }) => covers(stored, position));
    if (covered >= 0) this.sharedAsOf = Math.max(this.sharedAsOf, samples[covered].takenAt);
    this.samples = samples.slice(covered + 1).slice(-10);
    return systemClock.now() - this.sharedAsOf < TAKEOVER;
  }

  private async poll(
    cursor: SharedCursor,
    stored: Cursor | undefined,
    catalog: Catalog,
  ): Promise<void> {
    const sentAt = systemClock.now();
    const page = await this.read(catalog, this.shared);
    const tags = this.tagsIn(page);
    if (tags.length > 0 && !(await this.cache.invalidate(tags, 'store')))
      throw new StoreUnavailableError('L2', undefined);
    this.throwIfStopped();
    const next = { origin: page.origin, snapshot: page.snapshot, poller: this.id };
    const text = JSON.stringify(next);
    if (text !== JSON.stringify(stored)) await cursor.write(text);
    [this.shared, this.sharedAsOf] = [next, sentAt];
  }

  private async read(catalog: Catalog, from: Position | undefined): Promise<Page> {
    this.throwIfStopped();
    const page = await readOutbox(this.connections, catalog, from);
    this.throwIfStopped();
    if (page.records?.length && ++this.busyPolls % PRUNE_EVERY === 0)
      pruneOutbox(this.connections, catalog).catch(ignore);
    return page;
  }

  private tagsIn({ records }: Page): string[] {
    if (!records) return [ANY_TRACKED];
    const rows = new RowSet(MAX_TAGS);
    for (const record of records) if (!this.done.get(record)) rows.add(...parseRecord(record));
    for (const record of records) this.done.delete(record);
    return rows.tagsOfWrite();
  }

  /** A call after shutdown would open the connections again. */
  private throwIfStopped(): void {
    if (this.isStopped) throw new Error('the application has shut down');
  }

  private noteSuccess(): void {
    if (this.problem !== undefined) this.cache.info("the feed of PostgreSQL's writes is back.");
    this.problem = undefined;
  }

  /** A lost connection is logged once, however its error varies. */
  private noteFailure(error: unknown): void {
    const problem = this.schema.catalog?.problem ?? 'out of reach';
    if (this.isStopped || problem === this.problem) return;
    this.problem = problem;
    const cause = messageOf(error).replace(/\.$/, '');
    this.cache.warn(
      `cannot follow PostgreSQL's writes: ${cause}. Until it can, tracked calls go to the database.`,
    );
  }
}

function parseCursor(text: string | undefined): Cursor | undefined {
  try {
    const { origin, snapshot, poller } = JSON.parse(text!) as Cursor;
    return isSnapshot(snapshot) ? { origin, snapshot, poller } : undefined;
  } catch {
    return undefined;
  }
}
