// Dependencies that the user names by hand. They need no catalog until a load has ended.
import { invalid, toText } from '../support/checks.js';
import { namedDependency, type Dependencies } from '../node/tracker.js';
import type { Catalog } from './database/catalog.js';
import { canonical, rowDigest, RowSet, type KeyType } from './rows.js';

/** The column's type is not known yet, so the value has a digest for each type that it could be of. */
type Named = [table: string, column?: string, digests?: Partial<Record<KeyType, string>>];

/**
 * A tag for the rows of `table` whose `column` has this value, or gets it. It serves where the
 * tracker cannot see a read, and needs no `track`. A column that is no key stands for the whole table.
 *
 * @example
 * ```ts
 * import { rowTag } from 'nestjs-hybrid-cache/postgres';
 *
 * await cache.getOrSet('product:7', () => db.findProduct(7), { tags: [rowTag('product', 'id', 7)] });
 * ```
 */
export function rowTag(table: string, column: string, value: string | number | bigint): string {
  toText(table, 'table');
  toText(column, 'column');
  if (!['string', 'number', 'bigint'].includes(typeof value))
    throw invalid('value', 'a string, a number or a bigint', value);
  const digests: Named[2] = {};
  for (const type of ['text', 'integer', 'uuid'] as const) {
    const text = canonical(type, String(value));
    if (text !== undefined) digests[type] = rowDigest([column], [text]);
  }
  return namedDependency(JSON.stringify([table, column, digests]));
}

/** A tag for every row of `table`. It needs no `track`. */
export function tableTag(table: string): string {
  return namedDependency(JSON.stringify([toText(table, 'table')]));
}

export function resolveNamed(named: string, catalog: Catalog, dependencies: Dependencies): void {
  const [name, columnName, digests] = parse(named);
  const table = catalog.named(name);
  if (!table || table.definition !== undefined)
    return dependencies.refuse(
      `a tag names "${name}", which is not a table that the tracker knows`,
    );
  if (table.problem) return dependencies.refuse(table.problem);
  const column = table.columns.find((one) => one.name === columnName);
  if (columnName !== undefined && !column)
    return dependencies.refuse(`a tag names "${columnName}", which is no column of ${table.label}`);
  const isKey = table.keys.some(({ columns }) => columns.length === 1 && columns[0] === column);
  const type = isKey ? column!.type : undefined;
  const digest = type && digests?.[type === 'enum' ? 'text' : type];
  const rows = new RowSet(1);
  rows.add(table.root, digest === undefined ? undefined : [digest]);
  dependencies.add([table.schemaTag, ...rows.tagsOfRead()]);
}

/** A tag that only looks like one of these names no table. */
function parse(named: string): Named {
  try {
    const [table, ...rest] = JSON.parse(named) as Named;
    return [String(table), ...rest];
  } catch {
    return [''];
  }
}
