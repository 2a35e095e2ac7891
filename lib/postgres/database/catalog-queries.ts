// The queries on PostgreSQL's system catalogs. Their parameters are the `tables` option, and for the whole catalog `safeFunctions`.
import { OUTBOX, OWN_SCHEMA, PRUNE, TRIGGERS, UPKEEP } from './objects.js';
import { OWN_SCHEMAS } from './connections.js';
import { DATABASE_RUN, hasRightsOf, roleBehind } from './sql.js';

/** Objects with a lower oid came with PostgreSQL. */
const FIRST_USER_OID = 16_384;

const OWN_TRIGGERS = TRIGGERS.map(({ name }) => `'${name}'`).join(', ');

/** Those of the roles that matter here whose rights `role` has. */
const actsAs = (role: string): string =>
  `ARRAY(SELECT oid FROM owner WHERE ${hasRightsOf(role, 'owner.oid')} ORDER BY oid)`;

const SCOPE = `
WITH watched AS (
  SELECT oid, nspname, nspowner, nspacl FROM pg_namespace
  WHERE nspname !~ '^pg_' AND nspname <> 'information_schema' AND (
    nspname = ANY (${OWN_SCHEMAS}) OR nspname = '${OWN_SCHEMA}'
    OR EXISTS (SELECT FROM unnest($1::text[]) listed WHERE starts_with(replace(listed, '"', ''), replace(nspname, '"', '') || '.')))
), rel AS (
  SELECT c.oid, n.nspname, relname, relnamespace, relkind, relpersistence, relispartition, relrowsecurity, relowner, relacl, reltype
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND relpersistence <> 't'
    AND (relnamespace IN (SELECT oid FROM watched) OR relispartition)
), own_trigger AS (
  SELECT t.*, t.xmin AS version, p.xmin AS function_version, proowner, pronamespace, prosecdef AND tgqual IS NULL AND tgattr = '' AS is_plain
  FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid
  WHERE tgname IN (${OWN_TRIGGERS}) AND tgrelid IN (SELECT oid FROM rel)
), trusted AS (
  SELECT oid FROM pg_roles WHERE rolname = current_user UNION SELECT datdba FROM pg_database WHERE datname = current_database()
), owner AS (
  TABLE trusted UNION SELECT relowner FROM rel UNION SELECT proowner FROM own_trigger
), outbox AS (
  SELECT c.oid, c.xmin AS version, nspname AS schema, pg_get_userbyid(relowner) AS owner, ${actsAs('relowner')} AS "actsAs",
    CASE WHEN NOT ${hasRightsOf('schema_owner', 'relowner')} THEN pg_get_userbyid(schema_owner) END AS "foreignSchemaOwner",
    EXISTS (SELECT FROM pg_proc WHERE proname = '${PRUNE}' AND pronargs = 0 AND pronamespace = relnamespace
      AND ${hasRightsOf('proowner', 'relowner')}) AS "hasPrune",
    has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(c.oid, 'SELECT') AS "isReadable",
    relpersistence = 'u' AS "isUnlogged", relrowsecurity AS "hasRowSecurity",
    EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid) OR EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhparent, inhrelid))
      OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid) AS "isDiverted",
    (SELECT has_function_privilege(oid, 'EXECUTE') FROM pg_proc
      WHERE proname = '${UPKEEP}' AND pronargs = 0 AND pronamespace = relnamespace AND proowner = relowner) AS "mayTend",
    ARRAY(SELECT oid FROM owner WHERE has_schema_privilege(oid, relnamespace, 'USAGE') AND has_table_privilege(oid, c.oid, 'INSERT') ORDER BY oid) AS writers,
    ARRAY(SELECT oid FROM owner WHERE has_table_privilege(oid, c.oid, 'REFERENCES') ORDER BY oid) AS trusts
  FROM pg_class c JOIN watched ON watched.oid = relnamespace, ${roleBehind('nspowner')} schema_owner
  WHERE relname = '${OUTBOX}' AND relkind = 'r' AND NOT relispartition
), used_type AS (
  SELECT oid, xmin, typname, typrelid, typbasetype FROM pg_type t WHERE oid >= ${FIRST_USER_OID} AND typelem = 0
    AND (typtype <> 'c' OR typrelid IN (SELECT oid FROM pg_class WHERE relkind = 'c')
      OR EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_type'::regclass AND refobjid IN (t.oid, typarray) AND deptype = 'n'))
    AND typnamespace <> pg_my_temp_schema() AND NOT pg_is_other_temp_schema(typnamespace)
)`;

