import type { CatalogRow, ColumnRow, RelationRow } from './catalog-queries.js';
import {
  createOutbox,
  createTriggers,
  OUTBOX,
  OWN_SCHEMA,
  pruneFunction,
  TRIGGERS,
  triggerSource,
} from './objects.js';
import { identifier, literal, qualified } from './sql.js';

export const HOW_TO_INSTALL =
  'Set `install: true`, or run the SQL that `npx hybrid-cache-postgres install` prints';

/** The `tables` and `exclude` options. */
export interface TableChoice {
  readonly tables: readonly string[] | undefined;
  readonly exclude: readonly string[];
  /** The schema that a Prisma URL names. Without `tables`, it is tracked like those on the search path. */
  readonly urlSchema: string | undefined;
}

/** A column's `rank` is set only if the triggers report its values. */
export type Column = ColumnRow;

/** A table or a view. */
export interface Relation {
  /** `schema.name`, for messages. */
  readonly label: string;
  readonly schema: string;
  readonly sqlName: string;
  /** The oid that its tags have. Partitions share their root's. */
  readonly root: string;
  readonly columns: readonly Column[];
  /** A view's `SELECT`. */
  readonly definition: string | undefined;
  /** Why a read of it cannot be tracked. */
  readonly problem: string | undefined;
  /** Whether the options ask for it to be tracked. */
  readonly isChosen: boolean;
}

/** A table whose triggers are to be installed. `outdated` ones work, but lack a newer key. */
export interface Installation {
  readonly label: string;
  readonly state: 'missing' | 'disabled' | 'outdated';
  readonly statements: readonly string[];
  /** An SQL condition: another node has written the triggers since the catalog was read. */
  readonly isOvertaken: string;
}

/** The tables in which migration tools keep their history. They may be absent where a migration is replayed. */
const HISTORY_TABLE =
  /^(_prisma_migrations|SequelizeMeta|(knex_migrations|kysely_migration)(_lock)?|mikro_orm_migrations|typeorm_metadata|flyway_schema_history)$/;

const isBookkeeping = ({ name, isInExtension }: RelationRow): boolean =>
  isInExtension || HISTORY_TABLE.test(name);
const keysOf = ({ columns }: RelationRow): string[] =>
  columns.filter(({ type, rank }) => type && rank !== undefined).map(({ name }) => name);
const labelOf = ({ schema, name }: RelationRow): string => `${schema}.${name}`;
const withoutSpacing = (source: string): string => source.replace(/\s+/g, ' ');

/** The database's schema at one moment: which names mean what, and which tables are tracked. */
export class Catalog {
  /** The schema of the outbox and the functions. A role that cannot create one uses its own. */
  readonly home: string;
  readonly relations: readonly Relation[];
  readonly installations: Installation[] = [];
  /** The SQL for each chosen table, whatever it has by now. */
  readonly allTriggers: string[] = [];
  readonly functions: ReadonlySet<string>;
  private readonly byName = new Map<string, Relation>();

  constructor(
    readonly facts: CatalogRow,
    private readonly choice: TableChoice,
  ) {
    const { outbox, canUseOwnSchema, searchPath } = facts;
    this.home = outbox?.schema ?? (canUseOwnSchema ? OWN_SCHEMA : (searchPath[0] ?? OWN_SCHEMA));
    this.functions = new Set(facts.functions);
    const families = new Map<string, RelationRow[]>();
    for (const row of facts.relations)
      (families.get(row.root) ?? families.set(row.root, []).get(row.root)!).push(row);
    this.relations = [...families.values()].flatMap((family) => this.describe(family));
    for (const relation of this.relations) this.byName.set(relation.sqlName, relation);
  }

  /** Why no write can be followed, with the remedy. */
  get problem(): string | undefined {
    const { outbox, isReplica, version, role } = this.facts;
    if (version < 140_000) return 'tracking needs PostgreSQL 14 or later';
    if (isReplica) return "the tracker's `connection` is to a replica. Connect it to the primary";
    if (!outbox) return `the triggers are not installed. ${HOW_TO_INSTALL}`;
    if (outbox.isReadable) return undefined;
    return `the role "${role}" may not read the outbox. Have its owner run: ${this.grants.join('; ')}`;
  }

  /** What lets this connection's role follow the writes. */
  get grants(): string[] {
    const role = identifier(this.facts.role);
    return [
      `GRANT USAGE ON SCHEMA ${identifier(this.home)} TO ${role}`,
      `GRANT SELECT ON ${qualified(this.home, OUTBOX)} TO ${role}`,
      `GRANT EXECUTE ON FUNCTION ${pruneFunction(this.home)} TO ${role}`,
    ];
  }

  outboxStatements(isForThisDatabase: boolean): string[] {
    const hasSchema = isForThisDatabase && this.facts.hasOwnSchema;
    return createOutbox(this.home, this.home === OWN_SCHEMA && !hasSchema);
  }

  /** As PostgreSQL resolves a name in a statement. Its own catalogs come first, and are not known here. */
  find(schema: string | undefined, name: string): Relation | undefined {
    if (schema !== undefined) return this.byName.get(qualified(schema, name));
    if (name.startsWith('pg_')) return undefined;
    return this.facts.searchPath.map((one) => this.find(one, name)).find(Boolean);
  }

