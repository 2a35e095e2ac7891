// Where our objects are, or are to be, and whether they can be trusted and used.
import type { CatalogRow, OutboxRow, RelationRow } from './catalog-rows.js';
import { OUTBOX, OWN_SCHEMA, PRUNE, UPKEEP } from './objects.js';
import { identifier, qualified } from './sql.js';

export const INSTALL_SQL = 'the SQL that `npx hybrid-cache-postgres install` prints';
export const HOW_TO_INSTALL = `Set \`install: true\`, or run ${INSTALL_SQL}`;

export interface Outbox extends OutboxRow {
  readonly version: 1 | 2;
}

export interface Home {
  /** The schema of the outbox and the functions. If neither the app nor the tables' owner can create one, it is the app's own. */
  readonly schema: string;
  readonly outbox: Outbox | undefined;
  /** Tables that are only named like the outbox. */
  readonly impostors: readonly OutboxRow[];
}

/**
 * Whoever owns the outbox can run code as any role that reads it. So that must be a role which can already:
 * one with the rights of the app, of the database's owner, or of the owner of each of the `tables` that the
 * app can use. Its schema's name and its triggers count for nothing, since a stranger can make those.
 */
export function findHome(facts: CatalogRow, tables: readonly RelationRow[]): Home {
  const { outboxes, ownSchema, searchPath } = facts;
  const inUse = tables.filter(({ isUsable }) => isUsable);
  const ownAll = (roles: readonly string[], some: readonly RelationRow[]): boolean =>
    some.length > 0 && some.every(({ owner }) => roles.includes(owner));
  const isTrusted = ({ actsAs }: { actsAs: readonly string[] }): boolean =>
    facts.trustedRoles.some((role) => actsAs.includes(role)) || ownAll(actsAs, inUse);
  const found = outboxes.find(isTrusted);
  const creators = ownSchema?.creators ?? facts.schemaCreators;
  const canUseOwnSchema =
    (!ownSchema || isTrusted(ownSchema)) &&
    (creators.includes(facts.roleOid) || ownAll(creators, tables));
  return {
    schema: found?.schema ?? (canUseOwnSchema ? OWN_SCHEMA : (searchPath[0] ?? OWN_SCHEMA)),
    outbox: found && { ...found, version: found.mayTend === undefined ? 1 : 2 },
    impostors: outboxes.filter((one) => !isTrusted(one)),
  };
}

/** Why no write can be followed, with the remedy. */
export function problemOf(
  facts: CatalogRow,
  { outbox, schema, impostors }: Home,
): string | undefined {
  if (facts.version < 140_000) return 'tracking needs PostgreSQL 14 or later';
  if (facts.isReplica)
    return "the tracker's `connection` is to a replica. Connect it to the primary";
  if (!outbox) {
    const inTheWay = impostors.find((one) => one.schema === schema);
    return inTheWay ? aboutImpostor(inTheWay) : `the triggers are not installed. ${HOW_TO_INSTALL}`;
  }
  const table = qualified(schema, OUTBOX);
  if (outbox.foreignSchemaOwner) return aboutForeignSchema(outbox);
  if (outbox.hasRowSecurity)
    return `the outbox has row-level security, which hides writes. Have its owner run: ALTER TABLE ${table} DISABLE ROW LEVEL SECURITY`;
  if (outbox.isDiverted)
    return `the outbox has a rule, a child table or a trigger, so writes go unrecorded. Remove that from ${table}`;
  if (outbox.isUnlogged && outbox.version === 1)
    return `the function ${UPKEEP} is missing or has another owner than the outbox, so a crash would go unnoticed. ${HOW_TO_INSTALL}`;
  if (outbox.version === 1 && !outbox.hasPrune)
    return `the function ${PRUNE} is missing or has another owner than the outbox. ${HOW_TO_INSTALL}`;
  if (outbox.isReadable && outbox.mayTend !== false) return undefined;
  const role = identifier(facts.role);
  const grants = [
    `GRANT USAGE ON SCHEMA ${identifier(schema)} TO ${role}`,
    `GRANT SELECT, SELECT (xid) ON ${table} TO ${role}`,
    `GRANT EXECUTE ON FUNCTION ${qualified(schema, outbox.version === 2 ? UPKEEP : PRUNE)} TO ${role}`,
  ];
  return `the role "${facts.role}" may not read the outbox, or keep it up. Have its owner run: ${grants.join('; ')}`;
}

/** A schema's owner can put another table in the outbox's place at any moment. */
function aboutForeignSchema({ schema, owner, foreignSchemaOwner }: OutboxRow): string {
  const cause = `the schema ${schema} belongs to "${foreignSchemaOwner}", who could gain the rights of "${owner}" through the outbox`;
  return schema === OWN_SCHEMA
    ? `${cause}. Have a superuser run: ALTER SCHEMA ${OWN_SCHEMA} OWNER TO ${identifier(owner)}`
    : `${cause}. Run the SQL that \`npx hybrid-cache-postgres remove\` prints, ` +
        `have a superuser run CREATE SCHEMA ${OWN_SCHEMA} AUTHORIZATION ${identifier(owner)}, and install again`;
}

export const aboutImpostor = ({ schema, owner }: OutboxRow): string =>
  `${schema}.${OUTBOX} is ignored, since it belongs to a role that does not own the tables (its owner is "${owner}"). ` +
  "Drop it, or if it is ours, give it and its schema to the tables' owner, or `exclude` the tables of other roles";
