// The bodies of the installed functions, version 2. Each runs with the rights of the outbox's owner.
import type { KeyNames } from './keys.js';
import {
  MARKER_XID,
  MAX_ROWS,
  NEGLECTED_SIZE,
  NOTICE_CODE,
  OUTBOX,
  OUTBOX_ROWS,
  PRUNE,
} from './objects.js';
import { DATABASE_RUN, identifier, literal, qualified } from './sql.js';

/** One pruning reads this many pages, however many dead rows the outbox has. */
const PRUNED_PAGES = 16;
/** A smaller outbox is not pruned, so that a node which has been idle can still catch up. */
const MIN_PRUNED_SIZE = 1024 * 1024;
/** Neither a sequence nor `random()`, which would disturb a session's `lastval()` and `setseed()`. */
const DICE = "hashfloat8(date_part('epoch', clock_timestamp()))";

const outboxIn = (home: string): string => qualified(home, OUTBOX);
const oidOf = (table: string): string => `${literal(table)}::regclass`;

/** If the outbox has been dropped, another role may have made a table of that name, with triggers of its own. */
const isOurs = (outbox: string): string =>
  `(SELECT pg_has_role(relowner, current_user, 'MEMBER') FROM pg_class WHERE oid = ${oidOf(outbox)})`;

/** Names one outbox in one run of its database. */
export const originOf = (home: string): string =>
  `concat(${DATABASE_RUN}, '/', ${oidOf(outboxIn(home))}::oid)`;

/** An aggregate over the marker rows: true if there is one, and none has come from elsewhere. */
export const isOwnMarker = (home: string): string =>
  `bool_and(starts_with(digests, ${originOf(home)} || ' '))`;

/** The digests of the keys of the row `r`. `concat` calls only its type's output function. */
function digestsOf(keys: readonly KeyNames[]): string {
  const digests = keys.map((key) => {
    const isSet = key.map((name) => `r.${identifier(name)} IS NOT NULL`).join(' AND ');
    const parts = key.map(
      (name, i) => `${literal(`${i > 0 ? ',' : ''}${name}=`)}, r.${identifier(name)}`,
    );
    return `CASE WHEN ${isSet} THEN left(encode(sha256(convert_to(concat(${parts.join(', ')}), 'UTF8')), 'hex'), 16) END`;
  });
  return digests.length > 0 ? `concat_ws(' ',\n        ${digests.join(',\n        ')})` : "''";
}

/** The keys that a trigger function of either version reports, in its order. */
export function keysIn(source: string): KeyNames[] {
  const digests = source.matchAll(/CASE WHEN ((?:r\."(?:[^"]|"")*" IS NOT NULL(?: AND )?)+) THEN/g);
  return [...new Set(Array.from(digests, ([, tests]) => tests))].map((tests) =>
    Array.from(tests.matchAll(/"((?:[^"]|"")*)"/g), ([, name]) => name.replaceAll('""', '"')),
  );
}

/**
 * The branches that put the digests of a statement's rows into `keys`.
 *
 * The commonest write, an update of one row that `keepsKeys`, has a cheaper query of its own. It
 * counts the old rows, of which there are never fewer than new ones. Every query has a `LIMIT`, because a
 * connection keeps the plan of its first write, and that of a large one would be compiled at each run.
 */
export function summarize(keys: readonly KeyNames[], keepsKeys: string): string {
  const row = digestsOf(keys);
  const [before, after] = ['old_rows', 'new_rows'].map(
    (table) => `SELECT * FROM ${table} LIMIT ${MAX_ROWS + 1}`,
  );
  const summary = (rows: string, most: number): string =>
    `SELECT CASE WHEN count(*) > ${most} THEN '*' ELSE string_agg(${row}, ' ') END\n      INTO keys FROM (${rows}) r;`;
  return `IF TG_OP = 'UPDATE' THEN
      SELECT ${row}
      INTO keys FROM (SELECT * FROM old_rows LIMIT 1) o, (SELECT * FROM new_rows LIMIT 1) r
      WHERE NOT EXISTS (SELECT FROM old_rows OFFSET 1)${keys.length > 0 ? `\n        AND ${keepsKeys}` : ''};
      IF NOT FOUND THEN
      ${summary(`(${before}) UNION ALL (${after})`, 2 * MAX_ROWS)}
      END IF;
    ELSIF TG_OP = 'INSERT' THEN
      ${summary(after, MAX_ROWS)}
    ELSIF TG_OP = 'DELETE' THEN
      ${summary(before, MAX_ROWS)}
    ELSE
      keys := '*';
    END IF;`;
}

/**
 * The trigger function for tables with these keys.
 *
 * It runs nobody else's code: no operator or cast touches a column, and a temporary view cannot stand
 * in for a transition table. It records nothing for a table whose owner the install has not marked as
 * trusted, by `REFERENCES` on the outbox. A digest of a short value is easily undone, so a table with
 * row-level security gets none, and only a role that may read the outbox is told them.
 *
 * Whatever can fail is in the first block, which writes nothing and so needs no transaction id of its
 * own. Pruning reads the outbox, which can fail a serializable transaction, so such a one prunes only if
 * nobody else has for long. A write's chance to prune goes by its size, so that pruning outruns writing.
 */
