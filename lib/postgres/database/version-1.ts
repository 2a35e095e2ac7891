// The trigger function of version 1, which release 0.3 installs. It is only recognised, and never written.
import { digestsOf } from './functions.js';
import type { KeyNames } from './keys.js';
import { MAX_ROWS, NEGLECTED_SIZE, NOTICE_CODE, OUTBOX, PRUNE } from './objects.js';
import { identifier, literal, qualified } from './sql.js';

export function triggerSourceOfVersion1(home: string, keys: readonly KeyNames[]): string {
  const outbox = qualified(home, OUTBOX);
  const row = digestsOf(keys, identifier);
  const keysOf = (alias: string): string =>
    `ROW(${keys.map(([name]) => `${alias}.${identifier(name)}`).join(', ')})`;
  const keepsKeys =
    keys.length > 0 ? ` AND ${keysOf('o')} IS NOT DISTINCT FROM ${keysOf('r')}` : '';
  const [before, after] = ['old_rows', 'new_rows'].map(
    (table) => `SELECT * FROM ${table} LIMIT ${MAX_ROWS + 1}`,
  );
  const summary = (rows: string, most: number): string =>
    `SELECT CASE WHEN count(*) > ${most} THEN '*' ELSE string_agg(${row}, ' ') END INTO keys FROM (${rows}) r;`;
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
      IF NOT FOUND THEN ${summary(`(${before}) UNION ALL (${after})`, 2 * MAX_ROWS)} END IF;
    ELSIF TG_OP = 'INSERT' THEN ${summary(after, MAX_ROWS)}
    ELSIF TG_OP = 'DELETE' THEN ${summary(before, MAX_ROWS)}
    ELSE keys := '*';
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
