import { once } from 'node:events';
import { createInterface } from 'node:readline/promises';
import { count, json, printable, Table, withoutPasswords, type Column } from './text.js';

/** What the command exits with. */
export const Exit = { done: 0, notFound: 1, usage: 2, unconfirmed: 3, noCache: 4 } as const;

export type Exit = (typeof Exit)[keyof typeof Exit];

/** Ends the command with a message. */
export class Failure extends Error {
  constructor(
    readonly exit: Exit,
    message: string,
  ) {
    super(message);
  }
}

const ROWS_AT_ONCE = 1000;
const PROGRESS_EVERY = 1000;

/** Answers go to the standard output, as text or as one JSON document, and all else to the standard error. */
export class Output {
  constructor(private readonly asJson: boolean) {}

  note(message: string): void {
    console.error(
      message
        .split('\n')
        .map((line) => printable(withoutPasswords(line)))
        .join('\n'),
    );
  }

  /** `lines` are for people. They must have been made printable. */
  async answer(value: unknown, lines: () => string[]): Promise<void> {
    await this.write(this.asJson ? [json(value)] : lines());
  }

  /** Prints the rows as they come, so that a listing of any length takes little memory. Says how many there were. */
  async list<Row>(rows: AsyncIterable<Row>, columns: readonly Column<Row>[]): Promise<number> {
    const table = new Table(columns);
    const waiting: Row[] = [];
    let printed = 0;
    const flush = (): Promise<void> => {
      const part = waiting.splice(0);
      const item = (row: Row, at: number): string => `${printed + at > 0 ? ',' : '['}${json(row)}`;
      const lines = this.asJson ? part.map(item) : part.length > 0 ? table.lines(part) : [];
      printed += part.length;
      return this.write(lines);
    };
    const progress = setInterval(() => this.showProgress(printed + waiting.length), PROGRESS_EVERY);
    try {
      for await (const row of rows) if (waiting.push(row) === ROWS_AT_ONCE) await flush();
    } finally {
      clearInterval(progress);
      await flush();
    }
    if (this.asJson) await this.write([printed > 0 ? ']' : '[]']);
    return printed;
  }

  /** False with no terminal to ask on. */
  async confirm(question: string): Promise<boolean> {
    if (!process.stdin.isTTY) return false;
    const terminal = createInterface({ input: process.stdin, output: process.stderr });
    const answer = await terminal.question(`${printable(question)} [y/N] `).catch(() => '');
    terminal.close();
    return /^y(es)?$/i.test(answer.trim());
  }

  private showProgress(found: number): void {
    // On one terminal, the rows themselves show it once they have begun.
    if (!process.stdout.isTTY || found < ROWS_AT_ONCE)
      this.note(`Still listing: ${count(found)} so far.`);
  }

  private async write(lines: readonly string[]): Promise<void> {
    if (lines.length > 0 && !process.stdout.write(`${lines.join('\n')}\n`))
      await once(process.stdout, 'drain');
  }
}
