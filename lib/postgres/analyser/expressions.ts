import type { A_Const, A_Expr, ColumnRef, Node, SelectStmt, SubLink, TypeCast } from 'libpg-query';
import type { Catalog } from '../database/catalog.js';
import type { KeyType } from '../rows.js';
import {
  checkCast,
  checkField,
  checkFunction,
  checkOperator,
  PLAIN_NODES,
  SEARCHES,
  SYSTEM_COLUMNS,
  TIME_TYPES,
} from './allow-lists.js';
import {
  DEPENDS_ON_TIME,
  mayMeanNow,
  NEVER,
  UNKNOWN,
  Untrackable,
  type Analysis,
  type Condition,
  type Constant,
  type Operand,
  type ParameterUse,
  type Term,
} from './model.js';
import { findColumn, findQualifier, hasUnnamed, namesIn, type Rows, type Scope } from './scope.js';

/** A subquery's rows, and a condition that holds if it has any. */
export type Subquery = Rows & { readonly ifAny: Condition };

/** Database libraries write an empty list as `0 = 1`. */
function equal(a: Operand | undefined, b: Operand | undefined): Condition {
  if (!a || !b) return UNKNOWN;
  const [x, y] = [a, b].map((one) =>
    !one.use && one.casts.length === 0 ? one.literal : undefined,
  );
  const differ = typeof x === 'number' && typeof y === 'number' && x !== y;
  return differ ? NEVER : { kind: 'equal', sides: [a, b] };
}

/** `(a, b)` is two values, and any other expression one. */
const fieldsOf = (node: Node | undefined): (Node | undefined)[] =>
  node && 'RowExpr' in node ? (node.RowExpr.args ?? []) : [node];

/**
 * Walks the expressions of one statement. Every method checks all of the nodes that it is given,
 * once, and throws `Untrackable` at one that is not known to be safe.
 */
export class Expressions {
  constructor(
    private readonly catalog: Catalog,
    private readonly analysis: Analysis,
    private readonly subquery: (select: SelectStmt, scope: Scope) => Subquery,
  ) {}

  /** What holds wherever the expression is true. */
  condition(node: Node | undefined, scope: Scope): Condition {
    if (!node) return UNKNOWN;
    if ('A_Expr' in node) return this.operation(node.A_Expr, scope);
    if ('SubLink' in node) return this.link(node.SubLink, scope);
    if ('NullTest' in node && node.NullTest.nulltesttype === 'IS_NOT_NULL') {
      const link = (node.NullTest.arg as { SubLink?: SubLink }).SubLink;
      if (link?.subLinkType === 'EXPR_SUBLINK') return this.rowsOf(link, scope).ifAny;
    }
    if ('BoolExpr' in node && node.BoolExpr.boolop !== 'NOT_EXPR') {
      const parts = node.BoolExpr.args!.map((part) => this.condition(part, scope));
      return { kind: node.BoolExpr.boolop === 'AND_EXPR' ? 'and' : 'or', parts };
    }
    this.check(node, scope);
    return 'A_Const' in node && node.A_Const.boolval && !node.A_Const.boolval.boolval
      ? NEVER
      : UNKNOWN;
  }

  /** The column whose value the expression has, if there is one. */
  term(node: Node | undefined, scope: Scope): Term | undefined {
    const operand = this.operand(node, scope);
    this.noteConstant(operand, undefined);
    return operand?.use ? operand : undefined;
  }

  /** For any part of the parser's tree: a node, a list, or a node's fields. */
  check(tree: unknown, scope: Scope): void {
    if (typeof tree !== 'object' || tree === null) return;
    const [type = ''] = Object.keys(tree);
    if (/^[A-Z]/.test(type) && !PLAIN_NODES.has(type)) return void this.term(tree as Node, scope);
    const { useOp } = tree as { useOp?: Node[] };
    if (useOp) checkOperator(namesIn(useOp), this.catalog);
    for (const part of Object.values(tree)) this.check(part, scope);
  }

