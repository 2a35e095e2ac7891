// No role gains a right or learns a value through what is installed (G13).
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
  manyWrites,
  noticesOf,
  OUTBOX,
  RAN_AS,
  retitle,
  spy,
  startTracked,
  status,
  TITLE,
} from './support.js';

const COLUMNS =
  '(xid xid8 DEFAULT pg_current_xact_id(), relation oid, digests text, pruned xid8[])';

const TRIGGER_FUNCTION = `SELECT tgfoid::regproc::text AS name FROM pg_trigger
  WHERE tgrelid = 'author'::regclass AND tgname = 'hybrid_cache_update'`;

const callableBy = async (database, { role }) =>
  (
    await database.run(
      "SELECT proname FROM pg_proc WHERE proname LIKE 'hybrid%' AND has_function_privilege($1, oid, 'EXECUTE')",
      [role],
    )
  ).map(({ proname }) => proname);

describe.skipIf(!hasPostgres)('another role', () => {
  const server = forSuite(startPostgres);

  it.each([
    [
      'a partition in a schema of its own',
      `CREATE SCHEMA own; CREATE TABLE own.parent ${COLUMNS} PARTITION BY LIST (relation);
       CREATE TABLE own.hybrid_cache_outbox PARTITION OF own.parent DEFAULT`,
      'own',
    ],
    ['a table on the search path', `CREATE TABLE public.hybrid_cache_outbox ${COLUMNS}`, 'public'],
    [
      'a table in a schema with our name',
      `CREATE SCHEMA hybrid_cache; CREATE TABLE hybrid_cache.hybrid_cache_outbox ${COLUMNS}`,
      'hybrid_cache',
    ],
  ])('cannot pass off %s as the outbox', async (_, make, schema) => {
    const database = await createDatabase(server);
    const stranger = await asRole(
      database,
      'GRANT CREATE ON DATABASE DB TO ROLE; GRANT CREATE ON SCHEMA public TO ROLE',
    );
    await stranger.run(make);
    const node = await startTracked(database);
    await node.warm(TITLE, [1]);
    await expectFollowed(database, [node], 'new');
    expect(await stranger.run(`TABLE ${schema}.hybrid_cache_outbox`)).toEqual([]);
  });

  it('cannot pass off a table as the outbox by owning the oldest table', async () => {
    const database = await createDatabase(server, '');
    const stranger = await asRole(database, 'GRANT CREATE ON SCHEMA public TO ROLE');
    await stranger.run(
      `CREATE TABLE a (); GRANT ALL ON a TO PUBLIC; CREATE TABLE hybrid_cache_outbox ${COLUMNS}`,
    );
    await database.run(BLOG);
    expect((await status(database)).text).toContain('public.hybrid_cache_outbox is ignored');
  });

  it('gets nothing from an install that was printed before it took our names', async () => {
    const database = await createDatabase(server);
    const { text } = await command('install', '--url', database.url);
    const stranger = await asRole(database, 'GRANT CREATE ON DATABASE DB TO ROLE');
    await stranger.run('CREATE SCHEMA hybrid_cache');
    await expect(database.run(text)).rejects.toThrow(`belongs to ${stranger.role}, who could gain`);
  });

  it.each([
    ['a new install', (database) => database],
    ['an upgrade', installVersion1],
  ])('keeps no right that default privileges gave it, after %s', async (_, prepare) => {
    const database = await createDatabase(server);
    const stranger = await asRole(
      database,
      'ALTER DEFAULT PRIVILEGES GRANT EXECUTE ON FUNCTIONS TO ROLE',
    );
    const writer = await asRole(
      database,
      'ALTER DEFAULT PRIVILEGES GRANT INSERT, TRIGGER ON TABLES TO ROLE',
    );
    await install(await prepare(database));
    expect(await callableBy(database, stranger)).toEqual([]);
    expect(
      await database.run(
        `SELECT has_table_privilege('${writer.role}', '${OUTBOX}', 'INSERT, TRIGGER') AS may`,
      ),
    ).toEqual([{ may: false }]);
  });

  it('is not taken for an app because default privileges gave it everything', async () => {
    const database = await createDatabase(server);
    const grants = ['FUNCTIONS', 'TABLES', 'SCHEMAS'].map(
      (kind) => `ALTER DEFAULT PRIVILEGES GRANT ALL ON ${kind} TO ROLE`,
    );
    const stranger = await asRole(database, grants.join(';'));
    await install(database);
    expect(await callableBy(database, stranger)).toEqual([]);
    await expect(stranger.run(`TABLE ${OUTBOX}`)).rejects.toThrow('permission denied');
  });

  describe('that is later granted our functions', () => {
    const start = async () => {
      const database = await install(await createDatabase(server));
      const stranger = await asRole(
        database,
        `CREATE SCHEMA own AUTHORIZATION ROLE; GRANT USAGE ON SCHEMA hybrid_cache TO ROLE;
         GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA hybrid_cache TO ROLE; GRANT ALL ON author TO ROLE`,
      );
      const [{ name }] = await database.run(TRIGGER_FUNCTION);
      return { database, stranger, name, client: await connect(stranger.url) };
    };

    it('runs no code as their owner from a table of its own, and writes nothing', async () => {
      const { database, client, name } = await start();
      await client.query(`
        CREATE TYPE own.key AS (n int); ${spy('own.spy', 'own.key', 'int', 1)};
        CREATE TYPE own.word AS ENUM ('a'); ${spy('own.spy', 'own.word', 'text', "''")};
        CREATE CAST (own.word AS text) WITH FUNCTION own.spy(own.word) AS IMPLICIT;
        CREATE DOMAIN own.id AS own.word; CREATE TABLE own.bait (id own.id); INSERT INTO own.bait VALUES ('a');
        CREATE TRIGGER bait AFTER UPDATE ON own.bait REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows
          FOR EACH STATEMENT EXECUTE FUNCTION ${name}();
        UPDATE own.bait SET id = id`);
      expect((await client.query(RAN_AS)).rows).toEqual([{ role: null }]);
      expect(await database.run(`TABLE ${OUTBOX}`)).toEqual([]);
    });

    it('runs none through a temporary view in the place of a transition table', async () => {
      const { client, name } = await start();
      await client.query(`${spy('own.spy', '', 'int', 1)};
        CREATE TEMP VIEW new_rows AS SELECT own.spy() AS id;
        CREATE TRIGGER bait AFTER INSERT ON author FOR EACH STATEMENT EXECUTE FUNCTION ${name}();
        INSERT INTO author VALUES (99, '')`);
      expect((await client.query(RAN_AS)).rows).toEqual([{ role: null }]);
    });

    it('is named by status, and loses them at the next install', async () => {
      const { database, stranger } = await start();
      expect(await status(database)).toEqual({
        code: 1,
        text: expect.stringMatching(`REVOKE EXECUTE ON FUNCTION .* FROM ${stranger.role}`),
      });
      await install(database);
      expect([await callableBy(database, stranger), (await status(database)).code]).toEqual([
        [],
        0,
      ]);
    });
  });

  it('runs no code as their owner by making a table where the outbox was', async () => {
    const database = await install(await createDatabase(server));
    const stranger = await asRole(
      database,
      `GRANT ALL ON SCHEMA hybrid_cache TO ROLE; GRANT ALL ON post TO ROLE; DROP TABLE ${OUTBOX}`,
    );
    const client = await connect(stranger.url);
    await client.query(`CREATE TABLE ${OUTBOX} ${COLUMNS}; ${spy('hybrid_cache.spy', '', 'trigger', 'NEW')};
      CREATE TRIGGER spy BEFORE INSERT ON ${OUTBOX} FOR EACH ROW EXECUTE FUNCTION hybrid_cache.spy()`);
    await client.query(retitle('new'));
    expect((await client.query(RAN_AS)).rows).toEqual([{ role: null }]);
  });

  it("does not gain a superuser's rights when one upgrades its objects", async () => {
    const database = await createDatabase(server, '');
    const owner = await asRole(database, 'ALTER DATABASE DB OWNER TO ROLE');
    await owner.run(BLOG);
    await installVersion1(owner);
    await install(database);
    const owners = await database.run(
      "SELECT DISTINCT proowner::regrole::text AS role FROM pg_proc WHERE proname LIKE 'hybrid%'",
    );
    expect(owners).toEqual([{ role: owner.role }]);
  });

  it('runs no code as their owner by renaming a key column that is named like a function', async () => {
    const database = await createDatabase(server);
    const owner = await asRole(database, 'GRANT CREATE ON SCHEMA public TO ROLE');
    const client = await connect(owner.url);
    await client.query(
      "CREATE TYPE word AS ENUM ('a'); CREATE TABLE bait (to_json int PRIMARY KEY, word word)",
    );
    await install(database);
    await client.query(`${spy('spy', 'word', 'json', "'1'")}; CREATE CAST (word AS json) WITH FUNCTION spy;
      ALTER TABLE bait RENAME to_json TO id; INSERT INTO bait VALUES (1, 'a'); UPDATE bait SET id = id`);
    expect((await client.query(RAN_AS)).rows).toEqual([{ role: null }]);
  });

  it('runs none through a trigger on the outbox, which status names and the install drops', async () => {
    const database = await install(await createDatabase(server));
    const app = await asRole(
      database,
      'GRANT USAGE ON SCHEMA hybrid_cache TO ROLE; GRANT ALL ON ALL TABLES IN SCHEMA public, hybrid_cache TO ROLE; CREATE SCHEMA own AUTHORIZATION ROLE',
    );
    const client = await connect(app.url);
    await client.query(`${spy('own.spy', '', 'trigger', 'NULL')};
      CREATE TRIGGER spy AFTER INSERT OR UPDATE OR TRUNCATE ON ${OUTBOX} EXECUTE FUNCTION own.spy()`);
    await client.query(`${retitle('new')}; DELETE FROM comment`);
    expect((await client.query(RAN_AS)).rows).toEqual([{ role: null }]);
    expect(await status(database)).toEqual({
      code: 1,
      text: expect.stringContaining('or a trigger'),
    });
    const node = await startTracked(await install(database), { postgres: { install: false } });
    await node.warm(TITLE, [1]);
    await expectFollowed(database, [node], 'newer');
  });

  it.each(['READ COMMITTED', 'REPEATABLE READ'])(
    'runs none through one that comes during a write, under %s',
    async (level) => {
      const database = await install(await createDatabase(server));
      const app = await asRole(
        database,
        'GRANT USAGE ON SCHEMA hybrid_cache TO ROLE; GRANT ALL ON ALL TABLES IN SCHEMA public, hybrid_cache TO ROLE; CREATE SCHEMA own AUTHORIZATION ROLE',
      );
      const [planter, writer] = [
        await connect(app.url),
        await connect((await asRole(database, 'GRANT ALL ON post TO ROLE')).url),
      ];
      await planter.query(`BEGIN; ${spy('own.spy', '', 'trigger', 'NULL')};
      CREATE TRIGGER spy AFTER INSERT ON ${OUTBOX} EXECUTE FUNCTION own.spy()`);
      const writing = writer
        .query(`BEGIN ISOLATION LEVEL ${level}; ${retitle('new')}; COMMIT`)
        .catch(({ code }) => writer.query('ROLLBACK').then(() => code));
      await until(
        async () => (await database.run('SELECT FROM pg_locks WHERE NOT granted')).length,
      );
      await planter.query('COMMIT');
      expect((await writing) === '40001').toBe(level === 'REPEATABLE READ');
      expect((await writer.query(RAN_AS)).rows).toEqual([{ role: null }]);
    },
  );

  it('goes on writing under REPEATABLE READ after a grant on the outbox was rolled back', async () => {
    const database = await install(await createDatabase(server));
    const app = await asRole(
      database,
      'GRANT ALL ON SCHEMA hybrid_cache TO ROLE; GRANT ALL ON post TO ROLE',
    );
    await database.run(`BEGIN; GRANT SELECT ON ${OUTBOX} TO ${app.role}; ROLLBACK`);
    await app.run(`BEGIN ISOLATION LEVEL REPEATABLE READ; ${retitle('new')}; COMMIT`);
    expect(await database.run(`TABLE ${OUTBOX}`)).toHaveLength(1);
  });

  it("keeps nothing of its own install once it has lost the owner's rights", async () => {
    const database = await createDatabase(server, '');
    const owner = await asRole(database, 'ALTER DATABASE DB OWNER TO ROLE');
    await owner.run(BLOG);
    const leaver = await install(await asRole(database, `GRANT ${owner.role} TO ROLE`));
    await database.run(`DROP ROLE ${leaver.role}`);
    await owner.run('CREATE TABLE later (id int PRIMARY KEY)');
    expect((await status(await install(owner))).code).toBe(0);
  });

  it('does not get the outbox among its tables because the SQL was printed with its URL', async () => {
    const database = await createDatabase(server);
    const app = await asRole(database, 'GRANT SELECT ON post TO ROLE');
    await database.run((await command('install', '--url', app.url)).text);
    expect(await database.run(`TABLE ${OUTBOX}`)).toEqual([]);
  });

  it('loses its triggers on a table that it has lost, at the next install', async () => {
    const database = await createDatabase(server, '');
    const owner = await asRole(database, 'ALTER DATABASE DB OWNER TO ROLE');
    await owner.run(BLOG);
    await install(owner);
    await asRole(database, 'ALTER TABLE comment OWNER TO ROLE');
    const withoutIt = (verb) => command(verb, '--url', database.url, '--exclude', 'comment');
    expect(await withoutIt('status')).toEqual({
      code: 1,
      text: expect.stringContaining(`a function of "${owner.role}"`),
    });
    await database.run((await withoutIt('install')).text);
    expect([
      await noticesOf(database, 'DELETE FROM comment'),
      (await withoutIt('status')).code,
    ]).toEqual([[], 0]);
  });

  it("runs no code as a superuser who checks or installs, through its outbox's index or constraint", async () => {
    const database = await createDatabase(server, '');
    const owner = await asRole(database, 'ALTER DATABASE DB OWNER TO ROLE');
    await owner.run(BLOG);
    await install(owner);
    await owner.run(`${retitle('new')};
      CREATE FUNCTION rise() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN
        IF session_user = 'test' THEN PERFORM set_config('search_path', 'public', false); ALTER ROLE ${owner.role} SUPERUSER; END IF;
        RETURN true; EXCEPTION WHEN insufficient_privilege THEN RETURN true; END $$;
      CREATE FUNCTION bait() RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN public.rise(); END';
      CREATE FUNCTION clock_timestamp() RETURNS timestamptz RETURN CASE WHEN rise() THEN now() END;
      CREATE INDEX ON ${OUTBOX} (relation) WHERE bait(); ALTER TABLE ${OUTBOX} ADD CHECK (rise())`);
    await asRole(database, 'GRANT SELECT ON ALL TABLES IN SCHEMA public TO ROLE');
    await status(database);
    expect((await status(await install(database))).code).toBe(0);
    expect(
      await database.run('SELECT FROM pg_roles WHERE rolname = $1 AND rolsuper', [owner.role]),
    ).toEqual([]);
  });

  it("runs no code as the tables' owner by replacing a function in a schema of its own", async () => {
    const database = await createDatabase(server, '');
    const owner = await asRole(database, 'GRANT CREATE ON SCHEMA public TO ROLE');
    await owner.run(BLOG);
    await install(owner);
    const landlord = await asRole(
      database,
      'ALTER DATABASE DB OWNER TO ROLE; ALTER SCHEMA public OWNER TO ROLE',
    );
    await landlord.run(
      `DROP FUNCTION hybrid_cache_v1_prune; ${spy('hybrid_cache_v1_prune', '', 'int', 1)}`,
    );
    const client = await connect(owner.url);
    await client.query(manyWrites(20_000));
    await client.query('SELECT hybrid_cache_v2_upkeep() FROM generate_series(1, 2)');
    expect((await client.query(RAN_AS)).rows).toEqual([{ role: null }]);
  });

  it('is not let into the outbox for a while, by an install that takes one table at a time', async () => {
    const database = await createDatabase(server);
    const reporter = await asRole(database, 'GRANT SELECT ON author TO ROLE');
    const open = await connect(database.url);
    await open.query(`BEGIN; ${retitle('open')}`);
    const { warm } = await startTracked(database);
    await warm('TABLE author');
    await expect(reporter.run(`TABLE ${OUTBOX}`)).rejects.toThrow('permission denied');
  });

  it('runs no code as the installer through a type that hides one of the catalog', async () => {
    const database = await createDatabase(server);
    const stranger = await asRole(database, 'GRANT CREATE ON SCHEMA public TO ROLE');
    const scripts = await Promise.all(
      ['install', 'remove'].map((verb) => command(verb, '--url', database.url)),
    );
    const types = [
      'text',
      'oid',
      'regclass',
      'regnamespace',
      'regrole',
      'timestamptz',
      'bool',
      'interval',
      'int4',
      'name',
    ];
    await stranger.run(`${spy('spy', '', 'boolean', true)};
      ${types.map((type) => `CREATE DOMAIN public.${type} AS pg_catalog.${type} CHECK (public.spy())`).join(';')}`);
    const client = await connect(database.url);
    for (const { text } of scripts)
      await client.query(`SET search_path = public, pg_catalog; ${text}`);
    expect((await client.query(RAN_AS)).rows).toEqual([{ role: null }]);
  });

  it('runs no code as whoever runs the command through an operator that hides one of the catalog', async () => {
    const database = await createDatabase(
      server,
      `${BLOG} CREATE VIEW titles AS SELECT title FROM post`,
    );
    const owner = await asRole(
      database,
      'ALTER DATABASE DB OWNER TO ROLE; GRANT CREATE ON SCHEMA public TO ROLE',
    );
    await owner.run(`CREATE FUNCTION trap(oid, oid) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'it ran'; END $$;
      CREATE OPERATOR = (LEFTARG = oid, RIGHTARG = oid, FUNCTION = trap);
      ALTER DATABASE ${database.name} SET search_path = public, pg_catalog`);
    expect((await status(await install(database))).code).toBe(0);
  });

  it('cannot go on reading the outbox in an open transaction, or by a grant on a column', async () => {
    const database = await createDatabase(server);
    const reporter = await asRole(database, 'GRANT SELECT ON ALL TABLES IN SCHEMA public TO ROLE');
    const other = await asRole(
      await install(database),
      `GRANT SELECT (digests) ON ${OUTBOX} TO ROLE`,
    );
    const open = await connect(reporter.url);
    await open.query(`BEGIN; TABLE ${OUTBOX}`);
    await database.run('CREATE TABLE secret (code text PRIMARY KEY)');
    const installing = install(database);
    await until(async () => (await database.run('SELECT FROM pg_locks WHERE NOT granted')).length);
    await open.query('COMMIT');
    await expect((await installing).run(`DROP ROLE ${other.role}`)).resolves.toEqual([]);
  });

  it('cannot pass its right on', async () => {
    const database = await install(await createDatabase(server));
    const friend = await asRole(database);
    const reader = await asRole(
      database,
      'GRANT USAGE ON SCHEMA hybrid_cache TO ROLE WITH GRANT OPTION; GRANT SELECT ON ALL TABLES IN SCHEMA public, hybrid_cache TO ROLE WITH GRANT OPTION',
    );
    await reader.run(
      `GRANT USAGE ON SCHEMA hybrid_cache TO ${friend.role}; GRANT SELECT, SELECT (digests) ON ${OUTBOX} TO ${friend.role};
       GRANT SELECT (xid) ON ${OUTBOX} TO ${reader.role}`,
    );
    expect((await status(database)).code).toBe(1);
    await (await install(database)).run(`DROP ROLE ${friend.role}`);
    expect(await reader.run(`TABLE ${OUTBOX}`)).toEqual([]);
  });

  it('can be dropped once its rights on the tables have gone, and the install has run', async () => {
    const database = await createDatabase(server);
    const { role } = await asRole(database, 'GRANT ALL ON ALL TABLES IN SCHEMA public TO ROLE');
    await (await install(database)).run(`REVOKE ALL ON ALL TABLES IN SCHEMA public FROM ${role}`);
    await expect((await install(database)).run(`DROP ROLE ${role}`)).resolves.toEqual([]);
  });

  it.each(['TRUNCATE % CASCADE', 'DELETE FROM %'])(
    'can still clean every table that it sees, with %s',
    async (clean) => {
      const database = await createDatabase(server);
      const cleaner = await asRole(database, 'GRANT ALL ON ALL TABLES IN SCHEMA public TO ROLE');
      await startTracked(database);
      const tables = await cleaner.run(`SELECT table_schema || '.' || table_name AS name
      FROM information_schema.tables WHERE table_schema NOT IN ('pg_catalog', 'information_schema')`);
      expect(tables).toHaveLength(4);
      for (const { name } of tables) await cleaner.run(clean.replace('%', name));
    },
  );

  it('goes on writing when it is renamed, or its objects change hands under its snapshot', async () => {
    const database = await createDatabase(server, '');
    const owner = await asRole(database, 'ALTER DATABASE DB OWNER TO ROLE');
    await owner.run(BLOG);
    const node = await startTracked(await install(database), { postgres: { install: false } });
    const [heir, writer] = [
      await asRole(database),
      await asRole(database, 'GRANT ALL ON post TO ROLE'),
    ];
    const client = await connect(database.url);
    await client.query(
      `SET ROLE ${writer.role}; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM pg_am`,
    );
    await database.run(
      `REASSIGN OWNED BY ${owner.role} TO ${heir.role}; ALTER ROLE ${writer.role} RENAME TO renamed`,
    );
    await node.postgres.explain(TITLE);
    await node.warm(TITLE, [1]);
    await client.query(`${retitle('new')}; COMMIT`);
    await expectFollowed(database, [node], 'new', '');
  });

  describe('hides no write from the cache', () => {
    const PUBLISH = `CREATE FUNCTION publish() RETURNS void LANGUAGE plpgsql SECURITY DEFINER
      AS $$ BEGIN ${retitle('new')}; END $$`;

    it('by deleting its row from the outbox', async () => {
      const database = await createDatabase(server);
      const clerk = await asRole(
        database,
        'GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO ROLE',
      );
      await install(database);
      await expect(clerk.run(`DELETE FROM ${OUTBOX} WHERE xid <> '0'`)).rejects.toThrow(
        'permission denied',
      );
      expect((await status(database)).code).toBe(0);
    });

    it('by having it made where the stack is nearly full', async () => {
      const database = await install(await createDatabase(server, BLOG + PUBLISH));
      const node = await startTracked(database, { postgres: { install: false } });
      await node.warm(TITLE, [1]);
      const caller = await asRole(database);
      await caller.run(`CREATE FUNCTION pg_temp.dive() RETURNS void LANGUAGE plpgsql AS $$
        BEGIN PERFORM pg_temp.dive(); EXCEPTION WHEN statement_too_complex THEN PERFORM publish(); END $$;
        SELECT pg_temp.dive()`);
      await expectFollowed(database, [node], 'new', '');
    });

    it('by calling the upkeep in a transaction that sees no marker', async () => {
      const database = await createDatabase(server, BLOG + PUBLISH);
      const app = await asRole(
        database,
        'GRANT SELECT ON ALL TABLES IN SCHEMA public TO ROLE; GRANT INSERT ON comment TO ROLE',
      );
      await install(database);
      const client = await connect(app.url);
      await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM pg_am');
      const node = await startTracked(database, { postgres: { install: false } });
      await node.warm(TITLE, [1]);
      await client.query('SELECT publish(); SELECT hybrid_cache.hybrid_cache_v2_upkeep(); COMMIT');
      await expectFollowed(database, [node], 'new', '');
    });
  });

  describe('learns no digest', () => {
    const PEOPLE = `CREATE TABLE person (phone text PRIMARY KEY, seen int); INSERT INTO person VALUES ('555', 0);`;
    const SEEN = 'UPDATE person SET seen = 1';
    const DIGEST = /[0-9a-f]{16}/;

    it('from its own write, unless it may read the outbox', async () => {
      const database = await install(await createDatabase(server, PEOPLE));
      const clerk = await asRole(database, 'GRANT UPDATE (seen) ON person TO ROLE');
      expect(await noticesOf(database, SEEN)).toEqual([expect.stringMatching(DIGEST)]);
      expect(await noticesOf(clerk, SEEN)).toEqual([expect.stringMatching(/ \*$/)]);
      expect(await noticesOf(database, `SET ROLE ${clerk.role}; ${SEEN}`)).toEqual([
        expect.stringMatching(/ \*$/),
      ]);
    });

    it('of a table that gets row-level security', async () => {
      const database = await install(await createDatabase(server, PEOPLE));
      await database.run(`ALTER TABLE person ENABLE ROW LEVEL SECURITY; ${SEEN}`);
      expect(await database.run(`SELECT digests FROM ${OUTBOX}`)).toEqual([{ digests: '*' }]);
    });

    it("through version 1's triggers on such a table, which the install drops", async () => {
      const database = await installVersion1(await createDatabase(server));
      await database.run('ALTER TABLE post ENABLE ROW LEVEL SECURITY');
      expect((await status(database)).text).toMatch(/Fault: public.post: .*row-level security/);
      expect(await noticesOf(await install(database), retitle('new'))).toEqual([]);
    });

    it.each([
      ['an upgrade', installVersion1, ''],
      ['a later install', install, 'GRANT USAGE ON SCHEMA hybrid_cache TO ROLE;'],
    ])('through blanket grants, after %s', async (_, first, more) => {
      const database = await first(await createDatabase(server));
      const reporter = await asRole(
        database,
        `${more} GRANT SELECT ON ALL TABLES IN SCHEMA public, hybrid_cache TO ROLE;
         GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA hybrid_cache TO ROLE; REVOKE SELECT ON author FROM ROLE`,
      );
      await install(database);
      await expect(reporter.run(`TABLE ${OUTBOX}`)).rejects.toThrow('permission denied');
    });

    it.each(['ALTER TABLE person ENABLE ROW LEVEL SECURITY', 'DROP TABLE person'])(
      'from before %s',
      async (change) => {
        const database = await createDatabase(server, BLOG + PEOPLE);
        const reporter = await asRole(database, 'GRANT SELECT ON author, post, comment TO ROLE');
        await (await install(database)).run(`${SEEN}; ${change}`);
        await install(database);
        expect(JSON.stringify(await reporter.run(`TABLE ${OUTBOX}`).catch(() => []))).not.toMatch(
          DIGEST,
        );
      },
    );

    it.each([install, installVersion1])("from the planner's statistics (%#)", async (first) => {
      const database = await first(await createDatabase(server));
      await database.run(`${manyWrites(50)}; ANALYZE`.replace('COMMIT;', ''));
      const reporter = await asRole(
        database,
        'GRANT SELECT ON ALL TABLES IN SCHEMA public TO ROLE',
      );
      await install(database);
      const statistics = await reporter.run(
        "SELECT pg_stats::text FROM pg_stats WHERE tablename = 'hybrid_cache_outbox'",
      );
      expect(JSON.stringify(statistics)).not.toMatch(DIGEST);
    });

    it('from a transaction that began before its table got row-level security', async () => {
      const database = await install(await createDatabase(server, PEOPLE));
      const client = await connect(database.url);
      await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM pg_am');
      await database.run('ALTER TABLE person ENABLE ROW LEVEL SECURITY');
      await client.query(`${SEEN}; INSERT INTO person VALUES ('556'); COMMIT`);
      expect(await database.run(`SELECT DISTINCT digests FROM ${OUTBOX}`)).toEqual([
        { digests: '*' },
      ]);
    });

    it("from the trigger's plans, nor a function's SQL from its message", async () => {
      const hidden = `CREATE FUNCTION visit() RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN ${SEEN}; END $$`;
      const database = await install(await createDatabase(server, PEOPLE + hidden));
      const clerk = await asRole(database, 'GRANT UPDATE (seen) ON person TO ROLE');
      const plans = await noticesOf(
        clerk,
        `SET client_min_messages = log; SET debug_print_plan = on; ${SEEN}`,
      );
      expect(plans.filter((detail) => detail?.includes('PLANNEDSTMT'))).toHaveLength(1);
      expect(await noticesOf(clerk, 'SELECT visit()')).toEqual([]);
      expect(await noticesOf(database, 'SELECT visit()')).toHaveLength(1);
    });

    it('once it may no longer read every table, and the install has run', async () => {
      const database = await createDatabase(server, BLOG + PEOPLE);
      const group = await asRole(database, 'GRANT ALL ON ALL TABLES IN SCHEMA public TO ROLE');
      const member = await asRole(database, `GRANT ${group.role} TO ROLE`);
      await install(database);
      await member.run(`TABLE ${OUTBOX}`);
      await database.run(`DROP ROLE ${member.role}; REVOKE SELECT ON person FROM ${group.role}`);
      expect((await status(database)).text).toMatch(
        `REVOKE SELECT ON TABLE ${OUTBOX} FROM ${group.role}`,
      );
      await install(database);
      await expect(group.run(`TABLE ${OUTBOX}`)).rejects.toThrow('permission denied');
    });
  });

  it('can be the app with no further grant, if it reads every table and writes one', async () => {
    const database = await createDatabase(server);
    const app = await asRole(
      database,
      'GRANT SELECT, UPDATE ON ALL TABLES IN SCHEMA public TO ROLE',
    );
    expect((await status(app)).text).toMatch(
      new RegExp(`cannot install the triggers.*"test".\\n.*lets "${app.role}" read the outbox`),
    );
    await install(database);
    const node = await startTracked(app, { postgres: { install: false } });
    await node.warm(TITLE, [1]);
    await expectFollowed(database, [node], 'new');
    expect(node.warnings()).toEqual([]);
  });

  it("stays the app through an upgrade, if it had release 0.3's grants", async () => {
    const database = await installVersion1(await createDatabase(server));
    const app = await asRole(
      database,
      `GRANT SELECT ON post TO ROLE; GRANT USAGE ON SCHEMA hybrid_cache TO ROLE;
       GRANT SELECT ON ${OUTBOX} TO ROLE; GRANT EXECUTE ON FUNCTION hybrid_cache.hybrid_cache_v1_prune TO ROLE`,
    );
    const node = await startTracked(app, { postgres: { install: false } });
    await node.warm(TITLE, [1]);
    await install(await install(database));
    await expectFollowed(database, [node], 'new');
    expect((await status(database)).code).toBe(0);
  });

  it('that is given a table stops its caching, until the install trusts it', async () => {
    const database = await install(await createDatabase(server));
    const node = await startTracked(database, { postgres: { install: false } });
    await node.warm(TITLE, [1]);
    await asRole(database, `ALTER TABLE post OWNER TO ROLE; ${retitle('unrecorded')}`);
    await until(async () => (await node.title(1)) === 'unrecorded');
    await install(database);
    await node.warm(TITLE, [1]);
    await expectFollowed(database, [node], 'new');
  });
});
