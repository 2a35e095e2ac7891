// The install's rules about the keeper, which is the role that owns the outbox and the functions (G13):
// 1. The keeper has the rights of each tracked table's owner, since its functions see every write.
// 2. The owner of its schema has the keeper's rights, since that role decides what our names mean.
// 3. Whatever is created is created as the keeper, by an installer that has its rights.
import { OWN_SCHEMA } from './objects.js';
import { hasRightsOf, literal, roleBehind } from './sql.js';

export const KEEPER_VARIABLES = `
  keeper pg_catalog.regrole;
  schema_owner pg_catalog.regrole;
  installer pg_catalog.regrole;
  own_role pg_catalog.text := pg_catalog.current_setting('role');
  may_create boolean;`;

/** From PostgreSQL 16 on, a member may lack the right to `SET ROLE`. */
const MAY_BECOME_KEEPER = `pg_has_role(session_user, keeper,
      CASE WHEN current_setting('server_version_num')::int < 160000 THEN 'MEMBER' ELSE 'SET' END)`;

/**
 * The keeper of a new outbox is the tables' owner, who has nothing to gain by it. If the tables have several,
 * it is the schema's owner or else the installer. `samples` holds a table of each owner.
 */
export const FIND_KEEPER = `
    SELECT oid INTO installer FROM pg_roles WHERE rolname = current_user;
    SELECT ${roleBehind('nspowner')} INTO schema_owner FROM pg_namespace WHERE oid = home;
    keeper := coalesce((SELECT relowner FROM pg_class WHERE oid = outbox),
      (SELECT min(relowner) FROM pg_class WHERE oid = ANY (samples::regclass[]) HAVING count(DISTINCT relowner) = 1
        AND pg_has_role(min(relowner), 'MEMBER') AND has_schema_privilege(min(relowner), home, 'CREATE') IS NOT FALSE),
      CASE WHEN ${hasRightsOf('installer', 'schema_owner')} THEN schema_owner END, installer);
    may_create := ${hasRightsOf('installer', 'keeper')} AND (keeper = installer OR ${MAY_BECOME_KEEPER});`;

/** Refuses an install that would break a rule. A table's owner needs no right of the keeper's only to drop its triggers. */
export function checkKeeper(home: string): string {
  const remedy =
    home === OWN_SCHEMA
      ? `Have a superuser run: ALTER SCHEMA ${OWN_SCHEMA} OWNER TO %s`
      : `Remove our objects if there are any, have a superuser run CREATE SCHEMA ${OWN_SCHEMA} AUTHORIZATION %s, and print the SQL again`;
  return `
    IF NOT ${hasRightsOf('schema_owner', 'keeper')} THEN
      RAISE insufficient_privilege USING MESSAGE = format('the schema %s belongs to %s, who could gain the rights of %s', home, schema_owner, keeper),
        HINT = format(${literal(remedy)}, keeper);
    END IF;
    FOR relation IN SELECT oid FROM pg_class WHERE oid = ANY (due) AND oid <> ALL (exclusive) AND NOT ${hasRightsOf('keeper', 'relowner')} LOOP
      RAISE insufficient_privilege USING MESSAGE = format('the triggers would belong to %s, who does not own %s', keeper, relation),
        HINT = 'Exclude that table, or remove our objects and install them again as a role that has the rights of every owner';
    END LOOP;
    IF outbox IS NULL OR outbox = ANY (due) OR NOT due <@ exclusive THEN
      IF NOT may_create THEN
        RAISE insufficient_privilege USING MESSAGE = format('permission denied for %s to act as %s, who is to own our objects', installer, keeper),
          HINT = format('Run the SQL as that role, or after SET ROLE %s', keeper);
      ELSIF home IS NULL AND keeper <> installer AND NOT has_database_privilege(keeper, current_database(), 'CREATE')
        AND NOT EXISTS (SELECT FROM pg_namespace WHERE has_schema_privilege(keeper, oid, 'CREATE') AND NOT starts_with(nspname, 'pg_')) THEN
        RAISE insufficient_privilege USING MESSAGE = format('%s may create nothing, and would gain that right with our schema', keeper),
          HINT = format('To allow it, run CREATE SCHEMA ${OWN_SCHEMA} AUTHORIZATION %s, and then this SQL again', keeper);
      ELSIF (outbox IS NULL OR outbox = ANY (due)) AND NOT has_schema_privilege(keeper, home, 'CREATE') THEN
        RAISE insufficient_privilege USING MESSAGE = format('permission denied for %s to create the outbox in the schema %s', keeper, home),
          HINT = 'The owner of the tables needs CREATE on that schema';
      END IF;
    END IF;`;
}

/**
 * Runs statements as the keeper, so that no object is ever the installer's, whatever happens to its name meanwhile.
 * They must fire no code, since that could undo `SET ROLE`.
 */
export const asKeeper = (statements: string): string => `
    IF may_create THEN
    PERFORM set_config('role', pg_get_userbyid(keeper), true) WHERE keeper <> installer;${statements}
    PERFORM set_config('role', own_role, true) WHERE keeper <> installer;
    END IF;`;
