// A commit through the driver is seen at once, however it is sent.
import { once } from 'node:events';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Feed } from '../../lib/postgres/feed.js';
import { forSuite, forTest } from '../support/fixtures.js';
import { startProxy } from '../support/proxy.mjs';
import { hasPostgres, hasRedis, startPostgres, startRedis, until } from '../support/servers.mjs';
import { asRole, BLOG, createDatabase, install, startTracked, TITLE } from './support.js';

const RENAME = "UPDATE post SET title = 'new' WHERE id = 1";

describe.skipIf(!hasPostgres || !hasRedis)("the driver's own commit", () => {
  const server = forSuite(() => startPostgres(['max_prepared_transactions=1']));
  const redis = forSuite(startRedis);

  it('may be that of a prepared transaction', async () => {
    const { warm, query, title } = await startTracked(await createDatabase(server));
    await query(`BEGIN; ${RENAME}; PREPARE TRANSACTION 'x'`);
    await warm(TITLE, [1]);
    await query("COMMIT PREPARED 'x'");
    expect(await title(1)).toBe('new');
  });

  it.each([
    ['a view', ''],
    [
      'a view and all else',
      "CREATE COLLATION more (locale = 'C'); DROP COLLATION IF EXISTS last; ALTER COLLATION more RENAME TO last",
    ],
  ])('is seen on another node right after a change of %s', async (_, more) => {
    const database = await createDatabase(
      server,
      `CREATE TABLE a (n int); INSERT INTO a VALUES (0); CREATE TABLE b AS TABLE a; CREATE VIEW v AS TABLE a`,
    );
    const writer = await startTracked(database, { redis: redis.url });
    const reader = await startTracked(database, { redis: redis.url });
    for (const [n, table] of ['b', 'a', 'b', 'a'].entries()) {
      await reader.warm('TABLE v');
      await writer.query(`CREATE OR REPLACE VIEW v AS TABLE ${table}; ${more}`);
      await reader.entry('TABLE v');
      await writer.query(`UPDATE ${table} SET n = ${n + 1}`);
      expect((await reader.entry('TABLE v')).value).toEqual([{ n: n + 1 }]);
    }
  });

  const RENAME_ALL = "UPDATE post SET title = 'new' RETURNING id";
  const readOne = async (client) => {
    const cursor = client.query(new Cursor(RENAME_ALL));
    await cursor.read(1);
    return cursor;
  };

  it.each<any>([
    ['ends a `Query` object', (client, { Query }) => once(client.query(new Query(RENAME)), 'end')],
    ['closes a cursor', async (client) => (await readOne(client)).close()],
    [
      'closes a cursor with a callback',
      (client) => readOne(client).then((cursor) => new Promise((resolve) => cursor.close(resolve))),
    ],
    [
      'closes a stream',
      async (client) => {
        const stream = client.query(new QueryStream(RENAME_ALL, [], { batchSize: 1 }));
        await once(stream, 'readable');
        await once(stream.destroy(), 'close');
      },
    ],
  ])('%s only when Redis has confirmed it', async (_name, write) => {
    const database = await createDatabase(server);
    const proxy = await forTest(startProxy(redis.port));
    const reader = await startTracked(database, { redis: redis.url });
    const { pool, postgres } = await startTracked(database, { redis: proxy.url });
    await reader.warm(TITLE, [1]);
    const client = await pool.connect();
    proxy.delay = 20;
    await write(client, postgres.driver);
    const title = await reader.title(1);
    client.release();
    expect(title).toBe('new');
  });

  describe('by a role with no right but to read and write rows', () => {
    const routine = (head, body) => `CREATE ${head} LANGUAGE plpgsql AS $$ BEGIN ${body}; END $$`;
    const TOUCH = "UPDATE post SET title = title || '+' WHERE id = 1";
    const SCHEMA = `${BLOG}
      ${routine('FUNCTION touch() RETURNS int', `${TOUCH}; RETURN 1`)};
      ${routine('PROCEDURE touch_up()', TOUCH)};
      ${routine('FUNCTION on_write() RETURNS trigger', `${TOUCH}; RETURN NULL`)};
      CREATE TABLE topic (id int PRIMARY KEY); CREATE TABLE plain (id int); CREATE TABLE stamped (n int DEFAULT touch());
      CREATE TABLE "Vote" (topic int REFERENCES topic ON DELETE CASCADE);
      INSERT INTO topic VALUES (1), (2); INSERT INTO "Vote" VALUES (2);
      CREATE TRIGGER touch AFTER INSERT OR DELETE ON "Vote" FOR EACH ROW EXECUTE FUNCTION on_write();
      CREATE VIEW votes AS TABLE "Vote"`;

    async function start() {
      const owner = await install(await createDatabase(server, SCHEMA));
      const database = await asRole(
        owner,
        `GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO ROLE; GRANT USAGE ON SCHEMA hybrid_cache TO ROLE;
         GRANT SELECT ON ALL TABLES IN SCHEMA hybrid_cache TO ROLE; GRANT EXECUTE ON FUNCTION hybrid_cache.hybrid_cache_v2_upkeep TO ROLE`,
      );
      const options = { redis: redis.url, postgres: { install: false } };
      return { owner, database, options, writer: await startTracked(database, options) };
    }

    it('is seen at once on every node, with what its triggers, functions and cascades wrote', async () => {
      const { database, options, writer } = await start();
      const proxy = await forTest(startProxy(redis.port));
      const nodes = [await startTracked(database, { ...options, redis: proxy.url }), writer];
      proxy.delay = 10;
      for (const write of [
        'INSERT INTO "Vote" VALUES (1)',
        'BEGIN; INSERT INTO votes VALUES (1); COMMIT',
        'WITH added AS (INSERT INTO "Vote" VALUES (1)) SELECT 1',
        'delete from only public.topic where id = 2',
        'INSERT INTO stamped DEFAULT VALUES',
        'SELECT touch()',
        'CALL touch_up()',
        `DO $$ BEGIN ${TOUCH}; END $$`,
        'DELETE FROM author WHERE id = 1',
      ]) {
        for (const node of nodes) await Promise.all([node.warm(TITLE, [1]), node.warm(TITLE, [9])]);
        const before = await writer.title(1);
        await writer.query(write);
        const expected = write.includes('author') ? undefined : `${before}+`;
        for (const node of nodes) {
          expect([write, await node.title(1)]).toEqual([write, expected]);
          expect(await node.isHit(TITLE, [9])).toBe(true);
        }
      }
    });

    it("takes no look at the outbox for a plain write, and an owner's takes none at all", async () => {
      const { owner, options, writer } = await start();
      const told = await startTracked(owner, options);
      const look = vi.spyOn(Feed.prototype, 'lookSince');
      onTestFinished(() => look.mockRestore());
      await writer.query('INSERT INTO plain VALUES (1); SELECT count(*) FROM "Vote"');
      await told.query('INSERT INTO "Vote" VALUES (touch())');
      expect(look).not.toHaveBeenCalled();
      await writer.query('SELECT touch()');
      await writer.query(RENAME);
      expect(look).toHaveBeenCalledOnce();
    });
  });

  it('is not undone by a Redis that comes back before the node has gone alone', async () => {
    const clock = new ManualClock();
    const proxy = await forTest(startProxy(redis.port));
    const circuitBreaker = { l2: { threshold: 1, openFor: '1s' } };
    const node = await startTracked(await createDatabase(server), {
      redis: proxy.url,
      clock,
      circuitBreaker,
    });
    const isClosed = () => node.cache.stats().l2.breaker === 'closed';
    await node.warm(TITLE, [1]);
    proxy.refuses = true;
    proxy.cut();
    await until(async () => (await clock.advance('200ms'), !isClosed()));
    await node.query(RENAME);
    proxy.refuses = false;
    await until(async () => (await clock.advance('1s'), isClosed()));
    expect(await node.title(1)).toBe('new');
  });
});
