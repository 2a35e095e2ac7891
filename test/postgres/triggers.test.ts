// What is installed in the database, and that it does the app no harm.
import { rowTag } from 'nestjs-hybrid-cache/postgres';
import { describe, expect, it } from 'vitest';
import { OUTBOX_ROWS } from '../../lib/postgres/database/objects.js';
import { rowDigest } from '../../lib/postgres/rows.js';
import { forSuite, forTest } from '../support/fixtures.js';
import { startProxy } from '../support/proxy.mjs';
import { hasPostgres, hasRedis, startPostgres, startRedis, until } from '../support/servers.mjs';
import {
  asRole,
  BLOG,
  catchUp,
  command,
  connect,
  createDatabase,
  install,
  installVersion1,
  manyWrites,
  OUTBOX,
  startTracked,
  TITLE,
} from './support.js';

/** One call prunes a few pages, which it picks by chance. */
const PRUNE_ALL = 'SELECT hybrid_cache.hybrid_cache_v1_prune() FROM generate_series(1, 500)';

describe.skipIf(!hasPostgres || !hasRedis)('the triggers', () => {
  const server = forSuite(startPostgres);
  const redis = forSuite(startRedis);
  const start = async (options?, schema?) => {
    const database = await createDatabase(server, schema);
    return { database, ...(await startTracked(database, options)) };
  };
  /** A database with the triggers, and no app. */
  const installed = async (schema?) => install(await createDatabase(server, schema));

  it('record the old key of a row that an update has moved and a trigger has dropped', async () => {
    const database = await installed(`
      CREATE TABLE item (id int PRIMARY KEY) PARTITION BY RANGE (id);
      CREATE TABLE low PARTITION OF item FOR VALUES FROM (0) TO (10);
      CREATE TABLE high PARTITION OF item FOR VALUES FROM (10) TO (20);
      CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
      CREATE TRIGGER refuse BEFORE INSERT ON high FOR EACH ROW EXECUTE FUNCTION refuse();
      INSERT INTO item VALUES (1), (2)`);
    const client = await connect(database.url);
    await client.query('UPDATE item SET id = CASE id WHEN 2 THEN 12 ELSE id END');
    const { rows } = await client.query(`SELECT digests FROM ${OUTBOX}`);
    expect(rows[0].digests).toContain(rowDigest(['id'], ['2']));
  });

  it("keep no costly plan from a connection's first, large update", async () => {
    const database = await installed(`
      CREATE TABLE item (id int PRIMARY KEY, n int);
      INSERT INTO item SELECT generate_series(1, 10000), 0`);
    const client = await connect(database.url);
    await client.query('UPDATE item SET n = 1');
    const costs = [];
    client.on('notice', ({ message }) => costs.push(...message.matchAll(/\.\.([\d.]+) rows/g)));
    await client.query(`LOAD 'auto_explain'; SET auto_explain.log_min_duration = 0;
      SET auto_explain.log_nested_statements = on; SET auto_explain.log_level = info`);
    await client.query('UPDATE item SET n = 2 WHERE id = 1');
    // From a cost of 100,000 on, PostgreSQL compiles a query each time that it runs.
    expect(costs.length).toBeGreaterThan(3);
    expect(Math.max(...costs.map(([, cost]) => Number(cost)))).toBeLessThan(100_000);
  });

  it('see upserts, MERGE, COPY, functions and replication sessions', async () => {
    const { database, title, warm } = await start(
      {},
      `${BLOG}
      CREATE FUNCTION retitle() RETURNS void BEGIN ATOMIC UPDATE post SET title = 'function' WHERE id = 11; END`,
    );
    const writes = {
      copy: "COPY post FROM PROGRAM 'echo 11,1,copy' (FORMAT csv)",
      upsert: "INSERT INTO post VALUES (11, 1, '') ON CONFLICT (id) DO UPDATE SET title = 'upsert'",
      merge:
        "MERGE INTO post USING (SELECT 11 AS n) s ON id = n WHEN MATCHED THEN UPDATE SET title = 'merge'",
      function: 'SELECT retitle()',
      replica:
        "SET session_replication_role = replica; UPDATE post SET title = 'replica' WHERE id = 11",
    };
    const [{ server_version_num: version }] = await database.run('SHOW server_version_num');
    if (version < 150_000) delete writes.merge;
    for (const [name, sql] of Object.entries(writes)) {
      await warm(TITLE, [11]);
      await database.run(sql);
      await until(async () => (await title(11)) === name);
    }
  });

  it.each([
    ['a key column is renamed', 'ALTER TABLE post RENAME author_id TO writer'],
    ['a key column is dropped', 'ALTER TABLE post DROP author_id'],
    [
      'a key column gets another type',
      'ALTER TABLE post DROP CONSTRAINT post_author_id_fkey, ALTER author_id TYPE text',
    ],
    [
      'the table is moved',
      'CREATE SCHEMA other; ALTER TABLE post SET SCHEMA other; SET search_path = other',
    ],
    ['the outbox is dropped', `DROP TABLE ${OUTBOX}`],
    ['their schema is renamed', 'ALTER SCHEMA hybrid_cache RENAME TO other'],
  ])('fail no write after %s', async (name, change) => {
    const client = await connect((await installed()).url);
    const records = [];
    client.on('notice', ({ detail }) => records.push(detail));
    const write = async () =>
      (await client.query("UPDATE post SET title = 'new' WHERE id = 1")).rowCount;
    await write();
    await client.query(change);
    records.length = 0;
    expect(await write()).toBe(1);
    expect(records).toHaveLength(/outbox|schema is/.test(name) ? 0 : 1);
  });

  it('record the write of a role that has no rights on the outbox', async () => {
    const { database, title, warm } = await start();
    const writer = await connect(
      (await asRole(database, 'GRANT SELECT, UPDATE ON post TO ROLE')).url,
    );
    await warm(TITLE, [1]);
    await writer.query("UPDATE post SET title = 'new' WHERE id = 1");
    await until(async () => (await title(1)) === 'new');
    await expect(writer.query(`TABLE ${OUTBOX}`)).rejects.toThrow('permission denied');
  });

  it("leave a session's lastval, random numbers and row counts alone", async () => {
    const client = await connect(
      (await installed(`${BLOG} CREATE TABLE log (id serial PRIMARY KEY)`)).url,
    );
    const after = async (sql) => {
      await client.query('SELECT setseed(0.5)');
      const { rowCount } = await client.query(sql);
      return { rowCount, ...(await client.query('SELECT random(), lastval()::int')).rows[0] };
    };
    expect(await after('INSERT INTO log DEFAULT VALUES')).toEqual(await after('SELECT 1'));
  });

  it("need only the rights of the tables' owner", async () => {
    const database = await asRole(
      await createDatabase(server, ''),
      'CREATE SCHEMA AUTHORIZATION ROLE',
    );
    await (await connect(database.url)).query(BLOG);
    const { warm, query, title, warnings } = await startTracked(database);
    await warm(TITLE, [1]);
    await query("UPDATE post SET title = 'new' WHERE id = 1");
    expect([await title(1), warnings()]).toEqual(['new', []]);
  });

  it('name the remedy for a role that may not install them, or not read the outbox', async () => {
    const database = await createDatabase(server);
    const limited = await asRole(database, 'GRANT SELECT ON post TO ROLE');
    const { title, warnings, warm } = await startTracked(limited);
    expect(await title(1)).toBe('post 1');
    expect(warnings()[0]).toMatch(
      /could not install.*permission denied.*hybrid-cache-postgres install/,
    );
    await database.run((await command('install', '--url', database.url)).text);
    const remedy = await until(() => /GRANT USAGE.*TO "\w+"/.exec(warnings().join('\n')));
    await database.run(remedy[0]);
    await warm(TITLE, [1]);
  });

  it('are installed without holding up writers behind an open transaction', async () => {
    const database = await createDatabase(server);
    const open = await connect(database.url);
    await open.query("BEGIN; UPDATE post SET title = 'new' WHERE id = 1");
    const { isHit, warm, warnings, title } = await startTracked(database);
    expect(warnings()).toEqual([
      expect.stringContaining('could not install the triggers of public.post'),
    ]);
    await warm('TABLE author');
    expect([await isHit(TITLE, [1]), await isHit(TITLE, [1])]).toEqual([false, false]);
    await open.query('COMMIT');
    await warm(TITLE, [1]);
    expect(await title(1)).toBe('new');
  });

  it('keep the outbox bounded with no app running, under a publication too', async () => {
    const database = await installed();
    await database.run('CREATE PUBLICATION everything FOR ALL TABLES');
    await database.run(manyWrites(4 * OUTBOX_ROWS));
    // One write in 2,048 prunes, so a further 40,000 without one has odds of 3 in a billion.
    const [{ count }] = await database.run(`SELECT count(*)::int FROM ${OUTBOX}`);
    expect(count).toBeLessThan(3 * OUTBOX_ROWS);
  });

  it('fail no serializable write, and leave the pruning to the poller', async () => {
    const { database, query } = await start({}, 'CREATE TABLE log (n int)');
    const insert = async () => {
      const client = await connect(database.url);
      await client.query('SET default_transaction_isolation = serializable');
      await client.query(`DO $$ BEGIN FOR n IN 1..${OUTBOX_ROWS / 2} LOOP
        INSERT INTO log VALUES (n); COMMIT; END LOOP; END $$`);
    };
    await Promise.all([insert(), insert(), insert(), insert()]);
    const write = 'BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO log VALUES (0); COMMIT';
    const tombstones = `SELECT FROM ${OUTBOX} WHERE pruned IS NOT NULL`;
    await until(async () => (await query(write), (await query(tombstones)).length));
  });

  it('lose no write that was pruned before any node had read it', async () => {
    const first = await start({ redis: redis.url });
    const { database } = first;
    await first.warm(TITLE, [1]);
    await first.node.close();
    await database.run("UPDATE post SET title = 'new' WHERE id = 1");
    await database.run(manyWrites(OUTBOX_ROWS + 10));
    await database.run(PRUNE_ALL);
    expect(await database.run(`SELECT FROM ${OUTBOX} WHERE relation = 'post'::regclass`)).toEqual(
      [],
    );
    expect(await (await startTracked(database, { redis: redis.url })).title(1)).toBe('new');
  });

  it('cost no entry when rows are pruned that have been read', async () => {
    const node = await start();
    const open = await connect(node.database.url);
    await open.query('BEGIN; SELECT pg_current_xact_id()');
    await node.warm(TITLE, [1]);
    await node.database.run(manyWrites(OUTBOX_ROWS + 10));
    await catchUp(node.database, node);
    await node.database.run(PRUNE_ALL);
    await catchUp(node.database, node);
    expect(await node.isHit(TITLE, [1])).toBe(true);
  });

  it('prune a small outbox only of rows that are an hour old', async () => {
    const database = await installed();
    await database.run(`DELETE FROM comment WHERE id = 1; UPDATE ${OUTBOX} SET written = now() - interval '2 hours';
      UPDATE post SET title = ''`);
    await database.run(PRUNE_ALL);
    expect(
      await database.run(`SELECT relation::regclass FROM ${OUTBOX} WHERE digests IS NOT NULL`),
    ).toEqual([{ relation: 'post' }]);
  });

  it('leave nothing behind when they are removed', async () => {
    const database = await createDatabase(server);
    const objects = () =>
      database.run(
        `SELECT ${['class', 'proc', 'trigger', 'namespace', 'type', 'depend'].map((one) => `(SELECT count(*) FROM pg_${one}) AS ${one}s`).join()}`,
      );
    const before = await objects();
    for (const name of ['install', 'install', 'remove', 'remove']) {
      await database.run((await command(name, '--url', database.url)).text);
      if (name === 'install') expect(await objects()).not.toEqual(before);
    }
    expect(await objects()).toEqual(before);
  });

  it('keep odd names and values as text', async () => {
    const quote = (name) => `"${name.replaceAll('"', '""')}"`;
    const [schema, table, column] = ['s.";--', "t'$body$\n%s", 'keys\\\'"; $body$ é'].map(quote);
    const { isHit, query, entry, warnings } = await start(
      { postgres: { tables: [`${schema}.${table}`] } },
      `CREATE SCHEMA ${schema}; CREATE TABLE ${schema}.${table} (${column} text PRIMARY KEY, root int UNIQUE, touched int UNIQUE)`,
    );
    const value = "'); DROP TABLE x; -- \\ ☃ *";
    const read = `SELECT b.root FROM ${schema}.${table} a JOIN ${schema}.${table} b ON b.root = a.touched WHERE a.${column} = $1`;
    await entry(read, [value]);
    await query(`INSERT INTO ${schema}.${table} VALUES ('other', 1, 1)`);
    expect(await isHit(read, [value])).toBe(true);
    await query(`INSERT INTO ${schema}.${table} VALUES ($1, 2, 2)`, [value]);
    expect([(await entry(read, [value])).value, warnings()]).toEqual([[{ root: 2 }], []]);
  });

  it("let no row's value reach Redis, the outbox or the app's notices", async () => {
    const proxy = await forTest(startProxy(redis.port));
    let sent = '';
    proxy.onRequest = (chunk) => (sent += chunk);
    const { cache, pool, query, database } = await start(
      { redis: proxy.url },
      'CREATE TABLE account (email text PRIMARY KEY)',
    );
    const notices = [];
    pool.on('connect', (client) => client.on('notice', ({ message }) => notices.push(message)));
    const count = () => query("SELECT count(*) FROM account WHERE email = 'secret'");
    await cache.getOrSet('k', count, { track: true, tags: [rowTag('account', 'email', 'secret')] });
    await query("INSERT INTO account VALUES ('secret'); DO $$ BEGIN RAISE NOTICE 'own'; END $$");
    expect(sent).toContain('@@tracked');
    expect(sent + JSON.stringify(await database.run(`TABLE ${OUTBOX}`))).not.toContain('secret');
    expect(notices).toEqual(['own']);
  });

  it('are written as format 2', async () => {
    const { url } = await createDatabase(server);
    await expect((await command('install', '--url', url)).text).toMatchFileSnapshot(
      '../contract/format-2.postgres.snapshot',
    );
  });

  it('are used as they stand in format 1, with a line on how to upgrade', async () => {
    const database = await installVersion1(await createDatabase(server));
    const node = await startTracked(database, { postgres: { install: false } });
    await node.warm(TITLE, [1]);
    await catchUp(database, node);
    expect([await node.isHit(TITLE, [1]), node.warnings()]).toEqual([true, []]);
    expect(node.log.at(-1)).toMatch(/3 of 3 tables are tracked.*version 1. To upgrade them, run/);
  });

  it('cover the schema that a Prisma URL names, and are reported where no table is found', async () => {
    const database = await createDatabase(
      server,
      'CREATE SCHEMA "My shop"; CREATE TABLE "My shop".tag (id int PRIMARY KEY); CREATE TABLE "My shop"._prisma_migrations ()',
    );
    const url = `${database.url}?schema=My%20shop`;
    const node = await startTracked({ ...database, url });
    const COUNT = 'SELECT count(*)::int FROM "My shop".tag';
    await node.warm(COUNT);
    await node.query('INSERT INTO "My shop".tag VALUES (1)');
    expect((await node.entry(COUNT)).value).toEqual([{ count: 1 }]);
    expect(await command('status', '--url', url)).toEqual({
      code: 0,
      text: expect.stringMatching(/_prisma_migrations +not tracked.*tag +tracked by id/s),
    });
    expect(await command('status', '--url', database.url)).toEqual({
      code: 1,
      text: expect.stringContaining('no table is chosen'),
    });
  });

  it('have a status for each table', async () => {
    const database = await installed(
      `${BLOG} CREATE TABLE log (line text); CREATE UNLOGGED TABLE scratch (); CREATE TABLE _prisma_migrations ();
       CREATE TABLE migrations (id serial, timestamp bigint, name varchar)`,
    );
    const status = (...more) => command('status', '--url', database.url, ...more);
    expect(await status()).toEqual({
      code: 0,
      text: expect.stringMatching(
        /log +tracked as a whole\npublic.migrations +not tracked: .*a migration tool.*\npublic.post +tracked by id, author_id\npublic.scratch +not tracked: .*unlogged/,
      ),
    });
    expect((await status()).text).toMatch(/_prisma_migrations +not tracked: .*a migration tool/);
    await database.run(
      'ALTER TABLE post DISABLE TRIGGER USER; CREATE UNIQUE INDEX ON author (name)',
    );
    expect(await status()).toEqual({
      code: 1,
      text: expect.stringMatching(/newer key.*post are disabled/s),
    });
    expect((await status('--exclude', 'post')).code).toBe(0);
    expect(await status('--table', 'Post')).toEqual({
      code: 2,
      text: expect.stringContaining('no table "Post"'),
    });
    expect(await command('status')).toEqual({
      code: 2,
      text: expect.stringContaining('DATABASE_URL'),
    });
    expect(await command('drop')).toEqual({ code: 2, text: expect.stringContaining('Usage') });
  });
});
