import fastifyCookie from '@fastify/cookie';
import {
  Body,
  ClassSerializerInterceptor,
  Controller,
  createParamDecorator,
  Get,
  Header,
  Headers,
  HttpCode,
  Param,
  ParseIntPipe,
  Post,
  Query,
  Redirect,
  Req,
  Res,
  Scope,
  Sse,
  StreamableFile,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { ApiOperation, DocumentBuilder, SwaggerModule } from '@nestjs/swagger';
import { Exclude } from 'class-transformer';
import {
  Cached,
  CacheService,
  HttpCacheInterceptor,
  memoryStore,
  NoCache,
  RateLimit,
  WithLock,
} from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { concatMap, Observable, of, Subject, tap } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import { inTurn, PLATFORMS, startApp, window, Wrapped } from '../../support/apps.js';
import { until } from '../../support/servers.mjs';
import { gate, times } from '../../support/world.js';

const GLOBAL = [{ provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor }];
const User = createParamDecorator((_data, context) => context.switchToHttp().getRequest().user);
const setUser = (context) => {
  const request = context.switchToHttp().getRequest();
  request.user = request.headers['x-api-key'] && { id: request.headers['x-api-key'] };
};
const apiKeyGuard = { canActivate: (context) => (setUser(context), true) };
const summary = ({ cache, text }) => `${cache} ${text}`;

describe.each(PLATFORMS)('cached routes on %s', (platform) => {
  // The same routes, cached by the decorator or by the global interceptor.
  describe.each([
    ['@Cached', Cached, []],
    ['HttpCacheInterceptor', () => () => {}, GLOBAL],
  ])('by %s', (_name, Cache: any, providers) => {
    it('keys on host, path and query, and answers 304', async () => {
      let runs = 0;
      @Controller()
      class Routes {
        @Get(':id')
        @Cache()
        find(@Param('id', ParseIntPipe) id, @Query() query) {
          return { id, query, run: ++runs };
        }
      }
      const { call } = await startApp(platform, { controllers: [Routes], providers });
      const requests = [
        ['/1'],
        ['/1'],
        ['/2'],
        ['/1?a=b'],
        ['/1?a=b'],
        ['/1', { host: 'other.test' }],
        [`/1?q=${'x'.repeat(5000)}[object%20Object]`],
      ];
      const responses = await inTurn(requests.length, (i) => call(...requests[i]));
      expect(responses.map(({ cache, json }) => `${cache} ${json.run}`)).toEqual([
        'MISS 1',
        'HIT 1',
        'MISS 2',
        'MISS 3',
        'HIT 3',
        'MISS 4',
        'MISS 5',
      ]);
      const { etag } = responses[0].headers;
      expect(
        await call('/1', { 'if-none-match': `"x", ${etag}`, 'cache-control': 'no-cache' }),
      ).toMatchObject({ status: 304, text: '', headers: { etag } });
      expect([
        (await call('/2', { 'if-none-match': etag })).status,
        (await call('/x')).status,
      ]).toEqual([200, 400]);
      expect(await call('/1', {}, 'HEAD')).toMatchObject({ status: 200, cache: 'HIT', text: '' });
    });

    it.each(['cookie', 'authorization', 'x-api-key', 'x-tenant'])(
      'keeps callers apart by %s',
      async (header) => {
        @Controller()
        @UseGuards(apiKeyGuard)
        class Routes {
          @Get('me')
          @Cache()
          me(@Req() request, @Headers('x-tenant') _tenant) {
            return request.headers[header];
          }
        }
        const { call } = await startApp(platform, { controllers: [Routes], providers });
        const responses = await inTurn(4, (i) => call('/me', { [header]: 'ab'[i % 2] }));
        expect(responses.map(summary)).toEqual(['MISS a', 'MISS b', 'HIT a', 'HIT b']);
      },
    );

    it('keeps callers apart under a wrapper, and through super', async () => {
      @Controller('base')
      class Base {
        @Get('wrapped')
        @Wrapped()
        @Cache()
        wrapped(@Req() request) {
          return request.headers.authorization;
        }
        @Get('me')
        @Cache()
        me(@Req() request) {
          return request.headers.authorization;
        }
      }
      @Controller('child')
      class Child extends Base {
        @Get('me')
        override me(@Req() request) {
          return super.me(request);
        }
      }
      const { call } = await startApp(platform, { controllers: [Base, Child], providers });
      for (const path of ['/base/wrapped', '/child/me']) {
        expect(
          (await inTurn(3, (i) => call(path, { authorization: 'ab'[i % 2] }))).map(summary),
        ).toEqual(['MISS a', 'MISS b', 'HIT a']);
      }
    });

    it.each(['before', 'after'])(
      'never leaks an excluded field, with the serializer %s',
      async (order) => {
        class Account {
          name = 'demo';
          @Exclude() passwordHash = 'secret';
        }
        class Accounts {
          @Cached()
          async find() {
            return new Account();
          }
        }
        const Serialize = UseInterceptors(ClassSerializerInterceptor);
        const [Top, Bottom] = order === 'before' ? [Serialize, Cache()] : [Cache(), Serialize];
        @Controller()
        class Routes {
          constructor(readonly accounts: Accounts) {}
          @Get('route')
          @Top
          @Bottom
          route() {
            return new Account();
          }
          @Get('service')
          @Serialize
          @NoCache()
          service() {
            return this.accounts.find();
          }
        }
        const metadata = {
          controllers: [Routes],
          providers: [Accounts, ...providers],
          options: { store: memoryStore() },
        };
        const [a, b] = [await startApp(platform, metadata), await startApp(platform, metadata)];
        for (const path of ['/route', '/service']) {
          for (const node of [a, a, b, b])
            expect((await node.call(path)).json).toEqual({ name: 'demo' });
        }
      },
    );

    it('changes no response, and shares none that a handler made its own', async () => {
      let runs = 0;
      const slow = gate();
      @Controller()
      class Routes {
        @Get('file')
        @Cache()
        file() {
          return new StreamableFile(Buffer.from(`file ${++runs}`));
        }
        @Get('declared')
        @Cache()
        @Header('x-kind', 'fixed')
        @HttpCode(202)
        declared() {
          return of('first', 'last');
        }
        @Get('away')
        @Cache()
        @Redirect('/default')
        away() {
          return { url: '/elsewhere' };
        }
        @Get('set/:what')
        @Cache()
        async set(@Param('what') what, @Res({ passthrough: true }) response) {
          const run = String(++runs);
          await slow.factory();
          if (what === 'cookie') response.cookie('session', run);
          if (what === 'header') response.header('x-run', run);
          if (what === 'status') response.status(206);
          return run;
        }
      }
      const { call, app } = await startApp(platform, {
        controllers: [Routes],
        providers,
        prepare: (created) => platform === 'Fastify' && created.register(fastifyCookie),
      });
      expect((await inTurn(2, () => call('/file'))).map(summary)).toEqual([
        'BYPASS file 1',
        'BYPASS file 2',
      ]);
      for (const cache of ['MISS', 'HIT']) {
        expect(await call('/declared')).toMatchObject({
          cache,
          status: 202,
          text: 'last',
          headers: { 'x-kind': 'fixed' },
        });
        expect(await call('/away')).toMatchObject({
          cache,
          status: 302,
          headers: { location: '/elsewhere' },
        });
      }
      const { misses } = app.get(CacheService).stats();
      const joined = times(3, () => call('/set/cookie'));
      await until(() => app.get(CacheService).stats().misses === misses + 3);
      slow.finish();
      const cookies = (await joined).map(
        ({ headers, text }) => headers['set-cookie'][0].startsWith(`session=${text};`) && text,
      );
      expect(new Set(cookies)).toEqual(new Set(['3', '4', '5']));
      expect(
        (await inTurn(2, () => call('/set/header'))).map(({ headers }) => headers['x-run']),
      ).toEqual(['6', '7']);
      expect(
        (await inTurn(2, () => call('/set/status'))).map(
          ({ status, cache }) => `${status} ${cache}`,
        ),
      ).toEqual(['206 BYPASS', '206 BYPASS']);
    });

    it('serves stale through a failure and refreshes behind, leaving the stale response alone', async () => {
      let handler: any = () => 'v1';
      const origin = vi.fn((response) => handler(response));
      @Controller()
      class Routes {
        @Get()
        @Cache()
        read(@Res({ passthrough: true }) response) {
          return origin(response);
        }
      }
      const clock = new ManualClock();
      const options = {
        clock,
        defaults: { ttl: '5s', staleWhileRevalidate: '5s', failSafe: { throttle: 0 } },
      };
      const { call, app } = await startApp(platform, { controllers: [Routes], providers, options });
      const refreshed = () => until(() => app.get(CacheService).stats().loadsInFlight === 0);
      await call('/');
      await clock.advance('6s');
      handler = () => 'v2';
      expect(summary(await call('/'))).toBe('STALE v1');
      await refreshed();
      expect(summary(await call('/'))).toBe('HIT v2');

      await clock.advance('6s');
      handler = (response) => (response.status(206).header('x-own', '1'), 'private');
      expect(await call('/')).toMatchObject({ status: 200, cache: 'STALE', text: 'v2' });
      await refreshed();
      await clock.advance('1m');
      handler = () => Promise.reject(new Error('down'));
      expect([summary(await call('/')), origin.mock.calls.length]).toEqual(['STALE v2', 4]);
    });
  });

  it('follows scope, vary, skip, key and tags', async () => {
    let runs = 0;
    @Controller()
    class Routes {
      @Get('public')
      @Cached({
        scope: 'public',
        vary: ['Accept-Language'],
        tags: ['t'],
        skip: ({ headers }) => 'x-fresh' in headers,
      })
      open(@Req() request) {
        return `${request.headers['accept-language']} ${++runs}`;
      }
      @Get('team')
      @Cached({ scope: ({ headers }) => headers['x-team'] })
      team() {
        return String(++runs);
      }
      @Get('keyed/:id')
      @Cached({ key: (id) => `item:${id + 1}` })
      keyed(@Param('id', ParseIntPipe) _id) {
        return 'item';
      }
      @Post('search')
      @Cached()
      search(@Req() request) {
        return request.body.q;
      }
    }
    const { call, app } = await startApp(platform, { controllers: [Routes] });
    const open = (language, more = {}) =>
      call('/public', { 'accept-language': language, cookie: String(Math.random()), ...more });
    const responses = [
      await open('en'),
      await open('fr'),
      await open('en'),
      await open('en', { 'x-fresh': '1' }),
    ];
    expect(responses.map(summary)).toEqual(['MISS en 1', 'MISS fr 2', 'HIT en 1', 'BYPASS en 3']);
    expect(responses[2].headers.vary).toBe('Accept-Language');
    await app.get(CacheService).deleteByTag('t');
    expect((await open('en')).cache).toBe('MISS');
    const teams = [
      { 'x-team': 'x', cookie: '1' },
      { 'x-team': 'x', cookie: '2' },
      { 'x-team': 'y' },
      { cookie: '1' },
      { cookie: '2' },
    ];
    expect((await inTurn(5, (i) => call('/team', teams[i]))).map(({ cache }) => cache)).toEqual([
      'MISS',
      'HIT',
      'MISS',
      'MISS',
      'MISS',
    ]);
    await call('/keyed/1');
    expect([
      await app.get(CacheService).get('item:2'),
      (await call('/keyed/1?x', { cookie: '1' })).cache,
    ]).toEqual(['item', 'HIT']);
    expect(
      (await inTurn(3, (i) => call('/search', {}, 'POST', { q: 'ab'[i % 2] }))).map(summary),
    ).toEqual(['MISS a', 'MISS b', 'HIT a']);
  });

  it("keeps callers apart when an interceptor runs one's handler in another's context", async () => {
    const queue = new Subject<() => Observable<unknown>>();
    queue.pipe(concatMap((job) => job())).subscribe();
    const [origin, queued] = [gate(), gate()];
    let arrivals = 0;
    const oneAtATime = {
      intercept: (_context, next) =>
        new Observable((subscriber) => {
          queue.next(() => next.handle().pipe(tap(subscriber)));
          if (++arrivals === 2) void queued.factory();
        }),
    };
    @Controller()
    class Routes {
      @Get('me')
      @UseGuards(apiKeyGuard)
      @UseInterceptors(oneAtATime)
      @Cached()
      async me(@Req() request) {
        await origin.factory();
        return request.user.id;
      }
    }
    const { call } = await startApp(platform, { controllers: [Routes] });
    const as = async (name) => (await call('/me', { 'x-api-key': name })).text;
    const first = as('a');
    await origin.started;
    const second = as('b');
    await queued.started;
    origin.finish();
    expect([await first, await second, await as('a'), await as('b')]).toEqual(['a', 'b', 'a', 'b']);
  });

  it('is left alone by the global interceptor where that would be wrong', async () => {
    let runs = 0;
    const lateUser = { intercept: (context, next) => (setUser(context), next.handle()) };
    @Controller()
    class Routes {
      @Get('opted-out') @NoCache() optedOut() {
        return String(++runs);
      }
      @Get('no-store') @Header('Cache-Control', 'no-store') noStore() {
        return String(++runs);
      }
      @Get('manual') manual(@Res() response) {
        response.send(String(++runs));
      }
      @Get('locked') @WithLock() locked() {
        return String(++runs);
      }
      @Get('unstorable') unstorable() {
        return { run: ++runs, method() {} };
      }
      @Get('late-user') @UseInterceptors(lateUser) late(@User() _user) {
        return String(++runs);
      }
      @Sse('events') events() {
        return of({ data: String(++runs) });
      }
      @Post('write') write(@Body() _body) {
        return String(++runs);
      }
      @Get('own') @Cached() own() {
        return 'own';
      }
    }
    @Controller({ path: 'scoped', scope: Scope.REQUEST })
    class Scoped {
      @Get() read() {
        return String(++runs);
      }
    }
    const { call, app } = await startApp(platform, {
      controllers: [Routes, Scoped],
      providers: GLOBAL,
    });
    for (const path of [
      'opted-out',
      'no-store',
      'manual',
      'locked',
      'unstorable',
      'late-user',
      'events',
      'write',
      'scoped',
    ]) {
      const [first, second] = await inTurn(2, () =>
        call(`/${path}`, { 'x-api-key': 'a' }, path === 'write' ? 'POST' : 'GET'),
      );
      expect([path, first.status < 300, first.text === second.text]).toEqual([path, true, false]);
    }
    await call('/own');
    expect(app.get(CacheService).stats().entries).toBe(1);
  });

  it.each([
    ['@Res', Res(), {}, 'no result to cache'],
    ['key beside scope', Req(), { key: 'k', scope: 'public' }, '`key` is the whole key'],
    ['a bad vary', Req(), { vary: ['a\r\nb'] }, 'header names'],
  ])('refuses %s at boot', async (_name, Parameter, options, message) => {
    @Controller()
    class Routes {
      @Get()
      @Cached(options)
      read(@Parameter _value) {}
    }
    await expect(startApp(platform, { controllers: [Routes] })).rejects.toThrow(
      new RegExp(`Routes\\.read.*${message}`),
    );
  });

  it('has the same routes, guards and OpenAPI document with our decorators above, below or absent', async () => {
    const guard = {
      canActivate: (context) => 'x-pass' in context.switchToHttp().getRequest().headers,
    };
    const ours = (target, name, descriptor) =>
      [WithLock(), Cached(), RateLimit({ limit: 9, window })].forEach((decorate) =>
        decorate(target, name, descriptor),
      );
    const none = () => {};
    const documents = [];
    for (const [Above, Below] of [
      [none, none],
      [ours, none],
      [none, ours],
    ]) {
      @Controller()
      class Routes {
        @Above
        @Get(':id')
        @UseGuards(guard)
        @ApiOperation({ summary: 'Finds one' })
        @Below
        find(@Param('id') id: string) {
          return id;
        }
      }
      const { app, call } = await startApp(platform, { controllers: [Routes] });
      const passed = await call('/7', { 'x-pass': '1' });
      expect([passed.text, passed.cache, (await call('/7')).status]).toEqual([
        '7',
        Above === Below ? undefined : 'MISS',
        403,
      ]);
      documents.push(SwaggerModule.createDocument(app, new DocumentBuilder().build()));
    }
    expect(documents[0].paths['/{id}'].get).toMatchObject({
      operationId: 'Routes_find',
      summary: 'Finds one',
    });
    expect(documents.slice(1)).toEqual([documents[0], documents[0]]);
  });
});
