import type * as Pg from 'pg';
import { invalid, toText } from '../support/checks.js';
import { systemClock } from '../support/clock.js';
import { ignore } from '../support/errors.js';
import { realTimer } from '../support/timers.js';
import { ANY_TRACKED, trackerTag, type Dependencies, type TrackedCache } from '../node/tracker.js';
import { Analyser } from './analyser/analyser.js';
import { Untrackable } from './analyser/model.js';
import { Prober } from './analyser/prober.js';
import { Probes, tuplesOf, type Dependency } from './analyser/probes.js';
import type { Catalog } from './database/catalog.js';
import { Connections } from './database/connections.js';
import { Installer } from './database/installer.js';
import { SchemaWatch } from './database/schema-watch.js';
import { createDriver } from './driver/driver.js';
import { Observation } from './driver/observation.js';
import { PrismaWatch } from './driver/prisma.js';
import type { SessionHost, Writes } from './driver/session.js';
import { Feed } from './feed.js';
import { Follower } from './follower.js';
import { resolveNamed } from './named-rows.js';
import { aboutUnknownExcludes, type PostgresSettings } from './options.js';
import { loadParser, loadPg, NO_PARSER, type Parse } from './peers.js';
import { oidIn } from './rows.js';
import { summaryOf } from './status.js';
import type { Explanation, PostgresDriver, PostgresTracker, TableDependency } from './types.js';

/** How long a schema change through the driver waits for the tracker to follow it. */
const SCHEMA_WAIT = 1000;

/** A tag that no entry has. A node that acknowledges its invalidation has heard of all earlier ones. */
const BARRIER = trackerTag('barrier');

/** Joins the parts: a feed for each cache, the driver's writes, and the loads' reads. */
export class Postgres implements PostgresTracker, SessionHost {
  readonly name = 'PostgreSQL';
  private readonly prismaWatch = new PrismaWatch();
  readonly prisma = this.prismaWatch.extension;
  /** Probes have their own connections, so that a busy app cannot hold up the feed. */
  private readonly connections: Record<'feed' | 'probes', Connections>;
  private readonly schema: SchemaWatch;
  private readonly installer: Installer;
  private readonly feeds = new Map<TrackedCache, Feed>();
  private readonly warned = new Set<string>();
  private readonly prober: Prober;
  private pg: typeof Pg | undefined;
  private parse: Parse | undefined;
  private lastAnalyser: Analyser | undefined;

  constructor(private readonly settings: PostgresSettings) {
    const { config, choice, installs } = settings;
    this.connections = {
      feed: new Connections(config, 3, 1500),
      probes: new Connections(config, 4, 1000),
    };
    const { feed, probes } = this.connections;
    this.prober = new Prober(probes);
    this.schema = new SchemaWatch(feed, choice, (outdated) =>
      this.feeds.forEach((one) => one.noteSchemaChange(outdated)),
    );
    this.installer = new Installer(feed, this.schema, choice, installs, {
      warn: (message) => this.warnOnce(message),
    });
  }

  get driver(): PostgresDriver {
    return (this.pg ??= createDriver(loadPg(), this, this.prismaWatch));
  }

  get catalog(): Catalog | undefined {
    return this.schema.catalog;
  }

  async attach(cache: TrackedCache): Promise<Feed> {
    const follower = new Follower(cache, this.connections.feed);
    const feed = new Feed(cache, follower, this.schema, this.installer);
    const isFirst = this.feeds.set(cache, feed).size === 1;
    const { choice, warnings } = this.settings;
    for (const text of warnings) this.warnOnce(text);
    // If PostgreSQL is out of reach, the feed says so, and goes on trying.
    const reaching = this.installer.catchUp().then(() => true, ignore);
    this.parse ??= await loadParser();
    if (!this.parse) this.warnOnce(`${NO_PARSER}.`);
    if (await reaching) await feed.run();
    else void feed.run();
    const { catalog } = this;
    if (catalog) for (const text of aboutUnknownExcludes(choice, catalog)) this.warnOnce(text);
    if (isFirst && catalog && !catalog.problem) cache.info(`PostgreSQL: ${summaryOf(catalog)}.`);
    return feed;
  }

  async detach(cache: TrackedCache): Promise<void> {
    const stopping = this.feeds.get(cache)?.stop();
    this.feeds.delete(cache);
    if (this.feeds.size > 0) return stopping;
    this.schema.reset();
    this.installer.reset();
    this.warned.clear();
    await Promise.all([stopping, ...Object.values(this.connections).map((one) => one.close())]);
  }

