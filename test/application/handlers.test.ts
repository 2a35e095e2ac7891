import { AsyncLocalStorage } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { ApolloDriver } from '@nestjs/apollo';
import {
  Body,
  Catch,
  Controller,
  Get,
  Injectable,
  Param,
  ParseIntPipe,
  Post,
  Query,
  Render,
  Req,
  Res,
  Scope,
  Sse,
  UseFilters,
  UseInterceptors,
  Version,
  VersioningType,
} from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import {
  Args,
  Field,
  GraphQLModule,
  Query as GraphqlQuery,
  ObjectType,
  Parent,
  ResolveField,
  Resolver,
} from '@nestjs/graphql';
import { ClientProxyFactory, MessagePattern, Payload, Transport } from '@nestjs/microservices';
import { DocumentBuilder, SwaggerModule } from '@nestjs/swagger';
import { Test } from '@nestjs/testing';
import { plainToInstance } from 'class-transformer';
import expressSession from 'express-session';
import {
  Cached,
  CacheService,
  HybridCacheError,
  HybridCacheModule,
  LockLostError,
  memoryStore,
  RateLimit,
  WithLock,
} from 'nestjs-hybrid-cache';
import { lastValueFrom, of, tap, throwError } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { inTurn, PLATFORMS, startApp, startContext, window } from '../support/apps.js';
import { freePort } from '../support/servers.mjs';
import { eventsOf, gate, recordingLogger } from '../support/world.js';

const Limited = (options = {}) => RateLimit({ limit: 100, window, ...options });
const lost = () => Promise.reject(new LockLostError('key'));
const requests = new AsyncLocalStorage<any>();
const keepRequest = (request, _response, next) => requests.run(request, next);
const asUser = (user) => ({ authorization: user });
const graphql = (typeDefs) => GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs });

async function startGraphql(metadata) {
  const { call } = await startApp('Express', {
    prepare: (app) => app.use(keepRequest),
    ...metadata,
  });
  return async (query, headers = {}, path = '/graphql') => {
    const { data, errors } = (await call(path, headers, 'POST', { query })).json;
    return errors?.[0].message ?? data;
  };
}

async function startHybrid(metadata, configure?) {
  const options = { host: '127.0.0.1', port: await freePort() };
  const microservice = { transport: Transport.TCP, options } as const;
  await startApp('Express', {
    ...metadata,
    async prepare(app) {
      configure?.(app);
      app.connectMicroservice(microservice, { inheritAppConfig: Boolean(configure) });
      await app.startAllMicroservices();
    },
  });
  const client = ClientProxyFactory.create(microservice);
  onTestFinished(() => client.close());
  return (pattern, data) => lastValueFrom(client.send(pattern, data)).catch((error) => error);
}

