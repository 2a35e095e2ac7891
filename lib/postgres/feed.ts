import { systemClock, type Timer } from '../support/clock.js';
import { ignore, messageOf } from '../support/errors.js';
import { outsideAsyncContext, realTimer } from '../support/timers.js';
import type { TrackedCache, TrackerFeed } from '../node/tracker.js';
import type { Installer } from './database/installer.js';
import type { SchemaWatch } from './database/schema-watch.js';
import { WATCH, type Follower } from './follower.js';

/** How long after a commit an entry that it changed may be served at most, with a margin (G12). */
const MAX_LAG = 2900;
const SCHEMA_CHECK = 1000;
/** With no tracked call for this long, a node leaves the database alone (G13). */
const IDLE_AFTER = 30_000;
/** How long a call waits for the feed to catch up, before it goes to the database. */
const CATCH_UP_WAIT = 2000;

/** The calls that wait for a round which begins after them. */
interface Wait {
  readonly over: Promise<void>;
  end(): void;
}

function waitOf(onTimeout: () => void): Wait {
  let resolve = ignore as () => void;
  const over = new Promise<void>((given) => (resolve = given));
  const timer = realTimer(CATCH_UP_WAIT, () => (resolve(), onTimeout()));
  return { over, end: () => (timer.cancel(), resolve()) };
}

/** Runs one cache's rounds of following the database while it has tracked calls, and tells the cache how current it is. */
export class Feed implements TrackerFeed {
  /** Set between two rounds, unless the feed is idle. */
  private timer: Timer | undefined;
  private isRunning = false;
  /** A call has asked for a round since the running one began. */
  private isAskedAgain = false;
  private wait: Wait | undefined;
  /** The calls that wait for a look at the outbox: one that the running round takes, and the next. */
  private look: Wait | undefined;
  private nextLook: Wait | undefined;
  private lookBeganAt = -Infinity;
  /** When another node last told of a change of the schema that the catalog lacked. */
  private schemaChangedAt = -Infinity;
  private usedAt = systemClock.now();
  private isIdle = false;
  private isStopped = false;
  private problem: string | undefined;

  constructor(
    private readonly cache: TrackedCache,
    readonly follower: Follower,
    private readonly schema: SchemaWatch,
    private readonly installer: Installer,
  ) {}

  /** Runs one round now, and then more until the feed is idle or stopped. */
  async run(): Promise<void> {
    this.timer?.cancel();
    [this.isRunning, this.isAskedAgain] = [true, false];
    [this.look, this.nextLook, this.lookBeganAt] = [this.nextLook, undefined, systemClock.now()];
    const pause = await this.round().then(
      (next) => (this.noteSuccess(), next),
      (error: unknown) => (this.noteFailure(error), WATCH),
    );
    this.isRunning = false;
    this.look?.end();
    if (this.isStopped) return;
    if (this.isAskedAgain || this.nextLook) return void this.rerun();
    // A feed that is failing goes on, so that the health check can show when it is back.
    this.isIdle = !this.problem && systemClock.now() - this.usedAt > IDLE_AFTER;
    this.endWait();
    if (this.isIdle) void this.follower.stepDown();
    else this.timer = outsideAsyncContext(() => realTimer(pause, () => void this.run(), false));
  }

  ready(tags: readonly string[]): Promise<void> | undefined {
    this.usedAt = systemClock.now();
    const hasNewTable = this.follower.noteEntry(tags);
    if (this.isStopped || !(this.isIdle || hasNewTable)) return this.wait?.over;
    this.catchUp();
    return this.wait?.over;
  }

  /** A load that is analysed against the old catalog would follow the wrong tables, so calls wait for the new one (G12). */
  noteInvalidation(tag: string): void {
    if (this.isStopped || !this.schema.latest?.tags.has(tag)) return;
    this.schemaChangedAt = systemClock.now();
    if (!this.isIdle) this.catchUp();
  }

  lookSince(moment: number): Promise<void> | undefined {
    if (this.isStopped || this.problem) return undefined;
    if (this.isRunning && this.look && this.lookBeganAt > moment) return this.look.over;
    const { over } = (this.nextLook ??= outsideAsyncContext(() => waitOf(ignore)));
    if (!this.isRunning) void outsideAsyncContext(() => this.run());
    return over;
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.timer?.cancel();
    for (const wait of [this.wait, this.look, this.nextLook]) wait?.end();
    await this.follower.stop();
  }

  /** An idle feed wakes, since nothing else would find out that a fault has passed. */
  noteSchemaChange(outdated: readonly string[]): void {
    if (outdated.length > 0) void this.cache.invalidate(outdated, 'node');
    if (this.isIdle) void this.ready([]);
    else this.report();
  }

  /** Makes calls wait for a round that begins after now. */
  private catchUp(): void {
    this.isIdle = false;
    if (!this.problem) this.wait ??= outsideAsyncContext(() => waitOf(() => this.endWait()));
    this.report();
    if (this.isRunning) this.isAskedAgain = true;
    else void outsideAsyncContext(() => this.run());
  }

  private report(): void {
    const { catalog, checkedAt } = this.schema;
    const isUsable = catalog !== undefined && catalog.problem === undefined;
    const currentAsOf = Math.min(this.follower.currentAsOf, checkedAt);
    const isPaused = isUsable && (this.isIdle || this.wait !== undefined);
    const isInStep = this.follower.isKnownToWriters && checkedAt >= this.schemaChangedAt;
    this.cache.report({
      currentUntil: isUsable && !isPaused && isInStep ? currentAsOf + MAX_LAG : -Infinity,
      schema: catalog?.tags,
      currentAsOf: this.follower.currentAsOf,
      isAlone: this.follower.isAlone,
      isPaused,
    });
  }

  /** Resolves to the pause before the next. */
  private async round(): Promise<number> {
    const catalog = await this.schema.since(
      Math.max(systemClock.now() - SCHEMA_CHECK, this.schemaChangedAt),
    );
    if (this.isStopped) return 0;
    void this.installer.maintain();
    if (catalog.problem) throw new Error(catalog.problem);
    return this.follower.follow(catalog.home.outbox!, this.look !== undefined);
  }

  /** The round that has just ended served the calls that waited for it, unless one of them has asked again. */
  private rerun(): Promise<void> {
    if (this.isAskedAgain) this.report();
    else this.endWait();
    return this.run();
  }

  private endWait(): void {
    this.wait?.end();
    this.wait = undefined;
    this.report();
  }

  private noteSuccess(): void {
    if (this.problem !== undefined && !this.isStopped)
      this.cache.info("the feed of PostgreSQL's writes is back.");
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
