// The bodies of the installed functions, version 2. Each runs with the rights of the outbox's owner.
import { ask, IS_KEEPERS, isLatest, isOurs, mayBeTamperedWith, oidOf } from './guards.js';
import type { KeyNames } from './keys.js';
import {
  MARKER_XID,
  MAX_ROWS,
  NEGLECTED_SIZE,
  NOTICE_CODE,
  OUTBOX,
  OUTBOX_ROWS,
  triggerFunction,
} from './objects.js';
import { DATABASE_RUN, identifier, IS_READ_COMMITTED, literal, qualified } from './sql.js';

/** One pruning reads this many pages, however many dead rows the outbox has. */
const PRUNED_PAGES = 16;
/** A smaller outbox keeps its rows for an hour, so that a node which has been idle can still catch up. */
const MIN_PRUNED_SIZE = 1024 * 1024;
/** Neither a sequence nor `random()`, which would disturb a session's `lastval()` and `setseed()`. */
const DICE = "hashfloat8(date_part('epoch', clock_timestamp()))";

/** A table that this transaction has altered may have lost its row-level security only until the commit. */
const HIDES_NO_ROWS = 'NOT relrowsecurity AND age(pg_class.xmin) NOT BETWEEN -1000000 AND 0';

/**
 * Whether the error says that the outbox is gone or closed to the keeper, which the nodes see too. No other
 * error may let a write go unrecorded, since a writer can cause some at will, as by filling the stack.
 */
const IS_OUT_OF_REACH = "(left(SQLSTATE, 2) IN ('42', '3F'))";

/** Whether another transaction wrote this row of the outbox. To delete one's own would hide a write before any node could see it. */
const IS_ANOTHERS = 'xid IS DISTINCT FROM pg_current_xact_id_if_assigned()';

const outboxIn = (home: string): string => qualified(home, OUTBOX);
const lock = (outbox: string): string => `LOCK TABLE ONLY ${outbox} IN ROW EXCLUSIVE MODE;`;
const returnUnlessOurs = (outbox: string): string =>
  `${lock(outbox)}\n  IF ${isOurs(outbox)} IS NOT TRUE THEN RETURN; END IF;`;

/** Names one outbox in one run of its database. */
export const originOf = (home: string): string =>
  `concat(${DATABASE_RUN}, '/', ${oidOf(outboxIn(home))}::oid)`;

/** An aggregate over the marker rows: true if there is one, and none has come from elsewhere. */
export const isOwnMarker = (home: string): string =>
  `bool_and(starts_with(digests, ${originOf(home)} || ' '))`;

/** The digests of the keys of the row `r`. `concat` calls only its type's output function. */
export function digestsOf(keys: readonly KeyNames[], fieldOf: (column: string) => string): string {
  const digests = keys.map((key) => {
    const isSet = key.map((name) => `r.${fieldOf(name)} IS NOT NULL`).join(' AND ');
    const parts = key.map(
      (name, i) => `${literal(`${i > 0 ? ',' : ''}${name}=`)}, r.${fieldOf(name)}`,
    );
    return `CASE WHEN ${isSet} THEN left(encode(sha256(convert_to(concat(${parts.join(', ')}), 'UTF8')), 'hex'), 16) END`;
  });
  return digests.length > 0 ? `concat_ws(' ',\n        ${digests.join(',\n        ')})` : "''";
}

/** The keys that a trigger function of either version reports, in its order. */
export function keysIn(source: string): KeyNames[] {
  const field = /r\.(k\d+|"(?:[^"]|"")*")/g;
  const aliases = source.matchAll(/(?:SELECT|,) ("(?:[^"]|"")*") AS (k\d+)/g);
  const columns = new Map(Array.from(aliases, ([, name, alias]) => [alias, name]));
  const digests = source.matchAll(
    new RegExp(`CASE WHEN ((?:${field.source} IS NOT NULL(?: AND )?)+) THEN`, 'g'),
  );
  return [...new Set(Array.from(digests, ([, tests]) => tests))].map((tests) =>
    Array.from(tests.matchAll(field), ([, name]) =>
      (columns.get(name) ?? name).slice(1, -1).replaceAll('""', '"'),
    ),
  );
}

/**
 * The trigger function for tables with these keys.
 *
 * It runs nobody else's code. No operator or cast touches a column, `r.name` is never written where it could
 * call a function, and a temporary view cannot stand in for a transition table. It records no digest for a table
 * whose owner the install has not marked as trusted, by `REFERENCES` on the outbox. A digest of a short value
 * is easily undone, so a table with row-level security gets none, and only a role that may read the outbox is told them.
 * A message from inside a function comes with that function's SQL, so it goes only to a role that could see the same
 * through a trigger of its own.
 *
 * The commonest write, an update of one row that keeps its keys, takes one query if all is in order. Any other
 * takes the second block, where an old snapshot may not show the catalog as it is. Each first takes the insert's lock,
 * so that the outbox stays as it was found. Whatever else can fail is in those
 * blocks, which write nothing and so need no transaction id. Every query has a `LIMIT`, because a connection
 * keeps the plan of its first write, and that of a large one would be compiled at each run.
 *
 * Pruning reads the outbox, which can fail a serializable transaction, so such a one prunes only if nobody
 * else has for long. A write's chance to prune goes by its size, so that pruning outruns writing.
 */