const IDENTITY = `concat_ws(' ', ${DATABASE_RUN}, pg_is_in_recovery(), current_user, ${OWN_SCHEMAS})`;

const IS_LASTING = (oid: string): string =>
  `${oid} NOT IN (SELECT oid FROM pg_class WHERE relpersistence = 't')`;

/** The catalogs of objects that a statement can use without naming them. A change in one concerns every statement. */
// prettier-ignore
const AMBIENT_CATALOGS = [
  'operator', 'opclass', 'amop', 'amproc', 'cast', 'collation', 'conversion', 'ts_config',
].map((name) => `${name} WHERE oid >= ${FIRST_USER_OID}`);

/**
 * All that an answer or its analysis rests on. Writes, `TRUNCATE` and `VACUUM` change none of it, and a row's
 * `xmin` also shows a change that has been undone since. Each part is about the object whose oid it has,
 * with 0 about every statement, and with null only about what should be installed or what a write sets off.
 */
const PARTS = `part (object, text) AS (
  SELECT 0::oid, ${IDENTITY}::text COLLATE "C"
  UNION ALL SELECT 0, watched::text FROM watched
  UNION ALL SELECT 0, concat_ws(' ', oid, version) FROM outbox
  UNION ALL SELECT 0, concat_ws(' ', roleid, member, xmin) FROM pg_auth_members WHERE member IN (TABLE owner)
  ${AMBIENT_CATALOGS.map((rows) => `UNION ALL SELECT 0, concat_ws(' ', oid, xmin) FROM pg_${rows}`).join('\n  ')}
  UNION ALL SELECT 0, concat_ws(' ', oid, xmin) FROM pg_proc WHERE oid >= ${FIRST_USER_OID} AND oid IN (SELECT amproc FROM pg_amproc)
  UNION ALL SELECT 0, concat_ws(' ', mapcfg, xmin) FROM pg_ts_config_map GROUP BY 2
  UNION ALL SELECT 0, concat_ws(' ', oid, xmin) FROM pg_ts_dict
  UNION ALL SELECT oid, rel::text FROM rel
  UNION ALL SELECT rel.oid, t.xmin::text FROM rel JOIN pg_type t ON t.oid = reltype
  UNION ALL SELECT tgrelid, concat_ws(' ', oid, version, function_version) FROM own_trigger
  UNION ALL SELECT attrelid, concat_ws(' ', attnum, xmin) FROM pg_attribute WHERE attnum > 0 AND attrelid IN (SELECT oid FROM rel)
  UNION ALL SELECT ev_class, concat_ws(' ', oid, xmin) FROM pg_rewrite WHERE ev_class IN (SELECT oid FROM rel)
  UNION ALL SELECT one, concat_ws(' ', inhrelid, xmin) FROM pg_inherits, unnest(ARRAY[inhrelid, inhparent]) one WHERE one IN (SELECT oid FROM rel)
  UNION ALL SELECT srrelid, 'subscribed' FROM pg_subscription_rel
  UNION ALL SELECT oid, used_type::text FROM used_type
  UNION ALL SELECT t.oid, concat_ws(' ', attnum, a.xmin) FROM used_type t JOIN pg_attribute a ON attrelid = typrelid AND attnum > 0
  UNION ALL SELECT contypid, concat_ws(' ', oid, xmin) FROM pg_constraint WHERE contypid IN (SELECT oid FROM used_type)
  UNION ALL SELECT enumtypid, concat_ws(' ', oid, xmin) FROM pg_enum
  UNION ALL SELECT oid, concat_ws(' ', pronamespace::regnamespace, xmin) FROM pg_proc WHERE oid >= ${FIRST_USER_OID} AND NOT pg_is_other_temp_schema(pronamespace)
  UNION ALL SELECT NULL, outbox::text FROM outbox
  UNION ALL SELECT NULL, concat_ws(' ', oid, xmin) FROM pg_trigger WHERE ${IS_LASTING('tgrelid')}
  UNION ALL SELECT NULL, concat_ws(' ', oid, xmin) FROM pg_attrdef WHERE ${IS_LASTING('adrelid')}
  UNION ALL SELECT NULL, concat_ws(' ', indrelid, indkey, indisunique) FROM pg_index WHERE indrelid IN (SELECT oid FROM rel)
  UNION ALL SELECT NULL, concat_ws(' ', conrelid, conkey) FROM pg_constraint WHERE contype = 'f' AND conrelid IN (SELECT oid FROM rel)
)`;

