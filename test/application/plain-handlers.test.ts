import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { ApolloDriver } from '@nestjs/apollo';
import {
  Catch,
  Controller,
  ForbiddenException,
  Get,
  HttpException,
  Injectable,
  Module,
  Param,
  Req,
  Scope,
  UseFilters,
} from '@nestjs/common';
import { APP_FILTER, ApplicationConfig, BaseExceptionFilter, NestFactory } from '@nestjs/core';
import { Args, GraphQLModule, Query, ResolveField, Resolver } from '@nestjs/graphql';
import {
  BaseRpcExceptionFilter,
  ClientProxyFactory,
  EventPattern,
  MessagePattern,
  Payload,
  RpcException,
  Server,
  Transport,
} from '@nestjs/microservices';
import { WsAdapter } from '@nestjs/platform-ws';
import {
  BaseWsExceptionFilter,
  MessageBody,
  SubscribeMessage,
  WebSocketGateway,
  WsException,
} from '@nestjs/websockets';
import {
  Cached,
  CacheEvict,
  CachePut,
  CacheService,
  HybridCacheError,
  HybridCacheModule,
  LockLostError,
  LockService,
  RateLimit,
  StoreUnavailableError,
  WithLock,
} from 'nestjs-hybrid-cache';
import { isObservable, lastValueFrom, of, toArray } from 'rxjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { WebSocket } from 'ws';
import { inTurn, PLATFORMS, startApp, window } from '../support/apps.js';
import { freePort } from '../support/servers.mjs';

const None = () => () => {};
const DECORATORS = Object.entries<any>({
  '@Cached': () => Cached({ key: () => String(Math.random()) }),
  '@CachePut': () => CachePut({ key: 'k' }),
  '@CacheEvict': () => CacheEvict({ key: 'k' }),
  '@RateLimit': () => RateLimit({ limit: 1000, window }),
  '@WithLock': () => WithLock(),
});

/** What the handlers and the transports have done, in order. */
let trace: string[] = [];

/** A handler that outlives its test must not write to the next one's trace. */
async function pause(own = trace) {
  await setImmediate();
  own.push('end');
}

/** The ways in which a handler can end. `Own` is the exception class of its transport. */
const ENDINGS = {
  async resolves() {
    await pause();
    return 'late';
  },
  async rejects(Own) {
    await pause();
    throw new Own('refused');
  },
  throws(Own) {
    throw new Own('refused');
  },
  returns: () => 'early',
  crashes() {
    throw new TypeError('broken');
  },
  streams: () => of('first', 'last'),
};
const ALL_ENDINGS = Object.keys(ENDINGS);
/** A decorator needs an Observable to be declared, and these handlers declare nothing. */
const SINGLE_ENDINGS = ALL_ENDINGS.filter((ending) => ending !== 'streams');

function end(ending, Own) {
  trace.push(`start ${ending}`);
  return ENDINGS[ending](Own);
}

/** A broker's client, which acknowledges a message once its handler has returned. */
class Queue extends Server {
  listen(ready) {
    ready();
  }
  close() {}
  on() {}
  unwrap(): any {}

  async callHandler(data) {
    const result = await this.getHandlerByPattern('event')!(data);
    trace.push('ack');
    if (!isObservable(result)) return result;
    return lastValueFrom(result.pipe(toArray())).catch((error) => ({ error }));
  }

  async callHandleEvent(data) {
    await this.handleEvent('event', { pattern: 'event', data }, {} as any);
    trace.push('ack');
  }
}

function messagesWith(Decorate) {
  @Controller()
  class Messages {
    @EventPattern('event') @Decorate() event(@Payload() ending) {
      return end(ending, RpcException);
    }
    @MessagePattern('end') @Decorate() end(@Payload() ending) {
      return end(ending, RpcException);
    }
    @MessagePattern('raw') @Decorate() raw(...args) {
      return [args[0], args[1].constructor.name, args.length];
    }
  }
  return Messages;
}

async function connectTcp(metadata, inheritAppConfig = false) {
  const microservice = {
    transport: Transport.TCP,
    options: { host: '127.0.0.1', port: await freePort() },
  } as const;
  await startApp('Express', {
    ...metadata,
    async prepare(app) {
      app.connectMicroservice(microservice, { inheritAppConfig });
      await app.startAllMicroservices();
    },
  });
  const client = ClientProxyFactory.create(microservice);
  onTestFinished(() => client.close());
  await client.connect();
  return (pattern, data) =>
    lastValueFrom(client.send(pattern, data).pipe(toArray())).catch((error) => ({ error }));
}