  /** A constant that it returns must be passed to `noteConstant`. */
  private operand(node: Node | undefined, scope: Scope): Operand | undefined {
    if (!node) return undefined;
    if ('ColumnRef' in node) return this.column(node.ColumnRef, scope);
    if ('A_Const' in node) return constantOf(node.A_Const);
    if ('ParamRef' in node) return { parameter: node.ParamRef.number, casts: [] };
    if ('TypeCast' in node) return this.cast(node.TypeCast, scope);
    if ('SubLink' in node && node.SubLink.subLinkType === 'EXPR_SUBLINK')
      return this.rowsOf(node.SubLink, scope).columns[0]?.term;
    if ('A_Expr' in node || 'SubLink' in node) {
      this.condition(node, scope);
    } else if ('FuncCall' in node) {
      const { funcname: names, args } = node.FuncCall;
      checkFunction(namesIn(names), this.catalog);
      this.restOn(this.catalog.tags.ofFunction(namesIn(names).at(-1)!));
      // `date(text)` is a cast.
      if (namesIn(names).at(-1) === 'date' && args?.length === 1)
        return this.cast({ arg: args[0], typeName: { names } }, scope);
      if (node.FuncCall.over) scope.hasWindow = true;
      if (SEARCHES.test(namesIn(names).at(-1)!)) this.search(args ?? [], scope);
      else this.check(args, scope);
      this.check({ ...node.FuncCall, args: undefined }, scope);
    } else if ('A_Indirection' in node) {
      for (const name of namesIn(node.A_Indirection.indirection).filter(Boolean)) this.field(name);
      this.check(node.A_Indirection, scope);
    } else {
      const [type] = Object.keys(node);
      if (type === 'SQLValueFunction')
        throw new Untrackable('it uses CURRENT_TIMESTAMP, CURRENT_USER or the like');
      if (!PLAIN_NODES.has(type)) throw new Untrackable(`it uses ${type}, which is not understood`);
      this.check(node, scope);
    }
    return undefined;
  }

  private column({ fields }: ColumnRef, scope: Scope): Term | undefined {
    const path = namesIn(fields);
    const name = path.pop();
    if (name === undefined) return undefined;
    if (SYSTEM_COLUMNS.has(name)) throw new Untrackable(`it reads the system column ${name}`);
    if (path.length === 0) return findColumn(scope, name)?.term;
    const columns = findQualifier(scope, path)?.columns ?? [];
    const found = columns.find((column) => column.name === name);
    if (found) return found.term;
    if (!hasUnnamed(columns))
      throw new Untrackable(
        `${path.join('.')}.${name} is no known column, so it may call a function`,
      );
    this.field(name);
    return undefined;
  }

  /** A field that is no known column, and so may be a call. */
  private field(name: string): void {
    checkField(name, this.catalog);
    this.restOn(this.catalog.tags.ofFunction(name));
  }

  private restOn(schemaTag: string | undefined): void {
    if (schemaTag) this.analysis.schemaTags.add(schemaTag);
  }

  private cast({ arg, typeName }: TypeCast, scope: Scope): Operand | undefined {
    const path = namesIn(typeName!.names);
    const { name, keyType } = checkCast(path, this.catalog);
    this.restOn(this.catalog.tags.ofType(path.at(-1)!));
    // A length would cut the value short.
    const type = typeName!.typmods ? undefined : keyType;
    const operand = this.operand(arg, scope);
    if (operand && !operand.use) return { ...operand, casts: [...operand.casts, type] };
    const isText = operand?.column.type === 'text';
    if (isText && TIME_TYPES.has(name))
      throw new Untrackable(`it reads text as a time, and ${DEPENDS_ON_TIME}`);
    return isText && type === 'text' && !typeName!.arrayBounds ? operand : undefined;
  }