const SUM = `sum(hashtextextended(concat(object, ' ', text) COLLATE "C", 0))::text`;

export const FINGERPRINT_QUERY = `${SCOPE}, ${PARTS} SELECT (SELECT ${SUM} FROM part)`;

/** Each catalog that the fingerprint reads, and the rows of it that can count. */
// prettier-ignore
const CATALOGS = [
  `class WHERE relpersistence <> 't'`, `attribute WHERE attnum > 0 AND ${IS_LASTING('attrelid')}`,
  `index WHERE ${IS_LASTING('indrelid')}`, `constraint WHERE ${IS_LASTING('conrelid')}`,
  `type WHERE typelem = 0 AND ${IS_LASTING('typrelid')}`, `attrdef WHERE ${IS_LASTING('adrelid')}`,
  'namespace', 'trigger', 'rewrite', 'inherits', 'subscription_rel', 'enum', 'proc',
  'ts_config_map', 'ts_dict', 'auth_members', 'database', ...AMBIENT_CATALOGS,
];

/**
 * A text that changes whenever the fingerprint does, and sometimes when it does not. It reads each catalog
 * once and joins nothing, so it can run every second on thousands of tables.
 */
export const GLANCE_QUERY = `SELECT concat_ws(' ', ${IDENTITY},
  (SELECT sum(hashtext(concat(oid, rolname, rolsuper, rolinherit))) FROM pg_roles),
  ${CATALOGS.map((rows) => `(SELECT concat(count(*), ':', sum(xmin::text::bigint)) FROM pg_${rows})`).join(',\n  ')})`;

/** The ids of the open transactions in which our triggers have run. */
const OPEN_WRITERS = `ARRAY(WITH held AS MATERIALIZED (SELECT * FROM pg_locks WHERE granted)
  SELECT transactionid::text FROM held WHERE locktype = 'transactionid' AND virtualtransaction IN (
    SELECT virtualtransaction FROM held JOIN pg_class c ON c.oid = relation
    WHERE relname = '${OUTBOX}' AND mode = 'RowExclusiveLock' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())))`;

export const OPEN_WRITERS_QUERY = `SELECT unnest(${OPEN_WRITERS})`;

const inExtension = (catalog: string, oid: string): string =>
  `EXISTS (SELECT FROM pg_depend WHERE classid = '${catalog}'::regclass AND objid = ${oid} AND deptype = 'e')`;

const isOnPath = (namespace: string): string =>
  `${namespace} IN (SELECT oid FROM pg_namespace WHERE nspname = 'pg_catalog' OR nspname = ANY (${OWN_SCHEMAS}))`;

