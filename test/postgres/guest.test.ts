// The app's own work goes on, and all that the tracker takes has a bound (G13). These tests are in real time.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { rowTag } from 'nestjs-hybrid-cache/postgres';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { forSuite, forTest } from '../support/fixtures.js';
import { startProxy } from '../support/proxy.mjs';
import {
  hasPgBouncer,
  hasPostgres,
  hasRedis,
  startPgBouncer,
  startPostgres,
  startRedis,
  until,
} from '../support/servers.mjs';
import { gate, times } from '../support/world.js';
import {
  BLOG,
  command,
  connect,
  createDatabase,
  expectFollowed,
  install,
  installVersion1,
  OUTBOX,
  retitle,
  startTracked,
  status,
  through,
  TITLE,
} from './support.js';

const OURS = `FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'nestjs-hybrid-cache'`;

const VERSIONS = `SELECT array_agg(xmin::text ORDER BY oid) FROM (
  SELECT oid, xmin FROM pg_trigger UNION ALL SELECT oid, xmin FROM pg_proc UNION ALL SELECT oid, xmin FROM pg_class) everything`;

/** Writers that take two tables in opposite orders. `stop` gives their errors. */
async function startWriters({ url }) {
  const errors = [];
  let isStopped = false;
  const clients = await times(4, () => connect(url));
  const running = clients.map(async (client, n) => {
    const writes = [retitle('x', n + 1), `UPDATE author SET name = 'x' WHERE id = ${n + 1}`];
    const [first, second] = n % 2 ? writes : writes.toReversed();
    // oxlint-disable-next-line no-unmodified-loop-condition
    while (!isStopped) {
      await client
        .query(`BEGIN; ${first}; SELECT pg_sleep(0.002); ${second}; COMMIT`)
        .catch((error) => {
          errors.push(error.message);
          return client.query('ROLLBACK');
        });
      await sleep(n);
    }
  });
  return { stop: () => ((isStopped = true), Promise.all(running).then(() => errors)) };
}

/** Moves the system's monotonic clock on, which the feed goes by. */
function skip(time) {
  const now = performance.now.bind(performance);
  const spy = vi.spyOn(performance, 'now').mockImplementation(() => now() + time);
  onTestFinished(() => spy.mockRestore());
}

