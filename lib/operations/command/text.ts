// How the command words things. Keys and client ids are users' text, which must not drive the terminal.
import type { Cause } from '../../node/events.js';

/** Control characters, and those that hide or reorder text. */
const UNSAFE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

const escapeUnits = (text: string): string =>
  text.replace(/[^]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);

export const printable = (text: string): string => text.replace(UNSAFE, escapeUnits);

/** One line of JSON, in which `Infinity` is null. */
export const json = (value: unknown): string => printable(JSON.stringify(value));

/** A message may quote what was typed, and that may be a URL. */
export const withoutPasswords = (text: string): string => text.replace(/:\/\/[^]*@/g, '://…@');

export const count = (number: number): string => Math.round(number).toLocaleString('en-US');

export const plural = (number: number, noun: string): string =>
  `${count(number)} ${noun}${number === 1 ? '' : 's'}`;

export const percent = (part: number, whole: number): string =>
  whole === 0 ? '' : `${((100 * part) / whole).toFixed(1)}%`;

function scaled(amount: number, units: readonly (readonly [string, number])[]): string {
  const [unit, size] = units.findLast(([, least]) => amount >= least) ?? units[0];
  return `${Number((amount / size).toFixed(amount / size < 10 ? 1 : 0))} ${unit}`;
}

// prettier-ignore
export const bytes = (amount: number): string =>
  scaled(amount, [['B', 1], ['KiB', 2 ** 10], ['MiB', 2 ** 20], ['GiB', 2 ** 30]]);

// prettier-ignore
export const duration = (time: number): string =>
  time === Infinity ? 'never' : scaled(time, [['ms', 1], ['s', 1e3], ['min', 6e4], ['h', 36e5], ['d', 864e5]]);

export const ago = (moment: number): string => `${duration(Math.max(0, Date.now() - moment))} ago`;

/** As in `absent 12, expired 3`. */
export const tally = (counts: Record<string, number>): string =>
  Object.entries(counts)
    .sort(([, a], [, b]) => b - a)
    .map(([name, number]) => `${name} ${count(number)}`)
    .join(', ');

export const reasonOf = ({ reason, cause }: { reason: string; cause?: Cause }): string =>
  cause ? `${reason} by the ${Object.entries(cause)[0].join(' ')}` : reason;

/** A column's heading, and its cell in a row. A heading that starts with a space aligns the column right. */
export type Column<Row> = readonly [heading: string, cell: (row: Row) => string];

/** A table that is printed a part at a time. A column grows with its cells, and never cuts one short. */
export class Table<Row> {
  private widths: number[] | undefined;

  constructor(private readonly columns: readonly Column<Row>[]) {}

  /** The first part has the headings. */
  lines(rows: readonly Row[]): string[] {
    const { columns } = this;
    const cells = rows.map((row) => columns.map(([, cell]) => printable(cell(row)) || '-'));
    if (!this.widths) cells.unshift(columns.map(([heading]) => heading.trim().toUpperCase()));
    const widths = (this.widths = columns.map((_, at) =>
      cells.reduce(
        (most, row) => Math.max(most, Math.min(60, row[at].length)),
        this.widths?.[at] ?? 0,
      ),
    ));
    const pad = (cell: string, at: number): string =>
      columns[at][0].startsWith(' ') ? cell.padStart(widths[at]) : cell.padEnd(widths[at]);
    return cells.map((row) => row.map(pad).join('  ').trimEnd());
  }
}