/** Whether `safeFunctions` names the function `own`. */
const IS_LISTED = `(own.proname = ANY ($2::text[]) AND ${isOnPath('own.pronamespace')}
  OR (SELECT nspname FROM pg_namespace WHERE oid = own.pronamespace) || '.' || own.proname = ANY ($2::text[]))`;

/**
 * Whether a function may depend on more than its arguments. PostgreSQL and extensions are taken at their
 * word that one is immutable, or for an operator's that it is stable. An aggregate always says so, and its parts decide.
 */
const isImpure = (oid: string, worst: 'i' | 's' = 'i'): string => `NOT (
  SELECT own.oid >= ${FIRST_USER_OID} AND ${IS_LISTED}
    OR (own.oid < ${FIRST_USER_OID} OR ${inExtension('pg_proc', 'own.oid')}) AND provolatile IN ('i', '${worst}') AND NOT EXISTS (
      SELECT FROM pg_aggregate JOIN pg_proc part ON part.oid IN (aggtransfn, aggfinalfn) WHERE aggfnoid = own.oid AND part.provolatile <> 'i')
  FROM pg_proc own WHERE own.oid = ${oid})`;

/** An index or a view uses its operator wherever that is. */
const IS_OPERATOR_IN_REACH = `(${isOnPath('oprnamespace')} OR o.oid IN (SELECT amopopr FROM pg_amop)
  OR EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_operator'::regclass AND refobjid = o.oid AND classid = 'pg_rewrite'::regclass))`;

/** The domains that have their name to themselves, and whose checks depend on the value alone. */
const DOMAINS = `(SELECT coalesce(json_object_agg(d.typname, json_build_object('base', base.typname, 'hasLength', d.typtypmod <> -1)), '{}')
  FROM pg_type d JOIN pg_type base ON base.oid = d.typbasetype
  WHERE d.oid IN (SELECT oid FROM used_type) AND NOT EXISTS (SELECT FROM pg_type other WHERE other.typname = d.typname AND other.oid <> d.oid)
    AND NOT EXISTS (SELECT FROM pg_constraint WHERE contypid = d.oid AND (conbin::text ~ 'SQLVALUEFUNCTION|COERCETODOMAIN |COERCEVIAIO'
      OR EXISTS (SELECT FROM regexp_matches(conbin::text, 'funcid ([1-9][0-9]*)', 'g') called WHERE ${isImpure('called[1]::oid')}))))`;

const OWN_CAST = `(SELECT * FROM pg_cast c WHERE oid >= ${FIRST_USER_OID} AND castfunc >= ${FIRST_USER_OID} AND ${isImpure('c.castfunc')})`;

/** The types between which PostgreSQL calls a function of the user's with no cast in the statement. */
const SILENTLY_CAST = `(SELECT unnest(ARRAY[castsource, casttarget]) FROM ${OWN_CAST} c WHERE castcontext <> 'e')`;

/** The names of some of the relation's columns. An index's expression has a name that no column has. */
const namesAt = (numbers: string): string => `to_json(ARRAY(
  SELECT coalesce(attname, '') FROM unnest(${numbers}) WITH ORDINALITY place (number, n)
  LEFT JOIN pg_attribute ON attrelid = rel.oid AND attnum = number ORDER BY n))`;

/** The type of an array's elements, or else the type itself. */
const elementOf = (type: string): string =>
  `(SELECT coalesce(nullif(typelem, 0), whole.oid) FROM pg_type whole WHERE whole.oid = ${type})`;

