import type { Column, Relation } from '../database/catalog.js';
import { identifier } from '../database/sql.js';
import { MAX_VALUES, type Bound, type Filters, type Reads } from './bounds.js';
import type { Term, Use } from './model.js';

/** The values of key columns. A row counts if it has any one of them. */
export type Keys = Map<Column, Set<string>>;

/** What one use depends on. With no keys, that is its whole table. */
export interface Dependency {
  readonly table: Relation;
  readonly keys: Keys | undefined;
}

/** Gives the first column of each row, as text. Undefined if the query failed or would cost too much. */
export type Query = (sql: string, values: (readonly string[])[]) => Promise<string[] | undefined>;

const MAX_ROWS = 1000;

/**
 * Turns bounds into values. Where a join leads from known rows to others, a probe reads the joining
 * column of the known rows. The result's own rows would not do: an inner join hides the row whose
 * change would make it appear.
 *
 * It keeps the statement's other constants, so that it can use the same index. It needs no snapshot in common with the statement, since a change to the rows that it read
 * invalidates the load. For the same reason, its answer holds for one load only.
 */
export class Probes {
  private readonly sent = new Map<string, Promise<string[] | undefined>>();

  constructor(private readonly query: Query) {}

  /** It never rejects: a use whose probe fails depends on its whole table. */
  async resolve({ uses, bounds, filters }: Reads): Promise<Dependency[]> {
    const keys = new Map<Use, Promise<Keys | undefined>>();
    // A use comes after those that it was bound from.
    for (const [use, bound] of bounds) keys.set(use, this.keysOf(bound, keys, filters));
    return Promise.all(uses.map(async (use) => ({ table: use.table, keys: await keys.get(use) })));
  }

  private async keysOf(
    { matches }: Bound,
    known: Map<Use, Promise<Keys | undefined>>,
    filters: Reads['filters'],
  ): Promise<Keys | undefined> {
    const keys: Keys = new Map();
    for (const match of matches) {
      const values = match.source
        ? await this.valuesAt(
            match.source,
            await known.get(match.source.use),
            filters.get(match.source.use)!,
          )
        : match.values;
      if (!values) return undefined;
      const all = new Set([...(keys.get(match.column) ?? []), ...values]);
      if (all.size > MAX_VALUES) return undefined;
      if (all.size > 0) keys.set(match.column, all);
    }
    return keys;
  }

  private valuesAt(
    { use, column }: Term,
    anchor: Keys | undefined,
    filters: Filters,
  ): Iterable<string> | undefined | Promise<string[] | undefined> {
    if (!anchor) return undefined;
    if ([...anchor.keys()].every((key) => key === column)) return anchor.get(column) ?? [];
    const values: (readonly string[])[] = [];
    const test = ([{ name }, list]: [Column, Iterable<string>]): string =>
      `${identifier(name)} = ANY ($${values.push([...list])})`;
    const name = identifier(column.name);
    const others = [...filters].filter(([key]) => anchor.size > 1 || !anchor.has(key));
    const tests = [
      `(${[...anchor].map(test).join(' OR ')})`,
      ...others.map(test),
      `${name} IS NOT NULL`,
    ];
    const sql = `SELECT ${name} FROM ${use.table.sqlName} WHERE ${tests.join(' AND ')} LIMIT ${MAX_ROWS + 1}`;
    const id = JSON.stringify([sql, values]);
    if (!this.sent.has(id)) {
      const answer = this.query(sql, values);
      this.sent.set(
        id,
        answer.then((rows) => (rows && rows.length <= MAX_ROWS ? rows : undefined)),
      );
    }
    return this.sent.get(id);
  }
}
