import { FUNCTION_PREFIX, OUTBOX, OWN_SCHEMA, PRUNE, UPKEEP } from './objects.js';
import { literal } from './sql.js';

/** One `GRANT` or `REVOKE` that is due. */
export interface DueRight {
  readonly role: string;
  readonly privilege: string;
  readonly isRevoked: boolean;
  /** Empty for a right that another role than the owner has granted. No `REVOKE` is sure to end that, so the install replaces the outbox. */
  readonly statement: string;
}

const NONE = "'{}'::oid[]";

/**
 * The query for the `DueRight`s, which the install runs and `status` reports. `tables` and `dropped` are SQL
 * arrays of the tables that are about to get triggers, and to lose them.
 *
 * Nobody but their owner has a right on our objects, except:
 * - A role that can read every tracked table may read the outbox, so that its backups go on. If it also
 *   writes, it may be an app, and may call the upkeep.
 * - A role that was given `SELECT (xid)`, as no blanket grant does, is an app. So is one that works on version 1.
 * - A role that can empty every tracked table can empty the outbox, as a test cleaner will. `DELETE` can also hide
 *   a chosen write, so it takes `TRIGGER` on those tables too, with which a role can undo any write anyway.
 * - A tracked table's owner has `REFERENCES`, which allows nothing there and tells the triggers to trust it.
 *
 * A right goes to a group and not to its members, so that it ends with their membership. A role that
 * qualifies only through several groups together gets it itself.
 */
