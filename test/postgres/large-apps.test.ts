// An entry outlives the writes and the changes of the schema that cannot change it.
import pg from 'pg';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { forSuite } from '../support/fixtures.js';
import { hasPostgres, hasRedis, startPostgres, startRedis, until } from '../support/servers.mjs';
import { times } from '../support/world.js';
import { rowTag } from 'nestjs-hybrid-cache/postgres';
import {
  BLOG,
  catchUp,
  command,
  connect,
  createDatabase,
  expectWithinGuarantee,
  startTracked,
  status,
  TITLE,
} from './support.js';

const SHOP = `
CREATE TABLE channel (id int PRIMARY KEY); INSERT INTO channel VALUES (1), (2);
CREATE TABLE item (tenant int, id int, slug text, status text, PRIMARY KEY (tenant, id));
CREATE INDEX ON item (slug);
CREATE TABLE variant (id int PRIMARY KEY, item int, price int); CREATE INDEX ON variant (item);
CREATE TABLE listed (variant int REFERENCES variant, channel int REFERENCES channel, PRIMARY KEY (variant, channel));
INSERT INTO item SELECT t, n, 'item ' || t || n, 'new' FROM generate_series(1, 2) t, generate_series(1, 5) n;
INSERT INTO variant SELECT n, n / 3 FROM generate_series(0, 299) n;
INSERT INTO listed SELECT id, 1 FROM variant;`;

const LISTED =
  'SELECT v.* FROM variant v JOIN listed l ON l.variant = v.id WHERE v.item = 7 AND l.channel = 1';

