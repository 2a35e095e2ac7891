// The two queries on PostgreSQL's system catalogs. Their one parameter is the `tables` option.
import type { KeyType } from '../rows.js';
import { OUTBOX, OWN_SCHEMA } from './objects.js';
import { DATABASE_RUN } from './sql.js';

/** Objects with a lower oid came with PostgreSQL. */
const FIRST_USER_OID = 16_384;

const SCOPE = `
WITH watched AS (
  SELECT oid, nspname, nspacl FROM pg_namespace
  WHERE nspname !~ '^pg_' AND nspname <> 'information_schema' AND (
    nspname = ANY (current_schemas(false)) OR nspname = '${OWN_SCHEMA}'
    OR EXISTS (SELECT FROM unnest($1::text[]) listed WHERE starts_with(replace(listed, '"', ''), replace(nspname, '"', '') || '.')))
), rel AS (
  SELECT c.oid, n.nspname, relname, relnamespace, relkind, relpersistence, relispartition, relrowsecurity, relowner, relacl
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND relpersistence <> 't'
    AND (relnamespace IN (SELECT oid FROM watched) OR relispartition)
), outbox AS (
  SELECT oid, nspname, relnamespace,
    has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(oid, 'SELECT') AS readable
  FROM rel WHERE relname = '${OUTBOX}'
  ORDER BY readable DESC, array_position(current_schemas(false), nspname), nspname LIMIT 1
), own_trigger AS (
  SELECT t.*, t.xmin AS version, p.xmin AS function_version,
    prosecdef AND tgqual IS NULL AND tgattr = '' AND (
      SELECT has_schema_privilege(proowner, relnamespace, 'USAGE') AND has_table_privilege(proowner, oid, 'INSERT') FROM outbox
    ) AS records
  FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid
  WHERE starts_with(tgname, 'hybrid_cache_') AND tgrelid IN (SELECT oid FROM rel)
)`;

/**
 * A number that changes with all that an answer or its analysis rests on, and not with writes,
 * `TRUNCATE` or `VACUUM`. A row's `xmin` also shows a change that has been undone since.
 */
const FINGERPRINT = `(SELECT sum(hashtextextended(part COLLATE "C", 0))::text FROM (
  SELECT concat_ws(' ', ${DATABASE_RUN}, pg_is_in_recovery(), current_user, current_schemas(false))::text COLLATE "C" AS part
  UNION ALL SELECT watched::text FROM watched
  UNION ALL SELECT rel::text FROM rel
  UNION ALL SELECT outbox::text FROM outbox
  UNION ALL SELECT concat_ws(' ', oid, version, function_version, records) FROM own_trigger
  UNION ALL SELECT concat_ws(' ', attrelid, attnum, xmin) FROM pg_attribute WHERE attnum > 0 AND attrelid IN (SELECT oid FROM rel)
  UNION ALL SELECT concat_ws(' ', oid, xmin) FROM pg_rewrite WHERE ev_class IN (SELECT oid FROM rel)
  UNION ALL SELECT concat_ws(' ', inhrelid, xmin) FROM pg_inherits WHERE inhrelid IN (SELECT oid FROM rel) OR inhparent IN (SELECT oid FROM rel)
  UNION ALL SELECT concat_ws(' ', indrelid, indkey) FROM pg_index WHERE indisunique AND indrelid IN (SELECT oid FROM rel)
  UNION ALL SELECT concat_ws(' ', conrelid, conkey) FROM pg_constraint WHERE contype = 'f' AND conrelid IN (SELECT oid FROM rel)
  UNION ALL SELECT concat_ws(' ', oid, xmin) FROM pg_policy
  UNION ALL SELECT concat_ws(' ', oid, xmin) FROM pg_enum
  UNION ALL SELECT concat_ws(' ', oid, xmin) FROM pg_proc WHERE oid >= ${FIRST_USER_OID} AND NOT pg_is_other_temp_schema(pronamespace)
  UNION ALL SELECT concat_ws(' ', oid, xmin) FROM pg_operator WHERE oid >= ${FIRST_USER_OID}
  UNION ALL SELECT concat_ws(' ', oid, xmin) FROM pg_cast WHERE oid >= ${FIRST_USER_OID}
  UNION ALL SELECT concat_ws(' ', mapcfg, xmin) FROM pg_ts_config_map GROUP BY 1
  UNION ALL SELECT concat_ws(' ', oid, xmin) FROM pg_ts_dict
  UNION ALL SELECT srrelid::text FROM pg_subscription_rel
) parts)`;

