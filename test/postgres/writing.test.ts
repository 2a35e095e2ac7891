// Code that reads a row in order to change it is as safe with the cache as without (G12).
import { AsyncResource } from 'node:async_hooks';
import { Controller, Get, Injectable, Post, UseGuards } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { ExpressAdapter } from '@nestjs/platform-express';
import { Test } from '@nestjs/testing';
import { CacheService, HybridCacheModule } from 'nestjs-hybrid-cache';
import { rowTag, trackPostgres } from 'nestjs-hybrid-cache/postgres';
import { describe, expect, it, onTestFinished } from 'vitest';
import { scopes } from '../../lib/scopes/scope.js';
import { forSuite, forTest } from '../support/fixtures.js';
import { rounds } from '../support/length.js';
import { startProxy } from '../support/proxy.mjs';
import { hasPostgres, hasRedis, startPostgres, startRedis, until } from '../support/servers.mjs';
import { times } from '../support/world.js';
import { LIBRARIES } from './libraries.mjs';
import {
  buildPrismaClient,
  connect,
  createDatabase,
  retitle,
  startTracked,
  through,
  TITLE,
} from './support.js';

const ADAPTERS = { Express: () => new ExpressAdapter(), Fastify: () => new FastifyAdapter() };

function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, opened };
}

/** A middleware that goes on in another async context. It follows the body's parser, whose events lead back into the scope. */
function useCallbackMiddleware(nest, context) {
  const leave = (_request, _response, next) => context().runInAsyncScope(next);
  const adapter = nest.getHttpAdapter();
  if (adapter.getType() === 'express') nest.useBodyParser('json').use(leave);
  else adapter.getInstance().addHook('preHandler', leave);
}

/** An app whose one route runs `app.handle`, behind a guard that runs `app.guard`. */
async function startApp(
  { url },
  {
    adapter = 'Express',
    isTesting = false,
    isTracked = true,
    imports = [],
    setUp = (_app, _own) => {},
  } = {},
) {
  const postgres = trackPostgres({ connection: url, install: true });
  const own: any = { postgres, guard: () => {} };

  @Injectable()
  class Guard {
    async canActivate() {
      own.guarded = await own.guard();
      return true;
    }
  }
  @Controller()
  @UseGuards(Guard)
  class Routes {
    @Get()
    async read() {
      return { result: await own.handle() };
    }

    @Post()
    write() {
      return this.read();
    }
  }
  const cacheModule = HybridCacheModule.forRoot({
    logger: false,
    ...(isTracked && { tracker: postgres }),
  });
  const metadata = { imports: [cacheModule, ...imports], controllers: [Routes] };
  const app = isTesting
    ? (await Test.createTestingModule(metadata).compile()).createNestApplication(
        ADAPTERS[adapter](),
      )
    : await NestFactory.create({ module: class App {}, ...metadata }, ADAPTERS[adapter](), {
        logger: false,
      });
  onTestFinished(() => app.close());
  setUp(app, own);
  await app.listen(0, '127.0.0.1');
  const pool = new postgres.driver.Pool({ connectionString: url }).on('error', () => {});
  onTestFinished(() => pool.end());
  const cache = app.get(CacheService);
  const select = async () => (await pool.query(TITLE, [1])).rows[0].title;
  const send = async (path, method, body?) => {
    const headers = { 'content-type': 'application/json' };
    return (
      await fetch(`${await app.getUrl()}${path}`, { method, headers, body: JSON.stringify(body) })
    ).json() as any;
  };
  return Object.assign(own, {
    cache,
    pool,
    send,
    close: () => app.close(),
    select,
    title: () => cache.getOrSet('title', select, { track: true }),
    async request(method, handle) {
      own.handle = handle;
      // A body of many chunks, which is parsed in the socket's async context.
      const answer = await send(
        '/',
        method,
        method === 'POST' ? { text: 'x'.repeat(90_000) } : undefined,
      );
      expect(answer).not.toHaveProperty('statusCode');
      return answer.result;
    },
  });
}

