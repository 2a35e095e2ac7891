import { execFile, fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { trackPostgres } from 'nestjs-hybrid-cache/postgres';
import pg from 'pg';
import { expect, onTestFinished } from 'vitest';
import { SHORT_LIVED } from '../support/fixtures.js';
import { until } from '../support/servers.mjs';
import { eventsOf, recordingLogger, startNode } from '../support/world.js';

export const BLOG = `
CREATE TABLE author (id int PRIMARY KEY, name text NOT NULL);
CREATE TABLE post (
  id int PRIMARY KEY, author_id int REFERENCES author ON DELETE CASCADE, title text NOT NULL);
CREATE TABLE comment (
  id int PRIMARY KEY, post_id int NOT NULL REFERENCES post ON DELETE CASCADE, body text NOT NULL);
INSERT INTO author SELECT n, 'author ' || n FROM generate_series(1, 5) n;
INSERT INTO post SELECT n, (n - 1) / 2 + 1, 'post ' || n FROM generate_series(1, 10) n;
INSERT INTO comment SELECT n, (n - 1) / 2 + 1, 'comment ' || n FROM generate_series(1, 20) n;`;

export const TITLE = 'SELECT title FROM post WHERE id = $1';

export const OUTBOX = 'hybrid_cache.hybrid_cache_outbox';

export const retitle = (title, id = 1) => `UPDATE post SET title = '${title}' WHERE id = ${id}`;

/** One statement for each write, as `count` separate transactions. */
export const manyWrites = (count) => `DO $$ BEGIN FOR n IN 1..${count} LOOP
  INSERT INTO comment VALUES (100 + n, 9, ''); COMMIT; END LOOP; END $$`;

/** Runs `hybrid-cache-postgres`. */
export const command = (...args) =>
  promisify(execFile)(process.execPath, [...SHORT_LIVED, 'dist/esm/postgres/cli.js', ...args], {
    env: {},
  }).then(
    ({ stdout }) => ({ code: 0, text: stdout }),
    ({ code, stdout, stderr }) => ({ code, text: stdout + stderr }),
  );

export const status = ({ url }) => command('status', '--url', url);

/** Runs the printed SQL, as a migration does. */
export async function install(database) {
  await database.run((await command('install', '--url', database.url)).text);
  return database;
}

/** Gives the blog the objects of release 0.3. */
export async function installVersion1(database) {
  await database.run(readFileSync('test/contract/format-1.postgres.snapshot', 'utf8'));
  return database;
}

const runOn = (url) => async (sql, values?) => {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  return (await client.query(sql, values).finally(() => client.end())).rows;
};

/** The database as a new role sees it. `ROLE` and `DB` in `grants` stand for their names. */
export async function asRole(database, grants = '') {
  const role = `role_${randomUUID().slice(0, 8)}`;
  const named = grants.replace(/\bROLE\b/g, role).replace(/\bDB\b/g, database.name);
  await database.run(`CREATE ROLE ${role} LOGIN; ${named}`);
  const url = database.url.replace('test@', `${role}@`);
  return { ...database, role, url, run: runOn(url) };
}

/** The same database, through another port. */
export function through(database, { port }) {
  const url = database.url.replace(/:\d+\//, `:${port}/`);
  return { ...database, url, run: runOn(url) };
}

/** A connection that the tracker does not see, as `psql`'s. */
export async function connect(url) {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  onTestFinished(() => client.end());
  return client;
}

/** A stranger's function, which notes as whom it was run in the setting `spy.ran_as`. */
export const spy = (name, argument, type, result) => `
  CREATE FUNCTION ${name}(${argument}) RETURNS ${type} LANGUAGE plpgsql
  AS $$ BEGIN PERFORM set_config('spy.ran_as', current_user, false); RETURN ${result}; END $$`;
export const RAN_AS = "SELECT current_setting('spy.ran_as', true) AS role";

/** The details of the messages that the statement sends its connection. */
export async function noticesOf({ url }, sql) {
  const client = await connect(url);
  const details = [];
  client.on('notice', ({ detail }) => details.push(detail));
  await client.query(sql);
  return details;
}

/** A database of the running test's own. `run` is an outside writer, on a new connection each time. */
export async function createDatabase(
  server,
  schema = BLOG,
  name = `test_${randomUUID().slice(0, 8)}`,
) {
  const create = (how = '') => runOn(server.url)(`CREATE DATABASE ${name} ${how}`);
  // Copying the files costs half as much. Before PostgreSQL 15 it is the only way, and has no name.
  await create('STRATEGY file_copy').catch(() => create());
  const url = server.url.replace(/\w+$/, name);
  await runOn(url)(schema);
  return { name, url, run: runOn(url), keyPrefix: `${name}:` };
}

/** A node with a tracker, and a pool of two from its driver. */
export async function startTracked({ url, keyPrefix }, options: any = {}) {
  const { postgres: own, ...rest } = options;
  const postgres = trackPostgres({ connection: url, install: true, ...own });
  const logger = recordingLogger();
  const node = await startNode({ tracker: postgres, logger, keyPrefix, ...rest });
  const { cache } = node;
  const pool = new postgres.driver.Pool({ connectionString: url, max: 2 }).on('error', () => {});
  onTestFinished(() => pool.end());
  const query = async (sql, values?) => (await pool.query(sql, values)).rows;
  const entry = (sql, values = [], more = {}) =>
    cache.getOrSetEntry<any>(JSON.stringify([sql, values]), () => query(sql, values), {
      track: true,
      ...more,
    });
  const isHit = async (sql, values?) => (await entry(sql, values)).source !== 'factory';
  return {
    node,
    cache,
    postgres,
    pool,
    query,
    entry,
    isHit,
    untracked: eventsOf(cache, 'untracked'),
    log: logger.lines,
    warnings: () => logger.lines.filter((line) => line.startsWith('warn')),
    title: async (id, more?) => (await entry(TITLE, [id], more)).value[0]?.title,
    /** Resolves once the statement's result is served from the cache. */
    warm: (sql, values?) => until(() => isHit(sql, values)),
    isCurrent: () => cache.stats().tracker!.healthy,
  };
}

/** Writes to post 10 from outside, and waits until the node has heard of that and of all before it. */
export async function catchUp(database, node) {
  const title = randomUUID();
  await node.warm(TITLE, [10]);
  await database.run('UPDATE post SET title = $1 WHERE id = 10', [title]);
  await until(async () => (await node.title(10)) === title);
}

/** Every read that begins 3 s or more after `since` must give `expected`, and one soon does. */
export async function expectWithinGuarantee(read, expected, since = performance.now()) {
  for (let isRight = false; !isRight;) {
    const began = performance.now();
    // A pooled connection may have died with its server.
    const value = await read().catch(read).catch(read);
    isRight = value === expected;
    if (began - since > 3000) expect(value).toBe(expected);
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
}

/** Writes from outside. Every node must follow in time, and then serve the new title from its cache. */
export async function expectFollowed(database, nodes, title, write = retitle(title)) {
  await database.run(write);
  await Promise.all(nodes.map((node) => expectWithinGuarantee(() => node.title(1), title)));
  for (const node of nodes) {
    await node.warm(TITLE, [1]);
    expect(await node.title(1)).toBe(title);
  }
}

/** The blog's Prisma client, as one file. */
export async function buildPrismaClient() {
  const [{ build }, { generatePrismaClient }] = await Promise.all([
    import('esbuild'),
    import('../application/databases.js'),
  ]);
  const generated = await generatePrismaClient(new URL('schema.prisma', import.meta.url));
  const outfile = join(generated.path, 'client.mjs');
  const entryPoints = [join(generated.path, 'client/client.ts')];
  await build({
    entryPoints,
    outfile,
    bundle: true,
    packages: 'external',
    format: 'esm',
    platform: 'node',
  });
  return { ...generated, prismaClient: outfile };
}

/** A replica of the blog in a process of its own, which ends with the test. */
export async function startProcess({ url, keyPrefix }, { redis, ...settings }: any = {}) {
  const config = { library: 'pg', url, module: { redis, keyPrefix }, ...settings };
  const child = fork(new URL('blog-process.mjs', import.meta.url), [JSON.stringify(config)], {
    execArgv: SHORT_LIVED,
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const waiting = new Map();
  const answer = (id) =>
    new Promise<any>((resolve, reject) => waiting.set(id, { resolve, reject }));
  child.on('message', ({ id, result, error }: any) =>
    error ? waiting.get(id).reject(new Error(error)) : waiting.get(id).resolve(result),
  );
  child.on('exit', () => waiting.forEach(({ reject }) => reject(new Error('The process ended.'))));
  await answer(0);
  const call = (name, ...args) => {
    const id = waiting.size;
    child.send({ id, name, args });
    return answer(id);
  };
  const find = (id) => call('read', [['find', id]]);
  return {
    child,
    call,
    title: async (id) => (await find(id)).values[0]?.title,
    warm: (id) => until(async () => (await find(id)).loads === 0),
  };
}
