// Holds the analyser to PostgreSQL: if a write or a change of the schema changes a statement's result, they must share a tag.
import { pathToFileURL } from 'node:url';
import pg from 'pg';
import { Generator, INDIRECT_CHANGES, SAFE_FUNCTIONS, SCHEMA } from './generator.mjs';

const STATEMENTS = 150;
const WRITES = 30;
const CHANGES = 2;

/** `build` is the folder of the compiled package. The database must be empty. */
export async function prepare(url, build) {
  const load = (path) => import(pathToFileURL(`${build}/postgres/${path}.js`).href);
  const [{ Postgres }, { RowSet }, { parseRecord }] = await Promise.all(
    ['tracker', 'rows', 'database/objects'].map(load),
  );
  const client = new pg.Client(url);
  await client.connect();
  await client.query(SCHEMA);
  const tracker = new Postgres({
    config: { connectionString: url },
    choice: { tables: ['public.*', 'Other one.*'], exclude: [], safeFunctions: SAFE_FUNCTIONS },
    installs: true,
    warnings: [],
  });
  const invalidated = new Set();
  const cache = {
    invalidate: async (tags) => (tags.forEach((tag) => invalidated.add(tag)), true),
    report() {},
    info() {},
    warn: console.error,
  };
  await tracker.attach(cache);
  const reader = new tracker.driver.Client(url);
  await reader.connect();
  let written;
  client.on(
    'notice',
    ({ code, detail }) => code === 'HC001' && written?.add(...parseRecord(detail)),
  );

  const textOf = ({ rows }) =>
    rows
      .map((row) => JSON.stringify(row))
      .sort()
      .join('\n');
  const attempt = (sql) =>
    client
      .query(`SAVEPOINT one; ${sql}`)
      .catch(() => client.query('ROLLBACK TO one').then(() => undefined));

  /** Undefined if PostgreSQL rejects the statement, as it does some full joins. */
  async function observe({ sql, values }) {
    const statement = { sql, values, tags: [], refusal: undefined };
    const dependencies = {
      add: (tags) => statement.tags.push(...tags),
      refuse: (reason) => (statement.refusal = reason),
    };
    const run = () => reader.query({ text: sql, values, rowMode: 'array' });
    return tracker.observe(run, dependencies).then(
      (result) => ({ ...statement, result: textOf(result) }),
      () => undefined,
    );
  }

  /** A pair is a statement and a write. It is `kept` if they share no tag, and must then have the same result. */
  async function runSeed(seed, totals) {
    const generator = new Generator(seed);
    await client.query(
      'DEALLOCATE ALL; BEGIN; DELETE FROM "Other one".comment; DELETE FROM event; DELETE FROM comment; DELETE FROM "Post"; DELETE FROM author',
    );
    for (const sql of generator.rows()) await attempt(sql);
    await client.query(`COMMIT; ${generator.statistics()}`);
    await tracker.installer.catchUp();
    tracker.prober.statistics.known.clear();
    const statements = [];
    for (let i = 0; i < STATEMENTS; i++) {
      const statement = await observe(generator.statement());
      if (!statement) totals.invalid++;
      else if (statement.refusal) totals.refused.push(statement);
      else statements.push({ ...statement, name: `${seed} ${i}` });
    }
    totals.statements += statements.length;
    for (let done = 0; done < WRITES;) {
      const writes = generator.some(2, () => generator.write());
      written = new RowSet(1000);
      await client.query('BEGIN');
      for (const sql of writes) await attempt(sql);
      const tags = new Set(written.tagsOfWrite());
      if (tags.size > 0) done++;
      for (const statement of tags.size > 0 ? statements : []) {
        totals.pairs++;
        if (statement.tags.some((tag) => tags.has(tag))) continue;
        totals.kept++;
        // The others read none of the tables that were written.
        if (statement.tags.some((tag) => tag.endsWith('!') && tags.has(tag.slice(0, -1))))
          totals.keptByRows++;
        const { name, sql: text, values } = statement;
        const result = textOf(await client.query({ name, text, values, rowMode: 'array' }));
        if (result !== statement.result) totals.missed.push({ seed, sql: text, values, writes });
      }
      await client.query('ROLLBACK');
    }

    invalidated.clear();
    for (let done = 0; done < CHANGES; done++)
      await tryChange(generator.change(), statements, seed, totals);

    await tracker.installer.catchUp();
    const indirect = [];
    for (const statement of generator.indirectStatements()) indirect.push(await observe(statement));
    totals.refused.push(...indirect.filter(({ refusal }) => refusal));
    invalidated.clear();
    await tryChange(INDIRECT_CHANGES[seed % INDIRECT_CHANGES.length], indirect, seed, totals);
  }

  async function tryChange([change, undo = ''], statements, seed, totals) {
    await client.query(change);
    await tracker.schema.since(performance.now());
    for (const { sql: text, values, tags, result } of statements) {
      totals.pairs++;
      if (invalidated.has('@@tracked*') || tags.some((tag) => invalidated.has(tag))) continue;
      totals.kept++;
      totals.keptThroughChanges++;
      const now = await client.query({ text, values, rowMode: 'array' }).then(textOf, String);
      if (now !== result) totals.missed.push({ seed, sql: text, values, writes: [change] });
    }
    await client.query(undo);
  }

  return {
    /** Runs one seed after another, until `isDone`. */
    async run(firstSeed, isDone) {
      const totals = {
        seeds: 0,
        statements: 0,
        invalid: 0,
        refused: [],
        pairs: 0,
        kept: 0,
        keptByRows: 0,
        keptThroughChanges: 0,
        missed: [],
      };
      while (!isDone(totals)) await runSeed(firstSeed + totals.seeds++, totals);
      return totals;
    },
    stop: () => Promise.all([client.end(), reader.end(), tracker.detach(cache)]),
  };
}
