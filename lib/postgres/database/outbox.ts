// Reads the outbox by the difference of two snapshots. Reading by a rising id would miss a late commit.
import type { Connections } from './connections.js';
import { isOwnMarker, originOf } from './functions.js';
import type { Outbox } from './home.js';
import { MARKER_XID, OUTBOX, PRUNE, UPKEEP } from './objects.js';
import { literal, qualified } from './sql.js';

/** A set of committed transactions in one outbox. Two can be compared only if their origins and markers are the same. */
export interface Position {
  /** Names the outbox and the run of its database. */
  readonly origin: string;
  /** It changes whenever the outbox may have lost rows. */
  readonly marker: string;
  /** A `pg_snapshot`: `xmin:xmax:running`. */
  readonly snapshot: string;
}

export interface Page extends Position {
  /** The writes since the position that was given. Undefined if some of them are lost. */
  readonly records: readonly string[] | undefined;
}

/** With more text than this to read, each table that was written counts as a whole. */
const MAX_PAGE = 100_000;
/** A poll reads no more rows than this. If there are more, it skips them and counts them as lost. */
const MAX_PAGE_ROWS = 50_000;

/** The planner's figures for the outbox are always out of date, and only an index scan stops at a `LIMIT`. */
const BY_INDEX =
  "SELECT set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true)";

export const isSnapshot = (text: unknown): text is string =>
  typeof text === 'string' && /^\d+:\d+:[\d,]*$/.test(text);

function parse(snapshot: string): { xmax: bigint; running: string[] } {
  const [, xmax, running] = snapshot.split(':');
  return { xmax: BigInt(xmax), running: running ? running.split(',') : [] };
}

/** Whether `later` has every transaction that `earlier` has. */
export function covers(later: Position, earlier: Position): boolean {
  const [a, b] = [parse(later.snapshot), parse(earlier.snapshot)];
  if (later.origin !== earlier.origin || later.marker !== earlier.marker) return false;
  if (a.xmax < b.xmax) return false;
  return a.running.every((xid) => BigInt(xid) >= b.xmax || b.running.includes(xid));
}

/** Where the outbox stands, and what has been written since `from`. It starts the outbox afresh if that has lost its marker. */
export async function readOutbox(
  connections: Connections,
  outbox: Outbox,
  from: Position | undefined,
): Promise<Page> {
  const table = qualified(outbox.schema, OUTBOX);
  const fields = `'origin', ${originOf(outbox.schema)}, 'marker', ${markerOf(outbox, table)},
    'snapshot', pg_current_snapshot()::text`;
  const sql = from ? selectSince(table, from, fields) : `SELECT json_build_object(${fields})`;
  for (let attempt = 0; attempt < 3; attempt++) {
    if (attempt > 0) await tendOutbox(connections, outbox);
    const [json] = await connections.column(sql, [], { before: [BY_INDEX] });
    const page = JSON.parse(json) as Position & { records?: string[] | null };
    if (!page.marker) continue;
    const isWhole = from !== undefined && covers(page, from);
    return { ...page, records: isWhole ? (page.records ?? undefined) : undefined };
  }
  throw new Error('the outbox has been emptied or restored, and has no marker yet');
}

/** Whether no transaction has ended since that position. It costs the server a fraction of what a page does. */
export async function isUnchanged(
  connections: Connections,
  { snapshot }: Position,
): Promise<boolean> {
  const [now] = await connections.column('SELECT pg_current_snapshot()');
  return now === snapshot;
}

/** Gives the outbox a marker if it has none, and otherwise prunes it a little. */
export async function tendOutbox(
  connections: Connections,
  { schema, version }: Outbox,
): Promise<void> {
  await connections.column(`SELECT ${qualified(schema, version === 2 ? UPKEEP : PRUNE)}()`);
}

/**
 * Null unless the outbox has a marker of its own. Its `xmin` tells it from a copy that a restore has made,
 * and it changes again when a prepared transaction ends whose rows were lost. Version 1 has no marker,
 * and shows only a `TRUNCATE`.
 */
function markerOf({ schema, version }: Outbox, table: string): string {
  if (version === 1) return `pg_relation_filenode(${literal(table)})::text`;
  const pending =
    'ARRAY(SELECT one FROM unnest(pruned) one WHERE NOT pg_visible_in_snapshot(one, pg_current_snapshot()))';
  return `(SELECT string_agg(concat(right(digests, 36), '/', xmin, ${pending}), ' ' ORDER BY digests)
    FROM ${table} WHERE xid = ${MARKER_XID} HAVING ${isOwnMarker(schema)})`;
}

/** It leaves out the transactions that are still running, whose rows may be many and cannot be seen. */
function selectSince(table: string, { snapshot }: Position, fields: string): string {
  const { xmax, running } = parse(snapshot);
  return `WITH fresh AS MATERIALIZED (
    SELECT * FROM ${table} WHERE xid >= '${xmax}' AND xid < (SELECT pg_snapshot_xmax(pg_current_snapshot()))
    UNION ALL SELECT * FROM ${table} WHERE xid = ANY (ARRAY(
      SELECT one FROM unnest('{${running.join()}}'::xid8[]) one WHERE pg_visible_in_snapshot(one, pg_current_snapshot())))
    LIMIT ${MAX_PAGE_ROWS + 1}
  ) SELECT json_build_object(${fields}, 'records', CASE
    WHEN (SELECT count(*) FROM fresh) > ${MAX_PAGE_ROWS}
      OR EXISTS (SELECT FROM fresh, unnest(pruned) gone WHERE NOT pg_visible_in_snapshot(gone, '${snapshot}'))
      THEN NULL
    WHEN (SELECT sum(octet_length(digests) + 20) FROM fresh) > ${MAX_PAGE}
      THEN ARRAY(SELECT concat_ws(' ', 0, relation, '*') FROM fresh WHERE pruned IS NULL GROUP BY relation)
    ELSE ARRAY(SELECT concat_ws(' ', xid, relation, digests) FROM fresh WHERE pruned IS NULL)
  END)`;
}
