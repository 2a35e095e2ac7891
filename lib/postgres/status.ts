// What `hybrid-cache-postgres status` reports: whatever an install would break or has broken, with its remedy.
import type { Catalog, Relation } from './database/catalog.js';
import type { Connections } from './database/connections.js';
import { aboutImpostor, INSTALL_SQL, type Outbox } from './database/home.js';
import { NEGLECTED_SIZE, OUTBOX } from './database/objects.js';
import { remediesForDisabled, remedyFor } from './database/remedies.js';
import { dueRights, type DueRight } from './database/rights.js';
import { identifier, literal, qualified } from './database/sql.js';

/** A fault needs action. A note does not. */
type Finding = readonly [kind: 'Fault' | 'Note', text: string];
type Check = (catalog: Catalog, ask: Ask) => Finding[] | Promise<Finding[]>;
type Ask = <Row>(query: string) => Promise<Row[]>;

const NO_TABLES =
  'no table is chosen. Run your migrations first, or name a schema that is not on the search path, as in --table "shop.*"';

const isTable = ({ definition }: Relation): boolean => definition === undefined;
const oidsOf = ({ installations }: Catalog): string =>
  `'{${installations.flatMap(({ oid, keys }) => (keys ? oid : [])).join()}}'::oid[]`;
const when = (condition: unknown, ...finding: Finding): Finding[] => (condition ? [finding] : []);

/** The line that a node logs at boot, and that `status` starts with. */
export function summaryOf(catalog: Catalog): string {
  const tables = catalog.relations.filter(isTable);
  const problem = tables.some(({ isChosen }) => isChosen) ? catalog.problem : NO_TABLES;
  if (problem) return `nothing is tracked: ${problem}`;
  const { schema } = catalog.home;
  const tracked = tables.filter((table) => !table.problem).length;
  const version = catalog.hasVersion1
    ? `with objects of version 1. To upgrade them, run ${INSTALL_SQL}`
    : 'with objects of version 2';
  return `${tracked} of ${tables.length} tables are tracked, through ${schema}.${OUTBOX} ${version}`;
}

const checkTables: Check = (catalog) => {
  const { outbox, impostors } = catalog.home;
  const faults = [
    ...(outbox ? remedyFor(catalog, 'missing') : []),
    ...remedyFor(catalog, 'harmful'),
    ...remedyFor(catalog, 'foreign'),
    ...remediesForDisabled(catalog),
  ];
  const notes = [...remedyFor(catalog, 'reverted'), ...impostors.map(aboutImpostor)];
  return [
    ...faults.map((text): Finding => ['Fault', text]),
    ...notes.map((text): Finding => ['Note', text]),
  ];
};

const checkPublications: Check = async ({ home }, ask) => {
  const publications = await ask<{ name: string; hasOutbox: boolean; listsOutbox: boolean }>(`
    SELECT pubname AS name,
      EXISTS (SELECT FROM pg_publication_tables t WHERE t.pubname = p.pubname
        AND schemaname = ${literal(home.schema)} AND tablename = '${OUTBOX}') AS "hasOutbox",
      EXISTS (SELECT FROM pg_publication_rel JOIN pg_class c ON c.oid = prrelid
        WHERE prpubid = p.oid AND relname = '${OUTBOX}') AS "listsOutbox"
    FROM pg_publication p ORDER BY pubname`);
  return publications.map(({ name, hasOutbox, listsOutbox }) => {
    if (!hasOutbox)
      return ['Note', `the publication "${name}" leaves out the outbox, which is unlogged`];
    const unlist = `ALTER PUBLICATION ${identifier(name)} DROP TABLE ${qualified(home.schema, OUTBOX)}, and then `;
    return [
      'Fault',
      `the publication "${name}" carries the outbox, so a subscriber without that table stops. Run ${listsOutbox ? unlist : ''}${INSTALL_SQL}`,
    ];
  });
};

/** Before an install: who can run it, and whom it will let read the outbox. */
const checkRoles: Check = async (catalog, ask) => {
  if (catalog.installations.every(({ state }) => state === 'current')) return [];
  const namesIn = async (query: string): Promise<string> =>
    (await ask<{ name: string }>(query)).map(({ name }) => `"${name}"`).join(', ');
  const tables = `pg_class c WHERE c.oid = ANY (${oidsOf(catalog)})`;
  const owners = await namesIn(`SELECT DISTINCT pg_get_userbyid(relowner) AS name
    FROM ${tables} AND NOT pg_has_role(relowner, 'USAGE') ORDER BY 1`);
  const readers =
    await namesIn(`SELECT rolname AS name FROM pg_roles r WHERE NOT rolsuper AND NOT starts_with(rolname, 'pg_')
    AND NOT EXISTS (SELECT FROM ${tables} AND NOT relispartition AND NOT has_table_privilege(r.oid, c.oid, 'SELECT')) ORDER BY 1`);
  return [
    ...when(
      owners,
      'Note',
      `"${catalog.facts.role}" cannot install the triggers. That takes a role with the rights of ${owners}`,
    ),
    ...when(
      readers,
      'Note',
      `the install lets ${readers} read the outbox, since they can read every table that it tracks`,
    ),
  ];
};

