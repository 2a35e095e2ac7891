// What a statement may use: only what depends on its arguments alone. That is PostgreSQL's immutable
// functions, and those that are listed here: `json_agg` and `now` are both stable.
import type { Catalog } from '../database/catalog.js';
import type { KeyType } from '../rows.js';
import { Untrackable } from './model.js';

const words = (text: string): ReadonlySet<string> => new Set(text.trim().split(/\s+/));

const FUNCTIONS = words(`
  count sum avg min max every bool_and bool_or bit_and bit_or array_agg string_agg any_value
  stddev stddev_pop stddev_samp variance var_pop var_samp corr mode percentile_cont percentile_disc
  row_number rank dense_rank percent_rank cume_dist ntile lag lead first_value last_value nth_value
  abs ceil ceiling floor round trunc sign mod div power pow sqrt cbrt exp ln log log10 pi width_bucket
  degrees radians sin cos tan asin acos atan atan2 num_nulls num_nonnulls
  lower upper initcap length char_length character_length octet_length concat concat_ws format left right
  lpad rpad ltrim rtrim btrim substr substring overlay position strpos starts_with split_part replace
  translate reverse repeat ascii chr normalize md5 sha256 encode decode convert_to convert_from to_hex
  like_escape similar_to_escape regexp_match regexp_matches regexp_like regexp_replace regexp_substr
  regexp_split_to_array regexp_split_to_table string_to_array array_to_string to_char to_number
  extract date_part date_trunc date_bin timezone overlaps isfinite make_date make_time make_timestamp
  make_interval to_date to_timestamp justify_days justify_hours justify_interval date
  array_length array_lower array_upper array_position array_positions array_append array_prepend
  array_cat array_remove array_replace cardinality unnest generate_series generate_subscripts
  int4range int8range numrange daterange tsrange tstzrange isempty
  to_tsvector to_tsquery plainto_tsquery phraseto_tsquery websearch_to_tsquery setweight ts_rank ts_rank_cd
  ts_headline
  to_json to_jsonb row_to_json array_to_json jsonb_set jsonb_insert jsonb_pretty jsonb_exists version
  ${`agg object_agg build_object build_array object array_length array_elements array_elements_text
    each each_text extract_path extract_path_text object_keys typeof strip_nulls`.replace(
    /\w+/g,
    'json_$& jsonb_$&',
  )}
`);

/** These search a text, so no argument of theirs is a time, and no result gives one back. */
export const SEARCHES = /^(\w*to_tsquery|\w*similarity|to_tsvector|!?~~?\*?|@@|%)$/;

/** These turn a value into JSON through the user's cast for its type, if there is one. */
const MAKES_JSON = /to_json|^jsonb?_(agg|object_agg|build_)/;

const KEY_TYPES = new Map<string, KeyType>([
  ['int2', 'integer'],
  ['int4', 'integer'],
  ['int8', 'integer'],
  ['uuid', 'uuid'],
  ['text', 'text'],
  ['varchar', 'text'],
]);

export const TIME_TYPES = words(
  'date time timetz timestamp timestamptz daterange tsrange tstzrange',
);

const OTHER_TYPES = words(`
  bool numeric float4 float8 money bpchar bytea bit varbit json jsonb interval inet cidr macaddr point
  int4range int8range numrange tsvector tsquery regconfig jsonpath
`);

/** The nodes of an expression that do nothing but combine those beneath them. */
export const PLAIN_NODES = words(`
  A_ArrayExpr A_Indices A_Star BoolExpr BooleanTest CaseExpr CaseWhen CoalesceExpr CollateClause
  GroupingFunc GroupingSet Integer List MinMaxExpr NamedArgExpr NullTest ResTarget RowExpr SortBy
  String WindowDef
`);

/** A row's place and version change with no write that a trigger sees. */
export const SYSTEM_COLUMNS = words('ctid xmin xmax cmin cmax tableoid');

/** Joins, `IN`, `BETWEEN`, `CASE` and others use these without naming them. */
export const IMPLIED_OPERATORS = ['=', '<>', '<', '<=', '>', '>='];

/** A name with no schema may mean an object of the user's, which could do anything. */
function isBuiltIn(path: readonly string[], isOverloaded: boolean): boolean {
  return path.length === 1 ? !isOverloaded : path.length === 2 && path[0] === 'pg_catalog';
}

/** Every function that the name can mean must be safe. */
export function checkFunction(path: readonly string[], catalog: Catalog): void {
  const { functions, builtIns, searchPath } = catalog.facts;
  const [name, schema] = path.toReversed();
  const schemas = schema === undefined ? ['pg_catalog', ...searchPath] : [schema];
  const verdicts = functions.flatMap((one) =>
    one.name === name && schemas.includes(one.schema) ? one.isSafe : [],
  );
  if (schemas.includes('pg_catalog') && Object.hasOwn(builtIns, name))
    verdicts.push(builtIns[name] || FUNCTIONS.has(name));
  if (verdicts.length === 0 || verdicts.includes(false))
    throw new Untrackable(
      `it calls ${path.join('.')}(), which may depend on more than its arguments` +
        (catalog.functions.has(name) ? '. If it does not, list it in `safeFunctions`' : ''),
    );
  if (MAKES_JSON.test(name) && catalog.facts.casts.includes('json'))
    throw new Untrackable(`it calls ${name}(), which uses the database's own casts to json`);
}

/** `(value).name` calls `name(value)` if the value has no such field. */
export function checkField(name: string, catalog: Catalog): void {
  if (catalog.functions.has(name) || catalog.facts.unsafeFields.includes(name))
    throw new Untrackable(`it may call ${name}(), which may depend on more than its arguments`);
}

export function checkOperator(path: readonly string[], catalog: Catalog): void {
  if (!isBuiltIn(path, catalog.facts.operators.includes(path.at(-1)!)))
    throw new Untrackable(
      `the database defines an operator ${path.at(-1)} of its own, which may read anything`,
    );
}

/** The type that a cast is to, beneath any domains, and the key type if it leaves a value of that type as it is. */
export function checkCast(
  path: readonly string[],
  catalog: Catalog,
): { name: string; keyType?: KeyType | undefined } {
  const { facts } = catalog;
  const name = path.at(-1)!;
  const isListed = KEY_TYPES.has(name) || TIME_TYPES.has(name) || OTHER_TYPES.has(name);
  if (!facts.casts.includes(name)) {
    if (isListed && isBuiltIn(path, false)) return { name, keyType: KEY_TYPES.get(name) };
    if (facts.enums.includes(name)) return { name, keyType: 'enum' };
    if (facts.extensionTypes.includes(name)) return { name };
    if (Object.hasOwn(facts.domains, name)) {
      const { base, hasLength } = facts.domains[name];
      const beneath = checkCast([base], catalog);
      return hasLength ? { name: beneath.name } : beneath;
    }
  }
  throw new Untrackable(`it casts to ${path.join('.')}, which may depend on more than the value`);
}
