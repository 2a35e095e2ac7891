// Every row has a version that only rises, so a read can be held to the writes that came before it.
export const now = () => Number(process.hrtime.bigint()) / 1e6;

export const WRITERS = ['A', 'B', 'outside'];
const ROWS = 30;
/** Only faults write to `setting`, so no later write hides one that was missed. */
export const SETTINGS = 10;

export const SCHEMA = `
CREATE TABLE owner (id int PRIMARY KEY, version int DEFAULT 0);
CREATE TABLE account (id int PRIMARY KEY, owner_id int, version int DEFAULT 0);
CREATE TABLE setting (id int PRIMARY KEY, version int DEFAULT 0);
CREATE TABLE import (id int PRIMARY KEY);
INSERT INTO owner SELECT generate_series(0, ${ROWS - 1});
INSERT INTO account SELECT n, (n + 1) % ${ROWS} FROM generate_series(0, ${ROWS - 1}) n;
INSERT INTO setting SELECT generate_series(0, ${SETTINGS - 1})`;

/** Each gives the name and the version of every row that it reads. */
const READS = [
  [
    ROWS,
    `SELECT json_object_agg('account ' || a.id, a.version)::text AS a, json_object_agg('owner ' || o.id, o.version)::text AS b
     FROM account a JOIN owner o ON o.id = a.owner_id WHERE a.id = $1`,
  ],
  [SETTINGS, "SELECT json_object_agg('setting ' || id, version)::text FROM setting WHERE id = $1"],
  [1, "SELECT json_object_agg('setting ' || id, version)::text FROM setting WHERE id >= $1"],
];

const below = (random, count) => random.between(0, count - 1);

export function pickRead(random, pool) {
  const kind = below(random, READS.length);
  const [count, sql] = READS[kind];
  const id = below(random, count);
  const load = async () => {
    const { rows } = await pool.query(sql, [id]);
    return Object.assign({}, ...Object.values(rows[0]).map((json) => JSON.parse(json)));
  };
  return { key: `${kind} ${id}`, load };
}

export const raise = (table, where) =>
  `UPDATE ${table} SET version = version + 1 WHERE ${where} RETURNING '${table} ' || id AS row, version`;

/** Runs statements that return rows and versions, and gives the event for the history. */
export async function write(pool, by, sql) {
  const began = now();
  try {
    const rows = [await pool.query(sql)].flat().flatMap((result) => result.rows);
    return { type: 'write', by, at: now(), rows: rows.filter(({ row }) => row) };
  } catch ({ code, message }) {
    return { type: 'failed write', by, began, at: now(), code, message };
  }
}

/** One table, or two in either order. Each writer has rows of its own, so writers cannot deadlock by themselves. */
export function pickWrite(random, by) {
  const where = () => `id = ${3 * below(random, ROWS / 3) + WRITERS.indexOf(by)}`;
  const tables = below(random, 2) ? ['account', 'owner'] : ['owner', 'account'];
  const statements = tables.slice(below(random, 2)).map((table) => raise(table, where()));
  return statements.join('; SELECT pg_sleep(0.005); ');
}
