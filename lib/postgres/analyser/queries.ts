import type {
  Alias,
  CommonTableExpr,
  JoinExpr,
  Node,
  RangeVar,
  ResTarget,
  SelectStmt,
  WithClause,
} from 'libpg-query';
import type { Catalog } from '../database/catalog.js';
import type { Parse } from '../peers.js';
import { Expressions, type Subquery } from './expressions.js';
import { UNKNOWN, Untrackable, type Analysis, type Condition, type Use } from './model.js';
import {
  findCte,
  findQualifier,
  hasUnnamed,
  namesIn,
  renamed,
  UNNAMED,
  type Output,
  type Reach,
  type Rows,
  type Scope,
  type Source,
} from './scope.js';

/** Views and CTEs are analysed at each mention, so a short statement can have very many. */
const MAX_QUERIES = 500;

const withoutTerms = (columns: readonly Output[]): Output[] =>
  columns.map(({ name }) => ({ name }));

const joined = (parts: readonly Reach[]): Required<Reach> => ({
  uses: parts.flatMap(({ uses }) => uses),
  outerJoins: parts.flatMap(({ outerJoins = [] }) => outerJoins),
});

function apply(condition: Condition, { uses, outerJoins = [] }: Reach): void {
  for (const use of uses) if (!use.conditions.includes(condition)) use.conditions.push(condition);
  // A condition that drops the rows which an outer join adds makes it an inner one.
  for (const { on, preserved, nullable } of outerJoins) {
    const isNew = preserved.uses.some(({ conditions }) => !conditions.includes(on));
    if (isNew && needsRowOf(nullable, condition)) apply(on, preserved);
  }
}

/** Whether the condition fails when all columns of these uses are null. */
function needsRowOf(uses: readonly Use[], condition: Condition): boolean {
  if (condition.kind === 'equal') return condition.sides.some(({ use }) => uses.includes(use!));
  const needs = (part: Condition): boolean => needsRowOf(uses, part);
  return condition.kind === 'and' ? condition.parts.some(needs) : condition.parts.every(needs);
}

/**
 * Walks the queries of one statement, and gives each use of a table the conditions that apply to it.
 *
 * A condition applies to a use if leaving out the rows that fail it cannot change the result. These
 * are the rules by which a planner pushes a filter down: `WHERE` applies to all of `FROM`, `ON` only
 * to the sides that the join does not preserve, and nothing passes a `LIMIT`.
 */
export class Queries {
  private readonly expressions: Expressions;
  /** The CTEs that nothing has mentioned yet. */
  private readonly unused = new Set<() => Rows>();
  private count = 0;

  constructor(
    private readonly catalog: Catalog,
    private readonly parse: Parse,
    private readonly analysis: Analysis,
  ) {
    this.expressions = new Expressions(catalog, analysis, (query, scope) =>
      this.select(query, scope),
    );
  }

  /** A CTE that is never mentioned reads no row, but its statement fails once a name in it is gone. */
  statement(query: SelectStmt): void {
    this.select(query, undefined);
    const { length } = this.analysis.uses;
    for (const analyse of this.unused) analyse();
    this.analysis.uses.length = length;
  }

  private select(query: SelectStmt, outer: Scope | undefined): Subquery {
    if (++this.count > MAX_QUERIES) throw new Untrackable('it has too many subqueries');
    if (query.intoClause) throw new Untrackable('it writes to the database');
    if (query.lockingClause) throw new Untrackable('it locks rows');
    const base = this.withCtes(query.withClause, outer);
    const sources: Source[] = [];
    for (const item of query.fromClause ?? []) sources.push(this.source(item, base, [...sources]));
    const scope: Scope = { outer: base, sources };
    const reach = joined(sources);
    const where = this.expressions.condition(query.whereClause, scope);
    apply(where, reach);
    const columns = this.outputsOf(query, scope);
    const { groupClause, havingClause, windowClause, distinctClause, sortClause } = query;
    const { valuesLists, limitCount, limitOffset } = query;
    this.expressions.check(
      [
        groupClause,
        havingClause,
        windowClause,
        distinctClause,
        sortClause,
        valuesLists,
        limitCount,
        limitOffset,
      ],
      scope,
    );

    // With any of these, whether a row appears, or what it holds, depends on rows with other keys.
    const isLimited = limitCount !== undefined || limitOffset !== undefined;
    const isDistinctOn = distinctClause?.some((node) => Object.keys(node).length > 0);
    const hasGroupingSets = groupClause?.some((node) => 'GroupingSet' in node);
    const isBarrier = isLimited || isDistinctOn || hasGroupingSets || scope.hasWindow;
    const ifAny = mayAggregate(query) ? UNKNOWN : where;
    return isBarrier ? { columns, uses: [], ifAny } : { columns, ...reach, ifAny };
  }

