// Which column a name means, by PostgreSQL's rules.
import type { Node } from 'libpg-query';
import type { Condition, Term, Use } from './model.js';

/** A column of a table, a join or a subquery. */
export interface Output {
  /** Undefined stands for any number of columns whose names are not known. */
  readonly name: string | undefined;
  /** Set if its value is that of a table's column. */
  readonly term?: Term | undefined;
}

/** What a condition on some rows reaches. Nothing below a `LIMIT` is reached. */
export interface Reach {
  readonly uses: readonly Use[];
  readonly outerJoins?: readonly OuterJoin[];
}

/** One direction of an outer join: it keeps the `preserved` rows that meet no `nullable` one. */
export interface OuterJoin {
  readonly on: Condition;
  readonly preserved: Reach;
  readonly nullable: readonly Use[];
}

/** The rows of a table, a join or a subquery, as the query around them sees them. */
export interface Rows extends Reach {
  readonly columns: readonly Output[];
}

/** A name that can qualify a column. */
export interface Qualifier {
  readonly name: string;
  /** Set for a table that has no alias. */
  readonly schema?: string | undefined;
  readonly columns: readonly Output[];
}

/** One item of a `FROM`. */
export interface Source extends Rows {
  readonly qualifiers: readonly Qualifier[];
}

/** One level of a query. */
export interface Scope {
  readonly outer: Scope | undefined;
  readonly sources: readonly Source[];
  /** Each analyses its query anew. */
  readonly ctes?: ReadonlyMap<string, () => Rows>;
  /** A window function has been met, whose value for a row depends on the other rows. */
  hasWindow?: boolean;
}

export const UNNAMED: Output = { name: undefined };

export const hasUnnamed = (columns: readonly Output[]): boolean =>
  columns.some(({ name }) => name === undefined);

/** The texts in a list of the parser's `String` nodes. A star is undefined. */
export const namesIn = (nodes: readonly Node[] | undefined): string[] =>
  (nodes ?? []).map((node) => ('String' in node ? node.String.sval : undefined)!);

function* levelsOf(scope: Scope | undefined): Iterable<Scope> {
  for (; scope; scope = scope.outer) yield scope;
}

export function findCte(scope: Scope | undefined, name: string): (() => Rows) | undefined {
  return [...levelsOf(scope)].map(({ ctes }) => ctes?.get(name)).find(Boolean);
}

/** `path` is `[name]` or `[schema, name]`. */
export function findQualifier(scope: Scope, path: readonly string[]): Qualifier | undefined {
  const [name, schema] = path.toReversed();
  return [...levelsOf(scope)]
    .flatMap(({ sources }) => sources.flatMap(({ qualifiers }) => qualifiers))
    .find((one) => one.name === name && (schema === undefined || one.schema === schema));
}

/** For a name with no qualifier. A level with unnamed columns may hide those of the levels around it. */
export function findColumn(scope: Scope, name: string): Output | undefined {
  for (const { sources } of levelsOf(scope)) {
    const columns = sources.flatMap((source) => source.columns);
    const found = columns.find((column) => column.name === name);
    if (found || hasUnnamed(columns)) return found;
  }
  return undefined;
}

/** Applies a list of column aliases, which go by position. */
export function renamed(
  columns: readonly Output[],
  aliases: Node[] | undefined,
): readonly Output[] {
  const names = namesIn(aliases);
  if (names.length === 0) return columns;
  if (hasUnnamed(columns)) return [...names.map((name) => ({ name })), UNNAMED];
  return columns.map(({ name, term }, index) => ({ name: names[index] ?? name, term }));
}