export function triggerSource(home: string, keys: readonly KeyNames[]): string {
  const [outbox, columns] = [outboxIn(home), [...new Set(keys.flat())]];
  const box = oidOf(outbox);
  const fieldOf = (name: string): string => `k${columns.indexOf(name)}`;
  const digests = digestsOf(keys, fieldOf);
  const rowsOf = (table: string, limit = MAX_ROWS + 1): string =>
    `(SELECT ${columns.map((name) => `${identifier(name)} AS ${fieldOf(name)}`).join(', ')} FROM ${table} LIMIT ${limit})`;
  const textOf = (row: string): string =>
    `format('${columns.map(() => '%L').join(' ')}'${columns.map((name) => `, ${row}.${fieldOf(name)}`).join('')}) COLLATE "C"`;
  const summary = (rows: string, most: number): string =>
    `SELECT CASE WHEN count(*) > ${most} THEN '*' ELSE string_agg(${digests}, ' ') END\n      INTO keys FROM ${rows} r;`;
  const isTrusted = `has_table_privilege(relowner, ${box}, 'REFERENCES')`;
  const isOpen = `${HIDES_NO_ROWS} AND (${isLatest('pg_class')} OR ${IS_READ_COMMITTED})`;
  const isUnreplaced = `(xmax = '0' OR ${IS_READ_COMMITTED})`;
  const writer = "coalesce(nullif(current_setting('role'), 'none'), session_user)";
  const maySee = `has_table_privilege(${writer}, ${box}, 'SELECT')\n        AND has_schema_privilege(${writer}, ${literal(home)}, 'USAGE')`;
  const handlers =
    'EXCEPTION WHEN lock_not_available OR deadlock_detected THEN RAISE; WHEN OTHERS THEN';
  return `
#variable_conflict use_column
DECLARE
  root oid := coalesce(pg_partition_root(TG_RELID)::oid, TG_RELID);
  keys text;
  may_see boolean;
  is_ours boolean;
  is_trusted boolean;
  can_record boolean;
  stack text;
BEGIN
  IF TG_OP = 'UPDATE' AND root = TG_RELID AND pg_my_temp_schema() = 0 THEN
    BEGIN
      ${lock(outbox)}
      SELECT CASE WHEN ${textOf('o')} = ${textOf('r')}
        AND ${ask(`${isTrusted} AND ${HIDES_NO_ROWS} AND ${isUnreplaced}`, 'root')}
        AND ${ask(`${IS_KEEPERS} AND has_table_privilege(oid, 'INSERT') AND NOT (relhastriggers OR relrowsecurity) AND ${isUnreplaced}`, box)}
        THEN ${digests} END,
        ${maySee}
      INTO STRICT keys, may_see FROM ${rowsOf('old_rows', 2)} o, ${rowsOf('new_rows', 1)} r;
    ${handlers}
      keys := NULL;
    END;
  END IF;

  IF keys IS NULL THEN
    BEGIN
      ${lock(outbox)}
      SELECT ${isOurs(outbox)},
        CASE WHEN ${isTrusted} THEN true WHEN ${isLatest('pg_class')} OR ${IS_READ_COMMITTED} THEN false END,
        CASE WHEN (${isOpen} AND (root = TG_RELID OR ${ask(isOpen, 'TG_RELID')})) IS NOT TRUE THEN '*' END
      INTO is_ours, is_trusted, keys FROM (SELECT) one LEFT JOIN pg_catalog.pg_class ON oid = root;
      can_record := (is_ours AND is_trusted) IS NOT FALSE
        AND has_table_privilege(${box}, 'INSERT') AND NOT row_security_active(${box});
      IF keys = '*' OR TG_OP = 'TRUNCATE' OR (can_record AND is_trusted) IS NOT TRUE
        OR pg_my_temp_schema() <> 0 AND coalesce(to_regclass('old_rows'), to_regclass('new_rows')) IS NOT NULL THEN
        keys := '*';
      ELSIF TG_OP = 'UPDATE' THEN
      ${summary(`(${rowsOf('old_rows')} UNION ALL ${rowsOf('new_rows')})`, 2 * MAX_ROWS)}
      ELSIF TG_OP = 'INSERT' THEN
      ${summary(rowsOf('new_rows'), MAX_ROWS)}
      ELSE
      ${summary(rowsOf('old_rows'), MAX_ROWS)}
      END IF;
      may_see := ${maySee};
    ${handlers}
      IF can_record IS NULL AND NOT ${IS_OUT_OF_REACH} THEN RAISE; END IF;
      keys := '*';
    END;
    IF keys IS NULL OR can_record IS NOT TRUE THEN RETURN NULL; END IF;
    IF is_ours IS NULL THEN
      IF ${mayBeTamperedWith(home, triggerFunction(keys))} THEN
        RAISE serialization_failure USING MESSAGE = 'the outbox of hybrid_cache has changed since this transaction began. Retry it';
      END IF;
    END IF;
  END IF;

  INSERT INTO ${outbox} (relation, digests) VALUES (root, keys);
  <<telling>> BEGIN
    GET DIAGNOSTICS stack = PG_CONTEXT;
    IF strpos(stack, chr(10)) > 0 THEN
      EXIT telling WHEN (has_table_privilege(to_regrole(quote_ident(${writer})), TG_RELID, 'TRIGGER')
        AND has_schema_privilege(to_regrole(quote_ident(${writer})), TG_TABLE_SCHEMA, 'USAGE')) IS NOT TRUE;
    END IF;
    RAISE INFO USING ERRCODE = '${NOTICE_CODE}', MESSAGE = 'hybrid_cache',
      DETAIL = concat_ws(' ', pg_current_xact_id(), root, CASE WHEN may_see THEN keys ELSE '*' END);
  END;
  IF (${DICE} & 32767) < 64 + least(octet_length(keys), 2000) THEN
    BEGIN
      IF pg_relation_size(${literal(outbox)}) > (CASE current_setting('transaction_isolation')
        WHEN 'serializable' THEN ${NEGLECTED_SIZE} ELSE ${MIN_PRUNED_SIZE} END) THEN
${prune(outbox)};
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
 * A block that deletes the old rows in a few pages of the outbox. Writers run it, so that the outbox stays bounded
 * with no app running. It leaves a row with the ids of the transactions that it removed, by which a reader
 * can tell whether it has missed one. It uses no index, where an old snapshot can leave any number of dead rows.
 * Each function has its own copy, since another role could take the name of one that has been dropped.
 */
const prune = (outbox: string): string => `        DECLARE
          size bigint := pg_relation_size(${literal(outbox)});
          page bigint := (${DICE} & 2147483647)
            % (size / current_setting('block_size')::int / ${PRUNED_PAGES} + 1) * ${PRUNED_PAGES};
          low tid := format('(%s,0)', page);
          high tid := format('(%s,0)', page + ${PRUNED_PAGES});
          horizon xid8 := greatest(pg_snapshot_xmax(pg_current_snapshot())::text::bigint - ${OUTBOX_ROWS}, 1)::text;
        BEGIN
          WITH gone AS (
            DELETE FROM ${outbox} WHERE ctid = ANY (ARRAY(
              SELECT ctid FROM ${outbox}
              WHERE ctid >= low AND ctid < high AND xid <> ${MARKER_XID} AND ${IS_ANOTHERS}
                AND (written < statement_timestamp() - interval '1 hour'
                  OR size >= ${MIN_PRUNED_SIZE} AND (xid < horizon OR written < statement_timestamp() - interval '1 minute'))
              FOR UPDATE SKIP LOCKED))
            RETURNING xid
          )
          INSERT INTO ${outbox} (pruned) SELECT array_agg(DISTINCT xid) FROM gone HAVING count(*) > 0;
        END`;

/** What version 1's triggers and the nodes of release 0.3 call. */
export const pruneSource = (home: string): string => `
BEGIN
  ${returnUnlessOurs(outboxIn(home))}
${prune(outboxIn(home))};
END
`;

/**
 * What a node calls to prune the outbox, or to start it afresh if it has no marker of its own.
 *
 * A crash, a failover, a restore and a cleaner all remove the marker or leave a foreign one, so a new
 * marker tells every node that writes may be lost. Rows from another server may have ids that this one
 * has yet to reach. A prepared transaction outlives a crash and its rows do not, so the marker lists those.
 */
export function upkeepSource(home: string): string {
  const outbox = outboxIn(home);
  return `
BEGIN
  ${returnUnlessOurs(outbox)}
  IF (SELECT ${isOwnMarker(home)} FROM ${outbox} WHERE xid = ${MARKER_XID}) THEN
${prune(outbox)};
    RETURN;
  END IF;
  DELETE FROM ${outbox} WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM ${outbox} WHERE xid >= pg_snapshot_xmax(pg_current_snapshot()) AND ${IS_ANOTHERS} LIMIT ${5 * OUTBOX_ROWS}));
  IF FOUND THEN RETURN; END IF;
  DELETE FROM ${outbox} WHERE xid = ${MARKER_XID};
  INSERT INTO ${outbox} (xid, digests, pruned) VALUES (
    ${MARKER_XID}, concat(${originOf(home)}, ' ', gen_random_uuid()),
    ARRAY(SELECT running FROM pg_snapshot_xip(pg_current_snapshot()) running
      WHERE running::xid IN (SELECT transaction FROM pg_catalog.pg_prepared_xacts WHERE database = current_database())));
END
`;
}