export const dueRights = (home: string, tables = NONE, dropped = NONE): string => `
WITH space AS (
  SELECT oid, nspname, nspowner, nspacl, format('SCHEMA %I', nspname) AS name FROM pg_namespace WHERE nspname = ${literal(home)}
), box AS (
  SELECT oid, relowner, relacl, format('TABLE %I.%I', ${literal(home)}, relname) AS name FROM pg_class
  WHERE relname = '${OUTBOX}' AND relnamespace = (SELECT oid FROM space)
), routine AS (
  SELECT oid, proname, proowner, proacl, format('FUNCTION %I.%I()', ${literal(home)}, proname) AS name FROM pg_proc
  WHERE starts_with(proname, '${FUNCTION_PREFIX}') AND pronargs = 0 AND pronamespace = (SELECT oid FROM space)
    AND (pg_has_role((SELECT relowner FROM box), proowner, 'MEMBER') OR pg_has_role(proowner, (SELECT relowner FROM box), 'MEMBER'))
), tracked AS (
  SELECT DISTINCT root.oid, root.relowner, root.relnamespace FROM (
    SELECT tgrelid, starts_with(proname, '${FUNCTION_PREFIX}1') AND has_table_privilege(proowner, (SELECT oid FROM box), 'INSERT')
    FROM pg_trigger JOIN routine ON routine.oid = tgfoid WHERE tgrelid <> ALL (${dropped})
    UNION ALL SELECT unnest(${tables}), true
  ) found (oid, is_sure) JOIN pg_class root ON root.oid = coalesce(pg_partition_root(found.oid)::oid, found.oid)
  WHERE is_sure OR has_table_privilege(root.relowner, (SELECT oid FROM box), 'REFERENCES')
), held AS (
  SELECT name, privilege, grantee FROM (
    SELECT name, relowner, relacl FROM box
    UNION ALL SELECT name, proowner, coalesce(proacl, acldefault('f', proowner)) FROM routine
    UNION ALL SELECT name, nspowner, nspacl FROM space WHERE nspname = '${OWN_SCHEMA}'
  ) ours (name, owner, acl), aclexplode(acl), unnest(ARRAY[privilege_type, 'GRANT OPTION FOR ' || privilege_type]) privilege
  WHERE grantee <> owner AND grantor = owner AND (is_grantable OR privilege = privilege_type)
  UNION ALL SELECT name, format('%s (%I)', privilege_type, attname), grantee FROM box JOIN pg_attribute ON attrelid = box.oid, aclexplode(attacl)
  WHERE grantee <> relowner AND grantor = relowner AND NOT attisdropped
), role AS (
  SELECT oid, rolname FROM pg_roles WHERE NOT rolsuper AND NOT starts_with(rolname, 'pg_') UNION ALL SELECT 0, 'public'
), everywhere AS MATERIALIZED (
  SELECT role.*, privilege FROM role, unnest('{SELECT,DELETE,TRUNCATE}'::text[]) privilege
  WHERE EXISTS (SELECT FROM tracked) AND NOT EXISTS (SELECT FROM tracked
    WHERE NOT (has_table_privilege(rolname, tracked.oid, privilege) AND has_schema_privilege(rolname, relnamespace, 'USAGE')
      AND (privilege <> 'DELETE' OR has_table_privilege(rolname, tracked.oid, 'TRIGGER'))))
), marked AS (
  SELECT grantee FROM box JOIN pg_attribute ON attrelid = box.oid AND attname = 'xid', aclexplode(attacl)
  WHERE privilege_type = 'SELECT' AND grantor = relowner
), chosen AS (
  SELECT role.* FROM role, box, space WHERE role.oid <> 0 AND (role.oid IN (TABLE marked)
    OR NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = box.oid AND attname = 'written')
      AND role.oid IN (SELECT grantee FROM held JOIN routine USING (name) WHERE proname = '${PRUNE}')
      AND has_table_privilege(rolname, box.oid, 'SELECT') AND has_schema_privilege(rolname, space.oid, 'USAGE'))
), admitted AS (
  SELECT *, privilege = 'SELECT' AND EXISTS (SELECT FROM tracked WHERE has_table_privilege(rolname, tracked.oid, 'INSERT, UPDATE, DELETE')) AS is_app
  FROM everywhere
  UNION ALL SELECT *, 'SELECT', true FROM chosen
), allowed (name, privilege, grantee, is_lacking) AS (
  SELECT name, privilege, admitted.oid, NOT has_table_privilege(rolname, box.oid, privilege) FROM admitted, box
  UNION SELECT name, 'USAGE', admitted.oid, NOT has_schema_privilege(rolname, space.oid, 'USAGE') FROM admitted, space WHERE nspname = '${OWN_SCHEMA}'
  UNION SELECT space.name, unnest('{USAGE,CREATE}'::text[]), proowner, false FROM routine, space
  UNION SELECT name, 'EXECUTE', admitted.oid, NOT has_function_privilege(rolname, routine.oid, 'EXECUTE')
    FROM admitted, routine WHERE is_app AND proname = '${UPKEEP}'
  UNION SELECT name, 'EXECUTE', admitted.oid, false FROM admitted, routine WHERE is_app AND proname = '${PRUNE}'
  UNION SELECT name, 'SELECT (xid)', chosen.oid, chosen.oid NOT IN (TABLE marked) FROM chosen, box
  UNION SELECT name, 'REFERENCES', tracked.relowner, NOT has_table_privilege(tracked.relowner, box.oid, 'REFERENCES') FROM tracked, box
), change AS (
  SELECT *, true AS is_revoked FROM (TABLE held EXCEPT SELECT name, privilege, grantee FROM allowed) surplus
  UNION ALL SELECT name, privilege, grantee, false FROM allowed one WHERE is_lacking AND NOT EXISTS (
    SELECT FROM allowed other WHERE (other.name, other.privilege) = (one.name, one.privilege) AND other.grantee <> one.grantee
      AND CASE WHEN 0 IN (one.grantee, other.grantee) THEN other.grantee = 0 ELSE pg_has_role(one.grantee, other.grantee, 'USAGE') END)
)
SELECT role, privilege, is_revoked AS "isRevoked",
  format(CASE WHEN is_revoked THEN 'REVOKE %s ON %s FROM %s CASCADE' ELSE 'GRANT %s ON %s TO %s' END, privilege, name, role) AS statement
FROM change, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC') role
UNION SELECT coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'), 'SELECT', true, ''
FROM box, LATERAL (SELECT relacl UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = box.oid AND NOT attisdropped) lists (acl), aclexplode(acl)
WHERE grantor <> relowner
ORDER BY role, statement`;
