import { systemClock } from '../../support/clock.js';
import {
  CATALOG_QUERY,
  FINGERPRINT_QUERY,
  GLANCE_QUERY,
  OPEN_WRITERS_QUERY,
} from './catalog-queries.js';
import type { CatalogRow } from './catalog-rows.js';
import { Catalog, type TableChoice } from './catalog.js';
import type { Connections } from './connections.js';

/** The timeout of the catalog's query, and of an installation. */
export const SLOW = { timeout: 15_000 };

/** The names whose schemas are read, besides those on the search path. */
const namesIn = ({ tables, urlSchema }: TableChoice): readonly string[] =>
  tables ?? (urlSchema === undefined ? [] : [`${urlSchema}.*`]);

async function readFacts(connections: Connections, choice: TableChoice): Promise<CatalogRow> {
  const [json] = await connections.column(
    CATALOG_QUERY,
    [namesIn(choice), choice.safeFunctions ?? []],
    SLOW,
  );
  return JSON.parse(json) as CatalogRow;
}

export async function readCatalog(connections: Connections, choice: TableChoice): Promise<Catalog> {
  return new Catalog(await readFacts(connections, choice), choice);
}

/** The open writers that began before the enums got their labels. With no earlier catalog, any may have. */
function oldWritersIn(
  { labels, openWriters }: CatalogRow,
  earlier: Catalog | undefined,
): readonly string[] {
  if (!earlier || earlier.facts.labels !== labels) return openWriters;
  return earlier.oldWriters.filter((xid) => openWriters.includes(xid));
}

/** Keeps the catalog up with the database. */
export class SchemaWatch {
  /** Undefined until it has been read, and while it is known to be out of date. */
  catalog: Catalog | undefined;
  /** When the last query was sent that found the catalog right. */
  checkedAt = -Infinity;
  /** The last catalog that was read, even if it is out of date. */
  latest: Catalog | undefined;
  /** What a glance showed before the catalog was last found right. */
  private glance: string | undefined;
  private checking: Promise<Catalog> | undefined;

  constructor(
    private readonly connections: Connections,
    private readonly choice: TableChoice,
    /** Is told what to invalidate. */
    private readonly onChange: (tags: readonly string[]) => void,
  ) {}

  /** The catalog as it was at that moment or later. Rejects if PostgreSQL does not answer. */
  async since(moment: number): Promise<Catalog> {
    while (!this.catalog || this.checkedAt < moment)
      await (this.checking ??= this.check().finally(() => (this.checking = undefined)));
    return this.catalog;
  }

  reset(): void {
    this.catalog = this.latest = undefined;
  }

  private async check(): Promise<Catalog> {
    let sentAt = systemClock.now();
    const [glance] = await this.connections.column(GLANCE_QUERY);
    if (this.catalog && glance !== this.glance) {
      const [fingerprint] = await this.connections.column(
        FINGERPRINT_QUERY,
        [namesIn(this.choice)],
        SLOW,
      );
      if (fingerprint !== this.catalog?.facts.fingerprint) this.replace(undefined);
    }
    if (this.catalog?.oldWriters.length) await this.checkOldWriters(this.catalog);
    if (!this.catalog) {
      sentAt = systemClock.now();
      const facts = await readFacts(this.connections, this.choice);
      this.checkedAt = sentAt;
      this.replace(new Catalog(facts, this.choice, oldWritersIn(facts, this.latest)));
    }
    [this.checkedAt, this.glance] = [sentAt, glance];
    return this.catalog!;
  }

  /** Makes enums keys again once the last of the catalog's `oldWriters` has ended. */
  private async checkOldWriters({ oldWriters, facts }: Catalog): Promise<void> {
    const open = await this.connections.column(OPEN_WRITERS_QUERY);
    if (this.catalog && !oldWriters.some((xid) => open.includes(xid)))
      this.replace(new Catalog(facts, this.choice));
  }

  private replace(catalog: Catalog | undefined): void {
    const { latest } = this;
    [this.catalog, this.latest] = [catalog, catalog ?? latest];
    this.onChange(catalog && latest ? catalog.tags.changesSince(latest.tags) : []);
  }
}