/** Gives a function that sends some messages at once and collects as many replies as `count`. */
async function connectWs(metadata) {
  const { url } = await startApp('Express', {
    ...metadata,
    prepare: (app) => app.useWebSocketAdapter(new WsAdapter(app)),
  });
  const socket = new WebSocket(url.replace('http', 'ws'));
  onTestFinished(() => socket.terminate());
  const replies = [];
  socket.on('message', (reply: Buffer) => replies.push(JSON.parse(reply.toString())));
  await once(socket, 'open');
  return async (event, payloads, count = payloads.length) => {
    for (const data of payloads) socket.send(JSON.stringify({ event, data }));
    await vi.waitUntil(() => replies.length >= count, { interval: 1, timeout: 20_000 });
    return replies.splice(0);
  };
}

const graphql = (typeDefs) =>
  GraphQLModule.forRoot({
    driver: ApolloDriver,
    typeDefs,
    includeStacktraceInErrorResponses: false,
  });

const http = (platform) => async (options, Decorate, endings) => {
  @Controller()
  class Routes {
    @Get('end/:ending') @Decorate() end(@Param('ending') ending) {
      return end(ending, ForbiddenException);
    }
    @Get('raw') @Decorate() raw(...args) {
      return { count: args.length };
    }
  }
  const { call } = await startApp(platform, { options, controllers: [Routes] });
  const paths = [...endings.map((ending) => `/end/${ending}`), '/raw', '/missing'];
  return inTurn(paths.length, async (i) => {
    const { status, text, headers } = await call(paths[i]);
    return [status, text, Decorate === None && { ...headers, date: undefined }];
  });
};

const queue = (method, kind) => async (options, Decorate, endings) => {
  const strategy = new Queue();
  const controllers = [messagesWith(Decorate)];
  if (kind === 'microservice') {
    const imports = options ? [HybridCacheModule.forRoot({ logger: false })] : [];
    @Module({ imports, controllers })
    class Root {}
    const app = await NestFactory.createMicroservice(Root, { strategy, logger: false });
    onTestFinished(() => app.close());
    await app.listen();
  } else {
    await startApp('Express', {
      options,
      controllers,
      async prepare(app) {
        app.connectMicroservice({ strategy }, { inheritAppConfig: kind === 'inheriting app' });
        await app.startAllMicroservices();
      },
    });
  }
  return inTurn(endings.length, (i) => strategy[method](endings[i]));
};

/** Each drives handlers through their endings: one by one, and plain handlers also all at once. */
const TRANSPORTS = Object.entries<any>({
  Express: http('Express'),
  Fastify: http('Fastify'),
  'a transport that awaits the handler': queue('callHandler', 'microservice'),
  'a transport that awaits handleEvent': queue('callHandleEvent', 'microservice'),
  'a custom transport in a hybrid app': queue('callHandler', 'app'),
  "a custom transport with the app's enhancers": queue('callHandleEvent', 'inheriting app'),

  async TCP(options, Decorate, endings) {
    const ask = await connectTcp({ options, controllers: [messagesWith(Decorate)] });
    const replies = await inTurn(endings.length, (i) => ask('end', endings[i]));
    if (Decorate === None)
      await Promise.all(
        ['throws', 'returns', 'crashes'].map(async (one) => replies.push(await ask('end', one))),
      );
    return [replies, await ask('raw', 'data')];
  },

  async 'a gateway'(options, Decorate, endings) {
    @WebSocketGateway()
    class Gateway {
      @SubscribeMessage('end') @Decorate() end(@MessageBody() ending) {
        return end(ending, WsException);
      }
      @SubscribeMessage('raw') @Decorate() raw(...args) {
        return [typeof args[0].send, ...args.slice(1)];
      }
    }
    const ask = await connectWs({ options, providers: [Gateway] });
    return [
      await inTurn(endings.length, (i) =>
        ask('end', [endings[i]], endings[i] === 'streams' ? 2 : 1),
      ),
      Decorate === None && (await ask('end', ['throws', 'returns', 'crashes'])),
      await ask('raw', ['data']),
    ];
  },

  async GraphQL(options, Decorate, endings) {
    @Resolver('Item')
    class Items {
      @Query('end') @Decorate() end(@Args('ending') ending) {
        return end(ending, ForbiddenException);
      }
      @Query('item') @Decorate() item(...args) {
        return { text: `${args[1].id} ${args[3].fieldName} ${args.length}` };
      }
      @ResolveField('raw') @Decorate() raw(...args) {
        return `${args[0].text} ${args[3].fieldName} ${args.length}`;
      }
    }
    const { call } = await startApp('Express', {
      options,
      imports: [
        graphql(`
          type Item {
            raw: String
          }
          type Query {
            end(ending: String): String
            item(id: Int): Item
          }
        `),
      ],
      providers: [Items],
    });
    const fields = endings.map((ending) => `${ending}: end(ending: "${ending}")`);
    const queries = [...fields, 'item(id: 7) { raw }'];
    if (Decorate === None) queries.push(fields.join(' '));
    return inTurn(
      queries.length,
      async (i) => (await call('/graphql', {}, 'POST', { query: `{ ${queries[i]} }` })).text,
    );
  },
});

