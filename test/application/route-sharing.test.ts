import { randomUUID } from 'node:crypto';
import { ApolloDriver } from '@nestjs/apollo';
import {
  Body,
  Controller,
  Get,
  Header,
  Param,
  Post,
  Query,
  Req,
  Res,
  UseGuards,
} from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import {
  Context,
  GraphQLModule,
  Query as GraphqlQuery,
  ResolveField,
  Resolver,
} from '@nestjs/graphql';
import { ClsModule, ClsService } from 'nestjs-cls';
import {
  Cached,
  CacheEvict,
  CachePut,
  CacheService,
  HttpCacheInterceptor,
  memoryStore,
  NoCache,
  RateLimit,
  WithLock,
} from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it } from 'vitest';
import { inTurn, PLATFORMS, startApp, window } from '../support/apps.js';
import { until } from '../support/servers.mjs';
import { startIn } from '../support/world-apps.js';
import { FLEETS, gate, onTopologies, recordingLogger, times } from '../support/world.js';
import fastifyCookie from '@fastify/cookie';
import fastifySession from '@fastify/session';
import expressSession from 'express-session';

const GLOBAL = [{ provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor }];
const CALLER_HEADERS = [
  'x-api-key',
  'apikey',
  'x-auth-token',
  'x-access-token',
  'x-session-id',
  'x-user-id',
  'x-forwarded-user',
  'x-tenant-id',
];
const TRACE_HEADERS = [
  'x-request-id',
  'x-correlation-id',
  'traceparent',
  'x-b3-traceid',
  'x-amzn-trace-id',
];
const EACH_THEIR_OWN = ['MISS a', 'MISS b', 'HIT a', 'HIT b'];
const summary = ({ cache, text }) => `${cache} ${text}`;
const guardThat = (act) => ({
  canActivate: (context) => (act(...context.getArgs()), true),
});

