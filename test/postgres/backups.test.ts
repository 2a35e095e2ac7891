// Backups, restores and replication go on (G13). docs/postgres-operations.md gives the steps that are tried here.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { forSuite } from '../support/fixtures.js';
import { hasPostgres, hasRedis, startPostgres, startRedis, until } from '../support/servers.mjs';
import {
  asRole,
  BLOG,
  connect,
  createDatabase,
  expectFollowed,
  install,
  installVersion1,
  manyWrites,
  OUTBOX,
  retitle,
  startTracked,
  status,
  TITLE,
} from './support.js';

const READ_ALL = 'GRANT SELECT ON ALL TABLES IN SCHEMA public TO ROLE';

describe.skipIf(!hasPostgres || !hasRedis)('with the triggers installed', () => {
  const server = forSuite(() => startPostgres(['wal_level=logical']));
  const other = forSuite(startPostgres);
  const redis = forSuite(startRedis);
  const installed = async (schema?) => install(await createDatabase(server, schema));
  async function dump({ url, name }, ...options) {
    await server.program('pg_dump', url, '--format=custom', `--file=${name}`, ...options);
    return name;
  }
  const restore = (file, { url }, ...options) =>
    server.program('pg_restore', `--dbname=${url}`, '--exit-on-error', ...options, file);

  it('the subscriber of a publication of all tables keeps up', async () => {
    const database = await createDatabase(
      server,
      `${BLOG} CREATE PUBLICATION everything FOR ALL TABLES`,
    );
    const subscriber = await createDatabase(other, `${BLOG} TRUNCATE author CASCADE`);
    await subscriber.run(
      `CREATE SUBSCRIPTION ${subscriber.name} CONNECTION '${database.url}' PUBLICATION everything`,
    );
    const node = await startTracked(database);
    for (const title of ['first', 'second']) {
      await node.query(retitle(title));
      await expect.poll(() => subscriber.run(TITLE, [1])).toEqual([{ title }]);
    }
    expect(await status(database)).toEqual({
      code: 0,
      text: expect.stringContaining('"everything" leaves out'),
    });
  });

  it("status names a publication that carries version 1's outbox, and the upgrade mends it", async () => {
    const database = await installVersion1(await createDatabase(server));
    await database.run('CREATE PUBLICATION everything FOR ALL TABLES');
    expect(await status(database)).toEqual({
      code: 1,
      text: expect.stringContaining('"everything" carries the outbox'),
    });
    expect((await status(await install(database))).code).toBe(0);
  });

  it('a role that can read the tables can dump the database', async () => {
    const database = await createDatabase(server);
    const backup = await asRole(database, READ_ALL);
    await install(database);
    await expect(dump(backup)).resolves.toBeDefined();
  });

  it('one that cannot read every table can leave out the outbox too', async () => {
    const database = await createDatabase(server);
    const backup = await asRole(database, 'GRANT SELECT ON author, post TO ROLE');
    await install(database);
    await expect(
      dump(backup, '--exclude-table=comment', '--exclude-table=*.hybrid_cache_outbox'),
    ).resolves.toBeDefined();
  });

  it('a backup role that comes later can dump it, after the next install or by a node with `install`', async () => {
    const database = await installed();
    const first = await asRole(database, READ_ALL);
    const { code, text } = await status(database);
    expect([code, text]).toEqual([1, expect.stringContaining('so its pg_dump fails')]);
    await install(database);
    await dump(first);
    await startTracked(database);
    const second = await asRole(database, READ_ALL);
    await until(() => dump(second));
  });

  it.each([[[]], [['--no-acl', '--no-owner']], [['--jobs=2']]])(
    'a dump that is restored on a server with lower transaction ids has hits at once (%j)',
    async (options) => {
      const database = await installed();
      await database.run(manyWrites(3000));
      const before = await startTracked(database, { redis: redis.url });
      await before.warm(TITLE, [1]);
      const file = await dump(database);
      await before.node.close();
      const restored = { ...(await createDatabase(other, '')), keyPrefix: database.keyPrefix };
      await restore(file, restored, ...options);
      await restored.run(retitle('restored'));
      const node = await startTracked(restored, { redis: redis.url, postgres: { install: false } });
      expect(await node.title(1)).toBe('restored');
      await node.warm(TITLE, [2]);
      await expectFollowed(restored, [node], 'new');
      expect(await node.isHit(TITLE, [2])).toBe(true);
    },
  );

  it('a restore of the data alone leaves nothing stale', async () => {
    const database = await installed();
    const node = await startTracked(database);
    await node.warm(TITLE, [1]);
    const file = await dump(database, '--data-only');
    await expectFollowed(database, [node], 'after the dump');
    await database.run(`TRUNCATE author, ${OUTBOX} CASCADE`);
    await restore(file, database);
    await expectFollowed(database, [node], 'post 1', '');
  });

  it('`pg_restore --clean` succeeds beside an app with `install`', async () => {
    // The restore checks the constraint for each row, which holds it up between making the tables and their triggers.
    const database = await createDatabase(
      server,
      `${BLOG} CREATE TABLE slow (id int CHECK (pg_advisory_xact_lock_shared(1) IS NOT NULL)); INSERT INTO slow VALUES (1)`,
    );
    const node = await startTracked(database);
    const file = await dump(database);
    await expectFollowed(database, [node], 'after the dump');
    const gate = await connect(database.url);
    await gate.query('SELECT pg_advisory_lock(1)');
    const restoring = restore(file, database, '--clean');
    restoring.catch(() => {});
    for (const end = performance.now() + 4000; performance.now() < end;)
      await node.title(1).catch(() => {});
    await gate.query('SELECT pg_advisory_unlock(1)');
    await restoring;
    await expectFollowed(database, [node], 'post 1', '');
  });

  it.each(['--schema=public', '--table=author'])(
    'a dump with %s restores without our triggers',
    async (part) => {
      const file = await dump(await installed(), part);
      const restored = await createDatabase(
        other,
        part.includes('public') ? 'DROP SCHEMA public' : '',
      );
      const { stdout } = await server.program('pg_restore', '--list', file);
      const list = join(server.directory, `${file}.list`);
      writeFileSync(list, stdout.replace(/^.*hybrid_cache_.*$/gm, ''));
      await restore(file, restored, `--use-list=${list}`);
      expect(await restored.run('TABLE author')).toHaveLength(5);
      expect((await status(await install(restored))).code).toBe(0);
    },
  );
});