  private outputsOf(query: SelectStmt, scope: Scope): readonly Output[] {
    if (query.valuesLists) return [UNNAMED];
    if (query.larg) {
      const [left] = [query.larg, query.rarg!].map((side) => this.select(side, scope));
      return withoutTerms(left.columns);
    }
    return (query.targetList ?? []).flatMap((node) => {
      const { name, val } = (node as { ResTarget: ResTarget }).ResTarget;
      const term = this.expressions.term(val, scope);
      return columnsOfStar(val!, scope) ?? [{ name: name ?? nameOf(val!), term }];
    });
  }

  /** A CTE sees those before it, or with `RECURSIVE` all of them. */
  private withCtes(clause: WithClause | undefined, outer: Scope | undefined): Scope | undefined {
    const all = new Map<string, () => Rows>();
    for (const node of clause?.ctes ?? []) {
      const cte = (node as { CommonTableExpr: CommonTableExpr }).CommonTableExpr;
      if (!('SelectStmt' in cte.ctequery!)) throw new Untrackable('it writes to the database');
      if (cte.search_clause ?? cte.cycle_clause) throw new Untrackable('it uses SEARCH or CYCLE');
      const query = cte.ctequery.SelectStmt;
      const scope = { outer, sources: [], ctes: clause!.recursive ? all : new Map(all) };
      let isRunning = false;
      const analyse = (): Rows => {
        this.unused.delete(analyse);
        if (isRunning) return { columns: [UNNAMED], uses: [] };
        isRunning = true;
        const rows = this.select(query, scope);
        isRunning = false;
        return { ...rows, columns: renamed(rows.columns, cte.aliascolnames) };
      };
      all.set(cte.ctename!, analyse);
      this.unused.add(analyse);
    }
    return clause ? { outer, sources: [], ctes: all } : outer;
  }

  /** `before` are the items that a lateral one can refer to. */
  private source(node: Node, base: Scope | undefined, before: readonly Source[]): Source {
    const lateral: Scope = { outer: base, sources: before };
    if ('RangeVar' in node) return this.named(node.RangeVar, base);
    if ('JoinExpr' in node) return this.join(node.JoinExpr, base, before);
    if ('RangeSubselect' in node) {
      const { subquery, alias, lateral: isLateral } = node.RangeSubselect;
      const query = (subquery as { SelectStmt: SelectStmt }).SelectStmt;
      return aliased(this.select(query, isLateral ? lateral : base), alias);
    }
    if (!('RangeFunction' in node) || node.RangeFunction.coldeflist)
      throw new Untrackable(`it uses ${Object.keys(node)[0]}, which is not understood`);
    const { functions, alias } = node.RangeFunction;
    this.expressions.check(functions, lateral);
    const [call] = (functions![0] as { List: { items: Node[] } }).List.items;
    return aliased({ columns: [UNNAMED], uses: [] }, alias ?? { aliasname: nameOf(call) });
  }

  private named({ schemaname, relname, alias }: RangeVar, base: Scope | undefined): Source {
    const name = relname!;
    const cte = schemaname === undefined ? findCte(base, name) : undefined;
    if (cte) return aliased(cte(), alias ?? { aliasname: name });
    const table = this.catalog.find(schemaname, name);
    if (!table) {
      throw new Untrackable(
        `it reads ${schemaname ? `${schemaname}.` : ''}${name}, which is a system or temporary table, or is in a schema that \`tables\` does not name`,
      );
    }
    if (table.problem) throw new Untrackable(table.problem);
    this.analysis.schemaTags.add(table.schemaTag);
    let rows: Rows;
    if (table.definition === undefined) {
      const use: Use = { table, conditions: [] };
      this.analysis.uses.push(use);
      const columns = table.columns.map((column) => ({ name: column.name, term: { use, column } }));
      rows = { columns, uses: [use] };
    } else {
      const [{ stmt }] = this.parse(table.definition).stmts!;
      const view = this.select((stmt as { SelectStmt: SelectStmt }).SelectStmt, undefined);
      const isAligned = view.columns.length === table.columns.length;
      const columns = table.columns.map((column, index) => ({
        name: column.name,
        term: isAligned ? view.columns[index].term : undefined,
      }));
      rows = { ...view, columns };
    }
    if (alias) return aliased(rows, alias);
    return { ...rows, qualifiers: [{ name, schema: table.schema, columns: rows.columns }] };
  }