export const FINGERPRINT_QUERY = `${SCOPE} SELECT ${FINGERPRINT}`;

const inExtension = (catalog: string, oid: string): string =>
  `EXISTS (SELECT FROM pg_depend WHERE classid = '${catalog}'::regclass AND objid = ${oid} AND deptype = 'e')`;

/** An extension is taken at its word that a function is immutable, or for an operator's that it is stable. */
const isImpure = (oid: string, worst: 'i' | 's' = 'i'): string =>
  `NOT (${inExtension('pg_proc', oid)} AND (SELECT provolatile IN ('i', '${worst}') FROM pg_proc own WHERE own.oid = ${oid}))`;

const COLUMNS = `(SELECT coalesce(json_agg(json_build_object(
  'name', attname,
  'type', CASE
    WHEN attgenerated = 'v' THEN NULL
    WHEN base.oid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype) THEN 'integer'
    WHEN base.oid = 'uuid'::regtype THEN 'uuid'
    WHEN base.typtype = 'e' THEN 'enum'
    WHEN base.oid IN ('text'::regtype, 'varchar'::regtype)
      AND (SELECT collisdeterministic FROM pg_collation WHERE oid = attcollation) THEN 'text' END,
  'rank', least(
    (SELECT min(CASE WHEN indnkeyatts = 1 THEN 0 WHEN indkey[indnkeyatts - 1] = attnum THEN 1 ELSE 2 END)
      FROM pg_index WHERE indrelid = rel.oid AND indisunique AND attnum = ANY (indkey[0:indnkeyatts - 1])),
    (SELECT min(2) FROM pg_constraint WHERE conrelid = rel.oid AND contype = 'f' AND attnum = ANY (conkey)))
  ) ORDER BY attnum), '[]')
  FROM pg_attribute JOIN pg_type declared ON declared.oid = atttypid
  JOIN pg_type base ON base.oid = coalesce(nullif(declared.typbasetype, 0), declared.oid)
  WHERE attrelid = rel.oid AND attnum > 0 AND NOT attisdropped)`;

