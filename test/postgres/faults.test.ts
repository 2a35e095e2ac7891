// The guarantee is in real time, and so are these tests: PostgreSQL follows no manual clock.
import { execFileSync } from 'node:child_process';
import { memoryStore } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { forSuite, forTest } from '../support/fixtures.js';
import { startProxy } from '../support/proxy.mjs';
import {
  hasPgBouncer,
  hasPostgres,
  hasRedis,
  startCluster,
  startPgBouncer,
  startPostgres,
  startRedis,
  until,
} from '../support/servers.mjs';
import { times } from '../support/world.js';
import { QUICK } from '../stores/redis/support.js';
import {
  BLOG,
  catchUp,
  connect,
  createDatabase,
  expectFollowed,
  expectWithinGuarantee,
  retitle,
  startProcess,
  startTracked,
  through,
  TITLE,
} from './support.js';

describe.skipIf(!hasPostgres || !hasRedis)('nothing stale is served', () => {
  const server = forSuite(startPostgres);
  const redis = forSuite(startRedis);
  const startTwo = async (database, options = {}) => {
    const nodes = await times(2, () =>
      startTracked(database, { redis: redis.url, ...QUICK, ...options }),
    );
    for (const node of nodes) await node.warm(TITLE, [1]);
    return nodes;
  };

  it.each(['SIGKILL', 'SIGSTOP'] as const)('when the polling node gets %s', async (signal) => {
    const database = await createDatabase(server);
    const poller = await startProcess(database, { redis: redis.url });
    const other = await startTracked(database, { redis: redis.url });
    await Promise.all([poller.warm(1), other.warm(TITLE, [1]), other.warm(TITLE, [2])]);
    const cursor = () => redis.call('GET', `${database.keyPrefix}hc1:default:e:@@tenant/tracker`);
    const [, name] = /"poller":"(\w+)"/.exec(await cursor());
    poller.child.kill(signal);
    await expectFollowed(database, [other], 'new');
    expect(await cursor()).not.toContain(name);
    expect(await other.isHit(TITLE, [2])).toBe(true);
    if (signal === 'SIGKILL') return;
    const asked = poller.title(1);
    poller.child.kill('SIGCONT');
    expect(await asked).toBe('new');
  });

  it('when a node without Redis has been blocked for longer than the guarantee', async () => {
    const database = await createDatabase(server);
    const node = await startTracked(database);
    await node.warm(TITLE, [1]);
    const write = `const client = new (require('pg').Client)(process.argv[1]);
      client.connect().then(() => client.query(process.argv[2])).then(() => setTimeout(process.exit, 3000))`;
    execFileSync(process.execPath, ['-e', write, database.url, retitle('new')]);
    expect(await node.title(1)).toBe('new');
  });

  it('when a writer dies after its commit', async () => {
    const database = await createDatabase(server);
    const nodes = await startTwo(database);
    const writer = await startProcess(database, { redis: redis.url });
    await expect(writer.call('dieInCommit', retitle('new'))).rejects.toThrow('process ended');
    await Promise.all(nodes.map((node) => expectWithinGuarantee(() => node.title(1), 'new')));
  });

  it('when PostgreSQL restarts', async () => {
    const own = await forTest(startPostgres());
    const database = await createDatabase(own);
    const nodes = await startTwo(database);
    await own.kill();
    await own.start();
    await expectFollowed(database, nodes, 'new');
  });

  it('when the feed cannot reach PostgreSQL, and the app can', async () => {
    const database = await createDatabase(server);
    const proxy = await forTest(startProxy(server.port));
    const connection = database.url.replace(`:${server.port}`, `:${proxy.port}`);
    const nodes = await startTwo(database, { postgres: { connection } });
    proxy.requests = 'swallow';
    await database.run(retitle('new'));
    await Promise.all(nodes.map((node) => expectWithinGuarantee(() => node.title(1), 'new')));
    await until(() => nodes[0].warnings().join().includes("cannot follow PostgreSQL's writes"));
    expect(nodes[0].isCurrent()).toBe(false);
    proxy.release();
    await expectFollowed(database, nodes, 'newer');
    expect(nodes[0].log.join()).toContain("PostgreSQL's writes is back");
  });

  it('when Redis is down, comes back with its old entries, and is flushed', async () => {
    const own = await forTest(startRedis());
    const database = await createDatabase(server);
    const nodes = await startTwo(database, { redis: own.url });
    await nodes[0].warm(TITLE, [2]);
    await own.call('SAVE');
    await nodes[0].query(retitle('confirmed, then lost', 2));
    await catchUp(database, nodes[0]);
    await own.kill();
    await expectFollowed(database, nodes, 'while down');
    await nodes[0].query(retitle('own'));
    expect(await nodes[0].title(1)).toBe('own');

    await own.start();
    const late = await startTracked(database, { redis: own.url });
    expect([await late.title(1), await late.title(2)]).toEqual(['own', 'confirmed, then lost']);
    await until(() => nodes.every(({ cache }) => cache.stats().l2.healthy));
    await expectFollowed(database, nodes, 'when back');
    await own.call('FLUSHALL');
    await expectFollowed(database, nodes, 'after the flush');
  });

  it('when the cursor was lost while no node ran', async () => {
    const database = await createDatabase(server);
    for (const { node } of await startTwo(database)) await node.close();
    await database.run(retitle('new'));
    expect(await redis.call('DEL', `${database.keyPrefix}hc1:default:e:@@tenant/tracker`)).toBe(1);
    expect(await (await startTracked(database, { redis: redis.url })).title(1)).toBe('new');
  });

  // LONG_TRANSACTION=60000 holds it for a minute. Nothing in the feed depends on its length.
  const duration = Number(process.env.LONG_TRANSACTION ?? 3500);
  it(
    'when a transaction stays open while later ones commit',
    { timeout: duration + 60_000 },
    async () => {
      const database = await createDatabase(server);
      const nodes = await startTwo(database);
      const open = await connect(database.url);
      await open.query(`BEGIN; ${retitle('late')}`);
      for (const end = performance.now() + duration; performance.now() < end;)
        for (const node of nodes) await catchUp(database, node);
      for (const node of nodes) expect(await node.isHit(TITLE, [1])).toBe(true);
      await open.query('COMMIT');
      await expectFollowed(database, nodes, 'late', '');
    },
  );

  it('when a trigger is disabled, even for one transaction', async () => {
    const database = await createDatabase(server);
    const nodes = await startTwo(database);
    const turn = (how) => `ALTER TABLE post ${how} TRIGGER hybrid_cache_update`;
    await expectFollowed(
      database,
      nodes,
      'unseen',
      `${turn('DISABLE')}; ${retitle('unseen')}; ${turn('ENABLE ALWAYS')}`,
    );
    await database.run(`${turn('DISABLE')}; ${retitle('disabled')}`);
    await Promise.all(nodes.map((node) => expectWithinGuarantee(() => node.title(1), 'disabled')));
    await until(
      async () => (await nodes[0].title(1), nodes[0].warnings().join().includes('are disabled')),
    );
    await database.run(retitle('again'));
    expect(await nodes[0].title(1)).toBe('again');
  });

  it('when migrations run', async () => {
    const database = await createDatabase(server, `${BLOG} DROP TABLE comment`);
    const nodes = await startTwo(database);
    const migrations = {
      'POST 1': 'ALTER TABLE post ALTER title TYPE varchar(99) USING upper(title)',
      added: "ALTER TABLE post DROP title, ADD title text DEFAULT 'added'",
      swapped: `CREATE TABLE copy (LIKE post INCLUDING ALL); INSERT INTO copy VALUES (1, 1, 'swapped');
        ALTER TABLE post RENAME TO old; ALTER TABLE copy RENAME TO post`,
      attached: `DROP TABLE post; CREATE TABLE post (id int PRIMARY KEY, title text) PARTITION BY RANGE (id);
        CREATE TABLE first PARTITION OF post DEFAULT; INSERT INTO first VALUES (1, 'attached')`,
      'in the partition': "UPDATE first SET title = 'in the partition'",
    };
    for (const [title, sql] of Object.entries(migrations))
      await expectFollowed(database, nodes, title, sql);
  });

  const STORES = {
    'a Cluster': async () => ({ redis: (await forTest(startCluster())).servers[0].url }),
    'Redis with no backplane': async () => ({ redis: redis.url, backplane: false }),
    'a memory store': async () => ({ redis: undefined, store: memoryStore() }),
  };
  it.each(Object.keys(STORES))('on %s, whose entries the nodes share', async (name) => {
    const database = await createDatabase(server);
    const nodes = await startTwo(database, await STORES[name]());
    await expectFollowed(database, nodes, 'new');
    await nodes[0].warm(TITLE, [2]);
    await catchUp(database, nodes[1]);
    expect((await nodes[1].entry(TITLE, [2])).source).toBe('l2');
  });

  it.skipIf(!hasPgBouncer)('through PgBouncer in transaction mode', async () => {
    const direct = await createDatabase(server);
    const database = through(direct, await forTest(startPgBouncer(server)));
    const nodes = await startTwo(database);
    for (let round = 0; round < 20; round++) {
      await Promise.all([
        nodes[round % 2].query(retitle(round)),
        ...nodes.map((node) => node.title(1)),
      ]);
      expect(await Promise.all(nodes.map((node) => node.title(1)))).toEqual([
        `${round}`,
        `${round}`,
      ]);
    }
    await expectFollowed(direct, nodes, 'outside');
    expect(nodes.flatMap((node) => node.warnings())).toEqual([]);
  });
});
