// The trigger function of version 1, which release 0.3 installs. It is only recognised, and never written.
import { summarize } from './functions.js';
import type { KeyNames } from './keys.js';
import { NEGLECTED_SIZE, NOTICE_CODE, OUTBOX, PRUNE } from './objects.js';
import { identifier, literal, qualified } from './sql.js';

export function triggerSourceOfVersion1(home: string, keys: readonly KeyNames[]): string {
  const outbox = qualified(home, OUTBOX);
  const rowOf = (alias: string): string =>
    `ROW(${keys.map(([key]) => `${alias}.${identifier(key)}`).join(', ')})`;
  return `
DECLARE
  root oid := coalesce(pg_partition_root(TG_RELID)::oid, TG_RELID);
  can_record boolean;
  keys text;
BEGIN
  BEGIN
    can_record := has_table_privilege(${literal(outbox)}::regclass, 'INSERT');
    ${summarize(keys, `${rowOf('o')} IS NOT DISTINCT FROM ${rowOf('r')}`)}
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
