// A commit through the driver is seen at once, however it is sent.
import { once } from 'node:events';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { describe, expect, it } from 'vitest';
import { forSuite, forTest } from '../support/fixtures.js';
import { startProxy } from '../support/proxy.mjs';
import { hasPostgres, hasRedis, startPostgres, startRedis, until } from '../support/servers.mjs';
import { createDatabase, startTracked, TITLE } from './support.js';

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