  /** As the options and `rowTag` name a table: `name` or `schema.name`, with or without quotes. */
  named(text: string): Relation | undefined {
    const plain = unquote(text);
    return this.find(undefined, plain) ?? this.relations.find(({ label }) => label === plain);
  }

  /** A family is a table with all its partitions. A write to any of them counts for all. */
  private describe(family: readonly RelationRow[]): Relation[] {
    const root = family.find(({ oid, root: rootOid }) => oid === rootOid);
    const isChosen = root !== undefined && this.isChosen(root);
    let problem = family.map(obstacleIn).find(Boolean);
    let keys: readonly string[] = [];
    if (!problem && root?.kind !== 'v') {
      if (isChosen) ({ problem, keys } = this.inspectTriggers(family));
      else problem = this.whyLeftOut(root ?? family[0]);
    }
    return family.map((row) => ({
      label: labelOf(row),
      schema: row.schema,
      sqlName: qualified(row.schema, row.name),
      root: row.root,
      columns: row.columns.map((column) =>
        keys.includes(column.name) ? column : { ...column, rank: undefined },
      ),
      definition: row.definition,
      problem,
      isChosen,
    }));
  }

  private isChosen(row: RelationRow): boolean {
    const { tables, exclude, urlSchema } = this.choice;
    const isOnPath = this.facts.searchPath.includes(row.schema);
    const names = [labelOf(row), `${row.schema}.*`, ...(isOnPath ? [row.name] : [])];
    const isIn = (list: readonly string[]): boolean =>
      list.some((one) => names.includes(one) || names.includes(unquote(one)));
    const isByDefault = (isOnPath || row.schema === urlSchema) && !isBookkeeping(row);
    return !isIn(exclude) && (tables ? isIn(tables) : isByDefault);
  }

  private whyLeftOut(row: RelationRow): string {
    return !this.choice.tables && isBookkeeping(row)
      ? `${labelOf(row)} belongs to an extension or a migration tool, and is left out unless \`tables\` names it`
      : `${labelOf(row)} is left out by \`tables\` or \`exclude\``;
  }

  /** `keys` are the columns that every member's triggers report. */
  private inspectTriggers(family: readonly RelationRow[]): {
    problem: string | undefined;
    keys: string[];
  } {
    let problem: string | undefined;
    let keys = keysOf(family[0]);
    for (const row of family) {
      const [label, wanted, reported] = [labelOf(row), keysOf(row), this.reportedKeys(row)];
      const statements = createTriggers(this.home, qualified(row.schema, row.name), wanted);
      this.allTriggers.push(...statements);
      keys = keys.filter((key) => reported?.includes(key));
      if (reported && wanted.every((key) => reported.includes(key))) continue;
      const isDisabled = row.triggers.some(({ enabled }) => enabled === 'D');
      const state = reported ? 'outdated' : isDisabled ? 'disabled' : 'missing';
      const versions = literal(`{${row.triggers.map(({ version }) => version).join()}}`);
      const isOvertaken = `EXISTS (SELECT FROM pg_trigger WHERE tgrelid = ${row.oid}
        AND tgname = '${TRIGGERS[0].name}' AND xmin::text <> ALL (${versions}))`;
      this.installations.push({ label, state, statements, isOvertaken });
      if (!reported)
        problem ??= `the triggers of ${label} are ${isDisabled ? 'disabled' : 'missing or altered'}. ${HOW_TO_INSTALL}`;
    }
    return { problem, keys };
  }

  /** Undefined unless all four triggers are in place, with a function that this release would write. */
  private reportedKeys({ triggers, columns }: RelationRow): string[] | undefined {
    const source = this.facts.sources[triggers[0]?.function] ?? '';
    const keys = columns
      .map(({ name }) => name)
      .filter((name) => source.includes(`WHEN r.${identifier(name)} IS NOT NULL`));
    if (withoutSpacing(source) !== withoutSpacing(triggerSource(this.home, keys))) return undefined;
    const isInPlace = TRIGGERS.every(({ name, type }) => {
      const found = triggers.find((trigger) => trigger.name === name);
      if (!found?.records || found.function !== triggers[0].function) return false;
      return found.type === type && found.enabled === 'A';
    });
    return isInPlace ? keys : undefined;
  }
}

function unquote(text: string): string {
  return text.replace(/"((?:[^"]|"")*)"/g, (_, name: string) => name.replaceAll('""', '"'));
}

/** What lets a relation's rows change, or differ between readers, with no trigger firing. */
function obstacleIn(row: RelationRow): string | undefined {
  const obstacles: [boolean, string][] = [
    [row.kind === 'm', 'is a materialized view'],
    [row.kind === 'f', 'is a foreign table'],
    [row.hasRowSecurity, 'has row-level security'],
    [row.isUnlogged, 'is unlogged, so a crash empties it'],
    [row.inherits, 'uses table inheritance'],
    [row.isSubscribed, 'is filled by logical replication'],
  ];
  const found = obstacles.find(([applies]) => applies);
  return found && `${labelOf(row)} ${found[1]}, and such tables cannot be tracked`;
}
