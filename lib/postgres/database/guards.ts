// How the installed functions make sure that a write to the outbox runs nobody else's code (G13). If the outbox has been
// dropped, another role may have made a table of that name, and a role that was granted all on it may have added a trigger.
// Each catalog is named with its schema, since a trigger's transition table of that name would come before the search path.
import { OUTBOX } from './objects.js';
import { hasRightsOf, IS_READ_COMMITTED, literal, qualified, roleBehind } from './sql.js';

export const oidOf = (table: string): string => `${literal(table)}::regclass`;

/** An expression over one row of `pg_class`. Null if the snapshot has no such row. */
export const ask = (question: string, oid: string): string =>
  `(SELECT ${question} FROM pg_catalog.pg_class WHERE oid = ${oid})`;

/** Whether no transaction that the snapshot lacks has replaced this row of the catalog. */
export const isLatest = (catalog: string): string =>
  `age(${catalog}.xmax) > age(pg_snapshot_xmin(pg_current_snapshot())::xid)`;

export const IS_KEEPERS = hasRightsOf('relowner', 'current_user');

/** Whether the outbox is the keeper's and has no trigger. Null if the snapshot may be too old to tell. */
export const isOurs = (outbox: string): string =>
  ask(
    `CASE
        WHEN EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE tgrelid = pg_class.oid AND (${IS_READ_COMMITTED} OR ${isLatest('pg_trigger')})) THEN false
        WHEN ${IS_READ_COMMITTED} OR ${isLatest('pg_class')} AND NOT (relhastriggers AND ${IS_KEEPERS})
        THEN ${IS_KEEPERS} END`,
    oidOf(outbox),
  );

/**
 * For a snapshot that is too old to tell: whether a role without the keeper's rights may have put code on the outbox.
 * That takes owning it or `TRIGGER` on it, or `CREATE` on its schema if it is newer than the snapshot. A right counts whether
 * it is held now or in the snapshot, and a trigger in the snapshot counts as anybody's. The keeper may have changed
 * since, so the role that the snapshot shows as the owner of the running function, `routine`, counts as the keeper too.
 */
export function mayBeTamperedWith(home: string, routine: string): string {
  const box = oidOf(qualified(home, OUTBOX));
  const space = literal(home);
  const formerKeeper = `(SELECT proowner FROM pg_catalog.pg_proc WHERE oid = to_regprocedure(${literal(`${qualified(home, routine)}()`)}))`;
  return `EXISTS (SELECT FROM (
        SELECT oid FROM pg_catalog.pg_roles WHERE has_table_privilege(oid, ${box}, 'TRIGGER')
        UNION SELECT grantee FROM pg_catalog.pg_class, aclexplode(relacl) WHERE oid = ${box} AND privilege_type = 'TRIGGER'
        UNION SELECT relowner FROM pg_catalog.pg_class WHERE oid = ${box}
        UNION SELECT 0 FROM pg_catalog.pg_trigger WHERE tgrelid = ${box}
        UNION SELECT * FROM (
          SELECT oid FROM pg_catalog.pg_roles WHERE has_schema_privilege(oid, ${space}, 'CREATE')
          UNION SELECT grantee FROM pg_catalog.pg_namespace, aclexplode(nspacl) WHERE nspname = ${space} AND privilege_type = 'CREATE'
          UNION SELECT nspowner FROM pg_catalog.pg_namespace WHERE nspname = ${space}
        ) creators WHERE ${ask('oid', box)} IS NULL
      ) suspects (one), LATERAL (SELECT ${roleBehind('one')}) behind (suspect)
      WHERE (${hasRightsOf('suspect', 'current_user')} OR ${hasRightsOf('suspect', formerKeeper)}) IS NOT TRUE)`;
}
