// How rows are named. A table is its oid, and a row is the digest of one of its keys with its value.
import { hash } from 'node:crypto';
import { nameInTag, trackerTag } from '../node/tracker.js';

/** The column types whose values are equal only if their text is. */
export type KeyType = 'integer' | 'uuid' | 'text' | 'enum';

/** A value as PostgreSQL would print it. Undefined if it may be spelled in a way that is not known here. */
export function canonical(type: KeyType, text: string): string | undefined {
  if (type === 'integer')
    return /^ *[+-]?\d{1,30} *$/.test(text) ? BigInt(text).toString() : undefined;
  if (type !== 'uuid') return text;
  const digits = text.replace(/[{}-]/g, '').toLowerCase();
  return /^(\w{8})(\w{4})(\w{4})(\w{4})(\w{12})$/.exec(digits)?.slice(1).join('-');
}

/** The same digest as the triggers make, of a key's columns and their canonical values. */
export function rowDigest(columns: readonly string[], values: readonly string[]): string {
  const text = columns.map((column, index) => `${column}=${values[index]}`).join();
  return hash('sha256', text, 'hex').slice(0, 16);
}

/**
 * Some rows of some tables, which a transaction wrote or a load read. Past its capacity, the table
 * with the most rows counts as a whole.
 *
 * A table has three kinds of tag. Every write invalidates `any`. A write of known rows also
 * invalidates theirs, and one of unknown rows invalidates `bulk`. So a read of known rows has their
 * tags and `bulk`, and a read of the whole table has `any`.
 */
export class RowSet {
  /** Undefined for a whole table. */
  private readonly tables = new Map<string, Set<string> | undefined>();

  constructor(private readonly capacity: number) {}

  get isEmpty(): boolean {
    return this.tables.size === 0;
  }

  add(table: string, digests: Iterable<string> | undefined): void {
    const rows = this.tables.has(table) ? this.tables.get(table) : new Set<string>();
    this.tables.set(table, digests && rows);
    if (!digests || !rows) return;
    for (const digest of digests) rows.add(digest);
    this.shrink();
  }

  tagsOfWrite(): string[] {
    return [...this.tables].flatMap(([table, rows]) => [
      anyWrite(table),
      ...(rows ? tagsOfRows(table, rows) : [bulkWrite(table)]),
    ]);
  }

  tagsOfRead(): string[] {
    return [...this.tables].flatMap(([table, rows]) =>
      rows ? [bulkWrite(table), ...tagsOfRows(table, rows)] : [anyWrite(table)],
    );
  }

  private shrink(): void {
    let [total, most, largest] = [0, 0, ''];
    for (const [table, rows] of this.tables) {
      total += rows?.size ?? 0;
      if (rows && rows.size > most) [most, largest] = [rows.size, table];
    }
    if (total <= this.capacity) return;
    this.tables.set(largest, undefined);
    this.shrink();
  }
}

/** The oids of the tables that the tags of a read or a write name. */
export const tablesIn = (tags: readonly string[]): number[] =>
  tags.flatMap((tag) => Number(/^(\d{1,10})!?$/.exec(nameInTag(tag))?.[1]) || []);

/** The oid of the table that any one of its tags names. */
export const oidIn = (tag: string): string | undefined =>
  /^(\d{1,10})(?:$|[!.])/.exec(nameInTag(tag))?.[1];

const anyWrite = (table: string): string => trackerTag(table);
const bulkWrite = (table: string): string => trackerTag(`${table}!`);
const tagsOfRows = (table: string, rows: Set<string>): string[] =>
  Array.from(rows, (digest) => trackerTag(`${table}.${digest}`));
