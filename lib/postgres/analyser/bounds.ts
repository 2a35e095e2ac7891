// Finds, for each use of a table, the keys of the rows that can change the result.
//
// Uses are bound one at a time, from constants or from a use that is bound already. Each step is
// like adding a filter that leaves the statement's result as it is, so no step can rest on itself.
// Every order of steps is sound. Estimates only choose the one that covers the fewest rows.
import type { Column, Relation } from '../database/catalog.js';
import type { Key } from '../database/keys.js';
import type { TableStatistics } from '../database/statistics.js';
import { MAX_VALUES, type Condition, type Operand, type Term, type Use } from './model.js';
import type { Parameters } from './parameters.js';

/** What one run of a statement reads. */
export interface Reads {
  readonly uses: readonly Use[];
  readonly schemaTags: ReadonlySet<string>;
  readonly parameters: Parameters;
}

/** The values that a column may have: some constants, and those that bound uses have in `sources`. */
export interface Values {
  readonly constants: readonly string[];
  readonly sources: readonly Term[];
  /** About how many they are. */
  readonly count: number;
}

/** The rows whose key has, in each column, one of that column's values. */
export interface Match {
  readonly key: Key;
  readonly values: readonly Values[];
}

/** The rows that meet any of its matches, and about how many they are. */
export interface Bound {
  readonly matches: readonly Match[];
  readonly rows: number;
}

/** Columns that have one of these constants in each row of a use that matters. */
export type Filters = ReadonlyMap<Column, readonly string[]>;

/** What a condition says of one use's rows. */
interface Facts {
  readonly columns: ReadonlyMap<Column, Values>;
  readonly bound: Bound | undefined;
}

const NOTHING: Facts = { columns: new Map(), bound: undefined };

const sum = (numbers: readonly number[]): number => numbers.reduce((a, b) => a + b, 0);
const product = (numbers: readonly number[]): number => numbers.reduce((a, b) => a * b, 1);
const sizeOf = ({ values }: Match): number =>
  product(values.map(({ constants, sources }) => constants.length + sources.length));

/** Constants need no probe. */
const isBetter = (a: Values, b: Values): boolean =>
  (Math.sign(a.sources.length) - Math.sign(b.sources.length) || a.count - b.count) < 0;

const union = (all: readonly Values[]): Values => ({
  constants: [...new Set(all.flatMap(({ constants }) => constants))],
  sources: all.flatMap(({ sources }) => sources),
  count: sum(all.map(({ count }) => count)),
});

/** The search for one statement's bounds. It can be run again once probes have shown an estimate to be wrong. */
export class BoundSearch {
  /** A use comes after those that it was bound from. One that is missing depends on its whole table. */
  readonly bounds = new Map<Use, Bound>();
  readonly filters = new Map<Use, Filters>();
  /** The least number of rows that some bounds have turned out to have, by `nameOf`. */
  private readonly corrections = new Map<string, number>();

  constructor(
    readonly reads: Reads,
    private readonly statisticsOf: (table: Relation) => TableStatistics | undefined,
  ) {}

  run(): void {
    this.bounds.clear();
    this.filters.clear();
    while (this.bindNarrowest());
  }

  /** With `Infinity`, the use's present bound is not chosen again. */
  correct(use: Use, rows: number): void {
    const name = this.nameOf(use, this.bounds.get(use)!);
    this.corrections.set(name, Math.max(rows, this.corrections.get(name) ?? 0));
  }

  /** False if no further use can be bound. */
  private bindNarrowest(): boolean {
    let best: [Use, Bound, Facts['columns']] | undefined;
    for (const use of this.reads.uses) {
      if (this.bounds.has(use)) continue;
      const { bound, columns } = this.factsOf({ kind: 'and', parts: use.conditions }, use);
      if (bound && (!best || bound.rows < best[1].rows)) best = [use, bound, columns];
    }
    if (!best) return false;
    const [use, bound, columns] = best;
    const known = [...columns].filter(([, { sources }]) => sources.length === 0);
    this.filters.set(use, new Map(known.map(([column, { constants }]) => [column, constants])));
    this.bounds.set(use, bound);
    return true;
  }