  async observe<T>(factory: () => T | PromiseLike<T>, dependencies: Dependencies): Promise<T> {
    const analyser = this.catalog && this.analyserOf(this.catalog);
    if (!analyser) {
      dependencies.refuse(this.parse ? 'the schema is changing' : NO_PARSER);
      return factory();
    }
    const observation = new Observation(this, analyser, this.prober, dependencies);
    return observation.run(() => this.prismaWatch.guard(factory, observation));
  }

  /** The cache asks only while its feed is healthy, so there is a catalog. */
  resolve(named: string, dependencies: Dependencies): void {
    resolveNamed(named, this.catalog!, dependencies);
  }

  tableOf(tag: string): string | undefined {
    const oid = oidIn(tag);
    return oid && this.schema.latest?.withOid(oid)?.label;
  }

  mayGoUntold(sql: string, login: string | undefined): boolean {
    return this.schema.latest?.nestedWrites.mayGoUntold(sql, login) === true;
  }

  async invalidate(writes: Writes): Promise<void> {
    const { rows, records, mayChangeSchema, mayHaveUntoldRows, hasUnknownRows } = writes;
    const outdated = mayChangeSchema && this.feeds.size > 0 ? await this.followSchema() : [];
    if (mayHaveUntoldRows) outdated.push(await this.followOutbox());
    const tags = [...rows.tagsOfWrite(), ...outdated, ...(hasUnknownRows ? [ANY_TRACKED] : [])];
    if (tags.length === 0) return;
    // The nodes of release 0.3 do not say which tables they read. They cache only on their own triggers.
    const mustWait = hasUnknownRows || outdated.length > 0 || this.catalog?.hasVersion1 !== false;
    await Promise.all(
      Array.from(this.feeds.values(), ({ follower }) =>
        follower.invalidateOwn(tags, records, mustWait),
      ),
    );
  }

  async explain(sql: string, parameters: readonly unknown[] = []): Promise<Explanation> {
    toText(sql, 'sql');
    if (!Array.isArray(parameters)) throw invalid('parameters', 'an array', parameters);
    this.parse ??= await loadParser();
    const catalog = await this.schema.since(systemClock.now());
    try {
      const analyser = this.analyserOf(catalog);
      if (!analyser || catalog.problem) throw new Untrackable(catalog.problem ?? NO_PARSER);
      const probes = new Probes(this.prober);
      probes.add(analyser.analyse(sql, parameters));
      const found = await probes.resolve();
      return { tracked: true, dependencies: found.flatMap(explained) };
    } catch (error) {
      if (error instanceof Untrackable) return { tracked: false, reason: error.message };
      throw error;
    }
  }

  private analyserOf(catalog: Catalog): Analyser | undefined {
    if (this.lastAnalyser?.catalog !== catalog)
      this.lastAnalyser = this.parse && new Analyser(catalog, this.parse);
    return this.lastAnalyser;
  }

  /** The tags that a change of the schema has outdated. All, if that cannot be found out soon: another session's migration can hold up the catalog. */
  private followSchema(): Promise<string[]> {
    const before = this.schema.latest;
    // The other nodes read the catalog again when they hear of a schema tag that they hold.
    const all = before ? [ANY_TRACKED, before.tags.base] : [ANY_TRACKED];
    return new Promise((resolve) => {
      const timer = realTimer(SCHEMA_WAIT, () => resolve(all));
      void this.installer
        .catchUp()
        .then(() => this.schema.latest!.tags.changesSince(before!.tags))
        .catch(() => all)
        .then((tags) => (timer.cancel(), resolve(tags.includes(ANY_TRACKED) ? all : tags)));
    });
  }

  /** Has the feeds invalidate every write so far. They wait for no node, so it resolves to a tag to wait on: all entries' if a feed has failed. */
  private async followOutbox(): Promise<string> {
    const [now, feeds] = [systemClock.now(), [...this.feeds.values()]];
    await Promise.all(feeds.map(async (feed) => feed.lookSince(now)));
    return feeds.every(({ follower }) => follower.currentAsOf >= now) ? BARRIER : ANY_TRACKED;
  }

  private warnOnce(message: string): void {
    const [cache] = this.feeds.keys();
    if (!cache || this.warned.has(message) || this.warned.size >= 1000) return;
    this.warned.add(message);
    cache.warn(message);
  }
}

function explained({ table: { label: table }, matches }: Dependency): TableDependency[] {
  if (!matches) return [{ table }];
  return [...new Set(matches.map(({ key }) => key))].map((key) => {
    const tuples = matches.filter((match) => match.key === key).flatMap(tuplesOf);
    const column = key.columns.map(({ name }) => name).join(', ');
    return { table, column, values: [...new Set(tuples.map((tuple) => tuple.join(', ')))] };
  });
}