describe.each(PLATFORMS)('on %s', (platform) => {
  it('keeps the callers of a route apart when it is a message handler too', async () => {
    @Controller()
    class Routes {
      @Get('me') @MessagePattern('me') @Cached() async me() {
        return randomUUID();
      }
    }
    const { call } = await startApp(platform, { controllers: [Routes] });
    const [a, b] = await inTurn(2, (i) => call('/me', asUser('ab'[i])));
    expect(b.text).not.toBe(a.text);
  });

  it('leaves the response to an override that takes @Res', async () => {
    @Controller('v1')
    class First {
      @Get() @Limited() async find(..._args): Promise<any> {
        return 'first';
      }
    }
    @Controller('v2')
    class Second extends First {
      @Get() override async find(@Res() response) {
        void setImmediate().then(() => response.headersSent || response.send('second'));
      }
    }
    const { call } = await startApp(platform, { controllers: [First, Second] });
    expect((await call('/v2')).text).toBe('second');
  });

  it("follows an interceptor's Vary on a node that has only had hits", async () => {
    const store = memoryStore();
    const vary = {
      intercept: (context, next) =>
        next.handle().pipe(tap(() => context.getArgByIndex(1).header('Vary', 'X-Shop'))),
    };
    // Each process has classes of its own.
    function startNode() {
      @Controller()
      class Routes {
        @Get() @UseInterceptors(vary) @Cached() async shop(@Req() { headers }) {
          return headers['x-shop'] ?? 'none';
        }
      }
      return startApp(platform, { controllers: [Routes], options: { store } });
    }
    const [a, b] = [await startNode(), await startNode()];
    await inTurn(3, () => a.call('/'));
    await b.call('/', { 'x-shop': 'north' });
    expect((await b.call('/', { 'x-shop': 'north' })).text).toBe('north');
  });

  it('serves routes that stream, render or answer by themselves, in each version', async () => {
    @Controller()
    class Routes {
      @Sse('events') @Limited() events() {
        return of({ data: 'event' });
      }
      @Get('own') @Limited() async own(@Res() response) {
        void setImmediate().then(() => response.send('own'));
      }
      @Get('page') @Render('page') @Cached() async page(@Query('q') q, size = 10) {
        return { q, size };
      }
      @Get('item') @Version('1') @Cached() async first() {
        return 'first';
      }
      @Get('item') @Version('2') @Cached() async second() {
        return 'second';
      }
    }
    const { call } = await startApp(platform, {
      controllers: [Routes],
      prepare(app) {
        app.enableVersioning({ type: VersioningType.HEADER, header: 'x-version' });
        app.getHttpAdapter().render = (response, _view, model) => response.send(model);
      },
    });
    expect((await call('/events')).text).toContain('data: event');
    expect((await call('/own')).text).toBe('own');
    for (const cache of ['MISS', 'HIT'])
      expect(await call('/page?q=a')).toMatchObject({ cache, json: { q: 'a', size: 10 } });
    const items = await inTurn(2, (i) => call('/item', { 'x-version': i + 1 }));
    expect(items.map(({ text }) => text)).toEqual(['first', 'second']);
  });
});

describe('a route', () => {
  it.each([
    'x-client-portal-key',
    'x-request-identity',
    'x-traceability-api-key',
    'x-access-code',
    'x-visitor-id',
    'x-employee-id',
    'x-otp',
  ])('keeps callers apart by %s', async (name) => {
    @Controller()
    class Routes {
      @Get() @Cached() async me(@Req() { headers }) {
        return headers[name];
      }
    }
    const { call } = await startApp('Express', { controllers: [Routes] });
    await call('/', { [name]: 'a' });
    expect((await call('/', { [name]: 'b' })).text).toBe('b');
  });

  it('is cached when the constructor binds it', async () => {
    @Controller()
    class Routes {
      constructor() {
        const [method, bound] = [Reflect.get(this, 'find'), this.find.bind(this)];
        for (const key of Reflect.getMetadataKeys(method))
          Reflect.defineMetadata(key, Reflect.getMetadata(key, method), bound);
        this.find = bound;
      }
      @Get(':id') @Cached() async find(@Param('id') id) {
        return id;
      }
    }
    const { call } = await startApp('Express', { controllers: [Routes] });
    expect(await call('/7')).toMatchObject({ status: 200, text: '7' });
  });

  it('shows Swagger only the parameters that it declares', async () => {
    @Controller()
    class Routes {
      @Get(':id') @Cached() async find(@Param('id') _id: string) {}
    }
    const { app } = await startApp('Express', { controllers: [Routes] });
    const { paths } = SwaggerModule.createDocument(app, new DocumentBuilder().build());
    expect(paths['/{id}'].get!.parameters).toMatchObject([{ name: 'id' }]);
  });
});

describe('what a visitor sends', () => {
  async function post(body, options?, service?) {
    class SearchDto {}
    @Injectable()
    class Search {
      @Cached(service) async find(_q) {
        return 'found';
      }
    }
    const toDto = { transform: (value) => plainToInstance(SearchDto, value) };
    @Controller()
    class Routes {
      constructor(readonly search: Search) {}
      @Post() @Cached(options) async find(@Body(toDto) dto) {
        return this.search.find(dto.q);
      }
    }
    const { call } = await startApp('Express', { controllers: [Routes], providers: [Search] });
    return (await call('/', {}, 'POST', body)).status;
  }

  it('cannot fail a route with a DTO that looks like a moment', async () => {
    expect(await post({ _isAMomentObject: true })).toBe(201);
  });

  it.each([
    ['tags', { tags: (dto) => [`q:${dto.q.trim()}`] }],
    ['tagsFromResult', { tagsFromResult: (_result, dto) => [`q:${dto.q.trim()}`] }],
    ['unless', { unless: (_result, dto) => dto.q.startsWith('draft') }],
  ])('cannot fail a route through `%s`', async (_name, options) => {
    expect(await post({ q: 1 }, options)).toBe(201);
  });

  it("cannot fail a route with an object in a service's key", async () => {
    expect(await post({ q: { a: 1 } }, {}, { key: (q) => `search:${q}` })).toBe(201);
  });
});

