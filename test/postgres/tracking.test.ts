import { Controller, Get, Injectable, Param } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import {
  aroundTransaction,
  Cached,
  CacheService,
  getCacheToken,
  HybridCacheHealthIndicator,
  HybridCacheModule,
  withoutCache,
} from 'nestjs-hybrid-cache';
import { rowTag, tableTag, trackPostgres } from 'nestjs-hybrid-cache/postgres';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it, onTestFinished } from 'vitest';
import { forSuite } from '../support/fixtures.js';
import { all } from '../support/listing.js';
import { hasPostgres, hasRedis, startPostgres, startRedis, until } from '../support/servers.mjs';
import { gate, startNode, times } from '../support/world.js';
import { BLOG, catchUp, createDatabase, startTracked, TITLE } from './support.js';

const WITH_AUTHOR = `SELECT p.title, a.name, count(c.id)::int AS comments FROM post p
  JOIN author a ON a.id = p.author_id LEFT JOIN comment c ON c.post_id = p.id
  WHERE p.id = $1 GROUP BY p.id, a.id`;

describe.skipIf(!hasPostgres || !hasRedis)('tracked entries', () => {
  const server = forSuite(startPostgres);
  const redis = forSuite(startRedis);
  const start = async (options?, schema?) => {
    const database = await createDatabase(server, schema);
    return { database, ...(await startTracked(database, options)) };
  };

  describe.each(['Redis', 'no store'])('with %s', (store) => {
    const options = () => (store === 'Redis' ? { redis: redis.url } : {});

    it('show their tables to inspect, and are listed until a write', async () => {
      const { cache, query } = await start(options());
      await cache.getOrSet('k', () => query(WITH_AUTHOR, [1]), { track: true, tags: ['own'] });
      expect(await cache.inspect('k')).toMatchObject({
        tags: ['own'],
        tables: ['public.author', 'public.comment', 'public.post'],
      });
      expect(await all(cache.keys())).toEqual(['k']);
      await query("UPDATE post SET title = 'other' WHERE id = 1");
      expect(await all(cache.keys())).toEqual([]);
    });

    it('are hits until a row that they read is written', async () => {
      const { isHit, entry, query, warnings } = await start(options());
      expect([await isHit(WITH_AUTHOR, [1]), await isHit(WITH_AUTHOR, [1])]).toEqual([false, true]);
      await query("UPDATE post SET title = 'other' WHERE id = 5");
      await query("UPDATE author SET name = 'other' WHERE id = 2");
      await query("INSERT INTO comment VALUES (99, 2, 'other')");
      expect(await isHit(WITH_AUTHOR, [1])).toBe(true);

      const changes = [
        ["UPDATE author SET name = 'new' WHERE id = 1", { name: 'new' }],
        ["INSERT INTO comment VALUES (98, 1, 'new')", { comments: 3 }],
        ['UPDATE comment SET post_id = 2 WHERE id = 98', { comments: 2 }],
        ['UPDATE post SET author_id = 2 WHERE id = 1', { name: 'other' }],
        ['TRUNCATE comment', { comments: 0 }],
      ] as const;
      for (const [sql, expected] of changes) {
        await query(sql);
        expect((await entry(WITH_AUTHOR, [1])).value).toMatchObject([expected]);
      }
      await query('DELETE FROM author WHERE id = 2');
      expect((await entry(WITH_AUTHOR, [1])).value).toEqual([]);
      await query("INSERT INTO post VALUES (1, 1, 'back')");
      expect((await entry(WITH_AUTHOR, [1])).value).toMatchObject([{ title: 'back' }]);
      expect(warnings()).toEqual([]);
    });

    it('follow an outside writer on every node, and keep the other rows', async () => {
      const a = await start(options());
      const b = await startTracked(a.database, options());
      for (const node of [a, b]) for (const id of [1, 2]) await node.warm(TITLE, [id]);
      await a.database.run("UPDATE post SET title = 'new' WHERE id = 1");
      for (const node of [a, b]) {
        await until(async () => (await node.title(1)) === 'new');
        expect(await node.isHit(TITLE, [2])).toBe(true);
      }
    });

    it('drop a load that a write overtook, and give it to no later caller', async () => {
      const { cache, query } = await start(options());
      const paused = gate();
      const read = (pause?) =>
        cache.getOrSet(
          'k',
          async () => {
            const [{ title }] = await query(TITLE, [1]);
            await pause?.();
            return title;
          },
          { track: true },
        );
      const first = read(paused.factory);
      await paused.started;
      await query("UPDATE post SET title = 'new' WHERE id = 1");
      const joiner = read();
      paused.finish();
      expect([await first, await joiner, await read()]).toEqual(['post 1', 'new', 'new']);
    });

    it('give no later caller the error of a load that a write overtook', async () => {
      const { cache, query } = await start(options());
      const paused = gate();
      const find = async (pause?) => {
        const [row] = await query(TITLE, [99]);
        await pause?.();
        return row?.title ?? Promise.reject(new Error('none'));
      };
      const read = (pause?) =>
        cache.getOrSet('k', () => find(pause), { track: true }).catch(String);
      const first = read(paused.factory);
      await paused.started;
      await query("INSERT INTO post VALUES (99, 1, 'new')");
      const joiner = read();
      paused.finish();
      expect([await first, await joiner]).toEqual(['Error: none', 'new']);
    });

    it('are invalidated for every tenant', async () => {
      const { entry, title, query } = await start(options());
      for (const tenant of ['a', 'b']) await title(1, { tenant });
      expect((await entry(TITLE, [1], { tenant: 'a' })).source).toBe('l1');
      await query("UPDATE post SET title = 'new' WHERE id = 1");
      expect(await times(2, (i) => title(1, { tenant: 'ab'[i] }))).toEqual(['new', 'new']);
    });

    it('do not take an entry that was stored without tracking', async () => {
      const { cache, query } = await start({ ...options(), defaults: { track: true } });
      await cache.set('k', 'set by hand');
      expect(await cache.get('k')).toBe('set by hand');
      expect(await cache.increment('n')).toBe(1);
      const loaded = await cache.getOrSet('k', () => query(TITLE, [1]));
      expect([loaded, await cache.get('k')]).toEqual(Array(2).fill([{ title: 'post 1' }]));
    });
  });

  it("shows a commit to the writer's next read on another node", async () => {
    const a = await start({ redis: redis.url });
    const b = await startTracked(a.database, { redis: redis.url });
    for (let n = 0; n < 30; n++) {
      await b.warm(TITLE, [1]);
      await a.query('UPDATE post SET title = $1 WHERE id = 1', [`${n}`]);
      expect(await b.title(1)).toBe(`${n}`);
    }
  });

  it('does not serve a tracked entry on a node that has no tracker', async () => {
    const { cache, query, database } = await start({ redis: redis.url });
    await cache.getOrSet('k', () => query(TITLE, [1]), { track: true });
    const plain = await startNode({ redis: redis.url, keyPrefix: database.keyPrefix });
    expect([await cache.has('k'), await plain.cache.has('k')]).toEqual([true, false]);
  });

  it('shares the error of a load that is built on a tracked entry', async () => {
    const { cache, title, warm } = await start({ redis: redis.url });
    await warm(TITLE, [1]);
    let loads = 0;
    const failing = () => (loads++, title(1).then(() => Promise.reject(new Error('down'))));
    const errors = await times(5, () =>
      cache.getOrSet('k', failing, { inheritTags: true }).catch(String),
    );
    expect([errors, loads]).toEqual([Array(5).fill('Error: down'), 1]);
  });

  it('does not invalidate its own write a second time', async () => {
    const node = await start({ redis: redis.url });
    await node.query("UPDATE post SET title = 'new' WHERE id = 1");
    await node.warm(TITLE, [1]);
    await catchUp(node.database, node);
    expect(await node.isHit(TITLE, [1])).toBe(true);
  });

  it.each([
    ['COMMIT', 'new'],
    ['COMMIT AND CHAIN', 'new'],
    ['COMMIT; SELECT 1 / 0', 'new'],
    ['ROLLBACK', 'post 1'],
  ])('invalidates when a transaction ends with %s', async (end, expected) => {
    const { pool, title, isHit } = await start();
    await title(1);
    const client = await pool.connect();
    onTestFinished(() => client.release(true));
    await client.query('BEGIN');
    await client.query("UPDATE post SET title = 'new' WHERE id = 1");
    expect(await isHit(TITLE, [1])).toBe(true);
    await client.query(end).catch(() => {});
    expect([await isHit(TITLE, [1]), await title(1)]).toEqual([expected !== 'new', expected]);
  });

  it('invalidates what a procedure committed before it failed', async () => {
    const procedure = `CREATE PROCEDURE half() LANGUAGE plpgsql AS $$ BEGIN
      UPDATE post SET title = 'new' WHERE id = 1; COMMIT; RAISE 'the rest'; END $$`;
    const { title, query } = await start({}, BLOG + procedure);
    await title(1);
    await expect(query('CALL half()')).rejects.toThrow('the rest');
    expect(await title(1)).toBe('new');
  });

  it('follows a schema change that goes through the driver at once', async () => {
    const view = (id) => `CREATE OR REPLACE VIEW chosen AS SELECT title FROM post WHERE id = ${id}`;
    const { entry, query, isHit } = await start({ redis: redis.url }, BLOG + view(1));
    await entry('TABLE chosen');
    await query(view(2));
    expect((await entry('TABLE chosen')).value).toEqual([{ title: 'post 2' }]);
    await query('CREATE TABLE later (id int PRIMARY KEY)');
    expect([await isHit('TABLE later'), await isHit('TABLE later')]).toEqual([false, true]);
  });

  it('keeps the context of each caller while the pool is full, with callbacks too', async () => {
    const { cache, pool, query } = await start();
    const twice = (id) =>
      new Promise((resolve) =>
        pool.query('SELECT 1', () =>
          pool.query(TITLE, [id], (_, { rows }) => resolve(rows[0].title)),
        ),
      );
    const readAll = () =>
      times(10, (i) => cache.getOrSetEntry(`${i}`, () => twice(i + 1), { track: true }));
    await readAll();
    await query("UPDATE post SET title = 'new' WHERE id = 7");
    const loaded = (await readAll()).filter(({ source }) => source === 'factory');
    expect(loaded.map(({ value }) => value)).toEqual(['new']);
  });

  it('depends on the tracked entries that it reads, hit or miss', async () => {
    const { cache, title, query } = await start();
    await title(1);
    const both = () =>
      cache.getOrSetEntry('both', async () => [await title(1), await title(2)], { track: true });
    for (const id of [1, 2]) {
      await both();
      expect((await both()).source).toBe('l1');
      await query("UPDATE post SET title = 'new' WHERE id = $1", [id]);
      expect((await both()).value[id - 1]).toBe('new');
    }
  });

  it('depends on what it reads beneath withoutCache, and on a failed load that it catches', async () => {
    const { cache, title, query } = await start();
    const failing = () =>
      cache.getOrSet('inner', async () => Promise.reject((await query(TITLE, [2]))[0].title), {
        track: true,
      });
    const outer = () =>
      cache.getOrSetEntry(
        'outer',
        async () => [await withoutCache(() => title(1)), await failing().catch(String)],
        { track: true },
      );
    for (const id of [1, 2]) {
      await outer();
      expect((await outer()).source).toBe('l1');
      await query("UPDATE post SET title = 'new' WHERE id = $1", [id]);
      expect((await outer()).value[id - 1]).toBe('new');
    }
  });

  it("is not built on another cache's entry, which may be behind", async () => {
    const inner = await start();
    const { cache } = await startNode({ tracker: inner.postgres });
    await inner.warm(TITLE, [1]);
    const outer = (key, read) => cache.getOrSetEntry<any>(key, read, { track: true });
    const loading = () => outer('loads', async () => (await inner.entry(TITLE, [1])).source);
    expect([await loading(), await loading()]).toMatchObject([
      { value: 'factory' },
      { source: 'l1' },
    ]);
    const getting = () => outer('gets', () => inner.cache.get(JSON.stringify([TITLE, [1]])));
    expect([await getting(), await getting()]).toMatchObject(Array(2).fill({ source: 'factory' }));
  });

  it('passes on the options that a statement inherits, and leaves the statement as it was', async () => {
    const { pool } = await start();
    const statement = Object.freeze(Object.create({ text: 'SELECT 1', rowMode: 'array' }));
    expect((await pool.query(statement)).rows).toEqual([[1]]);
  });

  it.each([
    ['SELECT FROM post WHERE 0 = 1', []],
    [
      'SELECT FROM post p LEFT JOIN author a ON a.id = author_id WHERE a.id = 1',
      ['author_id', 'id'],
    ],
    [
      'SELECT FROM post p WHERE (SELECT 1 FROM comment WHERE post_id = p.id AND id = 1) IS NOT NULL',
      ['id', 'id'],
    ],
    ['SELECT FROM post WHERE id IN (SELECT post_id FROM comment WHERE id = 1)', ['id', 'id']],
    [
      "SELECT FROM post WHERE author_id = 1 AND to_tsvector('english', title) @@ 'post'",
      ['author_id'],
    ],
  ])('depends on no whole table for %s', async (sql, columns) => {
    const { postgres } = await start();
    expect(await postgres.explain(sql)).toMatchObject({
      dependencies: columns.map((column) => ({ column })),
    });
  });

  it('tracks a batch, a refresh and a cached error', async () => {
    const clock = new ManualClock();
    const { cache, query, entry } = await start({ clock });
    const many = () =>
      cache.getOrSetMany(
        ['1', '2'],
        async (ids) => {
          const rows = await query('SELECT id::text, title FROM post WHERE id = ANY ($1)', [ids]);
          return new Map(rows.map(({ id, title }) => [id, title]));
        },
        { track: true },
      );
    const missing = () =>
      cache.getOrSet(
        '99',
        async () => (await query(TITLE, [99]))[0] ?? Promise.reject(new Error('none')),
        { track: true, cacheError: () => true },
      );
    const refreshed = () => entry(TITLE, [1], { ttl: '1m', staleWhileRevalidate: '1h' });
    await refreshed();
    await clock.advance('2m');
    expect((await refreshed()).stale).toBe(true);
    await until(async () => !(await refreshed()).stale);
    await many();
    await expect(missing()).rejects.toThrow('none');
    expect([await cache.has('1'), cache.stats().untracked]).toEqual([true, 0]);

    await query(
      "UPDATE post SET title = 'new' WHERE id = 1; INSERT INTO post VALUES (99, 1, 'found')",
    );
    expect((await many()).get('1')).toBe('new');
    expect(await missing()).toEqual({ title: 'found' });
    expect((await refreshed()).value).toEqual([{ title: 'new' }]);
  });

  it('is bypassed inside aroundTransaction, with no warning', async () => {
    const { title, cache, warnings } = await start();
    await aroundTransaction(() => title(1));
    expect([cache.stats().entries, warnings()]).toEqual([0, []]);
  });

  it('depends on a whole table rather than on too many rows', async () => {
    const { cache, query } = await start();
    const read = () =>
      cache.getOrSetEntry('k', () => times(1200, (id) => query(TITLE, [id])), { track: true });
    await read();
    expect((await read()).source).toBe('l1');
    await query("INSERT INTO post SELECT n, 1, 'new' FROM generate_series(1100, 1300) n");
    expect((await read()).value[1150]).toEqual([{ title: 'new' }]);
  });

  describe('named by hand', () => {
    it('follow their row or table, for every tenant, with no `track`', async () => {
      const { cache, query } = await start({ redis: redis.url, tenant: () => 'acme' });
      const tags = {
        row: rowTag('post', 'id', '01'),
        list: rowTag('public.post', 'author_id', 2n),
        'not a key': rowTag('post', 'title', 'post 9'),
        table: tableTag('"author"'),
      };
      const left = async (sql) => {
        await cache.set('row', 1, { tags: [tags.row] });
        for (const [key, tag] of Object.entries(tags))
          await cache.getOrSet(key, () => 1, { tags: [tag] });
        await query(sql);
        return [...(await cache.getMany(Object.keys(tags))).keys()];
      };
      expect(await left('DELETE FROM comment')).toEqual(['row', 'list', 'not a key', 'table']);
      expect(await left("UPDATE post SET title = '' WHERE id = 1")).toEqual(['list', 'table']);
      expect(await left('UPDATE post SET author_id = 2 WHERE id = 9')).toEqual(['row', 'table']);
      expect(await left('DELETE FROM author WHERE id = 2')).toEqual(['row']);
      await cache.deleteByTag(tags.row);
      expect(await cache.has('row')).toBe(false);
    });

    it.each([
      [rowTag('Post', 'id', 1), '"Post", which is not a table'],
      [rowTag('post', 'Id', 1), '"Id", which is no column of public.post'],
      [tableTag('comment'), 'public.comment is left out'],
    ])('are not stored if they name nothing that is tracked (%#)', async (tag, reason) => {
      const { cache, untracked } = await start({ postgres: { exclude: ['comment'] } });
      expect(await cache.getOrSet('k', () => 1, { tags: [tag] })).toBe(1);
      await cache.set('k', 1, { tags: [tag] });
      expect(await cache.has('k')).toBe(false);
      expect(untracked).toMatchObject(
        Array(2).fill({ key: 'k', reason: expect.stringContaining(reason) }),
      );
    });

    it('refuse bad input', async () => {
      const { cache } = await startNode();
      expect(() => rowTag('post', 'id', undefined as never)).toThrow('`value` must be a string');
      expect(() => tableTag('')).toThrow('`table` must be');
      await expect(cache.increment('n', 1, { tags: [tableTag('post')] })).rejects.toThrow(
        'cannot take',
      );
    });
  });

  it('works on services, routes and named caches, and shows in the health check', async () => {
    const database = await createDatabase(server);
    const postgres = trackPostgres({ connection: database.url, install: true });
    const pool = new postgres.driver.Pool({ connectionString: database.url });
    onTestFinished(() => pool.end());

    @Injectable()
    class Posts {
      @Cached({ track: true, cache: 'second' })
      async title(id: string) {
        return (await pool.query(TITLE, [id])).rows[0].title;
      }
    }
    @Controller()
    class Routes {
      constructor(private readonly posts: Posts) {}

      @Get(':id')
      @Cached({ track: true })
      find(@Param('id') id: string) {
        return this.posts.title(id);
      }
    }
    const module = await Test.createTestingModule({
      imports: [
        HybridCacheModule.forRoot({ name: 'second', logger: false }),
        HybridCacheModule.forRoot({ name: 'apart', logger: false, tracker: false }),
        HybridCacheModule.forRoot({ tracker: postgres, logger: false }),
      ],
      providers: [Posts],
      controllers: [Routes],
    }).compile();
    const app = module.createNestApplication();
    onTestFinished(() => app.close());
    await app.listen(0, '127.0.0.1');
    const get = async () => {
      const response = await fetch(`${await app.getUrl()}/1`);
      return [response.headers.get('x-cache'), await response.text()];
    };
    expect([await get(), await get()]).toEqual([
      ['MISS', 'post 1'],
      ['HIT', 'post 1'],
    ]);
    await pool.query("UPDATE post SET title = 'new' WHERE id = 1");
    expect(await get()).toEqual(['MISS', 'new']);
    expect(app.get(HybridCacheHealthIndicator).check().cache).toMatchObject({
      state: 'healthy',
      tracker: 'up',
    });
    expect(app.get<CacheService>(getCacheToken('apart')).stats().tracker).toBeUndefined();
  });

  it('explains a statement', async () => {
    const { postgres } = await start();
    expect(
      await postgres.explain(`${WITH_AUTHOR} ORDER BY (SELECT count(*) FROM author)`, [3]),
    ).toEqual({
      tracked: true,
      dependencies: [
        { table: 'public.post', column: 'id', values: ['3'] },
        { table: 'public.author', column: 'id', values: ['2'] },
        { table: 'public.comment', column: 'post_id', values: ['3'] },
        { table: 'public.author' },
      ],
    });
    expect(await postgres.explain('SELECT now()')).toEqual({
      tracked: false,
      reason: expect.stringContaining('now()'),
    });
  });
});

it.each([
  [{ connection: undefined }, '`connection` must be a URL'],
  [{ connection: 'secret' }, /^(?!.*secret)`connection` must be/],
  [{ connection: 'postgres://', tables: 'post' }, '`tables` must be an array'],
  [{ connection: 'postgres://', install: 'true' }, '`install` must be true or false'],
  [{ connection: 'postgres://', url: '' }, 'Unknown option `url`'],
])('trackPostgres refuses %o', (options, message) => {
  expect(() => trackPostgres(options as never)).toThrow(message);
});