describe.skipIf(!hasPostgres || !hasRedis)('reading in order to write', () => {
  const server = forSuite(startPostgres);
  const redis = forSuite(startRedis);
  const prisma = forSuite(buildPrismaClient);

  describe.each([
    ['Express', false],
    ['Express', true],
    ['Fastify', false],
    ['Fastify', true],
  ])('on %s (from a testing module: %s), a request that may write', (adapter, isTesting) => {
    it('sees every earlier commit, in its guard and its handler, and still has hits', async () => {
      const database = await createDatabase(server);
      const [app, psql] = [
        await startApp(database, { adapter, isTesting }),
        await connect(database.url),
      ];
      const byHand = () =>
        app.cache.getOrSet('by hand', app.select, { tags: [rowTag('post', 'id', 1)] });
      const ways = [app.title, byHand, async () => (await app.cache.get('title')) ?? app.select()];
      for (let round = 0; round < 18; round++) {
        await Promise.all([app.title(), byHand()]);
        const read = ways[round % 3];
        app.guard = round % 2 ? read : () => `${round}`;
        await psql.query(retitle(round));
        expect([await app.request('POST', read), app.guarded]).toEqual([`${round}`, `${round}`]);
      }
      await app.title();
      const { loads } = app.cache.stats();
      await app.request('POST', app.title);
      expect(app.cache.stats().loads).toBe(loads);
      await app.close();
      await until(() => scopes.open === 0);
    });
  });

  describe.each(Object.keys(ADAPTERS))('on %s, a request', (adapter) => {
    it.each(['no request', 'another request'])(
      'keeps its scope after a middleware that goes on in the context of %s',
      async (context) => {
        const database = await createDatabase(server);
        let resume = new AsyncResource('store');
        const app = await startApp(database, {
          adapter,
          setUp: (nest) => useCallbackMiddleware(nest, () => resume),
        });
        const [psql, held, started] = [await connect(database.url), gate(), gate()];
        const other = app.request('GET', () => {
          if (context === 'another request') resume = new AsyncResource('store');
          return (started.open(), held.opened);
        });
        onTestFinished(() => (held.open(), other));
        await started.opened;
        app.guard = app.title;
        for (let round = 0; round < 10; round++) {
          await app.title();
          await psql.query(retitle(round));
          expect([await app.request('POST', app.title), app.guarded]).toEqual([
            `${round}`,
            `${round}`,
          ]);
        }
      },
    );

    it('protects a transaction that begins after its response', async () => {
      const database = await createDatabase(server);
      await database.run(retitle(0));
      const [app, answered] = [await startApp(database, { adapter }), gate()];
      await until(async () => (await app.title(), app.cache.has('title')));
      async function addTwo() {
        const client = await app.pool.connect();
        const read = async () => (await client.query(TITLE, [1])).rows[0].title;
        await client.query('BEGIN');
        for (let n = 0; n < 2; n++)
          await client.query(
            retitle(Number(await app.cache.getOrSet('title', read, { track: true })) + 1),
          );
        await client.query('COMMIT');
        client.release();
      }
      let work;
      await app.request('POST', () => void (work = answered.opened.then(addTwo)));
      answered.open();
      await work;
      expect(await app.select()).toBe('2');
    });

    it('that only reads ends its scope with its response', async () => {
      const app = await startApp(await createDatabase(server), { adapter });
      await app.request('GET', app.title);
      await until(() => scopes.open === 0);
    });
  });

  describe("in a request's transaction", () => {
    async function inTransaction(app, end, work) {
      return app.request('POST', async () => {
        const client = await app.pool.connect();
        await client.query('BEGIN');
        await client.query(retitle('uncommitted'));
        const result = await work(async () => (await client.query(TITLE, [1])).rows[0].title);
        await client.query(end);
        client.release();
        return result;
      });
    }

    it('`get`, `getMany` and `has` find no tracked entry', async () => {
      const app = await startApp(await createDatabase(server));
      const { cache } = app;
      await until(async () => (await app.title()) && cache.has('title'));
      await cache.set('plain', 1);
      const look = async () => [
        await cache.get('title'),
        await cache.has('title'),
        ...(await cache.getMany(['title', 'plain'])).keys(),
      ];
      expect(await inTransaction(app, 'ROLLBACK', look)).toEqual([null, false, 'plain']);
    });

    it('a load that names its row only at its end is not stored', async () => {
      const app = await startApp(await createDatabase(server));
      await until(async () => (await app.title()) && app.cache.has('title'));
      const read = (select) =>
        app.cache.getOrSet('named', (context) => {
          context.options.tags = [rowTag('post', 'id', 1)];
          return select();
        });
      expect(await inTransaction(app, 'ROLLBACK', read)).toBe('uncommitted');
      expect(await read(app.select)).toBe(await app.select());
    });
  });

  it('a request takes one look at the outbox at most, and a GET none', async () => {
    const database = await createDatabase(server);
    const proxy = await forTest(startProxy(server.port));
    const app = await startApp(through(database, proxy));
    await app.title();
    const whileHeld = async () => {
      proxy.requests = 'hold';
      const { l1Hits } = app.cache.stats();
      await times(3, app.title);
      proxy.release();
      return app.cache.stats().l1Hits - l1Hits;
    };
    expect(await app.request('GET', whileHeld)).toBe(3);
    expect(await app.request('POST', () => app.title().then(whileHeld))).toBe(3);
  });

  it("it holds in Express's own middleware", async () => {
    const database = await createDatabase(server);
    const app = await startApp(database, {
      setUp(nest, own) {
        nest.use('/early', async (_request, response) => response.json(await own.title()));
      },
    });
    const psql = await connect(database.url);
    for (let round = 0; round < 10; round++) {
      await app.title();
      await psql.query(retitle(round));
      expect(await app.send('/early', 'POST', {})).toBe(`${round}`);
    }
  });

  it('an app with no tracker opens no scope', async () => {
    const app = await startApp(await createDatabase(server), { isTracked: false });
    expect(await app.request('POST', () => scopes.open)).toBe(0);
  });

  it.each(Object.keys(ADAPTERS))(
    'a GraphQL mutation on %s sees every earlier commit',
    async (adapter) => {
      const { GraphQLModule } = await import('@nestjs/graphql');
      const { ApolloDriver } = await import('@nestjs/apollo');
      const database = await createDatabase(server);
      const graphql = GraphQLModule.forRoot({
        driver: ApolloDriver,
        typeDefs:
          'type Post { title: String } type Query { post: Post } type Mutation { save: Post }',
        resolvers: { Mutation: { save: () => ({}) }, Post: { title: () => app.title() } },
      });
      const outside = new AsyncResource('store');
      const app = await startApp(database, {
        adapter,
        imports: [graphql],
        setUp: (nest) => useCallbackMiddleware(nest, () => outside),
      });
      const psql = await connect(database.url);
      for (let round = 0; round < 10; round++) {
        await app.title();
        await psql.query(retitle(round));
        const { data } = await app.send('/graphql', 'POST', {
          query: 'mutation { save { title } }',
        });
        expect(data.save.title).toBe(`${round}`);
      }
    },
  );

  it.each(Object.keys(LIBRARIES))(
    "a request's transaction with %s gets no tracked hit",
    async (library) => {
      const database = await createDatabase(server);
      const app = await startApp(database, { adapter: library.length % 2 ? 'Express' : 'Fastify' });
      const blog = await LIBRARIES[library](app.postgres, database.url, {
        prismaClient: prisma.prismaClient,
      });
      await database.run(retitle(0));
      const addOne = async ({ title, retitle: save }) =>
        save(`${Number(await app.cache.getOrSet('title', title, { track: true })) + 1}`);
      for (const method of ['POST', 'GET']) {
        await until(async () => (await app.title(), app.cache.has('title')));
        await app.request(method, () =>
          blog.inTransaction(1, (post) => addOne(post).then(() => addOne(post))).then(() => 1),
        );
      }
      expect(await app.select()).toBe('4');
      const afterwards = () =>
        blog
          .inTransaction(1, ({ title }) => title())
          .then(app.title)
          .then(() => app.cache.has('title'));
      expect(await app.request('POST', afterwards)).toBe(true);
    },
  );

  it.each([
    ['SERIALIZABLE with retries', 'BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT FROM author'],
    ['FOR UPDATE', 'BEGIN; SELECT FROM post WHERE id = 1 FOR UPDATE'],
  ])('no update is lost under %s', async (_, begin) => {
    const database = await createDatabase(server);
    const app = await startApp(database);
    await database.run(retitle(0));
    async function addOne() {
      const client = await app.pool.connect();
      try {
        await client.query(begin);
        const read = async () => (await client.query(TITLE, [1])).rows[0].title;
        const title = await app.cache.getOrSet('title', read, { track: true });
        await client.query(`${retitle(Number(title) + 1)}; COMMIT`);
        return true;
      } catch {
        return client.query('ROLLBACK').then(() => false);
      } finally {
        client.release();
      }
    }
    await times(4, async () => {
      for (let n = 0; n < 25; n++)
        await app.request('POST', () => until(async () => (await app.title(), addOne())));
    });
    expect(await app.select()).toBe('100');
  });

  it('outside a request, the first load in an earlier transaction names aroundTransaction', async () => {
    const { cache, pool, warnings } = await startTracked(await createDatabase(server));
    const client = await pool.connect();
    await client.query('BEGIN');
    await cache.getOrSet('k', async () => (await client.query(TITLE, [1])).rows, { track: true });
    client.release(true);
    expect(warnings()).toEqual([expect.stringMatching(/hits are served.*aroundTransaction/)]);
  });

  describe("with `track: 'strict'`", () => {
    const STRICT = { track: 'strict' };

    // STRICT_READS=3000 runs it for longer.
    it.each(['Redis', 'no store'])(
      'each read on two nodes follows a commit from outside, with %s',
      { timeout: 300_000 },
      async (store) => {
        const database = await createDatabase(server);
        const nodes = await times(2, () =>
          startTracked(database, store === 'Redis' ? { redis: redis.url } : {}),
        );
        const psql = await connect(database.url);
        for (let round = 0; round < Number(process.env.STRICT_READS ?? rounds(20, 100)); round++) {
          await psql.query(retitle(round));
          expect(await times(2, (n) => nodes[n].title(1, STRICT))).toEqual([
            `${round}`,
            `${round}`,
          ]);
        }
        for (const node of nodes)
          await until(async () => (await node.entry(TITLE, [1], STRICT)).source === 'l1');
      },
    );

    it('a call whose look fails is not built on an entry that is only tracked', async () => {
      const database = await createDatabase(server);
      const proxy = await forTest(startProxy(server.port));
      const { cache, title, warm } = await startTracked(database, {
        postgres: { connection: through(database, proxy).url },
      });
      await warm(TITLE, [1]);
      proxy.requests = 'hold';
      await (await connect(database.url)).query(retitle('new'));
      expect(await cache.getOrSet('page', () => title(1), STRICT)).toBe('new');
    });

    it('concurrent hits share a look, and go to the database if it fails', async () => {
      const database = await createDatabase(server);
      const proxy = await forTest(startProxy(server.port));
      const { entry, warm } = await startTracked(database, {
        postgres: { connection: through(database, proxy).url },
      });
      const sources = async () =>
        new Set((await times(100, () => entry(TITLE, [1], STRICT))).map(({ source }) => source));
      await warm(TITLE, [1]);
      let requests = 0;
      proxy.onRequest = () => requests++;
      expect(await sources()).toEqual(new Set(['l1']));
      expect(requests).toBeLessThan(20);
      proxy.requests = 'hold';
      expect(await sources()).toEqual(new Set(['factory']));
    });
  });
});
