import type { CatalogRow, ColumnRow, RelationRow } from './catalog-rows.js';
import { findHome, HOW_TO_INSTALL, problemOf, type Home } from './home.js';
import { describeKey, isSameKey, wantedKeys, type Key, type KeyNames } from './keys.js';
import { NestedWrites } from './nested-writes.js';
import { enableTriggers } from './objects.js';
import { SchemaTags } from './schema-tags.js';
import type { TablePlan } from './scripts.js';
import { qualified } from './sql.js';
import { doHarm, inspectTriggers, type TriggerState } from './triggers.js';

/** The options that say what is tracked. */
export interface TableChoice {
  readonly tables: readonly string[] | undefined;
  readonly exclude: readonly string[];
  readonly keys?: readonly string[];
  readonly safeFunctions?: readonly string[];
  /** The schema that a Prisma URL names. Without `tables`, it is tracked like those on the search path. */
  readonly urlSchema: string | undefined;
}

export type Column = ColumnRow;

/** A table or a view. */
export interface Relation {
  /** `schema.name`, for messages. */
  readonly label: string;
  readonly schema: string;
  readonly sqlName: string;
  readonly oid: string;
  /** The oid that its tags have. Partitions share their root's. */
  readonly root: string;
  readonly columns: readonly Column[];
  /** The keys that its triggers report. */
  readonly keys: readonly Key[];
  /** A view's `SELECT`. */
  readonly definition: string | undefined;
  /** Why a read of it cannot be tracked. */
  readonly problem: string | undefined;
  /** Whether the options ask for it to be tracked. */
  readonly isChosen: boolean;
  /** The tag of an entry that has read it as it is now. */
  readonly schemaTag: string;
}

/** A table or a partition that is to have our triggers, or has some that must go. */
export interface Installation extends TablePlan {
  readonly oid: string;
  readonly owner: string;
  readonly label: string;
  readonly state: TriggerState | 'harmful' | 'foreign';
  /** The keys that its triggers report by now, as far as those still exist. */
  readonly reported: readonly KeyNames[];
}

export const aboutDisabled = ({ label, table, state }: Installation): string =>
  `the triggers of ${label} are ${state}. Run: ${enableTriggers(table)}`;

/** The tables in which migration tools keep their history. They may be absent where a migration is replayed. */
const HISTORY_TABLE =
  /^(_prisma_migrations|SequelizeMeta|(knex_migrations|kysely_migration)(_lock)?|mikro_orm_migrations|typeorm_metadata|flyway_schema_history)$/;

/** TypeORM's has a name that an app's own table could have. */
const isTypeOrmHistory = ({ name, columns }: RelationRow): boolean =>
  name === 'migrations' && columns.map((column) => column.name).join() === 'id,timestamp,name';

const isBookkeeping = (row: RelationRow): boolean =>
  row.isInExtension || HISTORY_TABLE.test(row.name) || isTypeOrmHistory(row);
const labelOf = ({ schema, name }: RelationRow): string => `${schema}.${name}`;

/** The database's schema at one moment: which names mean what, and which tables are tracked. */
export class Catalog {
  readonly home: Home;
  readonly tags: SchemaTags;
  readonly nestedWrites: NestedWrites;
  /** Why no write can be followed, with the remedy. */
  readonly problem: string | undefined;
  readonly relations: readonly Relation[];
  readonly installations: Installation[] = [];
  /** Whether the outbox, or some table's triggers, are those of release 0.3. */
  readonly hasVersion1: boolean;
  /** The names of the user's functions that may do anything, in any schema. */
  readonly functions: ReadonlySet<string>;
  private readonly byName = new Map<string, Relation>();
  private byOid: Map<string, Relation> | undefined;
  private readonly sqlNames: ReadonlySet<string>;

  constructor(
    readonly facts: CatalogRow,
    private readonly choice: TableChoice,
    /** The open transactions that may have reported an enum by a label which it no longer has. While there is one, no enum is a key. */
    readonly oldWriters: readonly string[] = [],
  ) {
    const tables = facts.relations.filter((row) => 'rp'.includes(row.kind) && this.isChosen(row));
    this.home = findHome(facts, tables);
    this.problem = problemOf(facts, this.home);
    this.functions = new Set(facts.functions.flatMap(({ name, isSafe }) => (isSafe ? [] : name)));
    this.tags = new SchemaTags(facts);
    this.nestedWrites = new NestedWrites(facts);
    this.sqlNames = new Set(facts.relations.map(({ schema, name }) => qualified(schema, name)));
    const families = new Map<string, RelationRow[]>();
    for (const row of facts.relations)
      (families.get(row.root) ?? families.set(row.root, []).get(row.root)!).push(row);
    this.relations = [...families.values()].flatMap((family) => this.describe(family));
    for (const relation of this.relations) this.byName.set(relation.sqlName, relation);
    this.hasVersion1 =
      this.home.outbox?.version === 1 ||
      this.installations.some(({ state }) => state === 'version 1' || state === 'reverted');
  }

