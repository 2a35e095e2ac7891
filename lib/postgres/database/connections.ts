import type { ClientConfig, Pool, QueryArrayResult } from 'pg';
import { ignore } from '../../support/errors.js';
import { outsideAsyncContext, realTimer } from '../../support/timers.js';
import { loadPg } from '../peers.js';

/** Every value comes as text, whatever parsers the app has given pg. */
const AS_TEXT = { getTypeParser: () => (text: string) => text };

/** A few connections of the tracker's own. They open when first used, and never hold the process open. */
export class Connections {
  private pool: Pool | undefined;

  constructor(
    private readonly config: ClientConfig,
    private readonly size: number,
    /** For a connection, and for each query unless it has its own. */
    private readonly timeout: number,
  ) {}

  /** The first column of each row. Several statements are one transaction, and the last gives the rows. */
  async column(text: string, values?: unknown[], timeout = this.timeout): Promise<string[]> {
    // On the query, since pg 8.11 gives a pool's `types` only to the first of several statements.
    const types = AS_TEXT as ClientConfig['types'];
    const query = { text, values, types, rowMode: 'array' as const, query_timeout: timeout };
    const results = await outsideAsyncContext(() => this.open().query(query));
    const { rows } = ([results].flat() as QueryArrayResult<[string]>[]).at(-1)!;
    return rows.map(([value]) => value);
  }

  /** A query that hangs is left to its timeout. */
  async close(): Promise<void> {
    const { pool } = this;
    this.pool = undefined;
    if (!pool) return;
    await new Promise<void>((resolve) => {
      const timer = realTimer(500, resolve);
      void pool.end().then(() => (timer.cancel(), resolve()), ignore);
    });
  }

  private open(): Pool {
    return (this.pool ??= new (loadPg().Pool)({
      application_name: 'nestjs-hybrid-cache',
      ...this.config,
      max: this.size,
      connectionTimeoutMillis: this.timeout,
      allowExitOnIdle: true,
    }).on('error', ignore));
  }
}
