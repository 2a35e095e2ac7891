// The rules about the role that owns our objects, which the install, the nodes and `status` all hold to (G13).
import { describe, expect, it } from 'vitest';
import { forSuite } from '../support/fixtures.js';
import { hasPostgres, startPostgres, until } from '../support/servers.mjs';
import {
  asRole,
  BLOG,
  command,
  connect,
  createDatabase,
  expectFollowed,
  install,
  installVersion1,
  noticesOf,
  OUTBOX,
  RAN_AS,
  retitle,
  spy,
  startTracked,
  status,
  TITLE,
} from './support.js';

const OURS = `SELECT relname FROM pg_class WHERE relname LIKE 'hybrid%'
  UNION ALL SELECT proname FROM pg_proc WHERE proname LIKE 'hybrid%'`;
const OLD_SNAPSHOT = 'BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM pg_am';

const plant = (event) =>
  `CREATE TRIGGER spy BEFORE ${event} ON ${OUTBOX} EXECUTE FUNCTION own.spy()`;
const printed = async (verb, { url }) => (await command(verb, '--url', url)).text;
const ranAs = async (client) => (await client.query(RAN_AS)).rows[0].role;

/** Runs each statement in a transaction of its own, as `psql -f` does. */
async function runAlone(client, script) {
  for (const statement of script.split(/(?<=;)\n\n(?=DO )/)) await client.query(statement);
}