describe.each(PLATFORMS)('on %s', (platform) => {
  describe.each([
    ['@Cached', Cached, []],
    ['HttpCacheInterceptor', () => () => {}, GLOBAL],
  ])('a route cached by %s', (_name, Cache: any, providers) => {
    const start = (Routes, more?) =>
      startApp(platform, { controllers: [Routes], providers, ...more });

    it('keeps callers apart by headers that name them, and not by trace headers', async () => {
      @Controller()
      @UseGuards(guardThat((request) => (request.account = request.headers[request.params.name])))
      class Routes {
        @Get(':name') @Cache('30s') me(@Req() request) {
          return request.account;
        }
      }
      const { call } = await start(Routes);
      const ask = (name) =>
        inTurn(4, async (i) => summary(await call(`/${name}`, { [name]: 'abab'[i] })));
      for (const name of TRACE_HEADERS)
        expect(await ask(name), name).toEqual(['MISS a', 'HIT a', 'HIT a', 'HIT a']);
      for (const name of CALLER_HEADERS) expect(await ask(name), name).toEqual(EACH_THEIR_OWN);
    });

    describe.each([true, false])('with sessions (saveUninitialized: %s)', (saveUninitialized) => {
      async function startWithSessions(origin?) {
        @Controller()
        class Routes {
          @Get('token') @Cache() async token(@Req() { session }) {
            await origin?.factory();
            return (session.token ??= randomUUID());
          }
          @Get('id') @Cache() id(@Req() request) {
            return request.sessionID ?? request.session.sessionId;
          }
          @Get('saved') @NoCache() saved(@Req() { session }) {
            return session.token;
          }
        }
        const options = { secret: 's'.repeat(32), saveUninitialized, cookie: { secure: false } };
        return start(Routes, {
          async prepare(app) {
            if (platform === 'Express')
              return app.use(expressSession({ ...options, resave: false }));
            await app.register(fastifyCookie);
            await app.register(fastifySession, options);
          },
        });
      }
      const distinct = (responses) => new Set(responses.map(({ text }) => text)).size;

      it('gives each new visitor a token of their own, which their session keeps', async () => {
        const { call } = await startWithSessions();
        const visits = await inTurn(2, () => call('/token'));
        expect(distinct(visits)).toBe(2);
        for (const { headers, text } of visits) {
          const cookie = headers['set-cookie'][0].split(';')[0];
          for (const path of ['/saved', '/token', '/token'])
            expect((await call(path, { cookie })).text).toBe(text);
        }
      });

      it("does not show a new visitor another's session id", async () => {
        const { call } = await startWithSessions();
        expect(distinct(await inTurn(2, () => call('/id')))).toBe(2);
      });

      it('shares no run among new visitors who come together', async () => {
        const origin = gate();
        const { call, app } = await startWithSessions(origin);
        const visits = times(3, () => call('/token'));
        await until(() => origin.runs === 3 || app.get(CacheService).stats().misses === 3);
        origin.finish();
        expect(distinct(await visits)).toBe(3);
      });
    });

    it("follows the response's Vary, whoever sets it", async () => {
      const shopOf = (request) => request.headers['x-shop'];
      @Controller()
      class Routes {
        @Get('declared') @Cache() @Header('Vary', 'X-Shop') declared(@Req() request) {
          return shopOf(request);
        }
        @Get('list') @Cache() @Header('vary', 'Accept-Encoding,x-shop') list(@Req() request) {
          return shopOf(request);
        }
        @Get('guard')
        @Cache()
        @UseGuards(guardThat((_request, response) => response.header('Vary', 'X-Shop')))
        guard(@Req() request) {
          return shopOf(request);
        }
        @Get('handler') @Cache() handler(@Req() request, @Res({ passthrough: true }) response) {
          response.header('Vary', 'X-Shop');
          return shopOf(request);
        }
        @Get('anything') @Cache() @Header('Vary', '*') anything(@Req() request) {
          return shopOf(request);
        }
      }
      const { call } = await start(Routes);
      const ask = (path) => inTurn(4, (i) => call(path, { 'x-shop': 'abab'[i] }));
      for (const path of ['/declared', '/list', '/guard'])
        expect((await ask(path)).map(summary), path).toEqual(EACH_THEIR_OWN);
      for (const path of ['/handler', '/anything'])
        expect((await ask(path)).map(({ text }) => text).join(''), path).toBe('abab');
    });

    it('keeps http and https apart', async () => {
      @Controller()
      class Routes {
        @Get() @Cache() link(@Req() request) {
          return request.protocol;
        }
      }
      const { call } = await start(Routes, { trustProxy: true });
      const responses = await inTurn(4, (i) =>
        call('/', i % 2 ? { 'x-forwarded-proto': 'https' } : {}),
      );
      expect(responses.map(summary)).toEqual(['MISS http', 'MISS https', 'HIT http', 'HIT https']);
    });

    it.each([
      ['page=2&size=5', 'size=5&page=2', 'HIT'],
      ['id=1&size=5&id=2', 'size=5&id=1&id=2', 'HIT'],
      ['id=1&id=2', 'id=2&id=1', 'MISS'],
      ['id=1&%69d=2', '%69d=2&id=1', 'MISS'],
      ['a=1&b=2', 'a=1%26b%3D2', 'MISS'],
      ['a=1&b=2', 'a=2&b=1', 'MISS'],
    ])('after ?%s, answers ?%s with a %s', async (first, second, cache) => {
      @Controller()
      class Routes {
        @Get('named') @Cache() named(@Query('page') page, @Query('id') id) {
          return { page, id };
        }
        @Get('request') @Cache() request(@Req() { query: { page, id } }) {
          return { page, id };
        }
      }
      const { call } = await start(Routes);
      for (const path of ['/named', '/request']) {
        await call(`${path}?${first}`);
        expect((await call(`${path}?${second}`)).cache, path).toBe(cache);
      }
    });

    it('gives a 304 no length but that of the body', async () => {
      @Controller()
      class Routes {
        @Get() @Cache() read() {
          return { some: 'body' };
        }
      }
      const { call } = await start(Routes);
      const { headers } = await call('/');
      for (const method of ['GET', 'HEAD']) {
        const response = await call('/', { 'if-none-match': headers.etag }, method);
        expect(response.status, method).toBe(304);
        expect([undefined, headers['content-length']], method).toContain(
          response.headers['content-length'],
        );
      }
      expect((await call('/', {}, 'HEAD')).headers).toMatchObject({
        etag: headers.etag,
        'content-length': headers['content-length'],
      });
    });

    it('answers a request whose parts cannot be in a key', async () => {
      @Controller()
      class Routes {
        @Get() @Cache() search(@Query('filter', { transform: (text) => JSON.parse(text) }) filter) {
          return { length: JSON.stringify(filter).length };
        }
        @Post() @Cache() post(@Body() body) {
          return { length: JSON.stringify(body).length };
        }
      }
      const { call } = await start(Routes);
      for (const depth of [150, 151]) {
        const text = '['.repeat(depth) + ']'.repeat(depth);
        const expected = { length: text.length };
        expect((await call(`/?filter=${encodeURIComponent(text)}`)).json).toEqual(expected);
        expect((await call('/', {}, 'POST', JSON.parse(text))).json).toEqual(expected);
      }
    });
  });

  it.each(['no-cache', 'No-Cache', 'public, no-cache, max-age=60'])(
    'the global interceptor does not serve a response with Cache-Control: %s',
    async (value) => {
      let runs = 0;
      @Controller()
      class Routes {
        @Get('declared') @Header('Cache-Control', value) declared() {
          return String(++runs);
        }
        @Get('guard')
        @UseGuards(guardThat((_request, response) => response.header('Cache-Control', value)))
        guard() {
          return String(++runs);
        }
      }
      const { call } = await startApp(platform, { controllers: [Routes], providers: GLOBAL });
      const responses = await inTurn(4, (i) => call(i < 2 ? '/declared' : '/guard'));
      expect(responses.map(({ text }) => text)).toEqual(['1', '2', '3', '4']);
    },
  );

  it('shares an entry among API keys when the scope says so', async () => {
    let runs = 0;
    @Controller()
    class Routes {
      @Get('public') @Cached({ scope: 'public' }) open() {
        return String(++runs);
      }
      @Get('team') @Cached({ scope: () => 'team' }) team() {
        return String(++runs);
      }
    }
    const { call } = await startApp(platform, { controllers: [Routes] });
    const responses = await inTurn(4, (i) => call(i < 2 ? '/public' : '/team', { 'x-api-key': i }));
    expect(responses.map(summary)).toEqual(['MISS 1', 'HIT 1', 'MISS 2', 'HIT 2']);
  });

  describe('@Cached({ headers })', () => {
    function routesWith(origin?) {
      let runs = 0;
      @Controller()
      class Routes {
        @Get(':names')
        @Cached({ headers: ['X-Total-Count', 'link'], ttl: '5s', failSafe: true })
        async list(@Param('names') names, @Res({ passthrough: true }) response) {
          const run = String(++runs);
          await origin?.factory();
          for (const name of names.split(','))
            response.header(name, name === 'Link' ? [`<${run}>`, '<last>'] : run);
          return [run];
        }
      }
      return { controllers: [Routes] };
    }
    const seen = ({ cache, text, headers }) => [
      cache,
      text,
      headers['x-total-count'],
      headers.link,
    ];

    it('sends them with every hit, on any node, and only if the handler set them', async () => {
      const metadata = { ...routesWith(), options: { store: memoryStore() } };
      const [a, b] = [await startApp(platform, metadata), await startApp(platform, metadata)];
      const ask = (path) => inTurn(3, async (i) => seen(await [a, a, b][i].call(path)));
      const expected = (...rest) => ['MISS', 'HIT', 'HIT'].map((cache) => [cache, ...rest]);
      expect(await ask('/x-total-count,Link')).toEqual(expected('["1"]', '1', '<1>, <last>'));
      expect(await ask('/x-total-count')).toEqual(expected('["2"]', '2', undefined));
    });

    it('sends them to requests that joined the run, and with a stale body', async () => {
      const [origin, clock] = [gate(), new ManualClock()];
      const { call, app } = await startApp(platform, { ...routesWith(origin), options: { clock } });
      const joined = times(3, () => call('/x-total-count'));
      await until(() => app.get(CacheService).stats().misses === 3);
      origin.finish();
      for (const response of await joined)
        expect(seen(response).slice(1)).toEqual(['["1"]', '1', undefined]);
      await clock.advance('6s');
      origin.factory = () => Promise.reject(new Error('down'));
      expect(seen(await call('/x-total-count'))).toEqual(['STALE', '["1"]', '1', undefined]);
    });

    it.each(['x-other', 'set-cookie'])('still bypasses a run that also sets %s', async (name) => {
      const { call } = await startApp(platform, routesWith());
      expect(await inTurn(2, async () => seen(await call(`/x-total-count,${name}`)))).toEqual([
        ['BYPASS', '["1"]', '1', undefined],
        ['BYPASS', '["2"]', '2', undefined],
      ]);
    });

    it.each([
      [['Set-Cookie'], /Routes\.read.*set-cookie/is],
      [['link', 'set-cookie'], /Routes\.read.*set-cookie/is],
      [['a\r\nb'], /Routes\.read.*header names/s],
      ['link', /Routes\.read.*header names/s],
    ])('refuses %j at boot', async (headers: any, message) => {
      @Controller()
      class Routes {
        @Get() @Cached({ headers }) read() {}
      }
      await expect(startApp(platform, { controllers: [Routes] })).rejects.toThrow(message);
    });
  });

  describe('what a visitor sends', () => {
    const long = 'x'.repeat(1100);

    it.each([
      ['is too long', `${long}a`, `${long}b`],
      ['is too long and not ASCII', `${'😀'.repeat(600)}a`, `${'😀'.repeat(600)}b`],
      ['has half of a surrogate pair', '\ud800', '\ud801'],
      ['spells [object Object]', '[object Object]', '[object Object] '],
      ['is empty', '', ' '],
    ])('works in keys, tags, locks and limits when it %s', async (_name, text, other) => {
      let runs = 0;
      const origin = gate();
      const key = (q) => q;
      const tags = (q) => [q];
      @Controller()
      class Routes {
        @Post('read') @Cached({ key, tags }) read(@Body('q') _q) {
          return String(++runs);
        }
        @Post('put') @CachePut({ key, tags }) put(@Body('q') _q) {
          return 'put';
        }
        @Post('evict') @CacheEvict({ key }) evict(@Body('q') _q) {}
        @Post('untag') @CacheEvict({ tags }) untag(@Body('q') _q) {}
        @Post('limit') @RateLimit({ key, limit: 1, window }) limit(@Body('q') _q) {}
        @Post('lock') @WithLock({ key, onBusy: 'throw' }) lock(@Body('q') q) {
          return q === text ? origin.factory() : undefined;
        }
      }
      const { call } = await startApp(platform, { controllers: [Routes] });
      const post = (path, q = text) => call(path, {}, 'POST', { q });
      const read = async (q?) => summary(await post('/read', q));
      const status = async (path, q?) => (await post(path, q)).status;

      expect([await read(), await read(), await read(other)]).toEqual([
        'MISS 1',
        'HIT 1',
        'MISS 2',
      ]);
      expect([await status('/evict'), await read()]).toEqual([201, 'MISS 3']);
      expect([await status('/untag'), await read()]).toEqual([201, 'MISS 4']);
      expect([await status('/put'), await read(), await read(other)]).toEqual([
        201,
        'HIT put',
        'HIT 2',
      ]);
      expect(await inTurn(3, (i) => status('/limit', [text, text, other][i]))).toEqual([
        201, 429, 201,
      ]);
      const holder = status('/lock');
      await Promise.race([origin.started, holder]);
      expect([await status('/lock'), await status('/lock', other)]).toEqual([409, 201]);
      origin.finish();
      expect(await holder).toBe(201);
    });

    it('cannot fail a route with more tags than an entry takes', async () => {
      let runs = 0;
      const tags = (ids) => ids.map((id) => `item:${id}`);
      @Controller()
      class Routes {
        @Post('read') @Cached({ tags }) read(@Body() _ids) {
          return String(++runs);
        }
        @Post('evict') @CacheEvict({ tags }) evict(@Body() _ids) {}
      }
      const options = { limits: { maxTags: 3 } };
      const { call } = await startApp(platform, { controllers: [Routes], options });
      const read = async () => (await call('/read', {}, 'POST', [1, 2, 3, 4])).text;
      expect(await read()).toBe('1');
      await call('/evict', {}, 'POST', [4]);
      expect(await read()).toBe('2');
    });

    describe.each([[{ a: 1 }], [{ toString: 1 }], [true]])('as the id %j', (email) => {
      it.each(['interceptor', 'guard'] as const)(
        'is counted by address in the %s',
        async (stage) => {
          @Controller()
          class Routes {
            @Post()
            @RateLimit({ limit: 2, window, stage, by: (request: any) => request.body.email })
            login() {}
          }
          const { call } = await startApp(platform, { controllers: [Routes] });
          const bodies = [{ email }, {}, { email: { other: 1 } }, { email: 'ann@shop.test' }];
          const responses = await inTurn(4, (i) => call('/', {}, 'POST', bodies[i]));
          expect(responses.map(({ status }) => status)).toEqual([201, 201, 429, 201]);
        },
      );

      it('leaves a scope to the credentials', async () => {
        @Controller()
        class Routes {
          @Post() @Cached({ scope: (request: any) => request.body.email }) me(@Req() request) {
            return request.headers.authorization;
          }
        }
        const { call } = await startApp(platform, { controllers: [Routes] });
        const ask = async (i) =>
          (await call('/', { authorization: 'ab'[i] }, 'POST', { email })).text;
        expect(await inTurn(2, ask)).toEqual(['a', 'b']);
      });
    });
  });
});