describe('a cached resolver', () => {
  function resolverOf(read) {
    @Resolver()
    class Me {
      @GraphqlQuery('me') @Cached() async me() {
        return read(requests.getStore());
      }
    }
    return Me;
  }
  const imports = () => [graphql('type Query { me: String }')];

  it('gives each new visitor a session token of their own', async () => {
    const ask = await startGraphql({
      imports: imports(),
      providers: [resolverOf(({ session }) => (session.token ??= randomUUID()))],
      prepare: (app) =>
        app.use(
          expressSession({ secret: 'secret', resave: false, saveUninitialized: false }),
          keepRequest,
        ),
    });
    expect(await ask('{ me }')).not.toEqual(await ask('{ me }'));
  });

  it('keeps callers apart by a credential in the URL', async () => {
    const providers = [resolverOf(({ query }) => query.api_key)];
    const ask = await startGraphql({ imports: imports(), providers });
    await ask('{ me }', {}, '/graphql?api_key=a');
    expect(await ask('{ me }', {}, '/graphql?api_key=b')).toEqual({ me: 'b' });
  });

  it.each(['at the root', 'in a global module'])(
    'keeps callers apart when a factory makes it, with GraphQL %s',
    async (place) => {
      const Me = resolverOf(({ headers }) => headers.authorization);
      const module = { ...imports()[0], global: place !== 'at the root' };
      const ask = await startGraphql({
        options: null,
        imports: [module, HybridCacheModule.forRoot({ logger: false })],
        providers: [{ provide: Me, useFactory: () => new Me() }],
      });
      await ask('{ me }', asUser('a'));
      expect(await ask('{ me }', asUser('b'))).toEqual({ me: 'b' });
    },
  );

  it('keeps callers apart in a code-first schema', async () => {
    @ObjectType()
    class Shop {
      @Field(() => String) id!: string;
    }
    @Resolver(() => Shop)
    class Shops {
      @GraphqlQuery(() => Shop) @Cached() async shop(@Args('id') id: string) {
        return { id };
      }
      @ResolveField(() => String) @Cached() async basket(@Parent() shop) {
        return shop.id + requests.getStore().headers.authorization;
      }
    }
    const ask = await startGraphql({
      imports: [GraphQLModule.forRoot({ driver: ApolloDriver, autoSchemaFile: true })],
      providers: [Shops],
    });
    const answers = await inTurn(2, (i) => ask('{ shop(id: "1") { basket } }', asUser('ab'[i])));
    expect(answers.map(({ shop }) => shop.basket)).toEqual(['1a', '1b']);
  });
});

describe("the app's pipes see only declared parameters", () => {
  it('on a message handler', async () => {
    @Controller()
    class Messages {
      @MessagePattern('find') @Limited({ by: (id) => id }) async find(@Payload() id) {
        return id;
      }
    }
    const send = await startHybrid({ controllers: [Messages] }, (app) =>
      app.useGlobalPipes(new ParseIntPipe()),
    );
    expect(await send('find', '7')).toBe(7);
  });
});