export function triggerSource(home: string, keys: readonly KeyNames[]): string {
  const outbox = outboxIn(home);
  const columns = [...new Set(keys.flat())].map(identifier);
  const textOf = (alias: string): string =>
    `format('${columns.map(() => '%L').join(' ')}', ${columns.map((name) => `${alias}.${name}`).join(', ')})`;
  return `
DECLARE
  root oid := coalesce(pg_partition_root(TG_RELID)::oid, TG_RELID);
  writer name := coalesce(nullif(current_setting('role'), 'none'), session_user);
  is_ours boolean;
  is_trusted boolean;
  is_secret boolean;
  can_record boolean;
  keys text;
BEGIN
  BEGIN
    SELECT ${isOurs(outbox)},
      has_table_privilege(relowner, ${oidOf(outbox)}, 'REFERENCES'), relrowsecurity
    INTO is_ours, is_trusted, is_secret FROM (SELECT) one LEFT JOIN pg_class ON oid = root;
    can_record := (is_ours AND is_trusted) IS NOT FALSE
      AND has_table_privilege(${oidOf(outbox)}, 'INSERT') AND NOT row_security_active(${oidOf(outbox)});
    IF can_record IS NOT TRUE OR is_secret IS NOT FALSE
      OR pg_my_temp_schema() <> 0 AND coalesce(to_regclass('old_rows'), to_regclass('new_rows')) IS NOT NULL THEN
      keys := '*';
    ELS${summarize(keys, `${textOf('o')} COLLATE "C" = ${textOf('r')} COLLATE "C"`)}
  EXCEPTION WHEN OTHERS THEN
    keys := '*';
  END;
  IF keys IS NULL OR can_record IS NOT TRUE THEN RETURN NULL; END IF;
  IF is_ours IS NULL AND has_schema_privilege(session_user, ${literal(home)}, 'CREATE')
    AND NOT pg_has_role(session_user, current_user, 'MEMBER') THEN
    RAISE serialization_failure USING MESSAGE = 'hybrid_cache was installed after this transaction began. Retry it';
  END IF;
  INSERT INTO ${outbox} (relation, digests) VALUES (root, keys);
  RAISE INFO USING ERRCODE = '${NOTICE_CODE}', MESSAGE = 'hybrid_cache',
    DETAIL = concat_ws(' ', pg_current_xact_id(), root, CASE
      WHEN has_table_privilege(writer, ${oidOf(outbox)}, 'SELECT') AND has_schema_privilege(writer, ${literal(home)}, 'USAGE')
      THEN keys ELSE '*' END);
  IF (${DICE} & 32767) < 64 + least(octet_length(keys), 2000) THEN
    BEGIN
      IF current_setting('transaction_isolation') <> 'serializable'
        OR pg_relation_size(${literal(outbox)}) > ${NEGLECTED_SIZE} THEN
        PERFORM ${qualified(home, PRUNE)}();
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
 * Deletes the old rows in a few pages of the outbox. Writers call it, so that the outbox stays bounded
 * with no app running. It leaves a row with the ids of the transactions that it removed, by which a reader
 * can tell whether it has missed one. It uses no index, where an old snapshot can leave any number of dead rows.
 */
export function pruneSource(home: string): string {
  const outbox = outboxIn(home);
  return `
DECLARE
  size bigint := pg_relation_size(${literal(outbox)});
  page bigint := (${DICE} & 2147483647)
    % (size / current_setting('block_size')::int / ${PRUNED_PAGES} + 1) * ${PRUNED_PAGES};
  low tid := format('(%s,0)', page);
  high tid := format('(%s,0)', page + ${PRUNED_PAGES});
  horizon xid8 := greatest(pg_snapshot_xmax(pg_current_snapshot())::text::bigint - ${OUTBOX_ROWS}, 1)::text;
BEGIN
  IF size < ${MIN_PRUNED_SIZE} OR ${isOurs(outbox)} IS NOT TRUE THEN RETURN; END IF;
  WITH gone AS (
    DELETE FROM ${outbox} WHERE ctid = ANY (ARRAY(
      SELECT ctid FROM ${outbox}
      WHERE ctid >= low AND ctid < high AND xid <> ${MARKER_XID} AND xid IS DISTINCT FROM pg_current_xact_id_if_assigned()
        AND (xid < horizon OR written < statement_timestamp() - interval '1 minute')
      FOR UPDATE SKIP LOCKED))
    RETURNING xid
  )
  INSERT INTO ${outbox} (pruned) SELECT array_agg(DISTINCT xid) FROM gone HAVING count(*) > 0;
END
`;
}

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
  IF ${isOurs(outbox)} IS NOT TRUE THEN RETURN; END IF;
  IF (SELECT ${isOwnMarker(home)} FROM ${outbox} WHERE xid = ${MARKER_XID}) THEN
    PERFORM ${qualified(home, PRUNE)}();
    RETURN;
  END IF;
  DELETE FROM ${outbox} WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM ${outbox} WHERE xid >= pg_snapshot_xmax(pg_current_snapshot()) LIMIT ${5 * OUTBOX_ROWS}));
  IF FOUND THEN RETURN; END IF;
  DELETE FROM ${outbox} WHERE xid = ${MARKER_XID};
  INSERT INTO ${outbox} (xid, digests, pruned) VALUES (
    ${MARKER_XID}, concat(${originOf(home)}, ' ', gen_random_uuid()),
    ARRAY(SELECT running FROM pg_snapshot_xip(pg_current_snapshot()) running
      WHERE running::xid IN (SELECT transaction FROM pg_prepared_xacts WHERE database = current_database())));
END
`;
}
