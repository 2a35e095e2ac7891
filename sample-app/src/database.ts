import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import {
  Injectable,
  ServiceUnavailableException,
  type OnApplicationShutdown,
} from '@nestjs/common';
import Sqlite from 'libsql';
import { aroundTransaction } from 'nestjs-hybrid-cache';

export const DATABASE_MODES = ['normal', 'slow', 'failing'] as const;

const SCHEMA = `
  CREATE TABLE IF NOT EXISTS goods (shop TEXT, id INTEGER, name TEXT, price INTEGER, stock INTEGER, PRIMARY KEY (shop, id));
  CREATE TABLE IF NOT EXISTS users (name TEXT PRIMARY KEY, salt TEXT, password_hash TEXT);
  CREATE TABLE IF NOT EXISTS sessions (token TEXT PRIMARY KEY, user TEXT);
  CREATE TABLE IF NOT EXISTS stock_reports (made_at TEXT, stock INTEGER);
  INSERT OR IGNORE INTO goods VALUES
    ('north', 1, 'Green tea, 100 g', 650, 20), ('north', 2, 'Black tea, 250 g', 890, 35),
    ('north', 3, 'Cast-iron teapot', 4200, 5), ('south', 1, 'Coffee beans, 1 kg', 1890, 12),
    ('south', 2, 'Hand grinder', 3400, 8);
`;

/** A SQLite file that replicas on one host can share. The demo page can make it slow or failing. */
@Injectable()
export class Database implements OnApplicationShutdown {
  mode: (typeof DATABASE_MODES)[number] = 'normal';
  private readonly inTransaction = new AsyncLocalStorage<true>();
  /** There is one connection, so other requests wait for an open transaction. */
  private open: Promise<unknown> | undefined;
  private readonly sqlite = new Sqlite(
    process.env.DATABASE_FILE || fileURLToPath(new URL('../catalogue.db', import.meta.url)),
  );

  constructor() {
    this.sqlite.exec('PRAGMA busy_timeout = 5000');
    this.sqlite.exec(SCHEMA);
  }

  async query<Row>(sql: string, ...parameters: (string | number | undefined)[]): Promise<Row[]> {
    // A database is usually a network hop away, and other requests run meanwhile.
    await setTimeout(this.mode === 'slow' ? 2000 : 2);
    if (this.mode === 'failing') throw new ServiceUnavailableException('The database is down.');
    while (this.open && !this.inTransaction.getStore()) await this.open;
    return this.sqlite.prepare(sql).all(parameters) as Row[];
  }

  /** `aroundTransaction` is all that the cache needs to know of it. */
  transaction<T>(work: () => Promise<T>): Promise<T> {
    return aroundTransaction(async () => {
      while (this.open) await this.open;
      this.sqlite.exec('BEGIN IMMEDIATE');
      const working = this.inTransaction.run(true, work);
      await (this.open = working
        .then(
          () => 'COMMIT',
          () => 'ROLLBACK',
        )
        .then((end) => this.sqlite.exec(end))
        .finally(() => (this.open = undefined)));
      return working;
    });
  }

  onApplicationShutdown(): void {
    this.sqlite.close();
  }
}