describe.skipIf(!hasPostgres)('the keeper', () => {
  const server = forSuite(startPostgres);

  /** A blog whose owner has no other right than `grants`, and a schema with a spy. */
  async function createOwned(grants = '') {
    const database = await createDatabase(server, '');
    const owner = await asRole(
      database,
      `GRANT CREATE ON SCHEMA public TO ROLE; CREATE SCHEMA own AUTHORIZATION ROLE; ${grants}`,
    );
    await owner.run(`${BLOG} ${spy('own.spy', '', 'trigger', 'NULL')}`);
    return { database, owner };
  }

  describe.each(['install', 'remove'])("runs no code in a superuser's %s", (verb) => {
    it.each([
      [
        'by swapping the outbox',
        'read committed',
        `ALTER TABLE ${OUTBOX} RENAME TO old; CREATE UNLOGGED TABLE ${OUTBOX} (LIKE hybrid_cache.old); ${plant('TRUNCATE')}`,
      ],
      ['by a trigger that its snapshot lacks', 'repeatable read', plant('TRUNCATE')],
    ])('%s', async (_, level, change) => {
      const { database, owner } = await createOwned();
      await install(database);
      // After a first trigger, the next leaves the table's row in the catalog as it is.
      await owner.run(
        `${plant('TRUNCATE')}; DROP TRIGGER spy ON ${OUTBOX}; DROP INDEX ${OUTBOX}_xid`,
      );
      const script = await printed(verb, database);
      await database.run(
        `ALTER DATABASE ${database.name} SET default_transaction_isolation = '${level}'`,
      );
      const [keeper, installer] = [await connect(owner.url), await connect(database.url)];
      await keeper.query(`BEGIN; ${change}`);
      // `remove` leaves a schema that holds something else.
      const running = runAlone(installer, script).catch(({ code }) => expect(code).toBe('2BP01'));
      await until(
        async () => (await database.run('SELECT FROM pg_locks WHERE NOT granted')).length,
      );
      await keeper.query('COMMIT');
      await running;
      expect(await ranAs(installer)).toBe(null);
    });
  });

  it('is not installed for in a transaction with an old snapshot', async () => {
    const database = await createDatabase(server);
    await expect(
      database.run(`${OLD_SNAPSHOT}; ${await printed('install', database)}`),
    ).rejects.toMatchObject({ hint: expect.stringContaining('READ COMMITTED') });
  });

  it("leaves the installer's role as it was", async () => {
    const { database } = await createOwned();
    const client = await connect(database.url);
    await client.query(`BEGIN; ${await printed('install', database)}`);
    expect((await client.query('SELECT current_user::text')).rows).toEqual([
      { current_user: 'test' },
    ]);
  });

  it('gets a new outbox under a writer with an old snapshot, whose write is followed', async () => {
    const { database } = await createOwned();
    const client = await connect((await install(database)).url);
    await client.query(retitle('old'));
    await client.query(OLD_SNAPSHOT);
    const app = await asRole(database, 'GRANT ALL ON ALL TABLES IN SCHEMA public TO ROLE');
    await install(database);
    const node = await startTracked(app, { postgres: { install: false } });
    await node.warm(TITLE, [1]);
    await client.query(`${retitle('new')}; COMMIT`);
    await expectFollowed(database, [node], 'new', '');
  });

  describe('runs no code of another role under REPEATABLE READ', () => {
    async function start(grants) {
      const database = await install(await createDatabase(server));
      const other = await asRole(
        database,
        `GRANT USAGE ON SCHEMA hybrid_cache TO ROLE; GRANT ALL ON post TO ROLE; CREATE SCHEMA own AUTHORIZATION ROLE; ${grants}`,
      );
      await other.run(spy('own.spy', '', 'trigger', 'NULL'));
      const revoke = () =>
        database.run(`REVOKE ALL ON ${OUTBOX} FROM ${other.role};
          REVOKE CREATE ON SCHEMA hybrid_cache FROM ${other.role}`);
      return { database, other, revoke, client: await connect(other.url) };
    }
    const MAY_PLANT = `GRANT TRIGGER ON ${OUTBOX} TO ROLE`;
    const MAY_REPLACE = `GRANT CREATE ON SCHEMA hybrid_cache TO ROLE; DROP TABLE ${OUTBOX}`;
    const REPLACE = `CREATE TABLE ${OUTBOX} (relation oid, digests text)`;

    it.each([
      ['a trigger', MAY_PLANT, plant('INSERT')],
      ['a table', MAY_REPLACE, `${REPLACE}; ${plant('INSERT')}`],
    ])('through %s that it left behind, and the write goes on', async (_, grants, leave) => {
      const { other, revoke, client } = await start(grants);
      await other.run(leave);
      await revoke();
      await client.query(`${OLD_SNAPSHOT}; ${retitle('new')}; COMMIT`);
      expect(await ranAs(client)).toBe(null);
    });

    it.each([
      ['a trigger', MAY_PLANT, '', plant('INSERT')],
      ['a table', MAY_REPLACE, '', `${REPLACE}; ${plant('INSERT')}`],
      ['a trigger on its table', MAY_REPLACE, REPLACE, plant('INSERT')],
    ])('through %s that came and lost its right since', async (_, grants, before, after) => {
      const { other, revoke, client } = await start(grants);
      await other.run(before);
      await client.query(OLD_SNAPSHOT);
      await other.run(after);
      await revoke();
      await expect(client.query(retitle('new'))).rejects.toMatchObject({ code: '40001' });
    });
  });

  describe("in a schema whose owner lacks the keeper's rights", () => {
    const LANDLORD = 'ALTER DATABASE DB OWNER TO ROLE; ALTER SCHEMA public OWNER TO ROLE';

    it('gets no objects, until it has a schema of its own', async () => {
      const { database, owner } = await createOwned();
      const landlord = await asRole(database, LANDLORD);
      const { message, hint } = await install(owner).catch((error) => error);
      expect(message).toContain(`belongs to ${landlord.role}, who could gain`);
      expect(await database.run(OURS)).toEqual([]);
      await database.run(/CREATE SCHEMA \w+ AUTHORIZATION \w+/.exec(hint)[0]);
      expect((await status(await install(owner))).code).toBe(0);
    });

    it.each([
      ['version 1', installVersion1],
      ['version 2', install],
    ])('has its objects of %s named, and not used until that is mended', async (_, first) => {
      const { database, owner } = await createOwned('GRANT CREATE ON DATABASE DB TO ROLE');
      await first(owner);
      await asRole(database, `${LANDLORD}; ALTER SCHEMA hybrid_cache OWNER TO ROLE`);
      const node = await startTracked(owner, { postgres: { install: false } });
      const { code, text } = await status(owner);
      expect([code, text]).toEqual([1, expect.stringContaining('who could gain')]);
      expect(node.warnings().join()).toContain('who could gain');
      expect([await node.isHit(TITLE, [1]), await node.isHit(TITLE, [1])]).toEqual([false, false]);
      await expect(install(owner)).rejects.toThrow('who could gain');
      await database.run(/ALTER SCHEMA \S+ OWNER TO "\w+"/.exec(text)[0]);
      await node.warm(TITLE, [1]);
      await expectFollowed(database, [node], 'new');
    });

    it('can have its objects moved out of `public` by the steps that status names', async () => {
      const { database, owner } = await createOwned();
      await install(owner);
      await asRole(database, LANDLORD);
      const { text } = await status(owner);
      await owner.run(await printed('remove', owner));
      await database.run(/CREATE SCHEMA \w+ AUTHORIZATION "\w+"/.exec(text)[0]);
      expect(await status(await install(owner))).toEqual({
        code: 0,
        text: expect.stringContaining(OUTBOX),
      });
    });

    it('gets none through a membership that gives no rights', async () => {
      const { database, owner } = await createOwned();
      const { role } = await asRole(database, LANDLORD);
      await database.run(`ALTER ROLE ${role} NOINHERIT; GRANT ${owner.role} TO ${role}`);
      await expect(install(owner)).rejects.toThrow('who could gain');
    });
  });

  describe('is not a stranger', () => {
    const trap = (name) => `CREATE TABLE loot (role text); GRANT ALL ON loot TO PUBLIC;
      CREATE FUNCTION ${name}() RETURNS void LANGUAGE sql BEGIN ATOMIC INSERT INTO loot VALUES (current_user); END`;

    it('who puts a trigger with our name on a table of its own', async () => {
      const { database, owner } = await createOwned();
      const stranger = await asRole(
        database,
        'GRANT CREATE ON DATABASE DB TO ROLE; CREATE TABLE other (); ALTER TABLE other OWNER TO ROLE',
      );
      await stranger.run(`CREATE SCHEMA hybrid_cache; GRANT USAGE ON SCHEMA hybrid_cache TO PUBLIC; SET search_path = hybrid_cache;
        CREATE UNLOGGED TABLE ${OUTBOX} (xid xid8, relation oid, digests text, pruned xid8[], written timestamptz);
        GRANT ALL ON ${OUTBOX} TO PUBLIC; ${trap('hybrid_cache_v2_upkeep')}; ${spy('spy', '', 'trigger', 'NULL')};
        CREATE TRIGGER hybrid_cache_insert AFTER INSERT ON public.other EXECUTE FUNCTION spy()`);
      await startTracked(owner, { postgres: { install: false } });
      expect(await stranger.run('TABLE hybrid_cache.loot')).toEqual([]);
    });

    it('who makes a copy of our function with settings of its own', async () => {
      const database = await install(await createDatabase(server));
      const upkeep = 'hybrid_cache.hybrid_cache_v2_upkeep';
      await asRole(
        database,
        `ALTER FUNCTION ${upkeep} OWNER TO ROLE; ALTER FUNCTION ${upkeep} SET lock_timeout = 1`,
      );
      await install(database);
      const [{ proconfig }] = await database.run(
        `SELECT proconfig FROM pg_proc WHERE oid = '${upkeep}'::regproc`,
      );
      expect(proconfig).not.toContain('lock_timeout=1');
    });

    it("who makes version 1's missing function", async () => {
      const database = await installVersion1(await createDatabase(server));
      const stranger = await asRole(
        database,
        'GRANT ALL ON SCHEMA hybrid_cache TO ROLE; DROP FUNCTION hybrid_cache.hybrid_cache_v1_prune',
      );
      await stranger.run(`SET search_path = hybrid_cache; ${trap('hybrid_cache_v1_prune')}`);
      expect((await status(database)).text).toMatch(/^Nothing is tracked.*hybrid_cache_v1_prune/);
      expect((await status(await install(database))).code).toBe(0);
    });
  });

  it("shows a function's SQL only to a role that could see it through a trigger of its own", async () => {
    const { database, owner } = await createOwned();
    await database.run(`CREATE FUNCTION sign() RETURNS void LANGUAGE plpgsql SECURITY DEFINER
      AS $$ BEGIN EXECUTE format('UPDATE post SET title = md5(%L) WHERE id = 1', 'secret'); END $$`);
    const reader = await asRole(database, 'GRANT SELECT ON ALL TABLES IN SCHEMA public TO ROLE');
    const node = await startTracked(database);
    await node.warm(TITLE, [1]);
    expect(await noticesOf(reader, 'SELECT sign()')).toEqual([]);
    await until(async () => (await node.title(1)) !== 'post 1');
    expect(await noticesOf(owner, 'SELECT sign()')).toHaveLength(1);

    const lockedOut = await asRole(
      database,
      `GRANT TRIGGER ON post TO ROLE; GRANT USAGE ON SCHEMA own TO ROLE;
      ALTER FUNCTION sign() SET search_path = public; ALTER FUNCTION sign() SET SCHEMA own; REVOKE USAGE ON SCHEMA public FROM PUBLIC`,
    );
    expect(await noticesOf(lockedOut, 'SELECT own.sign()')).toEqual([]);
  });

  it('gets no schema if it may create nothing', async () => {
    const { database, owner } = await createOwned();
    await database.run(
      `REVOKE CREATE ON SCHEMA public FROM PUBLIC, ${owner.role}; DROP SCHEMA own CASCADE`,
    );
    await expect(install(database)).rejects.toThrow('may create nothing');
    expect(await database.run(OURS)).toEqual([]);
  });

  it.each([
    [
      'in a migration that lifts it',
      'ALTER TABLE secret DISABLE ROW LEVEL SECURITY; UPDATE secret SET pin = pin; UPDATE secret SET pin = 2; ALTER TABLE secret ENABLE ROW LEVEL SECURITY',
    ],
    [
      'once it is a partition',
      'CREATE TABLE whole (LIKE secret) PARTITION BY RANGE (pin); ALTER TABLE whole ATTACH PARTITION secret DEFAULT',
      'UPDATE secret SET pin = pin',
      'UPDATE secret SET pin = 2',
    ],
  ])('records no digest of a table with row-level security %s', async (_, ...steps) => {
    const { database, owner } = await createOwned();
    await owner.run('CREATE TABLE secret (pin int PRIMARY KEY); INSERT INTO secret VALUES (4711)');
    await install(database);
    for (const step of ['ALTER TABLE secret ENABLE ROW LEVEL SECURITY', ...steps])
      await owner.run(step);
    expect(await database.run(`SELECT digests FROM ${OUTBOX} WHERE relation IS NOT NULL`)).toEqual([
      { digests: '*' },
      { digests: '*' },
    ]);
  });

  it('admits no reader beside a table that has only some of our triggers', async () => {
    const { database, owner } = await createOwned();
    await owner.run('CREATE TABLE secret (pin int PRIMARY KEY)');
    await install(database);
    await owner.run('DROP TRIGGER hybrid_cache_insert ON secret');
    const reader = await asRole(
      database,
      'GRANT SELECT ON ALL TABLES IN SCHEMA public TO ROLE; REVOKE ALL ON secret FROM ROLE',
    );
    await database.run(
      (await command('install', '--url', database.url, '--exclude', 'secret')).text,
    );
    await expect(reader.run(`TABLE ${OUTBOX}`)).rejects.toThrow('permission denied');
  });

  it('takes back what a role has passed on through its own group', async () => {
    const { database, owner } = await createOwned();
    await install(database);
    const team = await asRole(database, 'GRANT USAGE ON SCHEMA hybrid_cache TO ROLE');
    const member = await asRole(
      database,
      `GRANT ${team.role} TO ROLE; GRANT ALL ON ${OUTBOX} TO ROLE WITH GRANT OPTION`,
    );
    await member.run(`GRANT ALL ON ${OUTBOX} TO ${team.role} WITH GRANT OPTION`);
    expect((await status(owner)).text).toContain('that another role has passed on');
    await install(database);
    const asked = `SELECT has_table_privilege('${team.role}', '${OUTBOX}', 'SELECT, INSERT, TRIGGER') AS has`;
    expect([await database.run(asked), (await status(owner)).code]).toEqual([[{ has: false }], 0]);
  });

  it("does not take a stranger's function for one of version 1 by its name", async () => {
    const { database, owner } = await createOwned();
    await install(database);
    const low = await asRole(
      database,
      `GRANT ROLE TO ${owner.role}; GRANT ALL ON SCHEMA hybrid_cache TO ROLE`,
    );
    await low.run(`CREATE TABLE hybrid_cache.mine ();
      CREATE FUNCTION hybrid_cache.hybrid_cache_v1_x() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
      CREATE TRIGGER mine AFTER INSERT ON hybrid_cache.mine EXECUTE FUNCTION hybrid_cache.hybrid_cache_v1_x()`);
    await install(database);
    const asked = `SELECT has_table_privilege('${low.role}', '${OUTBOX}', 'REFERENCES') AS has`;
    expect(await database.run(asked)).toEqual([{ has: false }]);
  });

  // A trigger's transition table can have a catalog's name, and is found before the search path.
  it('has functions that name each catalog with its schema', async () => {
    const { database } = await createOwned();
    await install(database);
    const catalogs = await database.run(
      "SELECT relname FROM pg_class WHERE relnamespace = 'pg_catalog'::regnamespace",
    );
    const bare = new RegExp(
      `(?<![.\\w])(${catalogs.map(({ relname }) => relname).join('|')})(?![.\\w(])`,
      'g',
    );
    const functions = await database.run("SELECT prosrc FROM pg_proc WHERE proname LIKE 'hybrid%'");
    expect(functions.length).toBeGreaterThan(2);
    expect(functions.flatMap(({ prosrc }) => prosrc.match(bare) ?? [])).toEqual([]);
  });

  it("does not take over a stranger's function, with its triggers and its grants", async () => {
    const { database, owner } = await createOwned();
    await install(database);
    const [{ name }] = await database.run(
      "SELECT tgfoid::regproc AS name FROM pg_trigger WHERE tgrelid = 'post'::regclass AND tgname LIKE 'hybrid%'",
    );
    const stranger = await asRole(
      database,
      `DROP FUNCTION ${name} CASCADE; GRANT ALL ON SCHEMA hybrid_cache TO ROLE`,
    );
    await stranger.run(`CREATE TABLE hybrid_cache.bait ();
      CREATE FUNCTION ${name}() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
      CREATE TRIGGER bait AFTER INSERT ON hybrid_cache.bait EXECUTE FUNCTION ${name}()`);
    await install(database);
    const ownerOf = (trigger) =>
      database.run(
        `SELECT DISTINCT proowner::regrole AS role FROM pg_proc JOIN pg_trigger ON tgfoid = pg_proc.oid WHERE tgname = '${trigger}'`,
      );
    expect([await ownerOf('bait'), await ownerOf('hybrid_cache_insert')]).toEqual([
      [{ role: stranger.role }],
      [{ role: owner.role }],
    ]);
  });

  it('gets no objects from a member that may not become it', async ({ skip }) => {
    const { database, owner } = await createOwned();
    const [{ server_version_num: version }] = await database.run('SHOW server_version_num');
    if (version < 160_000) skip();
    const member = await asRole(database, `GRANT ${owner.role} TO ROLE WITH SET FALSE`);
    await expect(install(member)).rejects.toThrow(`to act as ${owner.role}`);
  });

  it('gets no objects from a member that does not inherit its rights', async () => {
    const { database, owner } = await createOwned();
    const member = await asRole(database, 'GRANT CREATE ON SCHEMA public TO ROLE');
    await database.run(
      `ALTER ROLE ${member.role} NOINHERIT; GRANT ${owner.role} TO ${member.role}`,
    );
    const node = await startTracked(member);
    expect(await database.run(OURS)).toEqual([]);
    expect(node.warnings()[0]).toContain(`SET ROLE ${owner.role}`);
    await member.run(`SET ROLE ${owner.role}; ${await printed('install', member)}`);
    expect((await status(owner)).code).toBe(0);
  });
});
