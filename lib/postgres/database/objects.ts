// The names of what is installed in the database: a stored format, which docs/stored-format.md describes.
import { hash } from 'node:crypto';
import type { KeyNames } from './keys.js';

export const OWN_SCHEMA = 'hybrid_cache';
export const OUTBOX = 'hybrid_cache_outbox';
/** Starts the name of each of our functions, followed by its version. */
export const FUNCTION_PREFIX = 'hybrid_cache_v';
/** It keeps its first name, by which version 1's triggers and the nodes of release 0.3 call it. */
export const PRUNE = `${FUNCTION_PREFIX}1_prune`;
export const UPKEEP = `${FUNCTION_PREFIX}2_upkeep`;
/** The SQLSTATE of the message by which a trigger tells its own connection of a write. */
export const NOTICE_CODE = 'HC001';

/** A statement that touches more rows than this counts as a write to the whole table. */
export const MAX_ROWS = 100;
/** The rows of this many of the latest transactions stay in the outbox, for a minute at least. */
export const OUTBOX_ROWS = 20_000;
/** Past this many bytes, nobody seems to prune the outbox. */
export const NEGLECTED_SIZE = 64 * 1024 * 1024;
/** The `xid` of the outbox's marker. It is the oldest, so a deletion by age takes it first. */
export const MARKER_XID = "'0'";

/** Each trigger by its event, with its `tgtype` and its transition tables. */
export const TRIGGERS = [
  { event: 'insert', type: 4, tables: 'REFERENCING NEW TABLE AS new_rows ' },
  { event: 'update', type: 16, tables: 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows ' },
  { event: 'delete', type: 8, tables: 'REFERENCING OLD TABLE AS old_rows ' },
  { event: 'truncate', type: 32, tables: '' },
].map((trigger) => ({ ...trigger, name: `hybrid_cache_${trigger.event}` }));

/** Otherwise the triggers would not fire in a session whose `session_replication_role` is `replica`. */
export const enableTriggers = (table: string): string =>
  `ALTER TABLE ONLY ${table} ${TRIGGERS.map(({ name }) => `ENABLE ALWAYS TRIGGER ${name}`).join(', ')}`;

/** Tables with the same keys share a trigger function. */
export const triggerFunction = (keys: readonly KeyNames[]): string =>
  `${FUNCTION_PREFIX}2_${hash('sha256', JSON.stringify(keys), 'hex').slice(0, 16)}`;

/** One statement's write: its transaction, its table, and its rows' digests or `*` for all. */
export function parseRecord(record: string): [table: string, digests: string[] | undefined] {
  const [, table, ...digests] = record.split(' ');
  return [table, digests[0] === '*' ? undefined : digests.filter(Boolean)];
}
