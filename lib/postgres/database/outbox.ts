// Reads the outbox by the difference of two snapshots. Reading by a rising id would miss a late commit.
import type { Catalog } from './catalog.js';
import type { Connections } from './connections.js';
import { OUTBOX, pruneFunction } from './objects.js';
import { DATABASE_RUN, literal, qualified } from './sql.js';

/** A set of committed transactions in one outbox. */
export interface Position {
  /** Names the outbox and the run of its database. Positions of two origins cannot be compared. */
  readonly origin: string;
  /** A `pg_snapshot`: `xmin:xmax:running`. */
  readonly snapshot: string;
}

export interface Page extends Position {
  /** The writes since the position that was given. Undefined if some of them are lost. */
  readonly records: readonly string[] | undefined;
}

/** With more text than this to read, each table that was written counts as a whole. */
const MAX_PAGE = 100_000;

/** A serializable read of the outbox could make the app's own transactions fail. */
const READ_COMMITTED = 'SET TRANSACTION ISOLATION LEVEL READ COMMITTED';

export const isSnapshot = (text: unknown): text is string =>
  typeof text === 'string' && /^\d+:\d+:[\d,]*$/.test(text);

function parse(snapshot: string): { xmax: bigint; running: string[] } {
  const [, xmax, running] = snapshot.split(':');
  return { xmax: BigInt(xmax), running: running ? running.split(',') : [] };
}

/** Whether `later` has every transaction that `earlier` has. */
export function covers(later: Position, earlier: Position): boolean {
  const [a, b] = [parse(later.snapshot), parse(earlier.snapshot)];
  if (later.origin !== earlier.origin || a.xmax < b.xmax) return false;
  return a.running.every((xid) => BigInt(xid) >= b.xmax || b.running.includes(xid));
}

/** Where the outbox stands, and what has been written since `from`. */
export async function readOutbox(
  connections: Connections,
  { home }: Catalog,
  from: Position | undefined,
): Promise<Page> {
  const outbox = qualified(home, OUTBOX);
  const fields = `'origin', concat(${DATABASE_RUN}, '/', ${literal(outbox)}::regclass::oid),
    'snapshot', pg_current_snapshot()::text`;
  const [json] = await connections.column(`${READ_COMMITTED};
    ${from ? selectSince(outbox, from, fields) : `SELECT json_build_object(${fields})`}`);
  const page = JSON.parse(json) as Position & { records?: string[] | null };
  const isWhole = from !== undefined && covers(page, from);
  return { ...page, records: isWhole ? (page.records ?? undefined) : undefined };
}

/** For a database whose writers are all serializable, and so do not prune. */
export async function pruneOutbox(connections: Connections, { home }: Catalog): Promise<void> {
  await connections.column(`${READ_COMMITTED}; SELECT ${pruneFunction(home)}()`);
}

function selectSince(outbox: string, { snapshot }: Position, fields: string): string {
  const { xmax, running } = parse(snapshot);
  return `WITH fresh AS (
    SELECT * FROM ${outbox} WHERE xid >= '${xmax}' OR xid = ANY ('{${running.join()}}')
  ) SELECT json_build_object(${fields}, 'records', CASE
    WHEN EXISTS (SELECT FROM fresh, unnest(pruned) gone WHERE NOT pg_visible_in_snapshot(gone, '${snapshot}'))
      THEN NULL
    WHEN (SELECT sum(length(digests) + 20) FROM fresh) > ${MAX_PAGE}
      THEN ARRAY(SELECT DISTINCT concat_ws(' ', 0, relation, '*') FROM fresh WHERE pruned IS NULL)
    ELSE ARRAY(SELECT concat_ws(' ', xid, relation, digests) FROM fresh WHERE pruned IS NULL)
  END)`;
}