/** What each missing right breaks. The others are the install's own marks. */
const NEEDS: Record<string, string | undefined> = {
  SELECT: 'can read every tracked table but not the outbox, so its pg_dump fails',
  USAGE: "can use every tracked table but not the outbox's schema",
  EXECUTE: 'may be an app, and could not keep up the outbox',
  DELETE: 'can empty every tracked table but not the outbox, so a test cleaner fails',
  TRUNCATE: 'can truncate every tracked table but not the outbox, so a test cleaner fails',
};

const checkRights: Check = async (catalog, ask) => {
  const { schema, outbox } = catalog.home;
  if (!outbox) return [];
  const due = await ask<DueRight>(dueRights(schema));
  return due.flatMap(({ role, privilege, isRevoked, statement }): Finding[] => {
    const need = NEEDS[privilege];
    if (statement === '')
      return [
        [
          'Fault',
          `the role ${role} has a right on the outbox that another role has passed on. Run ${INSTALL_SQL}`,
        ],
      ];
    if (isRevoked)
      return [
        [
          'Fault',
          `the role ${role} has a right on our objects that it should not have. Run: ${statement}`,
        ],
      ];
    return when(
      need,
      'Fault',
      `the role ${role} ${need}. Run ${INSTALL_SQL}, which will ${statement}`,
    );
  });
};

/** It reads no row of the outbox, whose owner could have that run code as whoever asks. */
const checkOutbox: Check = async ({ home: { outbox }, problem }, ask) => {
  if (!outbox || problem) return [];
  const table = qualified(outbox.schema, OUTBOX);
  try {
    const [health] = await ask<Health>(`
      SELECT pg_total_relation_size(${literal(table)}) AS size,
        EXISTS (SELECT FROM pg_index WHERE indrelid = ${literal(table)}::regclass AND indkey[0] = 1) AS "hasIndex"`);
    return findingsOf(health, outbox, table);
  } catch (error) {
    const cause = (error as Error).message;
    return [
      [
        'Fault',
        `the outbox cannot be read (${cause}). If it is locked, writers are waiting too: end the transaction that pg_locks shows for it`,
      ],
    ];
  }
};

interface Health {
  readonly size: number;
  readonly hasIndex: boolean;
}

function findingsOf({ size, hasIndex }: Health, outbox: Outbox, table: string): Finding[] {
  const megabytes = (size / 2 ** 20).toFixed(1);
  const isVersion2 = outbox.version === 2;
  return [
    size > NEGLECTED_SIZE
      ? [
          'Note',
          `the outbox has ${megabytes} MB, as after an import or beside an old snapshot. To free it, at the price of every tracked entry, have its owner run: TRUNCATE ${table}`,
        ]
      : ['Note', `the outbox has ${megabytes} MB`],
    ...when(!hasIndex, 'Fault', `the outbox has lost its index. Run ${INSTALL_SQL}`),
    ...when(
      isVersion2 && !outbox.isUnlogged,
      'Fault',
      `the outbox is logged, so publications carry it. Run ${INSTALL_SQL}`,
    ),
  ];
}

function listTables({ relations, installations }: Catalog): string[] {
  const tables = relations.filter(isTable);
  const width = tables.reduce((most, { label }) => Math.max(most, label.length), 0);
  const states = new Map(installations.map(({ table, state }) => [table, state]));
  const remarks: Record<string, string | undefined> = {
    outdated: '. It has a newer key: install again to use it',
    'version 1': ', with version 1',
    reverted: ', with version 1',
  };
  return tables.map(({ label, sqlName, keys, problem }) => {
    const names = keys.map(({ columns }) => columns.map(({ name }) => name).join(' + '));
    const how = keys.length > 0 ? `by ${names.join(', ')}` : 'as a whole';
    const remark = remarks[states.get(sqlName)!] ?? '';
    return `${label.padEnd(width)}  ${problem ? `not tracked: ${problem}` : `tracked ${how}${remark}`}`;
  });
}

export async function status(
  catalog: Catalog,
  connections: Connections,
): Promise<{ text: string; hasFaults: boolean }> {
  const ask: Ask = async (query) => {
    const rows = await connections.column(`SELECT to_json(found) FROM (${query}) found`);
    return rows.map((row) => JSON.parse(row) as never);
  };
  const findings: Finding[] = [];
  for (const check of [checkTables, checkRoles, checkRights, checkPublications, checkOutbox])
    findings.push(...(await check(catalog, ask)));
  const summary = summaryOf(catalog);
  // A remedy in SQL ends its line, so that it can be copied as it stands.
  const lines = findings.map(
    ([kind, text]) => `${kind}: ${text}${/[Rr]un: /.test(text) ? ';' : '.'}`,
  );
  const parts = [[`${summary[0].toUpperCase()}${summary.slice(1)}.`], listTables(catalog), lines];
  // A table's name must not start a line that looks like a remedy.
  const plain = (line: string): string => line.replace(/\p{Cc}/gu, '?');
  return {
    text: parts.flatMap((part) => part.map(plain).join('\n') || []).join('\n\n'),
    hasFaults: summary.startsWith('nothing') || findings.some(([kind]) => kind === 'Fault'),
  };
}
