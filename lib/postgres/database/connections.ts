import type { ClientConfig, Connection, Pool, PoolClient, Submittable } from 'pg';
import { ignore } from '../../support/errors.js';
import { outsideAsyncContext, realTimer } from '../../support/timers.js';
import { loadPg } from '../peers.js';

type Value = string | readonly string[];
type Statement = readonly [text: string, values?: readonly Value[]];

/** The server gives a statement up first. A connection that then still says nothing is closed. */
const GRACE = 500;

/** The SQLSTATEs of a statement that the server has cut off while it worked, and while it waited for a lock. */
export const TIMED_OUT = '57014';
export const LOCK_NOT_AVAILABLE = '55P03';
/** The SQLSTATE of a missing right, and of the install's own refusals. */
export const INSUFFICIENT_PRIVILEGE = '42501';
export const codeOf = (error: unknown): string | undefined => (error as { code?: string }).code;

/** The schemas on the connection's own search path. Our statements run under another, on which no role can hide a name of the catalog. */
export const OWN_SCHEMAS = "(current_setting('hybrid_cache.schemas')::name[])";

/** A serializable read of the outbox could make the app's own transactions fail. */
const READ_COMMITTED = "SET transaction_isolation = 'read committed'";

/** These last for one transaction, so they hold through PgBouncer and leave nothing behind. */
const SETTINGS = `SELECT ${[
  "'statement_timeout', $1",
  "'lock_timeout', $2",
  "'jit', 'off'",
  "'hybrid_cache.schemas', pg_catalog.current_schemas(false)::pg_catalog.text",
  "'search_path', 'pg_catalog, pg_temp'",
]
  .map((setting) => `pg_catalog.set_config(${setting}, true)`)
  .join(', ')}`;

const asText = (value: Value): string =>
  typeof value === 'string'
    ? value
    : `{${value.map((one) => `"${one.replace(/["\\]/g, '\\$&')}"`).join()}}`;

/**
 * Statements that go out in one write, and so are one transaction that a frozen node cannot leave open.
 * It gives the first column of the last one's rows, as text whatever parsers the app has given pg.
 */
class Pipeline implements Submittable {
  private rows: string[] = [];
  private answered = 0;

  /** pg reads `query_timeout`, and wraps `callback` in its timer. */
  constructor(
    private readonly statements: readonly Statement[],
    readonly query_timeout: number,
    public callback: (error: Error | undefined, rows?: string[]) => void,
  ) {}

  /** Tools that trace pg's queries read this. */
  get text(): string {
    return this.statements.at(-1)![0];
  }

  submit(connection: Connection): void {
    connection.stream.cork();
    for (const [text, values = []] of this.statements) {
      connection.parse({ name: '', text, types: [] }, true);
      connection.bind({ values: values.map(asText) }, true);
      connection.execute({}, true);
    }
    connection.sync();
    connection.stream.uncork();
  }

  handleDataRow({ fields }: { fields: string[] }): void {
    if (this.answered === this.statements.length - 1) this.rows.push(fields[0]);
  }

  handleCommandComplete(): void {
    this.answered++;
  }

  handleError(error: Error): void {
    this.callback(error);
  }

  handleReadyForQuery(): void {
    this.callback(undefined, this.rows);
  }
}

/**
 * A few connections of the tracker's own. They open when first used, and never hold the process open.
 * Every statement has a timeout on the server, so one that is given up does not keep a connection there (G13).
 */
export class Connections {
  private pool: Pool | undefined;

  constructor(
    private readonly config: ClientConfig,
    private readonly size: number,
    /** For a connection, and for each statement unless it has its own. */
    private readonly timeout: number,
  ) {}

  /** The first column of each row. `before` are statements to run first, in the same transaction. */
  column(
    text: string,
    values: readonly Value[] = [],
    { timeout = this.timeout, before = [] as readonly string[] } = {},
  ): Promise<string[]> {
    const statements: Statement[] = [
      [READ_COMMITTED],
      [SETTINGS, [timeout, Math.min(timeout, this.timeout) / 2].map(String)],
      ...before.map((one) => [one] as const),
      [text, values],
    ];
    return outsideAsyncContext(async () => send(await this.open().connect(), statements, timeout));
  }

  /** A statement that hangs is left to its timeout. */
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
    const config = {
      application_name: 'nestjs-hybrid-cache',
      ...this.config,
      max: this.size,
      connectionTimeoutMillis: this.timeout + GRACE,
      allowExitOnIdle: true,
      pipeline: false,
    };
    return (this.pool ??= new (loadPg().Pool)(config)
      .on('error', ignore)
      .on('connect', (client) => client.on('error', ignore)));
  }
}

function send(
  client: PoolClient,
  statements: readonly Statement[],
  timeout: number,
): Promise<string[]> {
  return new Promise<string[]>((resolve, reject) =>
    client.query(
      new Pipeline(statements, timeout + GRACE, (error, rows) =>
        error ? reject(error) : resolve(rows!),
      ),
    ),
  ).then(
    (rows) => (client.release(), rows),
    (error: Error & { severity?: string }) => {
      client.release(error.severity !== 'ERROR');
      throw error;
    },
  );
}