  private join(join: JoinExpr, base: Scope | undefined, before: readonly Source[]): Source {
    if (join.join_using_alias) throw new Untrackable('it gives USING an alias');
    const left = this.source(join.larg!, base, before);
    const right = this.source(join.rarg!, base, [...before, left]);
    const keepsLeft = join.jointype === 'JOIN_LEFT' || join.jointype === 'JOIN_FULL';
    const keepsRight = join.jointype === 'JOIN_RIGHT' || join.jointype === 'JOIN_FULL';
    const tests = [this.expressions.condition(join.quals, { outer: base, sources: [left, right] })];

    const find = ({ columns }: Source, name: string | undefined): Output | undefined =>
      columns.find((column) => name !== undefined && column.name === name);
    const shared = join.isNatural
      ? left.columns.flatMap(({ name }) => find(right, name)?.name ?? [])
      : namesIn(join.usingClause);
    const merged = shared.map((name): Output => {
      const [a, b] = [find(left, name)?.term, find(right, name)?.term];
      if (!a || !b || a.column.type !== b.column.type) return { name };
      tests.push({ kind: 'equal', sides: [a, b] });
      return { name, term: !keepsRight ? a : keepsLeft ? undefined : b };
    });
    const on: Condition = { kind: 'and', parts: tests };
    const reach = joined([left, right]);
    const outerJoins = [...reach.outerJoins];
    if (keepsLeft) outerJoins.push({ on, preserved: left, nullable: right.uses });
    else apply(on, left);
    if (keepsRight) outerJoins.push({ on, preserved: right, nullable: left.uses });
    else apply(on, right);

    const rest = [...left.columns, ...right.columns].filter(({ name }) => !shared.includes(name!));
    const columns = [...merged, ...rest];
    const rows = {
      columns: join.isNatural && hasUnnamed(rest) ? withoutTerms(columns) : columns,
      uses: reach.uses,
      outerJoins,
    };
    if (join.alias) return aliased(rows, join.alias);
    return { ...rows, qualifiers: [...left.qualifiers, ...right.qualifiers] };
  }
}

function aliased(rows: Rows, alias: Alias | undefined): Source {
  const columns = renamed(rows.columns, alias?.colnames);
  const qualifiers = alias?.aliasname === undefined ? [] : [{ name: alias.aliasname, columns }];
  return { ...rows, columns, qualifiers };
}

/** What `*` or `name.*` stands for. Undefined for any other expression. */
function columnsOfStar(node: Node, scope: Scope): readonly Output[] | undefined {
  if ('A_Indirection' in node)
    return 'A_Star' in node.A_Indirection.indirection!.at(-1)! ? [UNNAMED] : undefined;
  const path = 'ColumnRef' in node ? namesIn(node.ColumnRef.fields) : [''];
  if (path.pop() !== undefined) return undefined;
  if (path.length === 0) return scope.sources.flatMap(({ columns }) => columns);
  return findQualifier(scope, path)?.columns ?? [UNNAMED];
}

/** The name of an output that has no alias, where that is plain. */
function nameOf(node: Node): string | undefined {
  if ('ColumnRef' in node) return namesIn(node.ColumnRef.fields).at(-1);
  if ('FuncCall' in node) return namesIn(node.FuncCall.funcname).at(-1);
  return 'TypeCast' in node ? nameOf(node.TypeCast.arg!) : undefined;
}

/** An aggregate gives a row even if `WHERE` lets none through. */
function mayAggregate({
  targetList = [],
  groupClause,
  havingClause,
  sortClause,
  distinctClause,
  windowClause,
}: SelectStmt): boolean {
  const isPlain = (node: Node): boolean => {
    const { val } = (node as { ResTarget: ResTarget }).ResTarget;
    return 'ColumnRef' in val! || 'A_Const' in val!;
  };
  const clauses = [groupClause, havingClause, sortClause, distinctClause, windowClause];
  return !targetList.every(isPlain) || clauses.some(Boolean);
}