  private factsOf(condition: Condition, use: Use): Facts {
    if (condition.kind === 'equal') {
      const [own, other] =
        condition.sides[0].use === use ? condition.sides : condition.sides.toReversed();
      const values = own.use === use && this.valuesOf(other, own.column);
      return values ? this.withBound(use, new Map([[own.column, values]]), []) : NOTHING;
    }
    const parts = condition.parts.map((part) => this.factsOf(part, use));
    return condition.kind === 'and' ? this.ofAll(parts, use) : this.ofAny(parts, use);
  }

  private ofAll(parts: readonly Facts[], use: Use): Facts {
    const telling = parts.filter((part) => part !== NOTHING);
    if (telling.length <= 1) return telling[0] ?? NOTHING;
    const columns = new Map<Column, Values>();
    for (const [column, values] of telling.flatMap((part) => [...part.columns]))
      if (!columns.has(column) || isBetter(values, columns.get(column)!))
        columns.set(column, values);
    return this.withBound(
      use,
      columns,
      telling.flatMap(({ bound }) => bound ?? []),
    );
  }

  private ofAny(parts: readonly Facts[], use: Use): Facts {
    if (parts.length === 1) return parts[0];
    if (parts.includes(NOTHING)) return NOTHING;
    const columns = new Map<Column, Values>();
    for (const column of parts[0]?.columns.keys() ?? []) {
      const each = parts.flatMap((part) => part.columns.get(column) ?? []);
      if (each.length === parts.length) columns.set(column, union(each));
    }
    const bounds = parts.flatMap(({ bound }) => bound ?? []);
    if (bounds.length < parts.length) return this.withBound(use, columns, []);
    const matches = bounds.flatMap((bound) => bound.matches);
    return this.withBound(use, columns, [{ matches, rows: sum(bounds.map(({ rows }) => rows)) }]);
  }

  /** Chooses the narrowest of `others`, and of the keys whose columns all have values. */
  private withBound(use: Use, columns: Facts['columns'], others: readonly Bound[]): Facts {
    const keys = use.table.keys.filter((key) => key.columns.every((one) => columns.has(one)));
    const own = keys.map((key): Bound => {
      const values = key.columns.map((column) => columns.get(column)!);
      const rows = product(values.map(({ count }) => count)) * this.rowsPerValue(use, key);
      return { matches: [{ key, values }], rows };
    });
    let bound: Bound | undefined;
    for (const one of [...own, ...others]) {
      const least = this.corrections.size > 0 && this.corrections.get(this.nameOf(use, one));
      const rows = Math.max(one.rows, least || 0);
      if (rows < (bound?.rows ?? Infinity) && sum(one.matches.map(sizeOf)) <= MAX_VALUES)
        bound = { ...one, rows };
    }
    return { columns, bound };
  }

  private valuesOf(other: Operand, { type }: Column): Values | undefined {
    if (!type || (other.use && other.column.type !== type)) return undefined;
    const constants = other.use
      ? this.filters.get(other.use)?.get(other.column)
      : this.reads.parameters.valuesOf(other, type);
    if (constants) return { constants, sources: [], count: constants.length };
    const anchor = other.use && this.bounds.get(other.use);
    if (!anchor) return undefined;
    const distinct = this.statisticsOf(other.use.table)?.columns.get(other.column.name)?.distinct;
    const counts = anchor.matches.map(
      ({ key, values }) => values[key.columns.indexOf(other.column)]?.count ?? Infinity,
    );
    // A little more, so that of two bounds that are as narrow, the one without a probe comes first.
    const count = Math.min(anchor.rows, distinct ?? Infinity, sum(counts)) * 1.01;
    return { constants: [], sources: [other], count };
  }

  /** Never under 1, since a value that has no row may get one. A longer key is never wider than a part of it. */
  private rowsPerValue({ table }: Use, { columns, isUnique, guess }: Key): number {
    if (isUnique) return 1;
    const statistics = this.statisticsOf(table);
    const shares = columns.flatMap(({ name }) => statistics?.columns.get(name)?.share ?? []);
    if (shares.length < columns.length) return guess;
    return Math.max(1, statistics!.rows * product(shares)) + 0.5 / columns.length;
  }

  private nameOf(use: Use, { matches }: Bound): string {
    const { uses } = this.reads;
    const sourcesOf = ({ sources }: Values): unknown =>
      sources.map((term) => [uses.indexOf(term.use), term.column.name]);
    const parts = matches.map(({ key, values }) =>
      JSON.stringify([use.table.keys.indexOf(key), values.map(sourcesOf)]),
    );
    return [uses.indexOf(use), ...new Set(parts)].join();
  }
}