export const CATALOG_QUERY = `${SCOPE} SELECT json_strip_nulls(json_build_object(
  'fingerprint', ${FINGERPRINT},
  'run', ${DATABASE_RUN},
  'version', current_setting('server_version_num')::int,
  'isReplica', pg_is_in_recovery(),
  'role', current_user,
  'searchPath', current_schemas(false),
  'outbox', (SELECT json_build_object('oid', oid, 'schema', nspname, 'isReadable', readable) FROM outbox),
  'canUseOwnSchema', coalesce(
    has_schema_privilege(to_regnamespace('${OWN_SCHEMA}')::oid, 'CREATE'), has_database_privilege(current_database(), 'CREATE')),
  'hasOwnSchema', to_regnamespace('${OWN_SCHEMA}') IS NOT NULL,
  'relations', ARRAY(SELECT json_build_object(
    'oid', oid, 'schema', nspname, 'name', relname, 'kind', relkind,
    'root', coalesce(pg_partition_root(oid)::oid, oid),
    'isUnlogged', relpersistence = 'u',
    'hasRowSecurity', relrowsecurity,
    'inherits', NOT relispartition AND relkind <> 'p' AND EXISTS (SELECT FROM pg_inherits WHERE rel.oid IN (inhrelid, inhparent)),
    'isSubscribed', oid IN (SELECT srrelid FROM pg_subscription_rel),
    'isInExtension', ${inExtension('pg_class', 'rel.oid')},
    'definition', CASE WHEN relkind = 'v' THEN pg_get_viewdef(oid) END,
    'columns', ${COLUMNS},
    'triggers', ARRAY(SELECT json_build_object('name', tgname, 'version', version::text, 'type', tgtype, 'enabled', tgenabled, 'records', records, 'function', tgfoid)
      FROM own_trigger WHERE tgrelid = rel.oid)
  ) FROM rel WHERE relname <> '${OUTBOX}' ORDER BY nspname, relname),
  'sources', (SELECT coalesce(json_object_agg(oid, prosrc), '{}') FROM pg_proc WHERE oid IN (SELECT tgfoid FROM own_trigger)),
  'functions', ARRAY(SELECT DISTINCT proname FROM pg_proc p
    WHERE oid >= ${FIRST_USER_OID} AND prorettype <> 'trigger'::regtype AND NOT starts_with(proname, 'hybrid_cache_') AND ${isImpure('p.oid')}),
  'operators', ARRAY(SELECT DISTINCT oprname FROM pg_operator o WHERE oid >= ${FIRST_USER_OID} AND ${isImpure('o.oprcode::oid', 's')}),
  'casts', ARRAY(SELECT DISTINCT typname FROM pg_cast c JOIN pg_type t ON t.oid = casttarget
    WHERE c.oid >= ${FIRST_USER_OID} AND castfunc >= ${FIRST_USER_OID} AND ${isImpure('c.castfunc')}),
  'enums', ARRAY(SELECT DISTINCT typname FROM pg_type e WHERE typtype = 'e'
    AND NOT EXISTS (SELECT FROM pg_type other WHERE other.typname = e.typname AND other.typtype = 'd')),
  'extensionTypes', ARRAY(SELECT DISTINCT typname FROM pg_type t
    WHERE oid >= ${FIRST_USER_OID} AND typtype = 'b' AND ${inExtension('pg_type', 't.oid')})
))::text`;

export interface ColumnRow {
  readonly name: string;
  readonly type?: KeyType;
  /** Set for a key. 0: unique by itself. 1: the last column of a unique key. 2: any other. */
  readonly rank?: number;
}

export interface TriggerRow {
  readonly name: string;
  readonly version: string;
  readonly type: number;
  /** `A` is always, and `D` is disabled. */
  readonly enabled: string;
  /** It fires for every statement, and its function may write to the outbox. */
  readonly records?: boolean;
  readonly function: string;
}

export interface RelationRow {
  readonly oid: string;
  readonly schema: string;
  readonly name: string;
  readonly kind: 'r' | 'p' | 'v' | 'm' | 'f';
  /** The oid of the table that it is a partition of, or else its own. */
  readonly root: string;
  readonly isUnlogged: boolean;
  readonly hasRowSecurity: boolean;
  readonly inherits: boolean;
  readonly isSubscribed: boolean;
  readonly isInExtension: boolean;
  readonly definition?: string;
  readonly columns: readonly ColumnRow[];
  readonly triggers: readonly TriggerRow[];
}

export interface CatalogRow {
  readonly fingerprint: string;
  readonly run: string;
  readonly version: number;
  readonly isReplica: boolean;
  readonly role: string;
  readonly searchPath: readonly string[];
  readonly outbox?: { readonly oid: string; readonly schema: string; readonly isReadable: boolean };
  readonly canUseOwnSchema: boolean;
  readonly hasOwnSchema: boolean;
  readonly relations: readonly RelationRow[];
  /** The body of each trigger function, by its oid. */
  readonly sources: Readonly<Record<string, string>>;
  /** The names of the functions and operators, and the targets of the casts, that may do anything. */
  readonly functions: readonly string[];
  readonly operators: readonly string[];
  readonly casts: readonly string[];
  readonly enums: readonly string[];
  readonly extensionTypes: readonly string[];
}
