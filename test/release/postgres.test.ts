// The triggers and the outbox that a release installed, and its nodes on the same database as today's.
import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { describe, expect, it, onTestFinished } from 'vitest';
import { forSuite } from '../support/fixtures.js';
import { hasPostgres, hasRedis, startPostgres, startRedis, until } from '../support/servers.mjs';
import { boot, load } from './nodes.js';
import { appOf, PACKAGE, TODAY, TRACKING_RELEASES } from './releases.mjs';

const SCHEMA = `
CREATE TABLE post (id int PRIMARY KEY, title text NOT NULL);
INSERT INTO post SELECT n, 'post ' || n FROM generate_series(1, 3) n;`;

const INSTALLED = `
SELECT tgname AS name FROM pg_trigger WHERE NOT tgisinternal
UNION ALL SELECT nspname FROM pg_namespace WHERE nspname LIKE 'hybrid%'
UNION ALL SELECT relname FROM pg_class WHERE relname LIKE 'hybrid%'
UNION ALL SELECT proname FROM pg_proc WHERE proname LIKE 'hybrid%'`;

const TRIGGERS = `
SELECT t.xmin::text, substring(proname, 'v\\d') AS version FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid
WHERE tgname = 'hybrid_cache_update' ORDER BY tgrelid`;

async function runOn(url, sql) {
  const client = new pg.Client(url);
  await client.connect();
  return (await client.query(sql).finally(() => client.end())).rows;
}

describe.skipIf(!hasPostgres || !hasRedis).each(TRACKING_RELEASES)('tracking of %s', (release) => {
  const [postgres, redis] = [forSuite(startPostgres), forSuite(startRedis)];

  /** A database in which the release's command has installed its objects. */
  async function createDatabase() {
    const name = `test_${randomUUID().slice(0, 8)}`;
    await runOn(postgres.url, `CREATE DATABASE ${name}`);
    const url = postgres.url.replace(/\w+$/, name);
    const run = (sql) => runOn(url, sql);
    const command = (version, verb) => {
      const cli = join(appOf(version), 'node_modules', PACKAGE, 'dist/esm/postgres/cli.js');
      return execFileSync(process.execPath, [cli, verb, '--url', url], { encoding: 'utf8' });
    };
    await run(SCHEMA);
    await run(command(release, 'install'));

    async function start(version, options = {}) {
      const tracker = (await load(version, ['/postgres'])).trackPostgres({
        connection: url,
        ...options,
      });
      const place = () => ({ redis: redis.url, keyPrefix: `${name}:`, tracker });
      const { cache, close } = await boot(version, place);
      const pool = new tracker.driver.Pool({ connectionString: url, max: 2 });
      onTestFinished(() => pool.end());
      const select = async (id) =>
        (await pool.query('SELECT title FROM post WHERE id = $1', [id])).rows[0].title;
      const entry = (id) => cache.getOrSetEntry(`post:${id}`, () => select(id), { track: true });
      return {
        close,
        entry,
        title: async (id) => (await entry(id)).value,
        warm: (id) => until(async () => (await entry(id)).source !== 'factory'),
        rename: (id, title) => pool.query('UPDATE post SET title = $2 WHERE id = $1', [id, title]),
      };
    }
    return { run, command, start };
  }

  it("today's node follows the database through the release's objects", async () => {
    const { run, start } = await createDatabase();
    const node = await start(TODAY);
    await Promise.all([node.warm(1), node.warm(2)]);
    await run("UPDATE post SET title = 'outside' WHERE id = 1");
    await expect.poll(() => node.title(1)).toBe('outside');
    expect((await node.entry(2)).source).not.toBe('factory');
  });

  it("today's node drops an entry of the release's that a write outdated between the two", async () => {
    const { run, start } = await createDatabase();
    const old = await start(release);
    await old.warm(1);
    await old.close();
    await run("UPDATE post SET title = 'between' WHERE id = 1");
    expect(await (await start(TODAY)).title(1)).toBe('between');
  });

  it.each([false, true])('both see every write, with install: %s', async (install) => {
    const { run, start } = await createDatabase();
    const nodes = [await start(release, { install }), await start(TODAY, { install })];
    for (const [index, writer] of nodes.entries()) {
      for (const node of nodes) await node.warm(1);
      await writer.rename(1, `by node ${index}`);
      for (const node of nodes) expect(await node.title(1)).toBe(`by node ${index}`);
    }
    for (const node of nodes) await node.warm(1);
    await run("UPDATE post SET title = 'outside' WHERE id = 1");
    for (const node of nodes) await expect.poll(() => node.title(1)).toBe('outside');
  });

  describe.each([
    ['its own objects', release],
    ["today's objects", TODAY],
  ])('on %s', (_, installer) => {
    it.each([
      [false, false],
      [true, false],
      [false, true],
      [true, true],
    ])(
      "with install: %s beside today's with %s, nothing is stale and nobody takes turns",
      async (theirs, ours) => {
        const { run, command, start } = await createDatabase();
        await run(command(installer, 'install'));
        const nodes = [
          await start(release, { install: theirs }),
          await start(TODAY, { install: ours }),
        ];
        const today = nodes[1];
        let count = 0;
        /** Each node checks the schema once a second, so this gives both a few chances to install. */
        async function writeAndRead() {
          for (const end = performance.now() + 3000; performance.now() < end; await sleep(20)) {
            const title = `title ${count++}`;
            for (const node of nodes) await node.entry(1);
            if (count % 3 === 0) await run(`UPDATE post SET title = '${title}' WHERE id = 1`);
            else await nodes[count % 2].rename(1, title);
            for (const node of nodes) {
              if (count % 3 === 0)
                await expect.poll(() => node.title(1), { timeout: 3000 }).toBe(title);
              else expect(await node.title(1)).toBe(title);
            }
          }
        }
        await writeAndRead();
        const settled = await run(TRIGGERS);
        await today.warm(2);
        await writeAndRead();
        expect(await run(TRIGGERS)).toEqual(settled);
        expect(settled[0].version).toBe(!theirs && (ours || installer === TODAY) ? 'v2' : 'v1');
        expect((await today.entry(2)).source).not.toBe('factory');

        for (const node of nodes) await node.close();
        await run(command(TODAY, 'install'));
        expect(await run(TRIGGERS)).toMatchObject([{ version: 'v2' }]);
      },
    );
  });

  it('the versions may differ from table to table, and `remove` leaves nothing of either', async () => {
    const { run, command, start } = await createDatabase();
    await run('CREATE TABLE other (id int PRIMARY KEY)');
    await run(command(TODAY, 'install'));
    await (await start(release, { install: true, tables: ['post'] })).close();
    expect(await run(TRIGGERS)).toMatchObject([{ version: 'v1' }, { version: 'v2' }]);
    expect(command(TODAY, 'status')).toMatch(
      /other +tracked by id\n.*post +tracked by id, with version 1/,
    );
    await run(command(TODAY, 'remove'));
    expect(await run(INSTALLED)).toEqual([]);
  });

  it("today's command accepts the release's objects, and removes them all", async () => {
    const { run, command } = await createDatabase();
    expect(command(TODAY, 'status')).toMatch(/post +tracked by id/);
    expect(await run(INSTALLED)).not.toEqual([]);
    await run(command(TODAY, 'remove'));
    expect(await run(INSTALLED)).toEqual([]);
  });
});
