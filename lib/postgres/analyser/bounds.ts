// Finds, for each use of a table, the keys of the rows that can change the result.
//
// Uses are bound one at a time, from constants or from a use that is bound already. Each step is
// like adding a filter that leaves the statement's result as it is, so no step can rest on itself.
import type { Column } from '../database/catalog.js';
import { canonical, type KeyType } from '../rows.js';
import { fitsType } from './expressions.js';
import {
  DEPENDS_ON_TIME,
  mayMeanNow,
  Untrackable,
  type Analysis,
  type Condition,
  type Constant,
  type Operand,
  type Term,
  type Use,
} from './model.js';

/** A use with more values than this depends on its whole table. */
export const MAX_VALUES = 200;

/** The rows whose column has one of these values, or one that a bound use has in `source`. */
export type Match = { readonly column: Column } & (
  { readonly values: readonly string[]; readonly source?: undefined } | { readonly source: Term }
);

/** The rows that meet any of its matches. A lower cost means fewer rows, and then fewer probes. */
export interface Bound {
  readonly matches: readonly Match[];
  readonly cost: number;
}

/** What one run of a statement reads. A use with no bound depends on its whole table. */
export interface Reads {
  readonly uses: readonly Use[];
  readonly bounds: ReadonlyMap<Use, Bound>;
  /** For a use with a bound: columns that have one of these values in each of its rows that matter. */
  readonly filters: ReadonlyMap<Use, Filters>;
}

export type Filters = ReadonlyMap<Column, readonly string[]>;

/** Throws `Untrackable`. */
export function findBounds(
  analysis: Analysis,
  parameters: readonly unknown[],
): Omit<Reads, 'uses'> {
  for (const [number, types] of analysis.parameters)
    if (types.has(undefined) && holdsNow(parameters[number - 1]))
      throw new Untrackable(DEPENDS_ON_TIME);
  const search = new BoundSearch(analysis, parameters);
  while (search.bindCheapest());
  return { bounds: search.bounds, filters: search.filters };
}

/** pg sends an object with `toPostgres` as that function's result, which is not known here. */
function holdsNow(value: unknown): boolean {
  if (Array.isArray(value)) return value.some(holdsNow);
  if (typeof value === 'string') return mayMeanNow(value);
  const { toPostgres } = Object(value) as { toPostgres?: unknown };
  return typeof toPostgres === 'function';
}

class BoundSearch {
  readonly bounds = new Map<Use, Bound>();
  readonly filters = new Map<Use, Filters>();

  constructor(
    private readonly analysis: Analysis,
    private readonly parameters: readonly unknown[],
  ) {}

  /** False if no further use can be bound. */
  bindCheapest(): boolean {
    let best: [Use, Bound] | undefined;
    for (const use of this.analysis.uses) {
      if (this.bounds.has(use)) continue;
      const bound = this.boundBy({ kind: 'and', parts: use.conditions }, use);
      if (bound && (!best || bound.cost < best[1].cost)) best = [use, bound];
    }
    if (!best) return false;
    const [use, bound] = best;
    this.filters.set(use, new Map(use.conditions.flatMap((one) => this.filtersBy(one, use))));
    this.bounds.set(use, bound);
    return true;
  }

  /** The columns that the condition sets equal to constants, directly or through a use that is bound already. */
  private filtersBy(condition: Condition, use: Use): [Column, readonly string[]][] {
    if (condition.kind !== 'equal') {
      const parts = condition.parts.map((part) => this.filtersBy(part, use));
      if (condition.kind === 'and') return parts.flat();
      return (parts[0] ?? []).flatMap(([column]) => {
        const lists = parts.map((part) => part.find(([other]) => other === column)?.[1]);
        return lists.includes(undefined) ? [] : [[column, lists.flat() as string[]]];
      });
    }
    const [own, other] =
      condition.sides[0].use === use ? condition.sides : condition.sides.toReversed();
    const type = own.use === use ? own.column.type : undefined;
    if (!own.use || !type || (other.use && other.column.type !== type)) return [];
    const values = other.use
      ? this.filters.get(other.use)?.get(other.column)
      : this.valuesOf(other, type);
    return values ? [[own.column, values]] : [];
  }

  private boundBy(condition: Condition, use: Use): Bound | undefined {
    if (condition.kind === 'equal') {
      const [a, b] = condition.sides;
      return this.boundByEquality(a, b, use) ?? this.boundByEquality(b, a, use);
    }
    const bounds = condition.parts.map((part) => this.boundBy(part, use));
    const found = bounds.filter((bound) => bound !== undefined);
    if (condition.kind === 'and') return found.sort((a, b) => a.cost - b.cost)[0];
    if (found.length < bounds.length) return undefined;
    const matches = found.flatMap((bound) => bound.matches);
    const size = matches.reduce((sum, match) => sum + (match.source ? 1 : match.values.length), 0);
    if (size > MAX_VALUES) return undefined;
    return { matches, cost: found.reduce((most, { cost }) => Math.max(most, cost), 0) };
  }

  private boundByEquality(own: Operand, other: Operand, use: Use): Bound | undefined {
    if (own.use !== use) return undefined;
    const { column } = own;
    if (column.type === undefined || column.rank === undefined) return undefined;
    // Of two keys of one rank, the earlier column is more often a tenant's, which many rows share.
    const cost = 2 * column.rank + 1 / (2 + use.table.columns.indexOf(column));
    if (!other.use) {
      const values = this.valuesOf(other, column.type);
      return values && { matches: [{ column, values }], cost };
    }
    const anchor = this.bounds.get(other.use);
    if (!anchor || other.column.type !== column.type) return undefined;
    const needsProbe = anchor.matches.some((match) => match.column !== other.column);
    return { matches: [{ column, source: other }], cost: cost + Number(needsProbe) };
  }

  /** Undefined unless the text of each value is known exactly. A null equals nothing. */
  private valuesOf(constant: Constant, type: KeyType): string[] | undefined {
    const { parameter, literal, isArray = false } = constant;
    const given = parameter === undefined ? literal : this.parameters[parameter - 1];
    if (given === null || given === undefined) return [];
    if (!fitsType(constant, type) || Array.isArray(given) !== isArray) return undefined;
    const list = (isArray ? (given as unknown[]) : [given]).filter((one) => (one ?? null) !== null);
    const values = list.map((one) =>
      ['string', 'number', 'bigint'].includes(typeof one)
        ? canonical(type, String(one))
        : undefined,
    );
    if (values.length > MAX_VALUES || values.includes(undefined)) return undefined;
    // A cast or `ARRAY[…]` may take such a text for an array, and compare its elements.
    if (type !== 'uuid' && typeof given === 'string' && /^\s*[{[]/.test(given)) return undefined;
    // A parameter has one type, which another of its uses may have decided. Few values survive every type.
    const isMixed = parameter !== undefined && this.analysis.parameters.get(parameter)!.size > 1;
    if (isMixed && !list.every((one) => /^[1-9]\d{0,5}$/.test(String(one)))) return undefined;
    return values as string[];
  }
}
