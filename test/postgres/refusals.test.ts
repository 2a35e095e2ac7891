// What the tracker does not understand is run, not stored, and logged once.
import pg from 'pg';
import { describe, expect, it, onTestFinished } from 'vitest';
import { forSuite, forTest } from '../support/fixtures.js';
import { hasPostgres, startPostgres, startStandby } from '../support/servers.mjs';
import { gate, recordingLogger, startNode, times } from '../support/world.js';
import { BLOG, createDatabase, startTracked, TITLE } from './support.js';

const SCHEMA = `${BLOG}
CREATE FUNCTION score(post) RETURNS bigint STABLE RETURN (SELECT count(*) FROM comment);
CREATE FUNCTION upper(int) RETURNS text IMMUTABLE RETURN (SELECT min(name) FROM author);
CREATE FUNCTION enter(text) RETURNS text RETURN set_config('search_path', $1, false);
CREATE OPERATOR ### (RIGHTARG = int, FUNCTION = upper);
CREATE VIEW recent AS SELECT *, now() FROM post;
CREATE MATERIALIZED VIEW frozen AS TABLE post;
CREATE TABLE secret (id int); ALTER TABLE secret ENABLE ROW LEVEL SECURITY;
CREATE UNLOGGED TABLE scratch (id int);
CREATE TABLE parent (id int); CREATE TABLE child () INHERITS (parent);
CREATE SCHEMA other; CREATE TABLE other.post AS SELECT id, 'other' AS title FROM post;
CREATE SEQUENCE numbers;
CREATE EXTENSION pg_trgm; CREATE EXTENSION ltree;
CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE DOMAIN small AS positive; CREATE DOMAIN day AS date;
CREATE DOMAIN past AS date CHECK (VALUE < now()); CREATE DOMAIN known AS int CHECK (upper(VALUE) <> '');
CREATE FUNCTION twice(int) RETURNS int RETURN $1 * 2;
CREATE FUNCTION other.lower(text) RETURNS text RETURN (SELECT min(name) FROM author);
CREATE FUNCTION other.same(text, int) RETURNS boolean RETURN EXISTS (TABLE author);
CREATE OPERATOR other.= (LEFTARG = text, RIGHTARG = int, FUNCTION = other.same);
CREATE TYPE mood AS ENUM ('fine'); CREATE TABLE diary (mood mood);
CREATE FUNCTION count_of(mood) RETURNS money RETURN (SELECT count(*)::money FROM comment);
CREATE CAST (mood AS money) WITH FUNCTION count_of AS IMPLICIT;`;