describe.each(TRANSPORTS)('over %s', (_name, drive) => {
  const observe = async (...args) => {
    trace = [];
    return { answers: await drive(...args), trace };
  };

  it('plain handlers answer and end as they do without the module', async () => {
    const without = await observe(null, None, ALL_ENDINGS);
    expect(without.trace.slice(0, 2)).toEqual(['start resolves', 'end']);
    expect(await observe({}, None, ALL_ENDINGS)).toEqual(without);
  });

  it('decorated handlers keep their arguments, timing and errors', async () => {
    // Not `None` itself: a decorator may add headers, and reorder concurrent replies.
    const without = await observe(null, () => None(), SINGLE_ENDINGS);
    expect(without.trace.slice(0, 2)).toEqual(['start resolves', 'end']);
    for (const [name, Decorate] of DECORATORS)
      expect(await observe({}, Decorate, SINGLE_ENDINGS), name).toEqual(without);
  });
});

it('adds no interceptor to plain handlers, even beside decorated ones', async () => {
  @Controller()
  class Mixed {
    @Get('cached') @Cached() cached() {}
    @Get('plain') route() {}
    @EventPattern('plain') event() {}
  }
  const { app } = await startApp('Express', { controllers: [Mixed] });
  const holders = [Mixed, ...['route', 'event'].map((name) => Mixed.prototype[name])];
  expect([
    ...app.get(ApplicationConfig).getGlobalInterceptors(),
    ...holders.flatMap((holder) => Reflect.getMetadata('__interceptors__', holder) ?? []),
  ]).toEqual([]);
});

it.each(PLATFORMS)(
  'keeps a decorated route working behind any global pipe on %s',
  async (platform) => {
    @Controller()
    class Routes {
      @Get(':id')
      @RateLimit({ limit: 2, window, by: ({ headers }) => headers.authorization })
      @Cached()
      find(@Param('id') id, @Req() request) {
        return `${id} ${request.headers.authorization}`;
      }
    }
    // It rebuilds whatever it is given, as pipes that trim or sanitize do.
    const pipe = { transform: (value) => value && JSON.parse(JSON.stringify(value).toUpperCase()) };
    const { call } = await startApp(platform, {
      controllers: [Routes],
      prepare: (app) => app.useGlobalPipes(pipe),
    });
    expect(await inTurn(4, (i) => call('/x', { authorization: 'abaa'[i] }))).toMatchObject([
      { cache: 'MISS', text: 'X a' },
      { cache: 'MISS', text: 'X b' },
      { cache: 'HIT', text: 'X a' },
      { status: 429 },
    ]);
  },
);