describe.skipIf(!hasPostgres || !hasRedis)('in a large app', () => {
  const server = forSuite(startPostgres);
  const redis = forSuite(startRedis);
  const start = async (schema, options?) => {
    const database = await createDatabase(server, schema);
    return { database, ...(await startTracked(database, options)) };
  };

  it.each([
    ['true statistics', 'ANALYZE'],
    ['no statistics', ''],
    [
      'statistics from when each channel had one row',
      `DELETE FROM listed; INSERT INTO listed VALUES (1, 1), (2, 2); ANALYZE;
       ALTER TABLE listed SET (autovacuum_enabled = off); DELETE FROM listed; INSERT INTO listed SELECT id, 1 FROM variant`,
    ],
  ])('a join is bound by its narrow side, with %s', async (_, more) => {
    const { postgres } = await start(SHOP + more);
    const { dependencies }: any = await postgres.explain(LISTED);
    expect(dependencies).toEqual([
      { table: 'public.variant', column: 'item', values: ['7'] },
      {
        table: 'public.listed',
        column: 'channel, variant',
        values: expect.arrayContaining(['1, 21', '1, 22', '1, 23']),
      },
    ]);
    expect(dependencies[1].values).toHaveLength(3);
  });

  it.each<any>([
    [
      'SELECT * FROM item WHERE tenant = 1 AND id = 1',
      ['tenant = 2 AND id = 1', 'tenant = 1 AND id = 2'],
      'tenant = 1 AND id = 1',
    ],
    [
      'SELECT * FROM item WHERE (tenant, id) IN ((1, 1), (2, 2))',
      ['tenant = 1 AND id = 3'],
      'tenant = 2 AND id = 2',
    ],
    [
      "SELECT * FROM item WHERE slug = 'item 11' AND tenant = 1",
      ["slug = 'item 12'"],
      "slug = 'item 11'",
    ],
  ])('%s follows only its own rows', async (sql, others, own) => {
    const { isHit, query } = await start(SHOP);
    await isHit(sql);
    for (const where of others) await query(`UPDATE item SET status = 'other' WHERE ${where}`);
    expect(await isHit(sql)).toBe(true);
    await query(`UPDATE item SET status = 'own' WHERE ${own}`);
    expect(await isHit(sql)).toBe(false);
  });

  it('`keys` tracks a further column by value, and says which of its names are of no use', async () => {
    const keys = ['item.status', 'public.variant.price', 'item.Status', 'status'];
    const { database, isHit, query, warnings } = await start(
      `${SHOP} ALTER TABLE item ADD day date`,
      {
        postgres: { keys: [...keys, 'item.day'] },
      },
    );
    const SOLD = "SELECT count(*) FROM item WHERE status = 'sold'";
    await isHit(SOLD);
    await query("UPDATE item SET status = 'held' WHERE id = 1");
    expect(await isHit(SOLD)).toBe(true);
    await query("UPDATE item SET status = 'sold' WHERE id = 1");
    expect(await isHit(SOLD)).toBe(false);
    expect(warnings()).toEqual(
      [/"item.Status".*not exist/, /"status".*table.column/, /"item.day".*cannot be a key/].map(
        (one) => expect.stringMatching(one),
      ),
    );

    // A node with other keys adds its own, and takes none away.
    await startTracked(database, { postgres: { keys: ['variant.id'] } });
    expect((await status(database)).text).toMatch(
      /item +tracked by tenant, id, slug, status, id \+ tenant\n/,
    );
    expect(
      (await command('install', '--url', database.url, '--key', 'item.status')).text,
    ).toContain("'status='");
    expect(await command('install', '--url', database.url, '--key', 'item.no')).toMatchObject({
      code: 2,
    });
  });

  it('the probes of a load go out together, one statement for each step of its joins', async () => {
    const { cache, query, database } = await start(BLOG);
    const load = (key) =>
      cache.getOrSet(
        key,
        async () => {
          for (const id of [1, 3, 5, 7])
            await query(
              'SELECT FROM comment c JOIN post p ON p.id = post_id JOIN author a ON a.id = author_id WHERE c.id = $1',
              [id],
            );
          return 1;
        },
        { track: true },
      );
    await load('first');
    const send = vi.spyOn(pg.Client.prototype, 'query');
    onTestFinished(() => send.mockRestore());
    await load('second');
    expect(send.mock.calls.filter(([{ text }]: any[]) => text?.startsWith('VALUES'))).toHaveLength(
      2,
    );
    await database.run("UPDATE author SET name = 'new' WHERE id = 2");
    await until(async () => !(await cache.has('second')));
  });

  it('a load of a known shape is probed while it runs, and is not stored if the probed row then changes', async () => {
    const { cache, query, database } = await start(BLOG);
    const AUTHOR = 'SELECT a.name FROM post p JOIN author a ON a.id = author_id WHERE p.id = 1';
    const send = vi.spyOn(pg.Client.prototype, 'query');
    onTestFinished(() => send.mockRestore());
    const probes = () => send.mock.calls.filter(([{ text }]: any[]) => text?.startsWith('VALUES'));
    const load = (key, meanwhile = async () => {}) =>
      cache.getOrSet(
        key,
        () =>
          query(AUTHOR)
            .then(meanwhile)
            .then(() => 1),
        { track: true },
      );
    await load('first');
    await load('second', () => until(() => probes().length === 2));
    expect([probes().length, await cache.has('second')]).toEqual([2, true]);

    await load('overtaken', async () => {
      await until(() => probes().length === 3);
      await database.run('UPDATE post SET author_id = 3 - author_id WHERE id = 1');
    });
    await until(async () => !(await cache.has('overtaken')));
  });

  describe.each(['Redis', 'no store'])('with %s, a change of the schema', (store) => {
    const SCHEMA = `${BLOG} CREATE TABLE event (id int) PARTITION BY RANGE (id); CREATE TABLE early PARTITION OF event DEFAULT;
      CREATE SCHEMA test`;
    const options = store === 'Redis' ? () => ({ redis: redis.url }) : () => ({});

    it.each(['another connection', 'the driver'])(
      'through %s ends only the entries that read what it changes',
      async (way) => {
        const node = await start(SCHEMA, options());
        const reads = [
          TITLE.replace('$1', '1'),
          'TABLE event',
          'TABLE author',
          'SELECT upper(body) FROM comment',
        ];
        const endedBy = async (change) => {
          await until(async () => !(await times(4, (n) => node.isHit(reads[n]))).includes(false));
          await (way === 'the driver' ? node.query(change) : node.database.run(change));
          await until(async () => (await status(node.database)).code === 0);
          await node.postgres.explain('SELECT');
          await catchUp(node.database, node);
          const kept = await times(4, (n) => node.cache.has(JSON.stringify([reads[n], []])));
          return reads.filter((_, n) => !kept[n]);
        };
        expect(
          await endedBy(`CREATE TYPE mood AS ENUM ('a'); CREATE TABLE diary (mood mood);
        CREATE FUNCTION one() RETURNS int RETURN 1; CREATE VIEW every_post AS TABLE post`),
        ).toEqual([]);
        expect(
          await endedBy('CREATE TABLE late PARTITION OF event FOR VALUES FROM (1) TO (2)'),
        ).toEqual(['TABLE event']);
        expect(await endedBy('ALTER TABLE author ADD age int')).toEqual(['TABLE author']);
        expect(await endedBy('CREATE TABLE test.author ()')).toEqual(['TABLE author']);
        expect(await endedBy('CREATE FUNCTION upper(int) RETURNS int RETURN 1')).toContain(
          reads[3],
        );
      },
    );

    it('overtakes a load that names its rows by hand', async () => {
      const { cache, query, database, postgres } = await start(BLOG, options());
      const load = (meanwhile?) =>
        cache.getOrSet(
          'k',
          async () => {
            const [{ title }] = await query(TITLE, [1]);
            await meanwhile?.();
            return title;
          },
          { tags: [rowTag('post', 'id', 1)] },
        );
      await load(async () => {
        await database.run('ALTER TABLE post ALTER title TYPE text USING upper(title)');
        await postgres.explain('SELECT');
      });
      expect(await load()).toBe('POST 1');
    });
  });

  it('a change of the schema while no node ran ends only the entries in Redis that read what it changed', async () => {
    const { database, node, warm } = await start(BLOG, { redis: redis.url });
    await Promise.all([warm(TITLE, [1]), warm('TABLE author')]);
    await node.close();
    await database.run('ALTER TABLE post ALTER title TYPE text USING upper(title)');
    const next = await startTracked(database, { redis: redis.url });
    expect([await next.title(1), await next.isHit('TABLE author')]).toEqual(['POST 1', true]);
  });

  it.each(['a running node', 'a node that starts later'])(
    "%s follows a write from before an enum's value was renamed",
    async (which) => {
      const first = await start(`CREATE TYPE stage AS ENUM ('new', 'done');
        CREATE TABLE task (id int PRIMARY KEY, stage stage); CREATE INDEX ON task (stage)`);
      const { database } = first;
      const OPEN = "SELECT id FROM task WHERE stage = 'open'";
      const writer = await connect(database.url);
      await writer.query("BEGIN; INSERT INTO task VALUES (1, 'new')");
      await database.run("ALTER TYPE stage RENAME VALUE 'new' TO 'open'");
      const { postgres, warm, entry } =
        which === 'a running node' ? first : await startTracked(database);
      await postgres.explain(OPEN);
      await warm(OPEN);
      await writer.query('COMMIT');
      expect((await entry(OPEN, [], { track: 'strict' })).value).toEqual([{ id: 1 }]);
      expect(await postgres.explain(OPEN)).toMatchObject({ dependencies: [{ column: 'stage' }] });
    },
  );

  it('a load follows a view that reads no table, and the last of very many statements', async () => {
    const { cache, query, title } = await start(`${BLOG} CREATE VIEW rate AS SELECT 1 AS n`);
    const rate = () =>
      cache.getOrSet('rate', async () => (await title(1), (await query('TABLE rate'))[0].n), {
        track: true,
      });
    const many = () =>
      cache.getOrSetEntry(
        'many',
        async () => (await times(2000, () => query(TITLE, [1])), query('TABLE author')),
        { track: true },
      );
    await Promise.all([rate(), many()]);
    await query('CREATE OR REPLACE VIEW rate AS SELECT 2 AS n');
    expect([await rate(), (await many()).source]).toEqual([2, 'l1']);
    await query('DELETE FROM author WHERE id = 5');
    expect((await many()).value).toHaveLength(4);
  });

  it('a boot does not wait for the triggers of many tables, and a change among them is seen', async () => {
    const { database, title, warm } = await start(`DO $$ BEGIN FOR n IN 1..150 LOOP
      EXECUTE format('CREATE TABLE %I (id int PRIMARY KEY)', 'a' || n); END LOOP; END $$; ${BLOG}`);
    const installed = async () =>
      (await database.run("SELECT FROM pg_trigger WHERE tgname = 'hybrid_cache_insert'")).length;
    expect(await installed()).toBeLessThan(153);
    await until(async () => (await installed()) === 153);
    await warm(TITLE, [1]);
    await database.run('ALTER TABLE post ALTER title TYPE text USING upper(title)');
    await expectWithinGuarantee(() => title(1), 'POST 1');
  });
});
