// What is installed in the database: a stored format, version 1. docs/stored-format.md describes it.
import { hash } from 'node:crypto';
import { dollarQuoted, identifier, literal, qualified } from './sql.js';

export const OWN_SCHEMA = 'hybrid_cache';
export const OUTBOX = 'hybrid_cache_outbox';
/** The SQLSTATE of the message by which a trigger tells its own connection of a write. */
export const NOTICE_CODE = 'HC001';
const FUNCTION_PREFIX = 'hybrid_cache_v1_';

/** A statement that touches more rows than this counts as a write to the whole table. */
const MAX_ROWS = 100;
/** How many of its latest rows the outbox keeps. */
export const OUTBOX_ROWS = 20_000;

const NEGLECTED_SIZE = 64 * 1024 * 1024;

export const pruneFunction = (home: string): string => qualified(home, `${FUNCTION_PREFIX}prune`);

/** Each trigger by its event, with its `tgtype` and its transition tables. */
export const TRIGGERS = [
  { event: 'insert', type: 4, tables: 'REFERENCING NEW TABLE AS new_rows ' },
  { event: 'update', type: 16, tables: 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows ' },
  { event: 'delete', type: 8, tables: 'REFERENCING OLD TABLE AS old_rows ' },
  { event: 'truncate', type: 32, tables: '' },
].map((trigger) => ({ ...trigger, name: `hybrid_cache_${trigger.event}` }));

/** One statement's write: its transaction, its table, and its rows' digests or `*` for all. */
export function parseRecord(record: string): [table: string, digests: string[] | undefined] {
  const [, table, ...digests] = record.split(' ');
  return [table, digests[0] === '*' ? undefined : digests.filter(Boolean)];
}

/**
 * The body of the trigger function for tables with these key columns.
 *
 * The commonest write, an update of one row that keeps its keys, has a cheaper query of its own. It
 * counts the old rows, of which there are never fewer than new ones. Every query has a `LIMIT`, because a
 * connection keeps the plan of its first write, and that of a large one would be compiled at each run.
 *
 * Whatever can fail is in the first block, which writes nothing and so needs no transaction id of
 * its own. Pruning reads the outbox, which can fail a serializable transaction, so such a one prunes
 * only if nobody else has for long. It uses neither a sequence nor `random()`, which would disturb `lastval()` and `setseed()`.
 */
export function triggerSource(home: string, keys: readonly string[]): string {
  const outbox = qualified(home, OUTBOX);
  const digests = [...keys]
    .sort()
    .map(
      (key) =>
        `CASE WHEN r.${identifier(key)} IS NOT NULL THEN left(encode(sha256(convert_to(` +
        `concat(${literal(`${key}=`)}, r.${identifier(key)}), 'UTF8')), 'hex'), 16) END`,
    );
  const row = digests.length > 0 ? `concat_ws(' ',\n        ${digests.join(',\n        ')})` : "''";
  const [before, after] = ['old_rows', 'new_rows'].map(
    (table) => `SELECT * FROM ${table} LIMIT ${MAX_ROWS + 1}`,
  );
  const keysOf = (alias: string): string =>
    `ROW(${[...keys]
      .sort()
      .map((key) => `${alias}.${identifier(key)}`)
      .join(', ')})`;
  const keepsKeys =
    keys.length > 0 ? `\n        AND ${keysOf('o')} IS NOT DISTINCT FROM ${keysOf('r')}` : '';
  const summary = (rows: string, most: number): string =>
    `SELECT CASE WHEN count(*) > ${most} THEN '*' ELSE string_agg(${row}, ' ') END\n      INTO keys FROM (${rows}) r;`;
  return `
DECLARE
  root oid := coalesce(pg_partition_root(TG_RELID)::oid, TG_RELID);
  can_record boolean;
  keys text;
BEGIN
  BEGIN
    can_record := has_table_privilege(${literal(outbox)}::regclass, 'INSERT');
    IF TG_OP = 'UPDATE' THEN
      SELECT ${row}
      INTO keys FROM (SELECT * FROM old_rows LIMIT 1) o, (SELECT * FROM new_rows LIMIT 1) r
      WHERE NOT EXISTS (SELECT FROM old_rows OFFSET 1)${keepsKeys};
      IF NOT FOUND THEN
      ${summary(`(${before}) UNION ALL (${after})`, 2 * MAX_ROWS)}
      END IF;
    ELSIF TG_OP = 'INSERT' THEN
      ${summary(after, MAX_ROWS)}
    ELSIF TG_OP = 'DELETE' THEN
      ${summary(before, MAX_ROWS)}
    ELSE
      keys := '*';
    END IF;
  EXCEPTION WHEN OTHERS THEN
    keys := '*';
  END;
  IF keys IS NULL OR can_record IS NOT TRUE THEN RETURN NULL; END IF;
  INSERT INTO ${outbox} (relation, digests) VALUES (root, keys);
  RAISE INFO USING ERRCODE = '${NOTICE_CODE}', MESSAGE = 'hybrid_cache',
    DETAIL = concat_ws(' ', pg_current_xact_id(), root, keys);
  IF hashfloat8(date_part('epoch', clock_timestamp())) & 2047 = 0 THEN
    BEGIN
      IF current_setting('transaction_isolation') <> 'serializable'
        OR pg_relation_size(${literal(outbox)}) > ${NEGLECTED_SIZE} THEN
        PERFORM ${pruneFunction(home)}();
      END IF;
    EXCEPTION WHEN OTHERS THEN
      NULL;
    END;
  END IF;
  RETURN NULL;
END
`;
}

/**
 * Writers prune the outbox, so that it stays bounded with no app running. They leave a row with the
 * ids of the transactions that they removed, by which a reader can tell whether it has missed one.
 */
function pruneSource(outbox: string): string {
  return `
WITH gone AS (
  DELETE FROM ${outbox} WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM ${outbox}
    WHERE xid < (SELECT xid FROM ${outbox} ORDER BY xid DESC OFFSET ${OUTBOX_ROWS} LIMIT 1)
    ORDER BY xid LIMIT ${OUTBOX_ROWS} FOR UPDATE SKIP LOCKED))
  RETURNING xid
)
INSERT INTO ${outbox} (pruned) SELECT array_agg(DISTINCT xid) FROM gone HAVING count(*) > 0
`;
}

/** It runs with its owner's rights, so that a writer needs none on the outbox. */
function createFunction(name: string, header: string, source: string): string[] {
  return [
    `CREATE OR REPLACE FUNCTION ${name}() ${header}\nSECURITY DEFINER SET search_path = pg_catalog, pg_temp AS ${dollarQuoted(source)}`,
    `REVOKE ALL ON FUNCTION ${name}() FROM PUBLIC`,
  ];
}

export function createOutbox(home: string, createsSchema: boolean): string[] {
  const outbox = qualified(home, OUTBOX);
  return [
    ...(createsSchema ? [`CREATE SCHEMA IF NOT EXISTS ${identifier(home)}`] : []),
    `CREATE TABLE IF NOT EXISTS ${outbox} (\n  xid xid8 NOT NULL DEFAULT pg_current_xact_id(),\n  relation oid,\n  digests text,\n  pruned xid8[]\n)`,
    `CREATE INDEX IF NOT EXISTS ${OUTBOX}_xid ON ${outbox} (xid)`,
    // A table with no key cannot be deleted from while a publication covers it.
    `ALTER TABLE ${outbox} REPLICA IDENTITY FULL`,
    ...createFunction(
      pruneFunction(home),
      'RETURNS void LANGUAGE sql SET enable_seqscan = off',
      pruneSource(outbox),
    ),
  ];
}

/** `table` is quoted. Tables with the same key columns share a function. */
export function createTriggers(home: string, table: string, keys: readonly string[]): string[] {
  const suffix = hash('sha256', JSON.stringify([...keys].sort()), 'hex').slice(0, 16);
  const name = qualified(home, FUNCTION_PREFIX + suffix);
  return [
    ...createFunction(name, 'RETURNS trigger LANGUAGE plpgsql', triggerSource(home, keys)),
    ...TRIGGERS.map(
      (trigger) =>
        `CREATE OR REPLACE TRIGGER ${trigger.name} AFTER ${trigger.event.toUpperCase()} ON ${table}\n` +
        `${trigger.tables}FOR EACH STATEMENT EXECUTE FUNCTION ${name}()`,
    ),
    // Otherwise they would not fire in a session whose `session_replication_role` is `replica`.
    `ALTER TABLE ${table} ${TRIGGERS.map((one) => `ENABLE ALWAYS TRIGGER ${one.name}`).join(', ')}`,
  ];
}

/** Dropping a function drops the triggers that use it, on whichever tables they are by then. */
export function dropAll(home: string): string[] {
  const dropFunctions = `
DECLARE
  one regprocedure;
BEGIN
  FOR one IN SELECT oid FROM pg_proc
    WHERE pronamespace = to_regnamespace(${literal(identifier(home))}) AND starts_with(proname, '${FUNCTION_PREFIX}')
  LOOP
    EXECUTE format('DROP FUNCTION %s CASCADE', one);
  END LOOP;
END
`;
  return [
    `DO ${dollarQuoted(dropFunctions)}`,
    `DROP TABLE IF EXISTS ${qualified(home, OUTBOX)}`,
    ...(home === OWN_SCHEMA ? [`DROP SCHEMA IF EXISTS ${identifier(home)}`] : []),
  ];
}