describe('an error of ours from beneath a plain handler', () => {
  @Injectable()
  class Beneath {
    constructor(
      readonly cache: CacheService,
      readonly locks: LockService,
    ) {}
    @RateLimit({ limit: 0, window, key: 'secret' })
    async limited() {}
    async busy() {
      await this.locks.tryAcquire('secret');
      await this.locks.acquire('secret', { wait: 0 });
    }
    lost() {
      throw new LockLostError('secret');
    }
    async unavailable() {
      throw new StoreUnavailableError('secret', new Error('down'));
    }
    slow() {
      return this.cache.getOrSet('secret', () => new Promise(() => {}), { hardTimeout: 1 });
    }
  }
  const FAILURES = [
    ['limited', 429, 'HYBRID_CACHE_RATE_LIMITED'],
    ['busy', 409, 'HYBRID_CACHE_LOCK_TIMEOUT'],
    ['lost', 409, 'HYBRID_CACHE_LOCK_LOST'],
    ['unavailable', 503, 'HYBRID_CACHE_STORE_UNAVAILABLE'],
    ['slow', 504, 'HYBRID_CACHE_FACTORY_TIMEOUT'],
  ] as const;
  const eachFailure = (ask) => inTurn(FAILURES.length, (i) => ask(FAILURES[i][0]));

  /** A filter as Nest's documentation has it: what is not an `HttpException` is a 500. */
  function filterOf(...types) {
    @Catch(...types)
    class AppFilter {
      catch(error, host) {
        const known = error instanceof HttpException;
        const body = known ? (error.getResponse() as object) : { name: error.name };
        const response = host.switchToHttp().getResponse();
        response.status(known ? error.getStatus() : 500).send({ ...body, filtered: true });
      }
    }
    return AppFilter;
  }
  @Catch()
  class Delegating extends BaseExceptionFilter {}

  const PLACES = [
    'a module before ours',
    'a module after ours',
    'a request-scoped provider',
    'useGlobalFilters',
    'the controller',
    'the method',
  ];

  async function start(platform, Filter?, place?) {
    const at = (here) => (place === here ? UseFilters(Filter) : None());
    @Controller()
    @at('the controller')
    class Routes {
      constructor(readonly service: Beneath) {}
      @Get(':failure') @at('the method') fail(@Param('failure') failure) {
        return this.service[failure]();
      }
    }
    const scope = place === 'a request-scoped provider' ? Scope.REQUEST : Scope.DEFAULT;
    const provided = place?.startsWith('a ');
    @Module({ providers: provided ? [{ provide: APP_FILTER, useClass: Filter, scope }] : [] })
    class Filters {}
    const imports = [Filters, HybridCacheModule.forRoot({ logger: false })];
    const { call } = await startApp(platform, {
      options: null,
      imports: place === 'a module after ours' ? imports.toReversed() : imports,
      controllers: [Routes],
      providers: [Beneath],
      prepare: (app) =>
        place === 'useGlobalFilters' && app.useGlobalFilters(new Filter(app.getHttpAdapter())),
    });
    return eachFailure((failure) => call(`/${failure}`));
  }

  function expectTranslated(responses, filtered, label?) {
    expect(
      responses.map(({ status, json }) => [status, json.code, json.filtered]),
      label,
    ).toEqual(FAILURES.map(([, status, code]) => [status, code, filtered]));
    expect(responses[0].headers['retry-after'], label).toMatch(/^\d+$/);
    expect(JSON.stringify(responses), label).not.toContain('secret');
  }

  describe.each(PLATFORMS)('on %s', (platform) => {
    it('gets its status in an app with no filter', async () => {
      expectTranslated(await start(platform), undefined);
    });

    it.each([
      ['@Catch()', filterOf(), true],
      ['@Catch(Error)', filterOf(Error), true],
      ['@Catch(HttpException)', filterOf(HttpException), true],
      ['a subclass of BaseExceptionFilter', Delegating, undefined],
      ['@Catch(TypeError)', filterOf(TypeError), undefined],
    ])('gets its status with %s, wherever that is registered', async (_name, Filter, filtered) => {
      for (const place of PLACES)
        expectTranslated(await start(platform, Filter, place), filtered, place);
    });

    it('reaches a filter that names it as it is', async () => {
      for (const place of PLACES.filter((one) => !one.includes('request-scoped'))) {
        const responses = await start(platform, filterOf(HybridCacheError), place);
        expect(
          responses.map(({ json }) => json.name),
          place,
        ).toEqual([
          'RateLimitExceededError',
          'LockTimeoutError',
          'LockLostError',
          'StoreUnavailableError',
          'FactoryTimeoutError',
        ]);
      }
    });
  });

  describe.each([
    ['no filter', false],
    ['a catch-all filter', true],
  ])('with %s', (_name, filtered) => {
    const codes = FAILURES.map(([, , code]) => ({ code }));
    function CatchAll(Base) {
      @Catch()
      class AppFilter extends Base {}
      return filtered ? UseFilters(AppFilter) : None();
    }

    it.each([false, true])('is an RpcException (inheritAppConfig: %s)', async (inherit) => {
      @Controller()
      @CatchAll(BaseRpcExceptionFilter)
      class Messages {
        constructor(readonly service: Beneath) {}
        @MessagePattern('fail') fail(failure) {
          return this.service[failure]();
        }
      }
      const ask = await connectTcp({ controllers: [Messages], providers: [Beneath] }, inherit);
      expect(await eachFailure(async (one) => (await ask('fail', one)).error)).toMatchObject(codes);
    });

    it('is a WsException', async () => {
      @WebSocketGateway()
      @CatchAll(BaseWsExceptionFilter)
      class Gateway {
        constructor(readonly service: Beneath) {}
        @SubscribeMessage('fail') fail(_client, failure) {
          return this.service[failure]();
        }
      }
      const ask = await connectWs({ providers: [Gateway, Beneath] });
      expect(await eachFailure(async (one) => (await ask('fail', [one]))[0].data)).toMatchObject(
        codes,
      );
    });

    it('is a GraphQL error with a code', async () => {
      @Resolver()
      @CatchAll(
        class {
          catch(error) {
            return error;
          }
        },
      )
      class Failures {
        constructor(readonly service: Beneath) {}
        @Query('fail') fail(@Args('failure') failure) {
          return this.service[failure]();
        }
      }
      const { call } = await startApp('Express', {
        imports: [graphql('type Query { fail(failure: String): Int }')],
        providers: [Failures, Beneath],
      });
      const ask = async (failure) => {
        const query = `{ fail(failure: "${failure}") }`;
        return (await call('/graphql', {}, 'POST', { query })).json.errors[0].extensions;
      };
      expect(await eachFailure(ask)).toMatchObject(
        FAILURES.map(([, status, code]) => ({ status, code })),
      );
    });
  });
});