const COLUMNS = `(SELECT coalesce(json_agg(json_build_object(
  'name', attname,
  'typeOid', CASE WHEN atttypid >= ${FIRST_USER_OID} THEN ${elementOf('atttypid')} END,
  'type', CASE
    WHEN attgenerated = 'v' THEN NULL
    WHEN base.oid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype) THEN 'integer'
    WHEN base.oid = 'uuid'::regtype THEN 'uuid'
    WHEN base.typtype = 'e' THEN 'enum'
    WHEN base.oid IN ('text'::regtype, 'varchar'::regtype)
      AND (SELECT collisdeterministic FROM pg_collation WHERE oid = attcollation) THEN 'text' END,
  'isSilentlyCast', nullif(ARRAY[declared.oid, base.oid, base.typelem] && ARRAY${SILENTLY_CAST}, false)
  ) ORDER BY attnum), '[]')
  FROM pg_attribute JOIN pg_type declared ON declared.oid = atttypid
  JOIN pg_type base ON base.oid = coalesce(nullif(declared.typbasetype, 0), declared.oid)
  WHERE attrelid = rel.oid AND attnum > 0 AND NOT attisdropped)`;

/** The logins that could put a trigger on every tracked table. One table stands for all with the same schema, owner and grants. */
const TOLD_LOGINS = `ARRAY(WITH sample AS MATERIALIZED (
    SELECT min(oid) AS oid, relnamespace FROM rel WHERE oid IN (SELECT tgrelid FROM own_trigger) GROUP BY relnamespace, relowner, relacl::text)
  SELECT rolname FROM pg_roles WHERE rolcanlogin AND NOT EXISTS (SELECT FROM sample,
    coalesce(nullif(rolname, session_user), current_user) writer
    WHERE NOT (has_table_privilege(writer, sample.oid, 'TRIGGER') AND has_schema_privilege(writer, relnamespace, 'USAGE'))))`;

/** The user's functions that can write. Those in C are extensions', such as `uuid_generate_v4`. */
const WRITING_FUNCTIONS = `(SELECT oid, proname FROM pg_proc own WHERE oid >= ${FIRST_USER_OID} AND provolatile = 'v' AND NOT ${IS_LISTED}
  AND prolang NOT IN (SELECT oid FROM pg_language WHERE lanname IN ('c', 'internal')))`;

/**
 * The names of the relations on which a write can run the user's code: by a trigger, a default or a rule, or
 * by reaching such a relation through a cascade, a view, a rule or a partition.
 */
const NESTING_RELATIONS = `ARRAY(WITH RECURSIVE link (source, target) AS MATERIALIZED (
    SELECT confrelid, conrelid FROM pg_constraint WHERE contype = 'f' AND NOT (confdeltype IN ('a', 'r') AND confupdtype IN ('a', 'r'))
    UNION ALL SELECT inhparent, inhrelid FROM pg_inherits
    UNION ALL SELECT ev_class, refobjid FROM pg_rewrite r JOIN pg_depend ON classid = 'pg_rewrite'::regclass AND objid = r.oid
      WHERE r.oid >= ${FIRST_USER_OID} AND refclassid = 'pg_class'::regclass
  ), caller AS (
    SELECT classid, objid FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid IN (SELECT oid FROM ${WRITING_FUNCTIONS} f)
  ), nesting (oid) AS (
    SELECT tgrelid FROM pg_trigger WHERE NOT tgisinternal AND tgname NOT IN (${OWN_TRIGGERS})
    UNION SELECT adrelid FROM pg_attrdef JOIN caller ON classid = 'pg_attrdef'::regclass AND objid = oid
    UNION SELECT ev_class FROM pg_rewrite JOIN caller ON classid = 'pg_rewrite'::regclass AND objid = oid
    UNION SELECT source FROM link JOIN nesting ON target = oid
  ) SELECT DISTINCT relname FROM pg_class JOIN nesting USING (oid))`;

/** It is set once the query's own names are resolved, so that a view's definition is written as the app would write it. */
const PATH_FOR_VIEWS = `set_config('search_path',
  concat_ws(', ', 'pg_catalog', (SELECT string_agg(quote_ident(one), ', ') FROM unnest(${OWN_SCHEMAS}) one)), true) path`;