describe.skipIf(!hasPostgres || !hasRedis)("the app's own work goes on", () => {
  const server = forSuite(startPostgres);
  const redis = forSuite(startRedis);
  const installed = async (schema?) => install(await createDatabase(server, schema));

  describe('beside the printed SQL', () => {
    it('which changes nothing and takes no lock when all is current', async () => {
      const database = await installed();
      const open = await connect(database.url);
      await open.query(`BEGIN; ${retitle('open')}`);
      const before = await database.run(VERSIONS);
      const { text } = await command('install', '--url', database.url);
      await database.run(`SET lock_timeout = '1s'; ${text}`);
      expect(await database.run(VERSIONS)).toEqual(before);
    });

    const WAYS = {
      'in a migration': (database, text) => database.run(`BEGIN; ${text}; COMMIT`),
      'with psql': ({ url, name }, text) => {
        writeFileSync(join(server.directory, name), text);
        return server.program('psql', url, '--set=ON_ERROR_STOP=1', `--file=${name}`);
      },
    };
    it.each(Object.keys(WAYS))('which upgrades, removes and installs %s', async (way) => {
      const database = await installVersion1(await createDatabase(server));
      const writers = await startWriters(database);
      const codes = [];
      for (const verb of ['install', 'remove', 'install']) {
        await WAYS[way](database, (await command(verb, '--url', database.url)).text);
        codes.push(await status(database));
      }
      expect(await writers.stop()).toEqual([]);
      expect(codes).toMatchObject([0, 1, 0].map((code) => ({ code })));
      expect(codes[0].text).toContain('version 2');
    });

    it('which lets writers past while it waits for an open transaction', async () => {
      const database = await createDatabase(server);
      const [open, writer] = await times(2, () => connect(database.url));
      await open.query(`BEGIN; ${retitle('open')}`);
      const installing = install(database);
      await until(
        async () => (await database.run('SELECT FROM pg_locks WHERE NOT granted')).length,
      );
      await writer.query(
        `SET lock_timeout = '5s'; ${retitle('past', 2)}; UPDATE author SET name = ''`,
      );
      await open.query('COMMIT');
      expect((await status(await installing)).code).toBe(0);
    });

    it.each([
      ['the table that it waits for', 'DROP TABLE author CASCADE'],
      ['a table that it has yet to lock', 'DROP TABLE comment'],
      ['a table whose name is taken again', 'DROP TABLE author CASCADE; CREATE TABLE author ()'],
    ])('which goes on when %s is dropped', async (_, drop) => {
      for (const run of Object.values(WAYS)) {
        const database = await createDatabase(server);
        const { text } = await command('install', '--url', database.url);
        const open = await connect(database.url);
        await open.query('BEGIN; LOCK TABLE author');
        const installing = run(database, text);
        await until(
          async () => (await database.run('SELECT FROM pg_locks WHERE NOT granted')).length,
        );
        await open.query(`${drop}; COMMIT`);
        await installing;
        expect((await status(database)).text).toMatch(/public.post +tracked/);
      }
    });

    it("which leaves a migration's settings as they were", async () => {
      const database = await createDatabase(server);
      const { text } = await command('install', '--url', database.url);
      const client = await connect(database.url);
      const SETTINGS =
        "SELECT current_setting('search_path') AS a, current_setting('lock_timeout') AS b";
      await client.query("BEGIN; SET LOCAL lock_timeout = '7s'");
      const { rows } = await client.query(SETTINGS);
      await client.query(text);
      expect((await client.query(SETTINGS)).rows).toEqual(rows);
      expect(text).not.toMatch(/[\\`?]|\$\{/);
    });
  });

  it('while the outbox is locked, with no more connections than before', async () => {
    const database = await installed();
    const nodes = await times(3, () => startTracked(database));
    for (const node of nodes) await node.warm(TITLE, [1]);
    const holder = await connect(database.url);
    await holder.query(`BEGIN; LOCK ${OUTBOX}`);
    for (const end = performance.now() + 7000; performance.now() < end; await sleep(200)) {
      const waiting = await database.run(`SELECT ${OURS} AND wait_event_type = 'Lock'`);
      expect(waiting.length).toBeLessThanOrEqual(2 * nodes.length);
    }
    expect(await status(database)).toMatchObject({
      code: 1,
      text: expect.stringContaining('If it is locked'),
    });
    await holder.query('COMMIT');
    await expectFollowed(database, nodes, 'new');
  });

  it.skipIf(!hasPgBouncer)(
    'since the server ends our statements, through PgBouncer too',
    async () => {
      const database = await installed();
      const node = await startTracked(through(database, await forTest(startPgBouncer(server))));
      await node.warm(TITLE, [1]);
      const holder = await connect(database.url);
      await holder.query(`BEGIN; LOCK ${OUTBOX}`);
      const waiting = async () =>
        (await database.run("SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock'")).length;
      await until(waiting);
      await node.node.close();
      await until(async () => !(await waiting()), 5000);
      expect(await node.query("SELECT current_setting('statement_timeout') AS t")).toEqual([
        { t: '0' },
      ]);
    },
  );

  describe('beside a probe', () => {
    const ORDERS = `
      CREATE TABLE customer (id int PRIMARY KEY); INSERT INTO customer SELECT generate_series(0, 99);
      CREATE TABLE orders (tenant int, id int, customer_id int REFERENCES customer, day date, PRIMARY KEY (tenant, id));
      CREATE TABLE line (tenant int, order_id int, n int, customer_id int, PRIMARY KEY (tenant, order_id, n));
      CREATE TABLE visit (customer_id int REFERENCES customer, day date, host_id int);
      INSERT INTO orders SELECT n % 1000, n / 1000, n % 97 FROM generate_series(0, 49999) n;
      INSERT INTO line SELECT tenant, id, 1, customer_id FROM orders;
      ANALYZE`;

    it.each([
      'orders o JOIN customer c ON c.id = o.customer_id WHERE o.tenant = 5 AND o.id = 7',
      'orders o JOIN customer c ON c.id = o.customer_id WHERE (o.tenant, o.id) IN ((5, 7))',
      `orders o JOIN line l ON (l.tenant, l.order_id) = (o.tenant, o.id) JOIN customer c ON c.id = l.customer_id
       WHERE o.tenant = 5 AND o.id = 7`,
    ])('which keeps the whole key of %s', async (from) => {
      const { postgres } = await startTracked(await createDatabase(server, ORDERS));
      const { dependencies }: any = await postgres.explain(`SELECT FROM ${from}`);
      expect(dependencies.at(-1)).toEqual({
        table: 'public.customer',
        column: 'id',
        values: [`${7005 % 97}`],
      });
    });

    it('which is not sent if it would scan a large table', async () => {
      const database = await createDatabase(
        server,
        `${ORDERS}; INSERT INTO visit SELECT 1 + n % 99, '2020-01-01', 1 FROM generate_series(1, 400000) n;
         INSERT INTO visit VALUES (0, '2021-01-01', 1); CREATE INDEX ON visit (day); ANALYZE`,
      );
      const { postgres } = await startTracked(database);
      const { dependencies }: any = await postgres.explain(
        "SELECT FROM visit v JOIN customer c ON c.id = v.host_id WHERE v.customer_id = 0 AND day = '2021-01-01'",
      );
      expect(dependencies.at(-1)).toEqual({ table: 'public.customer' });
    });
  });

  describe('while another node stalls', () => {
    async function start() {
      const database = await installed(`${BLOG} CREATE TABLE log (line text)`);
      const proxy = await forTest(startProxy(redis.port));
      const [stalled, writer] = await Promise.all(
        [proxy, redis].map(({ url }) => startTracked(database, { redis: url })),
      );
      await stalled.warm(TITLE, [1]);
      /** Whether the work ends before the stalled node, which holds an L1 lease, has heard of anything. */
      const whileStalled = async (work) => {
        await until(async () => (await stalled.entry(TITLE, [1])).source === 'l1');
        proxy.notices = 'hold';
        const order = [];
        await work(order);
        proxy.release();
        return order;
      };
      return { database, stalled, writer, whileStalled };
    }

    it('since a write to a table that no node has read waits for none', async () => {
      const { writer, whileStalled } = await start();
      const [a, b] = await times(2, () => writer.pool.connect());
      const order = await whileStalled(async (ended) => {
        const waiting = a.query(retitle('new')).then(() => ended.push('cached table'));
        await b.query("INSERT INTO log VALUES ('')").then(() => ended.push('other table'));
        await waiting;
      });
      for (const client of [a, b]) client.release();
      expect(order).toEqual(['other table', 'cached table']);
    });

    it('since a write that waits has given its connection back', async () => {
      const { writer, whileStalled } = await start();
      const order = await whileStalled((ended) =>
        Promise.all([
          ...[1, 2].map((id) => writer.query(retitle('new', id)).then(() => ended.push('write'))),
          writer.query('SELECT 1').then(() => ended.push('read')),
        ]),
      );
      expect(order).toEqual(['read', 'write', 'write']);
    });

    it('and a write waits for it from its first entry of a table', async () => {
      const { stalled, writer, whileStalled } = await start();
      const LINES = 'SELECT count(*)::int FROM log';
      await writer.query("INSERT INTO log VALUES ('')");
      await stalled.warm(LINES);
      const seen = await whileStalled(async (values) => {
        await writer.query("INSERT INTO log VALUES ('')");
        const reading = stalled.entry(LINES);
        values.push((await reading).value[0].count);
      });
      expect(seen).toEqual([2]);
    });
  });

  it('and hits come back, after very many writes in one transaction', async () => {
    const database = await installed();
    const node = await startTracked(database, { redis: redis.url });
    await node.warm(TITLE, [1]);
    const importer = await connect(database.url);
    // The rows that so many one-row inserts leave, without the minutes that they take.
    await importer.query(`BEGIN; INSERT INTO ${OUTBOX} (relation, digests)
      SELECT 'comment'::regclass, '0123456789abcdef' FROM generate_series(1, 2000000); ${retitle('imported')}`);
    await node.warm(TITLE, [1]);
    await importer.query('COMMIT');
    await expectFollowed(database, [node], 'imported', '');
    expect((await database.run(`SELECT ${OURS}`)).length).toBeLessThanOrEqual(3);
  });

  it('since pruning reads a few pages, however many dead rows an old snapshot keeps', async () => {
    const database = await installed();
    const [old, writer] = await times(2, () => connect(database.url));
    await old.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM post');
    await writer.query(`
      INSERT INTO ${OUTBOX} (xid, relation, digests) SELECT '5', 1, '*' FROM generate_series(1, 200000);
      DELETE FROM ${OUTBOX};
      INSERT INTO ${OUTBOX} (relation, digests) SELECT 1, '*' FROM generate_series(1, 21000)`);
    const { rows } = await writer.query(
      'EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) SELECT hybrid_cache.hybrid_cache_v1_prune()',
    );
    const [{ Plan: plan }] = rows[0]['QUERY PLAN'];
    // Most of these are the catalog's, for a connection's first call.
    expect(plan['Shared Hit Blocks'] + plan['Shared Read Blocks']).toBeLessThan(1000);
  });

  describe('when a foreign partition is attached', () => {
    const EVENTS = `${BLOG} CREATE EXTENSION postgres_fdw;
      CREATE TABLE event (id int) PARTITION BY RANGE (id); CREATE TABLE near PARTITION OF event DEFAULT;
      CREATE SCHEMA remote; CREATE TABLE remote.far (id int)`;
    const attach = ({ run, name }) =>
      run(`CREATE SERVER self FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '${server.port}', dbname '${name}');
        CREATE USER MAPPING FOR test SERVER self OPTIONS (user 'test');
        CREATE FOREIGN TABLE far PARTITION OF event FOR VALUES FROM (10) TO (20) SERVER self OPTIONS (schema_name 'remote')`);
    const INSERT = 'INSERT INTO event VALUES (11)';

    it('since a node with `install` drops the triggers', async () => {
      const database = await createDatabase(server, EVENTS);
      await startTracked(database);
      await attach(database);
      await until(() => database.run(INSERT), 10_000);
      expect(await database.run('TABLE event')).toEqual([{ id: 11 }]);
    });

    it('once the remedy that the log and status give has been run', async () => {
      const database = await installed(EVENTS);
      const { warnings } = await startTracked(database, { postgres: { install: false } });
      await attach(database);
      const REMEDY = /public.event.*foreign partition.*hybrid-cache-postgres install/;
      await until(() => REMEDY.test(warnings().join()), 10_000);
      expect(await status(database)).toEqual({ code: 1, text: expect.stringMatching(REMEDY) });
      await (await install(database)).run(INSERT);
    });
  });

  describe.each(['Redis', 'no store'])('since an idle node with %s sends nothing', (store) => {
    async function startIdle(use) {
      const database = await installed();
      const proxy = await forTest(startProxy(server.port));
      const postgres = { connection: through(database, proxy).url };
      const node = await startTracked(database, {
        postgres,
        ...(store === 'Redis' && { redis: redis.url }),
      });
      await use(node);
      let lastSentAt = Date.now();
      proxy.onRequest = () => (lastSentAt = Date.now());
      skip(31_000);
      await until(
        async () => (await node.cache.getOrSet('plain', () => 1), Date.now() - lastSentAt > 1200),
        8000,
      );
      expect(node.isCurrent()).toBe(true);
      return { database, ...node };
    }

    it('and its next tracked call catches up first', async () => {
      const { database, entry, warnings } = await startIdle((node) =>
        times(2, (n) => node.warm(TITLE, [n + 1])),
      );
      await database.run(retitle('new'));
      const [changed, kept] = await times(2, (n) => entry(TITLE, [n + 1]));
      expect([changed.value, kept.source, warnings()]).toEqual([
        [{ title: 'new' }],
        expect.stringMatching(/^l/),
        [],
      ]);
    });

    it('and so does its next read of an entry with a rowTag', async () => {
      const { database, cache } = await startIdle((node) =>
        times(2, (n) => node.cache.set(`${n + 1}`, 'set', { tags: [rowTag('post', 'id', n + 1)] })),
      );
      await database.run(retitle('new'));
      expect(await times(2, (n) => cache.get(`${2 - n}`))).toEqual(['set', undefined]);
    });

    // With Redis, the renewals of a load's lease keep the feed awake.
    it.skipIf(store === 'Redis')(
      'and a caller does not join a load that a write has outdated meanwhile',
      async () => {
        const paused = gate();
        const read = ({ cache, query }, pause?) =>
          cache.getOrSet(
            'k',
            async ({ options }) => {
              options.tags = [rowTag('post', 'id', 1)];
              const [{ title }] = await query(TITLE, [1]);
              await pause?.();
              return title;
            },
            { lockTimeout: '5m' },
          );
        const node = await startIdle(
          (started) => (void read(started, paused.factory), paused.started),
        );
        await node.database.run(retitle('new'));
        const joiner = read(node);
        await sleep(50);
        paused.finish();
        expect(await joiner).toBe('new');
      },
    );
  });

  it('and a node whose tracked calls are all hits is not idle', async () => {
    const database = await installed();
    const proxy = await forTest(startProxy(server.port));
    const node = await startTracked(database, {
      postgres: { connection: through(database, proxy).url },
    });
    await node.warm(TITLE, [1]);
    const now = performance.now.bind(performance);
    const spy = vi.spyOn(performance, 'now');
    onTestFinished(() => spy.mockRestore());
    const polled = () => new Promise((resolve) => (proxy.onRequest = resolve));
    for (let ahead = 1000; ahead < 40_000; ahead += 1000) {
      spy.mockImplementation(() => now() + ahead);
      expect(await node.title(1)).toBe('post 1');
      await polled();
    }
  });
});
