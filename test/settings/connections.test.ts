// An address or a list of tables as people type it works, or a message names the cause.
import { Redis } from 'ioredis';
import { trackPostgres } from 'nestjs-hybrid-cache/postgres';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { command, createDatabase, startTracked } from '../postgres/support.js';
import { forSuite } from '../support/fixtures.js';
import { hasPostgres, hasRedis, startPostgres, startRedis } from '../support/servers.mjs';
import { recordingLogger, startNode } from '../support/world.js';

const saying = (...texts) => texts.map((text) => expect.stringContaining(text));

describe.skipIf(!hasRedis)('`redis`', () => {
  const server = forSuite(startRedis);

  /** Writes a key, and finds the databases that have keys. */
  async function write(redis) {
    const client = new Redis(server.url);
    onTestFinished(() => client.disconnect());
    await client.flushall();
    const logger = recordingLogger();
    const node = await startNode({ redis, logger, defaults: { l2: { hardTimeout: '10s' } } });
    await node.cache.set('k', 1);
    return {
      databases: (await client.info('keyspace')).match(/db\d+/g),
      log: logger.lines.join('\n'),
      warnings: logger.lines.filter((line) => line.startsWith('warn')),
    };
  }

  it.each([
    ['?ssl=true', /`ssl`.*rediss:\/\//],
    ['?sslmode=require', /`sslmode`.*rediss:\/\//],
    ['?database=4', /`database`.*`db`/],
    ['?DB=4', /`DB`.*`db`/],
    ['?key_prefix=shop', /`key_prefix`.*`keyPrefix`/],
    ['?pool_size=4', /`pool_size`/],
    ['/0?db=4', /`db`/],
    ['?db=four', /`db`/],
  ])('keeps its meaning with %s, and gets a warning', async (query, message) => {
    expect(await write(`"${server.url}${query}"\r`)).toMatchObject({
      databases: ['db0'],
      warnings: [expect.stringMatching(message)],
    });
  });

  it('gets the same warning as options, and as a client', async () => {
    const client = new Redis(`${server.url}?database=4`, { lazyConnect: true });
    for (const redis of [{ host: '127.0.0.1', port: server.port, database: 4 }, client])
      expect(await write(redis)).toMatchObject({ databases: ['db0'], warnings: saying('`db`') });
  });

  it.each(['?db=4&family=4&connectionName=a@b', '/4?database=4&ssl=false'])(
    'gets none with %s',
    async (query) =>
      expect(await write(server.url + query)).toMatchObject({ databases: ['db4'], warnings: [] }),
  );

  it.each([
    (at) => `redis://${at}?password=x&hunter=2`,
    (at) => `redis://127.0.0.1:1?hunter=2@${at}`,
    (at) => ({ host: `redis://:hunter@${at}` }),
  ])('shows no part of a password: %s', async (target) => {
    const { log } = await write(target(`127.0.0.1:${server.port}`));
    expect(log).toContain(`Redis at 127.0.0.1:${server.port}`);
    expect(log).not.toContain('hunter');
  });
});

it('shows no URL that is given in the wrong place', async () => {
  const hidden = /^(?!.*hunter).*must be/;
  expect(() => trackPostgres('postgres://ann:hunter@127.0.0.1/shop' as never)).toThrow(hidden);
  await expect(startNode({ backplane: 'redis://:hunter@127.0.0.1' })).rejects.toThrow(hidden);
});

describe.skipIf(!hasPostgres)('trackPostgres', () => {
  const server = forSuite(startPostgres);
  const SHOP = `CREATE TABLE book (id int PRIMARY KEY); CREATE TABLE visit (id int PRIMARY KEY);
    CREATE TABLE sale (id int PRIMARY KEY, shop int);
    CREATE SCHEMA app; CREATE TABLE app.item (id int PRIMARY KEY)`;
  const ALL = ['book', 'sale', 'visit'];

  /** Boots a tracker, and finds the tables that have triggers. pg's default is another database of the server. */
  async function boot(optionsFor) {
    const database = await createDatabase(server, SHOP);
    const defaults = { HOST: '127.0.0.1', PORT: server.port, USER: 'test', DATABASE: 'postgres' };
    for (const [name, value] of Object.entries(defaults)) vi.stubEnv(`PG${name}`, String(value));
    onTestFinished(() => void vi.unstubAllEnvs());
    const node = await startTracked(database, { postgres: await optionsFor(database) });
    const rows = await database.run(
      'SELECT DISTINCT relname FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid ORDER BY 1',
    );
    return { tables: rows.map(({ relname }) => relname), warnings: node.warnings(), log: node.log };
  }

  it.each([
    [({ url }) => ({ type: 'postgres', url }), /`url`.*`connectionString`/],
    [({ url }) => ({ uri: `"${url}"` }), /`uri`.*`connectionString`/],
    [({ url }) => ({ client: 'pg', connection: url }), /`connection`.*`connectionString`/],
    [({ name }) => ({ database: name, url: server.url }), /`url`.*ignored/],
    [({ name }) => ({ database: name, username: 'ann' }), /`username`.*`user`/],
    [({ url }) => `${url}?currentSchema=app`, /`currentSchema`.*`schema`/],
    [({ url }) => `${url}?database=postgres`, /`database`.*path/],
  ])("names another library's option: %s", async (connection, message) => {
    expect(await boot((database) => ({ connection: connection(database) }))).toMatchObject({
      tables: ALL,
      warnings: [expect.stringMatching(message)],
    });
  });

  it.each([
    (url) => `"${url}"`,
    (url) => ` ${url}`,
    (url) => `${url}\r`,
    (url) => ({ connectionString: `'${url}' \r\n` }),
    (url) => ({ client: 'pg', connection: { connectionString: url } }),
    (url) => `${url}&application_name=ann@shop/web&connection_limit=5`,
  ])('reads a URL as its clean form: %s', async (typed) => {
    expect(await boot(({ url }) => ({ connection: typed(`${url}?schema=app`) }))).toMatchObject({
      tables: ['book', 'item', 'sale', 'visit'],
      warnings: [],
    });
  });

  it.each(['hun#ter', 'hun/ter', 'hun?ter', '1/hunter', '1?hun=ter', '#hunter', 'h@127.0.0.1/ter'])(
    'finds the server behind the password %s, and says how to write it',
    async (password) => {
      const { log, ...outcome } = await boot(({ url }) => ({
        connection: url.replace('test@', `test:${password}@`),
      }));
      expect(outcome).toEqual({ tables: ALL, warnings: saying('%23, %2F or %3F') });
      expect(log.join()).not.toMatch(/hun|ter\b/);
    },
  );

  it.each([
    [{ exclude: 'book, visit'.split(',') }, ['sale']],
    [{ exclude: ''.split(',') }, ALL],
    [{ tables: 'book , visit,\r'.split(',') }, ['book', 'visit']],
    [{ keys: 'book.id, sale.shop'.split(','), exclude: ['app.item', 'other.*'] }, ALL],
  ])('reads a list that was split at its commas: %j', async (options, tables) => {
    expect(await boot(() => options)).toMatchObject({ tables, warnings: [] });
  });

  it.each(['book, visit', 'Visit', 'public.visits'])(
    'warns that `exclude` has no table %s',
    async (name) =>
      expect(await boot(() => ({ exclude: [name] }))).toMatchObject({
        tables: ALL,
        warnings: saying(`\`exclude\` names "${name}"`),
      }),
  );

  it('reads the same in the command', async () => {
    const { url } = await createDatabase(server, SHOP);
    const { text } = await command('install', '--url', `"${url}"\r`, '--exclude', ' visit');
    expect([text.includes('"book"'), text.includes('"visit"')]).toEqual([true, false]);
  });
});
