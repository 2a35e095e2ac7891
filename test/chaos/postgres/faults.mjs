// The servers of the chaos run for tracking, and what is done to them.
import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import pg from 'pg';
import { startProxy } from '../../support/proxy.mjs';
import {
  startPgBouncer,
  startPostgres,
  startRedis,
  startStandby,
  until,
} from '../../support/servers.mjs';
import { now, raise, SCHEMA, SETTINGS, write } from './workload.mjs';

const OUTBOX = 'hybrid_cache.hybrid_cache_outbox';

/** The faults that break the app's own connections. A write may fail for that, and for nothing else. */
export const CUTS = ['end backends', 'kill a backend', 'restart', 'promote', 'restart PgBouncer'];

/** `address` stays the same through a failover. `record` takes the writes that the faults make. */
export async function startServers({ build, random, record }) {
  let primary = await startPostgres();
  const [redis, proxy] = await Promise.all([startRedis(), startProxy(primary.port)]);
  const bouncer = await startPgBouncer(proxy);
  const urlOf = ({ port }) => `postgres://test@127.0.0.1:${port}/postgres`;

  async function connected(work, server = proxy) {
    const client = new pg.Client(urlOf(server)).on('error', () => {});
    await client.connect();
    return work(client).finally(() => client.end());
  }
  const run = (sql, server) => connected(async (client) => (await client.query(sql)).rows, server);
  const anySetting = () => raise('setting', `id = ${random.between(0, SETTINGS - 1)}`);
  const writeOutside = (sql) =>
    connected(async (client) => record(await write(client, 'outside', sql)));
  const cli = fileURLToPath(`${build}/postgres/cli.js`);
  const print = async (verb) =>
    (await promisify(execFile)(process.execPath, [cli, verb, '--url', urlOf(proxy)])).stdout;
  const whenBack = () => until(() => run('SELECT'));
  const holding = (sql, work) =>
    connected(async (client) => (await client.query(sql), await work(), client.query('COMMIT')));
  /** Each turn of a fault takes the next of its ways. */
  const inTurn =
    (...ways) =>
    () =>
      ways[ways.push(ways.shift()) - 1]();

  await run(SCHEMA);
  await run(await print('install'));

  const faults = {
    'empty the outbox': inTurn(
      () => writeOutside(`${anySetting()}; DELETE FROM ${OUTBOX}`),
      () => writeOutside(anySetting()).then(() => run(`TRUNCATE ${OUTBOX}`)),
    ),
    async 'run the install SQL'() {
      const sql = await print('install');
      for (let n = 0; n < 10; n++) await run(sql);
    },
    async 'remove and install'() {
      const sql = await print('install');
      await run(await print('remove'));
      await writeOutside(anySetting());
      await run(sql);
    },
    async 'kill a backend'() {
      await writeOutside(anySetting());
      for (let n = 0; n < 20; n++) await run('BEGIN; SELECT pg_current_xact_id(); ROLLBACK');
      await connected(async (client) => {
        const { rows } = await client.query('SELECT pg_backend_pid() AS pid');
        process.kill(rows[0].pid, 'SIGKILL');
        await sleep(200);
      });
      await whenBack();
      await writeOutside(anySetting());
    },
    'lock the outbox': () =>
      holding(`BEGIN; LOCK ${OUTBOX}`, () => sleep(random.between(15_000, 20_000))),
    async 'end backends'() {
      await writeOutside(anySetting());
      await run(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()`);
    },
    async migrate() {
      await run('ALTER TABLE account ADD note text; CREATE TABLE later (id int PRIMARY KEY)');
      await writeOutside(`ALTER TABLE setting ALTER version TYPE int USING version + 1;
        SELECT 'setting ' || id AS row, version FROM setting`);
      await sleep(1500);
      await run('CREATE UNIQUE INDEX ON account (note)');
      await sleep(1500);
      for (const sql of ['ALTER TABLE account DROP note', 'DROP TABLE later']) await run(sql);
    },
    async restart() {
      await writeOutside(anySetting());
      await primary.kill();
      await until(() => primary.start());
      await writeOutside(anySetting());
    },
    'hold an old snapshot': () =>
      holding('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM setting', async () => {
        await run(
          `DO $$ BEGIN FOR n IN 1..40000 LOOP INSERT INTO import VALUES (n); COMMIT; END LOOP; END $$`,
        );
        await writeOutside(`${anySetting()}; TRUNCATE import`);
        await sleep(4000);
      }),
    async 'restart PgBouncer'() {
      await bouncer.kill();
      await writeOutside(anySetting());
      await bouncer.start();
    },
    async 'import in bulk'() {
      await writeOutside(
        `${anySetting()}; DO $$ BEGIN FOR n IN 1..100000 LOOP INSERT INTO import VALUES (n); END LOOP; END $$`,
      );
      await run('TRUNCATE import');
    },
    // The standby confirms each commit, so no write that was confirmed is lost.
    async promote() {
      const standby = await startStandby(primary, 0);
      await run("ALTER SYSTEM SET synchronous_standby_names = '*'");
      await run('SELECT pg_reload_conf()');
      await until(
        async () => (await run("SELECT FROM pg_stat_replication WHERE sync_state = 'sync'")).length,
      );
      await sleep(500);
      await writeOutside(anySetting());
      await primary.stop();
      await run('SELECT pg_promote()', standby);
      [primary, proxy.targetPort] = [standby, standby.port];
      await writeOutside(anySetting());
    },
    async 'freeze Redis'() {
      await redis.freeze();
      await writeOutside(anySetting());
      await sleep(random.between(1000, 6000));
      redis.thaw();
    },
    async 'freeze a node'(workers) {
      workers.reverse()[0].kill('SIGSTOP');
      await writeOutside(anySetting());
      await sleep(random.between(1000, 6000));
      workers[0].kill('SIGCONT');
    },
  };

  return {
    faults,
    redis: redis.url,
    direct: urlOf(proxy),
    pooled: urlOf(bouncer),
    /** How many connections each tracker has on the server. */
    async countConnections() {
      const rows = await run(`SELECT application_name AS by, count(*)::int FROM pg_stat_activity
        WHERE application_name LIKE 'tracker %' GROUP BY 1`);
      for (const row of rows) record({ type: 'connections', at: now(), ...row });
    },
    stop: () => Promise.all([primary, redis, bouncer, proxy].map((server) => server.stop())),
  };
}