  /** What is wrong with each name in `keys` that cannot be tracked by. */
  get unknownKeys(): string[] {
    return (this.choice.keys ?? []).flatMap((listed) => {
      const [, table = '', name] = /^(.*)\.([^.]*)$/s.exec(unquote(listed)) ?? [];
      const column = this.named(table)?.columns.find((one) => one.name === name);
      if (column?.type) return [];
      return column
        ? `\`keys\` names "${listed}", which is no integer, uuid, text or enum, and so cannot be a key`
        : `\`keys\` names "${listed}", which does not exist yet. Write it as table.column. Names are case-sensitive`;
    });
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

  withOid(oid: string): Relation | undefined {
    return (this.byOid ??= new Map(this.relations.map((one) => [one.oid, one]))).get(oid);
  }

  /** A family is a table with all its partitions. A write to any of them counts for all. */
  private describe(family: readonly RelationRow[]): Relation[] {
    const root = family.find(({ oid, root: rootOid }) => oid === rootOid);
    const isChosen = root !== undefined && this.isChosen(root);
    let problem = family.map(obstacleIn).find(Boolean);
    let keys: readonly KeyNames[] = [];
    const hasTriggers = family.filter(({ triggers }) => triggers.length > 0);
    const stranger = hasTriggers
      .flatMap(({ triggers }) => triggers)
      .find((one) => one.stranger)?.stranger;
    if (stranger) {
      problem = `the triggers of ${labelOf(family[0])} run a function of "${stranger}", who does not own it`;
      for (const row of hasTriggers) this.plan(row, undefined, 'foreign');
    } else if (problem) {
      for (const row of doHarm(family, this) ? hasTriggers : [])
        this.plan(row, undefined, 'harmful');
    } else if (root?.kind !== 'v') {
      if (isChosen) ({ problem, keys } = this.inspect(family, root));
      else problem = this.whyLeftOut(root ?? family[0]);
    }
    const withheld =
      this.oldWriters.length > 0 ? keys.filter((key) => hasEnum(family[0], key)) : [];
    keys = keys.filter((key) => !withheld.includes(key));
    const state = this.tags.stateOf(family);
    return family.map((row) => ({
      label: labelOf(row),
      schema: row.schema,
      sqlName: qualified(row.schema, row.name),
      oid: row.oid,
      root: row.root,
      columns: row.columns,
      keys: keys.flatMap((key) => describeKey(row, key) ?? []).sort(byPlaceIn(row)),
      definition: row.definition,
      problem: problem ?? silentCastIn(row),
      isChosen,
      schemaTag: this.tags.addRelation(
        row.root,
        row.oid,
        state,
        !problem,
        withheld,
        this.schemaMeantBy(row.name),
      ),
    }));
  }

  /** The schema of the relation that this name means by itself. */
  private schemaMeantBy(name: string): string | undefined {
    return this.facts.searchPath.find((schema) => this.sqlNames.has(qualified(schema, name)));
  }

  private isChosen(row: RelationRow): boolean {
    const { tables, exclude, urlSchema } = this.choice;
    const isOnPath = this.facts.searchPath.includes(row.schema);
    const names = [...this.namesOf(row), `${row.schema}.*`];
    const isIn = (list: readonly string[]): boolean =>
      list.some((one) => names.includes(one) || names.includes(unquote(one)));
    const isByDefault = (isOnPath || row.schema === urlSchema) && !isBookkeeping(row);
    return !isIn(exclude) && (tables ? isIn(tables) : isByDefault);
  }

  private namesOf(row: RelationRow): string[] {
    return [labelOf(row), ...(this.facts.searchPath.includes(row.schema) ? [row.name] : [])];
  }

  /** The table's columns that `keys` names. */
  private listedKeys(row: RelationRow): string[] {
    const listed = (this.choice.keys ?? []).map(unquote);
    return row.columns.flatMap(({ name }) =>
      this.namesOf(row).some((table) => listed.includes(`${table}.${name}`)) ? name : [],
    );
  }

  private whyLeftOut(row: RelationRow): string {
    return !this.choice.tables && isBookkeeping(row)
      ? `${labelOf(row)} belongs to an extension or a migration tool, and is left out unless \`tables\` names it`
      : `${labelOf(row)} is left out by \`tables\` or \`exclude\``;
  }

  /** `keys` are those that every member's triggers report. */
  private inspect(
    family: readonly RelationRow[],
    root: RelationRow,
  ): { problem: string | undefined; keys: KeyNames[] } {
    let problem: string | undefined;
    let keys: KeyNames[] | undefined;
    const listed = this.listedKeys(root);
    for (const row of family) {
      const wanted = wantedKeys(row, listed);
      const { state, reported } = inspectTriggers(row, wanted, root.owner, this);
      const usable = (reported ?? []).filter((key) => describeKey(row, key));
      const installation = this.plan(row, wanted, state, usable);
      keys = keys?.filter((key) => usable.some((one) => isSameKey(one, key))) ?? usable;
      if (state === 'missing')
        problem ??= `the triggers of ${labelOf(row)} are missing or altered. ${HOW_TO_INSTALL}`;
      else if (!reported) problem ??= aboutDisabled(installation);
    }
    return { problem, keys: keys! };
  }

  private plan(
    row: RelationRow,
    keys: readonly KeyNames[] | undefined,
    state: Installation['state'],
    reported: readonly KeyNames[] = [],
  ): Installation {
    const table = qualified(row.schema, row.name);
    const installation = {
      oid: row.oid,
      owner: row.owner,
      label: labelOf(row),
      table,
      keys,
      state,
      reported,
    };
    this.installations.push(installation);
    return installation;
  }
}

function unquote(text: string): string {
  return text.replace(/"((?:[^"]|"")*)"/g, (_, name: string) => name.replaceAll('""', '"'));
}

const hasEnum = ({ columns }: RelationRow, key: KeyNames): boolean =>
  columns.some(({ name, type }) => type === 'enum' && key.includes(name));

/** Single columns first, in the table's order. */
const byPlaceIn =
  ({ columns }: RelationRow) =>
  (a: Key, b: Key): number =>
    a.columns.length - b.columns.length ||
    columns.indexOf(a.columns[0]) - columns.indexOf(b.columns[0]);

function silentCastIn(row: RelationRow): string | undefined {
  const column = row.columns.find(({ isSilentlyCast }) => isSilentlyCast);
  return (
    column &&
    `the type of ${labelOf(row)}.${column.name} has an implicit cast of your own, whose function may read anything`
  );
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
