// Whatever is done to the database or to our objects, nothing stays stale, and caching comes back by itself (G13).
import { describe, expect, it, onTestFinished } from 'vitest';
import { forSuite, forTest } from '../support/fixtures.js';
import { startProxy } from '../support/proxy.mjs';
import {
  hasPgBouncer,
  hasPostgres,
  startPgBouncer,
  startPostgres,
  startStandby,
  until,
} from '../support/servers.mjs';
import {
  asRole,
  BLOG,
  connect,
  createDatabase,
  expectFollowed,
  expectWithinGuarantee,
  install,
  OUTBOX,
  retitle,
  startTracked,
  status,
  through,
  TITLE,
} from './support.js';

/** Kills one backend, after which PostgreSQL ends all others and recovers. */
async function crash(database) {
  const client = await connect(database.url);
  const [{ pid }] = (await client.query('SELECT pg_backend_pid() AS pid')).rows;
  const witness = await connect(database.url);
  const ended = new Promise((resolve) => witness.on('end', resolve));
  process.kill(pid, 'SIGKILL');
  await ended;
  await until(() => database.run('SELECT'));
}

describe.skipIf(!hasPostgres)('nothing stays stale', () => {
  const server = forSuite(() =>
    startPostgres(['max_prepared_transactions=1', 'wal_writer_delay=10s']),
  );

  /** A node whose tracker's connections can be held up, while the app's go on. */
  async function start(database) {
    const proxy = await forTest(startProxy(server.port));
    const postgres = { connection: through(database, proxy).url };
    const node = await startTracked(database, { postgres });
    await node.warm(TITLE, [1]);
    const unheard = async (work) => {
      proxy.requests = 'hold';
      await until(() => proxy.held.length > 0);
      await work();
      proxy.release();
    };
    return { ...node, unheard };
  }

  it.each([
    ['deletes from every table, the outbox last', `DELETE FROM author; DELETE FROM ${OUTBOX}`],
    ['truncates them', `TRUNCATE author CASCADE; TRUNCATE ${OUTBOX}`],
    [
      'deletes by age',
      `DELETE FROM author; DELETE FROM ${OUTBOX} WHERE xid <= pg_current_xact_id()`,
    ],
    [
      'disables all triggers meanwhile',
      `ALTER TABLE post DISABLE TRIGGER ALL; DELETE FROM post; DELETE FROM ${OUTBOX}; ALTER TABLE post ENABLE TRIGGER ALL`,
    ],
  ])('when a cleaner %s', async (_, clean) => {
    const database = await createDatabase(server);
    const node = await start(database);
    await database.run(clean);
    await expectWithinGuarantee(() => node.title(1), undefined);
    await expectFollowed(database, [node], 'back', "INSERT INTO post VALUES (1, NULL, 'back')");
  });

  it('when a backend is killed after a rollback, and transaction ids are used again', async () => {
    const database = await createDatabase(server);
    const node = await start(database);
    const client = await connect(database.url);
    const NEXT_ID = 'SELECT pg_current_xact_id()';
    await client.query('CHECKPOINT');
    // The server writes these rollbacks to its log only seconds later, so the crash forgets their ids.
    for (let n = 0; n < 5; n++) await client.query(`BEGIN; ${NEXT_ID}; ROLLBACK`);
    await node.unheard(async () => {});
    await node.unheard(async () => {});
    await node.unheard(async () => {
      await crash(database);
      await database.run(retitle('new'));
      for (let n = 0; n < 9; n++) await database.run(NEXT_ID);
    });
    await expectFollowed(database, [node], 'new', '');
  });

  it('when a crash empties the outbox of a write that no node has read', async () => {
    const database = await createDatabase(server);
    const node = await start(database);
    await node.unheard(() => database.run(retitle('new')).then(() => crash(database)));
    await expectFollowed(database, [node], 'new', '');
  });

  it('when a transaction that was prepared before a crash commits after it', async () => {
    const database = await createDatabase(server);
    const node = await start(database);
    await database.run(`BEGIN; ${retitle('prepared')}; PREPARE TRANSACTION 'late'`);
    await crash(database);
    await database.run(retitle('after the crash', 2));
    await until(async () => (await node.title(2)) === 'after the crash' && node.isHit(TITLE, [2]));
    await node.warm(TITLE, [1]);
    await expectFollowed(database, [node], 'prepared', "COMMIT PREPARED 'late'");
  });

  it.each([
    [
      'row-level security',
      `ALTER TABLE ${OUTBOX} ENABLE ROW LEVEL SECURITY`,
      `ALTER TABLE ${OUTBOX} DISABLE ROW LEVEL SECURITY`,
    ],
    [
      'a rule',
      `CREATE RULE mute AS ON INSERT TO ${OUTBOX} DO INSTEAD NOTHING`,
      `DROP RULE mute ON ${OUTBOX}`,
    ],
  ])('when the outbox gets %s, which the log and status name', async (name, harm, mend) => {
    const database = await createDatabase(server);
    const app = await asRole(database, 'GRANT ALL ON ALL TABLES IN SCHEMA public TO ROLE');
    await install(database);
    await database.run(
      `GRANT USAGE ON SCHEMA hybrid_cache TO ${app.role}; GRANT SELECT ON ${OUTBOX} TO ${app.role}`,
    );
    const node = await startTracked(app, { postgres: { install: false } });
    await node.warm(TITLE, [1]);
    await database.run(`${harm}; ${retitle('new')}`);
    await expectWithinGuarantee(() => node.title(1), 'new');
    await until(() => node.warnings().join().includes(`the outbox has ${name}`));
    expect(await status(app)).toEqual({ code: 1, text: expect.stringContaining(name) });
    await database.run(mend);
    await node.warm(TITLE, [1]);
    await expectFollowed(database, [node], 'newer');
  });

  it('since a write that gives up waiting for a locked outbox fails, and is not left unrecorded', async () => {
    const database = await install(await createDatabase(server));
    await (await connect(database.url)).query(`BEGIN; LOCK ${OUTBOX}`);
    for (const write of [retitle('new'), 'DELETE FROM comment'])
      await expect(database.run(`SET lock_timeout = 20; ${write}`)).rejects.toThrow('lock timeout');
  });

  const TYPES = `${BLOG}
    CREATE TABLE word (k text PRIMARY KEY, n int); INSERT INTO word VALUES ('a', 1);
    CREATE TYPE pair AS (x int); CREATE SCHEMA other; CREATE TABLE other.shape (x int);
    CREATE TABLE point (p pair, ps pair[], s other.shape); INSERT INTO point VALUES (ROW(1), ARRAY[ROW(1)::pair], ROW(1));
    CREATE TYPE mood AS ENUM ('fine'); CREATE TABLE diary (mood mood); INSERT INTO diary VALUES ('fine');`;
  const WITH_CAST = `CREATE FUNCTION as_json(mood) RETURNS json RETURN (SELECT to_json(n) FROM word);
    CREATE CAST (mood AS json) WITH FUNCTION as_json`;
  const COUNT = 'UPDATE word SET n = 2';

  it.each<any>([
    ['SELECT n FROM word WHERE k = ANY (ARRAY[$1::text[]])', ['{a}'], COUNT],
    ["SELECT n FROM word WHERE k = ANY (ARRAY['{a}'::text[]])", [], COUNT],
    ['SELECT n FROM word WHERE k = ANY ($1) AND k = ANY (ARRAY[$1])', ['{a}'], COUNT],
    [
      'SELECT n FROM word WHERE n % $1 >= 0 AND k = $1::text',
      ['07'],
      "INSERT INTO word VALUES ('7', 1)",
    ],
    ['SELECT row_to_json(d) FROM diary d', [], COUNT, WITH_CAST],
    ["SELECT jsonb_build_object('a', mood) FROM diary", [], COUNT, WITH_CAST],
    ['SELECT json_agg(mood) FROM diary', [], COUNT, WITH_CAST],
    ['SELECT to_json(p) FROM point', [], 'ALTER TYPE pair RENAME ATTRIBUTE x TO y'],
    ['SELECT to_json(ps) FROM point', [], 'ALTER TYPE pair ADD ATTRIBUTE y int'],
    ['SELECT to_json(s) FROM point', [], 'ALTER TABLE other.shape RENAME x TO y'],
  ])('for %s', async (sql, values, change, more = '') => {
    const database = await createDatabase(server, TYPES + more);
    const { entry } = await startTracked(database);
    const read = async () => JSON.stringify((await entry(sql, values)).value);
    const before = (await read(), await read());
    await database.run(change);
    const after = JSON.stringify(await database.run(sql, values));
    expect(after).not.toBe(before);
    await expectWithinGuarantee(read, after);
  });

  it.skipIf(!hasPgBouncer)(
    'and caching comes back, when PostgreSQL restarts behind PgBouncer',
    async () => {
      const own = await forTest(startPostgres());
      const database = through(await createDatabase(own), await forTest(startPgBouncer(own)));
      const { cache, pool, postgres, isCurrent } = await startTracked(database);
      const client = (await pool.connect()).on('error', () => {});
      const isHit = async () =>
        (
          await cache.getOrSetEntry('k', async () => (await client.query(TITLE, [1])).rows, {
            track: true,
          })
        ).source !== 'factory';
      try {
        await until(isHit);
        await own.kill();
        await own.start();
        await until(() => database.run(retitle('new')));
        await until(() => postgres.explain(TITLE, [1]));
        await until(async () => isCurrent() && !(await cache.has('k')));
        await until(isHit, 10_000);
        expect(await cache.get('k')).toEqual([{ title: 'new' }]);
      } finally {
        client.release(true);
      }
    },
  );

  it.skipIf(!hasPgBouncer)('when PgBouncer leads a connection to a replica', async () => {
    const primary = await forTest(startPostgres());
    const database = await createDatabase(primary);
    const { cache, postgres, untracked } = await startTracked(database);
    const standby = await forTest(startStandby(primary, '1h'));
    const proxy = await forTest(startProxy(primary.port));
    const client = new postgres.driver.Client(
      through(database, await forTest(startPgBouncer(proxy))).url,
    );
    await client.on('error', () => {}).connect();
    onTestFinished(() => client.end());
    const load = (id) =>
      cache.getOrSet(`${id}`, async () => (await client.query(TITLE, [id])).rows, { track: true });
    await load(1);
    await database.run(retitle('new'));
    await until(async () => !(await cache.has('1')));
    proxy.targetPort = standby.port;
    proxy.cut();
    await until(
      async () => (await through(database, client).run('SELECT pg_is_in_recovery() AS is'))[0].is,
    );
    expect(await load(1)).toEqual([{ title: 'post 1' }]);
    let id = 100;
    await until(
      async () => (await load(id++), untracked.some(({ reason }) => reason.includes('replica'))),
      5000,
    );
    expect(await cache.has('1')).toBe(false);
  });

  it('and status prints the one statement that mends triggers which were disabled and enabled', async () => {
    const database = await install(await createDatabase(server));
    const node = await startTracked(database, { postgres: { install: false } });
    await database.run('ALTER TABLE post DISABLE TRIGGER ALL; ALTER TABLE post ENABLE TRIGGER ALL');
    const { code, text } = await status(database);
    const remedies = Array.from(text.matchAll(/^Fault: .*Run: (.*)/gm), ([, remedy]) => remedy);
    expect([code, remedies]).toEqual([1, [expect.stringMatching(/^ALTER TABLE [^;]*;$/)]]);
    await database.run(remedies[0]);
    expect((await status(database)).code).toBe(0);
    await node.warm(TITLE, [1]);
    await expectFollowed(database, [node], 'new');
  });
});
