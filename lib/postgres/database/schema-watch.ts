import { systemClock } from '../../support/clock.js';
import { ignore, messageOf } from '../../support/errors.js';
import { CATALOG_QUERY, FINGERPRINT_QUERY, type CatalogRow } from './catalog-queries.js';
import { Catalog, HOW_TO_INSTALL, type TableChoice } from './catalog.js';
import type { Connections } from './connections.js';
import { OUTBOX } from './objects.js';
import { dollarQuoted, literal } from './sql.js';

const SLOW_QUERY = 15_000;
const LOCK_NOT_AVAILABLE = '55P03';
const OVERTAKEN = 'HC002';

/** Writers queue behind a statement that waits for a table's lock, so an installation gives up early. */
const INSTALL_PRELUDE = [
  'SET TRANSACTION ISOLATION LEVEL READ COMMITTED',
  "SET LOCAL lock_timeout = '5s'",
  "SELECT pg_advisory_xact_lock(hashtext('hybrid_cache install'))",
  "SET LOCAL lock_timeout = '200ms'",
];

export interface SchemaListener {
  onChange(): void;
  warn(message: string): void;
}

/** The names whose schemas are read, besides those on the search path. */
const namesIn = ({ tables, urlSchema }: TableChoice): readonly string[] =>
  tables ?? (urlSchema === undefined ? [] : [`${urlSchema}.*`]);

export async function readCatalog(connections: Connections, choice: TableChoice): Promise<Catalog> {
  const [json] = await connections.column(CATALOG_QUERY, [namesIn(choice)], SLOW_QUERY);
  return new Catalog(JSON.parse(json) as CatalogRow, choice);
}

/** Keeps the catalog up with the database, and with `install` keeps the triggers up with the catalog. */
export class SchemaWatch {
  /** Undefined until it has been read, and while it is known to be out of date. */
  catalog: Catalog | undefined;
  /** When the last query was sent that found the catalog right. */
  checkedAt = -Infinity;
  private checking: Promise<Catalog> | undefined;
  private installing: Promise<void> | undefined;
  private nextInstall = -Infinity;
  /** Later, a trigger that someone has disabled is left so. */
  private isBooting = true;

  constructor(
    private readonly connections: Connections,
    private readonly choice: TableChoice,
    private readonly installs: boolean,
    private readonly listener: SchemaListener,
  ) {}

  /** The catalog as it was at that moment or later. Rejects if PostgreSQL does not answer. */
  async since(moment: number): Promise<Catalog> {
    while (!this.catalog || this.checkedAt < moment)
      await (this.checking ??= this.check().finally(() => (this.checking = undefined)));
    return this.catalog;
  }

  /** Installs what is missing, or says what is. It never rejects. */
  maintain(): Promise<void> {
    return (this.installing ??= this.install()
      .catch(ignore)
      .finally(() => (this.installing = undefined)));
  }

  /** As `maintain`, for the schema as it is now. */
  async catchUp(): Promise<void> {
    await this.since(systemClock.now());
    await this.installing;
    await this.maintain();
  }

  reset(): void {
    this.catalog = undefined;
    this.isBooting = true;
  }

  private async check(): Promise<Catalog> {
    let sentAt = systemClock.now();
    if (this.catalog) {
      const [fingerprint] = await this.connections.column(FINGERPRINT_QUERY, [
        namesIn(this.choice),
      ]);
      if (fingerprint !== this.catalog?.facts.fingerprint) this.replace(undefined);
    }
    if (!this.catalog) {
      sentAt = systemClock.now();
      const catalog = await readCatalog(this.connections, this.choice);
      this.checkedAt = sentAt;
      this.replace(catalog);
    }
    this.checkedAt = sentAt;
    return this.catalog!;
  }

  private replace(catalog: Catalog | undefined): void {
    this.catalog = catalog;
    this.nextInstall = -Infinity;
    this.listener.onChange();
  }

  private async install(): Promise<void> {
    const { catalog, isBooting } = this;
    if (!catalog || systemClock.now() < this.nextInstall) return;
    this.isBooting = false;
    this.nextInstall = Infinity;
    const { outbox, isReplica } = catalog.facts;
    if (isBooting) this.warnOfUnknownTables(catalog);
    if (!this.installs || isReplica) return this.warnOfMissingTriggers(catalog);
    const due = catalog.installations.filter(({ state }) => isBooting || state !== 'disabled');
    if (outbox && due.length === 0) return;
    const hasOutbox = `EXISTS (SELECT FROM pg_tables WHERE schemaname = ${literal(catalog.home)} AND tablename = '${OUTBOX}')`;
    if (!outbox && !(await this.run('the outbox', catalog.outboxStatements(true), hasOutbox)))
      return;
    for (const { label, statements, isOvertaken } of due)
      await this.run(`the triggers of ${label}`, statements, isOvertaken);
    await this.since(systemClock.now());
  }

  /** Nodes that boot together must not each install, since every installation invalidates all entries. */
  private async run(
    what: string,
    statements: readonly string[],
    isOvertaken: string,
  ): Promise<boolean> {
    const guard = `BEGIN IF ${isOvertaken} THEN RAISE SQLSTATE '${OVERTAKEN}'; END IF; END`;
    const script = [...INSTALL_PRELUDE, `DO ${dollarQuoted(guard)}`, ...statements].join(';\n');
    try {
      await this.connections.column(script, [], SLOW_QUERY);
      return true;
    } catch (error) {
      const { code } = error as { code?: string };
      if (code === OVERTAKEN) return true;
      const isBusy = code === LOCK_NOT_AVAILABLE;
      this.nextInstall = Math.min(this.nextInstall, systemClock.now() + (isBusy ? 2000 : 60_000));
      const remedy = isBusy
        ? 'It is tried again until the transaction that holds the table has ended'
        : "Have the table's owner run the SQL that `npx hybrid-cache-postgres install` prints";
      this.listener.warn(`could not install ${what} (${messageOf(error)}). ${remedy}.`);
      return false;
    }
  }

  private warnOfMissingTriggers({ installations, facts }: Catalog): void {
    const lacking = installations.filter(({ state }) => state !== 'outdated');
    if (lacking.length === 0 || !facts.outbox) return;
    const labels = lacking.map(({ label }) => label);
    const more = labels.length > 10 ? ` and ${labels.length - 10} more` : '';
    this.listener.warn(
      `${labels.slice(0, 10).join(', ')}${more}: no working triggers, so what reads them is not cached. ${HOW_TO_INSTALL}.`,
    );
  }

  private warnOfUnknownTables(catalog: Catalog): void {
    for (const name of this.choice.tables ?? []) {
      if (!name.endsWith('.*') && !catalog.named(name))
        this.listener.warn(
          `\`tables\` names "${name}", which does not exist yet. Names are case-sensitive.`,
        );
    }
  }
}