describe.skipIf(!hasPostgres)('a tracked load', () => {
  const server = forSuite(startPostgres);
  const start = async (options?) => {
    const database = await createDatabase(server, SCHEMA);
    const node = await startTracked(database, options);
    /** Runs the factory as a tracked load twice, and gives the reason for which it was not stored. */
    const reasonOf = async (factory) => {
      const key = String(Math.random());
      node.untracked.length = 0;
      const load = () => node.cache.getOrSetEntry(key, factory, { track: true });
      const isStored = (await load(), (await load()).source !== 'factory');
      return isStored ? 'stored' : node.untracked[0]?.reason;
    };
    const checkOut = async () => {
      const client = await node.pool.connect();
      onTestFinished(() => client.release(true));
      return client;
    };
    return { database, ...node, reasonOf, checkOut };
  };

  it('is refused for SQL that may depend on more than tracked rows', async () => {
    const { reasonOf, query } = await start();
    const cases: [string, string, unknown[]?][] = [
      ['SELECT now() FROM post', 'now()'],
      ['SELECT random() FROM post', 'random()'],
      ['SELECT id FROM post ORDER BY random()', 'random()'],
      ['SELECT count(*) FILTER (WHERE random() > 2) FROM post', 'random()'],
      ['SELECT rank() OVER (ORDER BY random()) FROM post', 'random()'],
      ['SELECT id FROM post LIMIT (SELECT 1 + random())', 'random()'],
      ['SELECT CURRENT_DATE FROM post', 'CURRENT_TIMESTAMP'],
      ["SELECT age('2020-01-01'::date) FROM post", 'age()'],
      ["SELECT 'now'::timestamptz FROM post", 'current time'],
      ["SELECT id FROM post WHERE date '2020-01-01' < ' Today 10:00'", 'current time'],
      ['SELECT $1::timestamptz FROM post', 'current time', ['now']],
      ['SELECT $1::date[] FROM post', 'current time', [['tomorrow']]],
      ['SELECT title::date FROM post WHERE false', 'text as a time'],
      ['SELECT p.score FROM post p', 'may call a function'],
      ['SELECT (p).score FROM post p', 'score()'],
      ["SELECT ('numbers'::text).nextval FROM post", 'nextval()'],
      ["SELECT ('TimeZone'::text).current_setting FROM post", 'current_setting()'],
      ["SELECT name.nextval FROM post, unnest(ARRAY['numbers']) name", 'nextval()'],
      ['SELECT (title).date FROM post WHERE false', 'date()'],
      ['SELECT date(title) FROM post WHERE false', 'text as a time'],
      ['SELECT FROM diary WHERE mood * 2 IS NULL', 'implicit cast'],
      ["SELECT 1 FROM post WHERE 'fine'::mood * 2 IS NULL", 'casts to mood'],
      [`SELECT FROM post WHERE id IN (${'1, '.repeat(100_000)}1) AND false`, 'over 128 kB'],
      ['SELECT upper(id) FROM post', 'upper()'],
      ['SELECT twice(id) FROM post', 'list it in `safeFunctions`'],
      ['SELECT other.lower(title) FROM post', 'other.lower()'],
      ['SELECT title OPERATOR(other.=) id FROM post', 'operator ='],
      ['SELECT show_limit() FROM post', 'show_limit()'],
      ["SELECT pg_partition_root('post') FROM post", 'pg_partition_root()'],
      ["SELECT '2020-01-01'::past FROM post", 'casts to past'],
      ['SELECT id::known FROM post', 'casts to known'],
      ['SELECT title::day FROM post WHERE false', 'text as a time'],
      ["SELECT FROM post WHERE title LIKE 'now'::date::text", 'current time'],
      ['SELECT $1::text::date FROM post WHERE title LIKE $1', 'current time', ['now']],
      ['SELECT ### id FROM post', 'operator ###'],
      ["SELECT 'post'::regclass FROM post", 'casts to regclass'],
      ["SELECT nextval('numbers') FROM post", 'nextval()'],
      ["SELECT current_setting('TimeZone') FROM post", 'current_setting()'],
      ['SELECT xmin FROM post', 'system column'],
      ['SELECT id FROM post TABLESAMPLE SYSTEM (50)', 'RangeTableSample'],
      ['TABLE recent', 'now()'],
      ['TABLE frozen', 'materialized view'],
      ['TABLE secret', 'row-level security'],
      ['TABLE scratch', 'unlogged'],
      ['TABLE parent', 'inheritance'],
      ['TABLE other.post', 'other.post'],
      ['TABLE numbers', 'numbers'],
      ['SELECT count(*) FROM pg_class', 'pg_class'],
      ['SELECT id FROM post FOR UPDATE', 'locks rows'],
      ['SELECT * FROM (SELECT id FROM post FOR SHARE) p', 'locks rows'],
      ['UPDATE post SET title = title RETURNING id', 'writes'],
      ['WITH unused AS (DELETE FROM comment) TABLE post', 'writes'],
      ['TABLE post; DELETE FROM comment', 'writes'],
      ['EXPLAIN TABLE post', 'ExplainStmt'],
      ['SHOW work_mem', 'work_mem'],
      ['SELECT 1', 'no SQL'],
    ];
    for (const [sql, reason, values] of cases)
      expect
        .soft(await reasonOf(() => query(sql, values).then(() => 1)), sql.slice(0, 99))
        .toContain(reason);
  });

  it('is stored for SQL that only looks doubtful', async () => {
    const { reasonOf, query } = await start();
    const cases: [string, unknown[]?][] = [
      ['SELECT id FROM post WHERE title = $1', ['now']],
      ["SELECT id FROM post WHERE title ILIKE 'today' OR title IN ('now')"],
      ['SELECT version() FROM post'],
      [
        "SELECT similarity(title, $1), public.nlevel('a.b') FROM post WHERE title % $1",
        ['buy now'],
      ],
      ["SELECT jsonb_path_exists('{}', '$.a'::jsonpath), gcd(id, 4) FROM post"],
      ['SELECT id::positive FROM post WHERE id = $1::small', [1]],
      ['SELECT FROM post WHERE to_tsvector(title) @@ websearch_to_tsquery($1)', ['buy now']],
      ["SELECT FROM post WHERE title @@ plainto_tsquery('english', 'buy now') OR title ~* 'today'"],
      ["SELECT lower(title) FROM post WHERE title = 'a'"],
      ['BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE post; COMMIT'],
      ['SELECT json_agg(p), pg_catalog.upper(min(title)) FROM post p'],
      ['SELECT n FROM post, unnest($1::int[]) n WHERE id BETWEEN 1 AND n', [[1]]],
    ];
    for (const [sql, values] of cases)
      expect.soft(await reasonOf(() => query(sql, values).then(() => 1)), sql).toBe('stored');
    const setUp = "SET client_min_messages TO warning; SET TIME ZONE 'UTC'; SHOW server_version";
    expect(await reasonOf(() => query(setUp).then(() => query('TABLE post')))).toBe('stored');
  });

  it('is stored for a function in `safeFunctions`, until that function changes', async () => {
    const { entry, isHit, query, warnings } = await start({
      postgres: { safeFunctions: ['twice', 'other.lower', 'same', 'Twice'] },
    });
    const READ = 'SELECT twice(id), other.lower(title) FROM post WHERE id = 1';
    expect([await isHit(READ), await isHit(READ)]).toEqual([false, true]);
    await query('CREATE OR REPLACE FUNCTION twice(int) RETURNS int RETURN $1 * 3');
    expect((await entry(READ)).value).toMatchObject([{ twice: 3 }]);
    expect(warnings().map((line) => /`safeFunctions` names "(\w+)"/.exec(line)?.[1])).toEqual([
      'same',
      'Twice',
    ]);
  });

  it('logs a reason once, without its values, and counts each load', async () => {
    const { entry, warnings, cache } = await start();
    for (const id of [1, 2, 3]) await entry(`SELECT now() FROM post WHERE title = 'secret ${id}'`);
    expect(warnings()).toEqual([expect.stringMatching(/^(?!.*secret).*not cached: it calls now/)]);
    expect(cache.stats().untracked).toBe(3);
  });

  it('is refused for a failed statement, a stream, and a statement that outlives it', async () => {
    const { reasonOf, query, checkOut } = await start();
    const client = await checkOut();
    const stream = () =>
      new Promise((resolve) =>
        client.query(new pg.Query('TABLE post')).on('end', () => resolve(1)),
      );
    expect(await reasonOf(() => query('SELECT 1 / 0 FROM post').catch(() => 1))).toContain(
      'failed',
    );
    expect(await reasonOf(stream)).toContain('cursor or a stream');
    expect(await reasonOf(() => void client.query('TABLE post').catch(() => {}))).toContain(
      'still running',
    );
  });

  it('is refused in a transaction that began before it, and not in its own', async () => {
    const { reasonOf, checkOut } = await start();
    const client = await checkOut();
    const read = async () => (await client.query(TITLE, [1])).rows;
    const inOwn = (first?) => async () => {
      await client.query('BEGIN');
      if (first) await client.query(first);
      return read().finally(() => client.query('COMMIT'));
    };
    await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
    expect(await reasonOf(read)).toContain('transaction that began before');
    await client.query('COMMIT');
    expect(await reasonOf(inOwn())).toBe('stored');
    expect(await reasonOf(inOwn('SET LOCAL search_path = other'))).toContain('search path');
    expect(await reasonOf(read)).toBe('stored');
  });

  it.each([
    ['SET search_path = other', 'search path'],
    ["SELECT set_config('search_path', 'other', false)", 'search path'],
    ["SELECT enter('other')", 'search path'],
    ['SET ROLE pg_read_all_data', 'another role'],
    ['CREATE TEMP TABLE post AS TABLE other.post', 'temporary table'],
  ])('is refused on a session after %s', async (change, reason) => {
    const { reasonOf, checkOut } = await start();
    const client = await checkOut();
    const read = async () => (await client.query(TITLE, [1])).rows;
    expect(await reasonOf(read)).toBe('stored');
    await client.query(change);
    expect(await reasonOf(read)).toContain(reason);
    await client.query('DISCARD ALL');
    expect(await reasonOf(read)).toBe('stored');
  });

  it('is refused on another database and on a replica', async () => {
    const { reasonOf, postgres, database } = await start();
    const readFrom = (url) => async () => {
      const client = new postgres.driver.Client(url);
      await client.connect();
      return (await client.query(TITLE, [1]).finally(() => client.end())).rows;
    };
    expect(await reasonOf(readFrom((await createDatabase(server)).url))).toContain(
      'another database',
    );
    const standby = await forTest(startStandby(server, 0));
    expect(await reasonOf(readFrom(standby.url.replace(/\w+$/, database.name)))).toContain(
      'replica',
    );
  });

  it('is refused if it reads an entry that is refused or not tracked', async () => {
    const { reasonOf, cache, entry, query, title } = await start();
    await cache.set('plain', 1);
    const inheriting = () =>
      cache.getOrSet('inheriting', async () => [await title(1), await query('TABLE author')], {
        inheritTags: true,
      });
    const inner = [
      () => cache.get('plain'),
      () => cache.getOrSet('untracked', () => query('TABLE author')),
      () => entry('SELECT now()::text'),
      inheriting,
    ];
    for (const read of inner)
      expect(await reasonOf(async () => [await query(TITLE, [1]), await read()])).toMatch(
        /not tracked|now\(\)/,
      );
  });

  it('is not shared with the callers who joined it, if it is refused', async () => {
    const { cache, query } = await start();
    const paused = gate();
    const insert = async () => {
      await paused.factory();
      return (await query("SELECT nextval('numbers')::int"))[0].nextval;
    };
    const calls = times(5, () => cache.getOrSet('k', insert, { track: true }));
    paused.finish();
    expect(new Set(await calls).size).toBe(5);
  });

  it('runs uncached, and says how to install the triggers', async () => {
    const { isHit, warnings, isCurrent } = await start({ postgres: { install: false } });
    expect([await isHit(TITLE, [1]), await isHit(TITLE, [1]), isCurrent()]).toEqual([
      false,
      false,
      false,
    ]);
    expect(warnings()[0]).toMatch(/not installed.*`install: true`.*hybrid-cache-postgres install/);
  });
});

it('runs a tracked load uncached in a cache that has no tracker, and says so once', async () => {
  const logger = recordingLogger();
  const { cache } = await startNode({ logger, defaults: { track: true } });
  expect([await cache.getOrSet('k', () => 1), await cache.getOrSet('k', () => 2)]).toEqual([1, 2]);
  expect(logger.lines.filter((line) => line.includes('no `tracker`'))).toHaveLength(1);
  await expect(startNode({ tracker: {} })).rejects.toThrow('must be the result of trackPostgres()');
});