describe("the app's filters", () => {
  const answering = (text, ...types) => {
    @Catch(...types)
    class Filter {
      catch(_error, host) {
        host.switchToHttp().getResponse().status(418).send(text);
      }
    }
    return Filter;
  };

  it('stay with HTTP in a hybrid app that does not inherit them', async () => {
    @Controller()
    class Messages {
      @MessagePattern('work') work() {
        return lost();
      }
    }
    let calls = 0;
    @Catch(HybridCacheError)
    class HttpOnly {
      catch() {
        calls++;
      }
    }
    const providers = [{ provide: APP_FILTER, useClass: HttpOnly }];
    const send = await startHybrid({ controllers: [Messages], providers });
    expect([await send('work', 1), calls]).toMatchObject([{ statusCode: 409 }, 0]);
  });

  it('are those of the subclass that has inherited the route', async () => {
    class Base {
      @Get() @UseFilters(answering('type', TypeError)) work() {
        return lost();
      }
    }
    @Controller('a')
    @UseFilters(answering('a'))
    class A extends Base {}
    @Controller('b')
    @UseFilters(answering('b'))
    class B extends Base {}
    const { call } = await startApp('Express', { controllers: [A, B] });
    expect([(await call('/a')).text, (await call('/b')).text]).toEqual(['a', 'b']);
  });

  it.each(['REQUEST', 'TRANSIENT'])('get our errors on a route in scope %s', async (scope) => {
    @Catch()
    @Injectable({ scope: Scope[scope] })
    class Filter {
      text = 'filtered';
      catch(_error, host) {
        host.switchToHttp().getResponse().status(418).send(this.text);
      }
    }
    @Controller()
    @UseFilters(Filter)
    class Routes {
      @Get() work() {
        return lost();
      }
    }
    const { call } = await startApp('Express', { controllers: [Routes] });
    expect((await call('/')).text).toBe('filtered');
  });

  it('get our errors on a message handler in scope REQUEST', async () => {
    @Catch()
    @Injectable({ scope: Scope.REQUEST })
    class Filter {
      catch() {
        return throwError(() => 'filtered');
      }
    }
    @Controller()
    @UseFilters(Filter)
    class Messages {
      @MessagePattern('work') work() {
        return lost();
      }
    }
    const send = await startHybrid({ controllers: [Messages] });
    expect(await send('work', {})).toBe('filtered');
  });
});

it('lets a testing module with a mocker have a controller that an earlier app had', async () => {
  @Controller()
  class Plain {
    @Get() find() {}
  }
  await startContext({ controllers: [Plain] });
  const builder = Test.createTestingModule({ controllers: [Plain] }).useMocker(() => ({}));
  await expect(builder.compile()).resolves.toBeDefined();
});

class CallOptions {}

it.each([
  ['a nested object', (signal) => ({ request: { signal } }), ({ request }) => request.signal],
  ['an instance', (signal) => Object.assign(new CallOptions(), { signal }), ({ signal }) => signal],
])("serves the second caller when the first's signal in %s aborts", async (_name, wrap, read) => {
  const origin = gate('found');
  @Injectable()
  class Products {
    @Cached() async find(options) {
      const value = await origin.factory();
      read(options).throwIfAborted();
      return value;
    }
  }
  const products = (await startContext({ providers: [Products] })).get(Products);
  const [first, second] = [new AbortController(), new AbortController()];
  const calls = Promise.allSettled([first, second].map((c) => products.find(wrap(c.signal))));
  await origin.started;
  first.abort(new Error('The client has gone'));
  origin.finish();
  expect((await calls)[1]).toEqual({ status: 'fulfilled', value: 'found' });
});

describe('derived names', () => {
  it('go by their order for two mixins that nothing tells apart, with a warning that asks for `key`', async () => {
    const logger = recordingLogger();
    const origin = gate();
    function jobFor(table) {
      @Injectable()
      class Cleanup {
        @WithLock({ onBusy: 'skip' }) async run() {
          if (table === 'users') await origin.factory();
          return table;
        }
      }
      return Cleanup;
    }
    const [Users, Orders] = [jobFor('users'), jobFor('orders')];
    const app = await startContext({ providers: [Users, Orders], options: { logger } });
    const running = app.get(Users).run();
    await origin.started;
    const result = await app.get(Orders).run();
    origin.finish();
    await running;
    expect(result).toBe('orders');
    expect(logger.lines.join()).toMatch(/Cleanup\.run: .* a deploy may mix up their locks .*`key`/);
  });

  it('stay as they are for a class whose written name is short', async () => {
    @Injectable()
    class S3 {
      @Cached() async list() {
        return [];
      }
    }
    const app = await startContext({ providers: [S3] });
    const misses = eventsOf(app.get(CacheService), 'miss');
    await app.get(S3).list();
    expect(misses[0].key).toBe('S3.list:');
  });
});