  private operation({ kind, name, lexpr, rexpr }: A_Expr, scope: Scope): Condition {
    const path = namesIn(name);
    if (!kind!.includes('BETWEEN')) checkOperator(path, this.catalog);
    if (SEARCHES.test(path.at(-1)!)) return (this.search([lexpr, rexpr], scope), UNKNOWN);
    const isAny = kind === 'AEXPR_OP_ANY';
    const elements = isAny && rexpr ? elementsOf(rexpr) : undefined;
    const candidates = rexpr && 'List' in rexpr ? rexpr.List.items! : (elements ?? [rexpr]);
    const left = fieldsOf(lexpr).map((field) => this.operand(field, scope));
    const parts = candidates.map((candidate): Condition => {
      const right = fieldsOf(candidate).map((field) => this.operand(field, scope));
      const isPaired = right.length === left.length;
      left.forEach((one, index) => this.noteConstant(one, isPaired ? right[index] : undefined));
      right.forEach((one, index) => this.noteConstant(one, isPaired ? left[index] : undefined));
      if (!isPaired) return UNKNOWN;
      if (isAny && !elements)
        return right[0] && !right[0].use ? equal(left[0], { ...right[0], isArray: true }) : UNKNOWN;
      // With `transform_null_equals`, `= NULL` means `IS NULL`.
      if (kind === 'AEXPR_OP' && [...left, ...right].some(isNullLiteral)) return UNKNOWN;
      return { kind: 'and', parts: left.map((one, index) => equal(one, right[index])) };
    });
    const isEquality = path.at(-1) === '=' && (isAny || kind === 'AEXPR_OP' || kind === 'AEXPR_IN');
    return isEquality ? { kind: 'or', parts } : UNKNOWN;
  }

  /** Checks the operands of a text search, in which a word such as "now" is only a word. */
  private search(nodes: readonly (Node | undefined)[], scope: Scope): void {
    for (const node of nodes) {
      const operand = this.operand(node, scope);
      if (operand && !operand.use)
        this.noteType(operand, fitsType(operand, 'text') ? 'search' : undefined);
    }
  }

  private link(link: SubLink, scope: Scope): Condition {
    const { subLinkType, testexpr, operName } = link;
    const path = operName ? namesIn(operName) : ['='];
    checkOperator(path, this.catalog);
    const tested = fieldsOf(testexpr).map((field) => this.term(field, scope));
    const { columns, ifAny } = this.rowsOf(link, scope);
    if (subLinkType === 'EXISTS_SUBLINK') return ifAny;
    if (subLinkType !== 'ANY_SUBLINK' || path.at(-1) !== '=') return UNKNOWN;
    if (tested.length !== columns.length || hasUnnamed(columns)) return UNKNOWN;
    return { kind: 'and', parts: tested.map((one, index) => equal(one, columns[index].term)) };
  }

  private rowsOf({ subselect }: SubLink, scope: Scope): Subquery {
    return this.subquery((subselect as { SelectStmt: SelectStmt }).SelectStmt, scope);
  }

  /** Notes which type a constant gets from what it is compared with. Without one, it may be a time. */
  private noteConstant(constant: Operand | undefined, other: Operand | undefined): void {
    if (!constant || constant.use) return;
    const type =
      other?.use && fitsType(constant, other.column.type) ? other.column.type : undefined;
    this.noteType(constant, type);
  }

  private noteType({ parameter, literal }: Constant, type: ParameterUse): void {
    if (!type && typeof literal === 'string' && mayMeanNow(literal))
      throw new Untrackable(DEPENDS_ON_TIME);
    if (parameter === undefined) return;
    const { parameters } = this.analysis;
    parameters.set(parameter, (parameters.get(parameter) ?? new Set()).add(type));
  }
}

/** Whether a constant reaches a column of this type with its text unchanged. */
export function fitsType({ casts }: Constant, type: KeyType | undefined): boolean {
  return type !== undefined && casts.every((cast) => cast === type || cast === 'text');
}

const isNullLiteral = (operand: Operand | undefined): boolean =>
  operand !== undefined && !operand.use && operand.literal === null;

/** The parser gives an integer past 32 bits as text, like a decimal. */
function constantOf({ ival, fval, sval, isnull }: A_Const): Constant | undefined {
  if (isnull) return { literal: null, casts: [] };
  if (sval) return { literal: sval.sval ?? '', casts: [] };
  if (ival) return { literal: ival.ival ?? 0, casts: [] };
  return fval && { literal: fval.fval, casts: ['integer'] };
}

/** The elements of `ARRAY[…]`, also where a view's definition has cast it to `text[]`. */
function elementsOf(node: Node): Node[] | undefined {
  if ('A_ArrayExpr' in node) return node.A_ArrayExpr.elements;
  if (!('TypeCast' in node)) return undefined;
  const { arg, typeName } = node.TypeCast;
  return elementsOf(arg!)?.map((element) => ({ TypeCast: { arg: element, typeName } }));
}
