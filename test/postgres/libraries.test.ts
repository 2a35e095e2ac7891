import { readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { EntitySchema, MikroORM } from '@mikro-orm/postgresql';
import DataLoader from 'dataloader';
import { rowTag } from 'nestjs-hybrid-cache/postgres';
import ts from 'typescript';
import { describe, expect, it, onTestFinished } from 'vitest';
import { forSuite } from '../support/fixtures.js';
import { rounds } from '../support/length.js';
import { hasPostgres, hasRedis, startPostgres, startRedis, until } from '../support/servers.mjs';
import { times } from '../support/world.js';
import { LIBRARIES } from './libraries.mjs';
import {
  buildPrismaClient,
  connect,
  createDatabase,
  startProcess,
  startTracked,
} from './support.js';

const IDS = Array.from({ length: 10 }, (_, i) => i + 1);
const READS = [
  ...IDS.flatMap((id) => [
    ['find', id],
    ['count', id],
  ]),
  ...IDS.slice(0, 5).flatMap((author) => [
    ['list', author, 0],
    ['list', author, 1],
  ]),
];

/** What `READS` must give, worked out from all the rows. */
async function truthOf(client) {
  const [authors, posts, comments] = (
    await client.query('TABLE author; TABLE post ORDER BY id; TABLE comment')
  ).map(({ rows }) => rows);
  const bodies = (id) =>
    comments
      .filter(({ post_id }) => post_id === id)
      .map(({ body }) => body)
      .sort();
  return READS.map(([name, id, page]: any[]) => {
    if (name === 'count') return bodies(id).length;
    if (name === 'list')
      return posts
        .filter(({ author_id }) => author_id === id)
        .slice(2 * page, 2 * page + 2)
        .map(({ title }) => title);
    const post = posts.find((one) => one.id === id);
    const author = authors.find((one) => one.id === post?.author_id)?.name ?? null;
    return post ? { title: post.title, author, comments: bodies(id) } : null;
  });
}

describe.skipIf(!hasPostgres || !hasRedis)('database libraries', () => {
  const server = forSuite(startPostgres);
  const redis = forSuite(startRedis);
  const prisma = forSuite(buildPrismaClient);

  it.each(Object.keys(LIBRARIES))('%s leaves nothing stale on two processes', async (library) => {
    const database = await createDatabase(server);
    const outside = await connect(database.url);
    const settings = { library, redis: redis.url, prismaClient: prisma.prismaClient };
    const nodes = await times(2, () => startProcess(database, settings));
    const readAll = () => Promise.all(nodes.map(({ call }) => call('read', READS)));
    const expectFresh = async () => {
      const truth = await truthOf(outside);
      expect((await readAll()).map(({ values }) => values)).toEqual([truth, truth]);
    };
    const becomesFresh = () => until(() => expectFresh().then(() => true), 3000);
    const becomesWarm = () =>
      until(async () => (await readAll()).every(({ loads }) => loads === 0));
    await expectFresh();
    await becomesWarm();

    // Writes to other rows of all three tables.
    await outside.query(
      `UPDATE author SET name = 'other' WHERE id = 5; INSERT INTO comment VALUES (99, 9, 'other')`,
    );
    await nodes[0].call('write', 'retitle', 10, 'other');
    await until(async () => (await nodes[1].call('read', [['count', 9]])).values[0] === 3);
    for (const { call } of nodes)
      expect(
        (
          await call('read', [
            ['find', 1],
            ['list', 1, 0],
            ['count', 1],
          ])
        ).loads,
      ).toBe(0);

    // Own writes among reads on both nodes.
    for (let round = 0; round < rounds(4, 20); round++) {
      const [id, title] = [(round % 4) + 1, `round ${round}`];
      const reading = readAll();
      await nodes[round % 2].call('write', 'retitle', id, title);
      expect(await Promise.all(nodes.map((node) => node.title(id)))).toEqual([title, title]);
      await reading;
      await expectFresh();
    }
    await nodes[1].call('write', 'removeAuthor', 2);
    await expectFresh();

    for (const sql of [
      "UPDATE author SET name = 'renamed' WHERE id = 1",
      'UPDATE post SET author_id = 1 WHERE id = 5',
      'UPDATE post SET author_id = NULL WHERE id = 1',
      "INSERT INTO post VALUES (3, 1, 'back')",
      'UPDATE comment SET post_id = 3 WHERE id = 1',
      'DELETE FROM author WHERE id = 1',
    ]) {
      await Promise.all([readAll(), outside.query(sql), readAll()]);
      await becomesFresh();
    }
    for (const { call } of nodes) expect((await call('state')).refusals).toEqual([]);
  });

  describe('Prisma', () => {
    const start = async (isExtended) => {
      const database = await createDatabase(server);
      const node = await startTracked(database);
      const blog = await LIBRARIES.Prisma(
        {
          driver: {
            Pool: function () {
              return node.pool;
            },
          },
          prisma: node.postgres.prisma,
        },
        '',
        { prismaClient: prisma.prismaClient, isExtended },
      );
      const entry = (key, factory) => node.cache.getOrSetEntry<any>(key, factory, { track: true });
      return { ...node, ...blog, entry };
    };

    it('is not tracked without its extension', async () => {
      const { entry, find, query, cache, warnings } = await start(false);
      await times(3, (i) => entry(`${i}`, () => Promise.all([find(i + 1), query('TABLE author')])));
      expect(warnings().join()).toContain('$extends(postgres.prisma)');
      expect(cache.stats().entries).toBe(0);
    });

    it('compiles the PrismaService of the docs against a generated client', () => {
      const [, service] = /```typescript\n(.*?)```/s.exec(readFileSync('docs/postgres.md', 'utf8'));
      const file = join(prisma.path, 'service.ts');
      const tracker = `import type { PostgresTracker } from '${resolve('dist/esm/postgres/index.js')}';
        export declare const postgres: PostgresTracker;`;
      writeFileSync(join(prisma.path, 'postgres.ts'), tracker);
      writeFileSync(file, service.replace('./generated/prisma/client', './client/client.js'));
      const program = ts.createProgram([file], {
        strict: true,
        experimentalDecorators: true,
        allowImportingTsExtensions: true,
        module: ts.ModuleKind.Preserve,
        target: ts.ScriptTarget.ES2022,
        types: ['node'],
      });
      const problems = program.getSemanticDiagnostics(program.getSourceFile(file));
      expect(
        problems.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, ' ')),
      ).toEqual([]);
    });

    it('tracks relation filters, raw SQL and both kinds of transaction', async () => {
      const { entry, prisma: db, query, warnings } = await start(true);
      const first = { where: { id: 1 } };
      const reads = [
        () =>
          db.post.findMany({
            where: { author: { name: 'author 1' }, comments: { some: {} } },
            include: { _count: true },
          }),
        () => db.$queryRaw`SELECT title FROM post WHERE id = ${1}`,
        () => db.$transaction([db.post.findUnique(first), db.post.count()]),
        () => db.$transaction(async (tx) => [await tx.post.findUnique(first)]),
        () => db.author.findUnique(first).posts(),
      ];
      const readAll = () => times(reads.length, (i) => entry(`${i}`, reads[i]));
      await readAll();
      expect(warnings()).toEqual([]);
      expect((await readAll()).map(({ source }) => source)).toEqual(reads.map(() => 'l1'));
      await query("UPDATE post SET title = 'new' WHERE id = 1");
      for (const { value } of await readAll()) expect(JSON.stringify(value)).toContain('new');
    });
  });

  it("follows a DataLoader's rows by `rowTag`", async () => {
    const { cache, query } = await startTracked(await createDatabase(server));
    const loader = new DataLoader(
      async (ids) => {
        const rows = await query('SELECT id, title FROM post WHERE id = ANY ($1)', [ids]);
        return ids.map((id) => rows.find((row) => row.id === id).title);
      },
      { cache: false },
    );
    const readAll = () =>
      times(3, (i) =>
        cache.getOrSetEntry(`${i}`, () => loader.load(i + 1), {
          tags: [rowTag('post', 'id', i + 1)],
        }),
      );
    await readAll();
    await query("UPDATE post SET title = 'new' WHERE id = 2");
    expect(await readAll()).toMatchObject([{ source: 'l1' }, { value: 'new' }, { source: 'l1' }]);
  });

  it("follows MikroORM's rows by `rowTag`, with the writes coming from the outbox", async () => {
    const database = await createDatabase(server);
    const { cache } = await startTracked(database);
    const properties = { id: { type: 'number', primary: true }, title: { type: 'string' } };
    const Post = new EntitySchema<any>({ name: 'Post', tableName: 'post', properties });
    const orm = await MikroORM.init({ clientUrl: database.url, entities: [Post] });
    onTestFinished(() => orm.close());
    const title = (id) =>
      cache.getOrSetEntry(`${id}`, async () => (await orm.em.fork().findOne(Post, id)).title, {
        tags: [rowTag('post', 'id', id)],
      });
    await Promise.all([title(1), title(2)]);
    await orm.em.fork().nativeUpdate(Post, 1, { title: 'new' });
    await until(async () => (await title(1)).value === 'new');
    expect((await title(2)).source).toBe('l1');
  });
});
