// Which columns of a table are tracked by value.
import type { ColumnRow, RelationRow } from './catalog-rows.js';

/** The names of a key's columns, in the order of their names. */
export type KeyNames = readonly string[];

/** One or more columns, whose values the triggers report as one digest. */
export interface Key {
  readonly columns: readonly ColumnRow[];
  readonly isUnique: boolean;
  /** How many rows a value is taken to have, without statistics. */
  readonly guess: number;
}

export const isSameKey = (a: KeyNames, b: KeyNames): boolean =>
  a.length === b.length && a.every((name, index) => name === b[index]);

/** Each once, and always in the same order. */
export const sortedKeys = (keys: readonly KeyNames[]): KeyNames[] =>
  [...new Set(keys.map((key) => JSON.stringify(key.toSorted())))]
    .sort()
    .map((json) => JSON.parse(json) as KeyNames);

const typed = ({ columns }: RelationRow, key: KeyNames): ColumnRow[] | undefined => {
  const found = key.map((name) => columns.find((column) => column.name === name));
  return found.every((column) => column?.type) ? (found as ColumnRow[]) : undefined;
};

/** Each unique and foreign key, as a whole and by each column; the first column of each index; and those that are `listed`. */
export function wantedKeys(row: RelationRow, listed: readonly string[]): KeyNames[] {
  const constraints = [...row.uniqueKeys, ...row.foreignKeys];
  const singles = [...constraints.flat(), ...row.indexed, ...listed].map((name) => [name]);
  return sortedKeys([...constraints, ...singles].filter((key) => typed(row, key)));
}

/** Undefined if one of its columns is gone, or no longer of a type that can be a key. */
export function describeKey(row: RelationRow, names: KeyNames): Key | undefined {
  const columns = typed(row, names);
  const isUnique = row.uniqueKeys.some((key) => key.every((name) => names.includes(name)));
  return columns && { columns, isUnique, guess: isUnique ? 1 : guessOf(row, columns) };
}

/** An early column of a unique key is often a tenant's, which many rows share, and an enum has few values. */
function guessOf({ uniqueKeys }: RelationRow, [first, ...others]: readonly ColumnRow[]): number {
  if (others.length > 0) return 5;
  if (first.type === 'enum') return 100;
  const around = uniqueKeys.filter((key) => key.includes(first.name));
  if (around.length === 0) return 10;
  return around.some((key) => key.at(-1) === first.name) ? 20 : 30;
}