it('a resolver with @Context() is not cached, and is told that a key is shared', async () => {
  @Resolver()
  class Users {
    @GraphqlQuery('me') @Cached() me(@Context() { req }) {
      return req.headers.authorization;
    }
  }
  const logger = recordingLogger();
  const { call } = await startApp('Express', {
    imports: [
      GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs: 'type Query { me: String }' }),
    ],
    providers: [Users],
    options: { logger },
  });
  for (const authorization of ['ann', 'bob']) {
    const { json } = await call('/graphql', { authorization }, 'POST', { query: '{ me }' });
    expect(json.data.me).toBe(authorization);
  }
  expect(logger.lines.join()).toMatch(/Users\.me: .*@Context.*names the caller/);
});

describe('a cached resolver, with the user in async context', () => {
  async function start(options?) {
    let runs = 0;
    @Resolver('Shop')
    class Shops {
      constructor(readonly cls: ClsService) {}
      @GraphqlQuery('me') @Cached(options) me() {
        return `${this.cls.get('user')}${++runs}`;
      }
      @GraphqlQuery('shop') shop() {
        return {};
      }
      @ResolveField('basket') @Cached(options) basket() {
        return `${this.cls.get('user')}${++runs}`;
      }
    }
    const setup = (cls, { headers }) => cls.set('user', headers[headers['x-read']]);
    const { call } = await startApp('Express', {
      imports: [
        ClsModule.forRoot({ middleware: { mount: true, setup } }),
        GraphQLModule.forRoot({
          driver: ApolloDriver,
          typeDefs: 'type Shop { basket: String } type Query { me: String, shop: Shop }',
        }),
      ],
      providers: [Shops],
    });
    return (query, header, users) =>
      inTurn(users.length, async (i) => {
        const headers = { 'x-read': header, [header]: users[i], 'x-request-id': i };
        const { data } = (await call('/graphql', headers, 'POST', { query })).json;
        return data.me ?? data.shop.basket;
      });
  }

  describe.each(['{ me }', '{ shop { basket } }'])('in %s', (query) => {
    it.each(['authorization', 'cookie', 'x-api-key'])(
      'keeps callers apart by %s',
      async (header) => {
        const ask = await start();
        expect(await ask(query, header, 'abab')).toEqual(['a1', 'b2', 'a1', 'b2']);
      },
    );

    it.each([
      ['public', 'public', ['a1', 'a1', 'a1']],
      ['a function', ({ headers }) => headers.authorization.toLowerCase(), ['a1', 'a1', 'b2']],
    ])('follows a scope that is %s', async (_name, scope, expected) => {
      const ask = await start({ scope });
      expect(await ask(query, 'authorization', 'aAb')).toEqual(expected);
    });
  });
});

onTopologies(FLEETS, (t) => {
  it.each(PLATFORMS)('a 304 has the stored headers as they are now, on %s', async (platform) => {
    let total = 1;
    @Controller()
    class Lists {
      @Get()
      @Cached({ key: 'list', headers: ['x-total-count'] })
      async list(@Res({ passthrough: true }) response) {
        response.header('X-Total-Count', String(total));
        return [1];
      }
    }
    const [a, b] = await times(2, () => startIn(t.world, { platform, controllers: [Lists] }));
    const { etag } = (await a.call('/')).headers;
    const ask = async ({ call }) => {
      const { status, cache, headers } = await call('/', { 'if-none-match': etag });
      return `${status} ${cache} ${headers['x-total-count']}`;
    };
    expect([await ask(a), await ask(b)]).toEqual(['304 HIT 1', '304 HIT 1']);
    total = 2;
    await b.app.get(CacheService).delete('list');
    await t.world.quiet();
    expect([await ask(a), await ask(b)]).toEqual(['304 MISS 2', '304 HIT 2']);
  });
});