export const CATALOG_QUERY = `${SCOPE}, ${PARTS} SELECT json_strip_nulls(json_build_object(
  'fingerprint', (SELECT ${SUM} FROM part),
  'states', (SELECT json_object_agg(object, state) FROM (SELECT object, ${SUM} AS state FROM part WHERE object IS NOT NULL GROUP BY 1) sums),
  'types', ARRAY(SELECT json_build_object('oid', oid, 'name', typname, 'parts', ARRAY(
    SELECT ${elementOf('one')} FROM (
      SELECT typbasetype UNION SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0
      UNION SELECT unnest(ARRAY[rngsubtype, rngtypid]) FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)
    ) parts (one) WHERE one >= ${FIRST_USER_OID} AND one <> t.oid ORDER BY one)) FROM used_type t ORDER BY oid),
  'run', ${DATABASE_RUN},
  'version', current_setting('server_version_num')::int,
  'isReplica', pg_is_in_recovery(),
  'role', current_user,
  'searchPath', ${OWN_SCHEMAS},
  'trustedRoles', ARRAY(TABLE trusted),
  'outboxes', ARRAY(SELECT to_jsonb(outbox) || jsonb_build_object(
    'upgradeAge', (SELECT age(xmin) FROM pg_attribute WHERE attrelid = outbox.oid AND attname = 'written'))
    FROM outbox ORDER BY "isReadable" DESC, array_position(${OWN_SCHEMAS}, schema), schema),
  'ownSchema', (SELECT json_build_object('actsAs', ${actsAs('nspowner')}, 'creators', ARRAY(SELECT oid FROM owner WHERE has_schema_privilege(oid, watched.oid, 'CREATE')))
    FROM watched WHERE nspname = '${OWN_SCHEMA}'),
  'schemaCreators', ARRAY(SELECT oid FROM owner WHERE has_database_privilege(oid, current_database(), 'CREATE')),
  'roleOid', (SELECT oid FROM pg_roles WHERE rolname = current_user),
  'triggerSchemas', ARRAY(SELECT DISTINCT nspname FROM own_trigger JOIN pg_namespace n ON n.oid = pronamespace),
  'relations', ARRAY(SELECT json_build_object(
    'oid', oid, 'schema', nspname, 'name', relname, 'kind', relkind, 'owner', relowner,
    'isUsable', has_any_column_privilege(oid, 'SELECT, INSERT, UPDATE'),
    'root', coalesce(pg_partition_root(oid)::oid, oid),
    'isUnlogged', relpersistence = 'u',
    'hasRowSecurity', relrowsecurity,
    'inherits', NOT relispartition AND relkind <> 'p' AND EXISTS (SELECT FROM pg_inherits WHERE rel.oid IN (inhrelid, inhparent)),
    'isSubscribed', oid IN (SELECT srrelid FROM pg_subscription_rel),
    'isInExtension', ${inExtension('pg_class', 'rel.oid')},
    'definition', CASE WHEN relkind = 'v' THEN pg_get_viewdef(oid) END,
    'columns', ${COLUMNS},
    'uniqueKeys', ARRAY(SELECT ${namesAt('indkey[0:indnkeyatts - 1]')} FROM pg_index WHERE indrelid = rel.oid AND indisunique),
    'foreignKeys', ARRAY(SELECT ${namesAt('conkey')} FROM pg_constraint WHERE conrelid = rel.oid AND contype = 'f'),
    'indexed', ${namesAt(`ARRAY(SELECT indkey[0] FROM pg_index JOIN pg_class i ON i.oid = indexrelid
      WHERE indrelid = rel.oid AND relam IN (SELECT oid FROM pg_am WHERE amname IN ('btree', 'hash')))`)},
    'triggers', ARRAY(SELECT json_build_object('name', tgname, 'age', age(version), 'type', tgtype, 'enabled', tgenabled,
      'isPlain', is_plain, 'function', tgfoid, 'owner', proowner,
      'stranger', CASE WHEN NOT ${hasRightsOf('proowner', 'rel.relowner')} THEN pg_get_userbyid(proowner) END)
      FROM own_trigger WHERE tgrelid = rel.oid)
  ) FROM rel WHERE relname <> '${OUTBOX}' ORDER BY nspname, relname),
  'sources', (SELECT coalesce(json_object_agg(oid, prosrc), '{}') FROM pg_proc WHERE oid IN (SELECT tgfoid FROM own_trigger)),
  'functions', ARRAY(SELECT json_build_object(
    'oid', p.oid, 'schema', nspname, 'name', proname, 'result', ${elementOf('prorettype')}, 'isSafe', NOT ${isImpure('p.oid')})
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE p.oid >= ${FIRST_USER_OID} AND prorettype <> 'trigger'::regtype AND NOT starts_with(proname, 'hybrid_cache_')
      AND NOT pg_is_other_temp_schema(pronamespace) ORDER BY p.oid),
  'listedFunctions', ARRAY(SELECT DISTINCT proname FROM pg_proc own WHERE oid >= ${FIRST_USER_OID} AND ${IS_LISTED}),
  'hasImplicitCalls', EXISTS (SELECT FROM pg_proc own JOIN pg_depend ON refclassid = 'pg_proc'::regclass AND refobjid = own.oid
    WHERE own.oid >= ${FIRST_USER_OID} AND ${IS_LISTED} AND (classid IN ('pg_operator'::regclass, 'pg_cast'::regclass)
      OR classid = 'pg_constraint'::regclass AND objid IN (SELECT oid FROM pg_constraint WHERE contypid <> 0))),
  'toldLogins', ${TOLD_LOGINS},
  'writingFunctions', ARRAY(SELECT DISTINCT proname FROM ${WRITING_FUNCTIONS} f),
  'nestingRelations', ${NESTING_RELATIONS},
  'builtIns', (SELECT json_object_agg(proname, is_immutable) FROM (
    SELECT proname, bool_and(provolatile = 'i' AND NOT starts_with(proname, 'pg_')) AS is_immutable FROM pg_proc WHERE oid < ${FIRST_USER_OID} GROUP BY 1) names),
  'domains', ${DOMAINS},
  'operators', ARRAY(SELECT DISTINCT oprname FROM pg_operator o WHERE oid >= ${FIRST_USER_OID} AND oprcode <> 0 AND ${IS_OPERATOR_IN_REACH} AND ${isImpure('o.oprcode::oid', 's')}),
  'casts', ARRAY(SELECT DISTINCT typname FROM pg_type WHERE oid IN (SELECT casttarget FROM ${OWN_CAST} c UNION ${SILENTLY_CAST})),
  'unsafeFields', ARRAY(SELECT proname FROM pg_proc WHERE oid < ${FIRST_USER_OID} AND provolatile <> 'i' AND 1 BETWEEN pronargs - pronargdefaults AND pronargs
    UNION SELECT typname FROM pg_type JOIN pg_proc input ON input.oid = typinput WHERE typtype NOT IN ('c', 'e') AND typelem = 0 AND provolatile <> 'i'),
  'enums', ARRAY(SELECT DISTINCT typname FROM pg_type e WHERE typtype = 'e'
    AND NOT EXISTS (SELECT FROM pg_type other WHERE other.typname = e.typname AND other.typtype = 'd')),
  'labels', (SELECT sum(hashtext(concat(oid, ' ', xmin)))::text FROM pg_enum),
  'openWriters', CASE WHEN EXISTS (SELECT FROM pg_enum) THEN ${OPEN_WRITERS} ELSE '{}' END,
  'extensionTypes', ARRAY(SELECT DISTINCT typname FROM pg_type t
    WHERE oid >= ${FIRST_USER_OID} AND typtype = 'b' AND ${inExtension('pg_type', 't.oid')})
))::text FROM ${PATH_FOR_VIEWS}`;
