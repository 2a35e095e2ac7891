import { once } from 'node:events';
import { ApolloDriver } from '@nestjs/apollo';
import { Controller, Injectable } from '@nestjs/common';
import { APP_GUARD, APP_INTERCEPTOR, ExternalContextCreator } from '@nestjs/core';
import { Args, GraphQLModule, Parent, Query, ResolveField, Resolver } from '@nestjs/graphql';
import { ClientProxyFactory, MessagePattern, Payload, Transport } from '@nestjs/microservices';
import { WsAdapter } from '@nestjs/platform-ws';
import { MessageBody, SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import {
  Cached,
  HttpCacheInterceptor,
  LockService,
  RateLimit,
  RateLimitGuard,
  RateLimitInterceptor,
  WithLock,
} from 'nestjs-hybrid-cache';
import { lastValueFrom, of, toArray } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { inTurn, startApp, startContext, window } from '../support/apps.js';
import { freePort } from '../support/servers.mjs';

let runs = 0;
const once1 = { limit: 1, window };
const busy = { key: 'busy', onBusy: 'throw' } as const;

@Injectable()
class Beneath {
  @RateLimit({ limit: 0, window, key: 'secret-key' })
  async refuse() {}
}

const typeDefs = `
  type Item { id: Int, cached: Int, limited: Int, bare: Int, locked: Int, beneath: Int }
  type Query { item(id: Int): Item, above(id: Int): Int, below: Int, limited: Int, locked: Int, beneath: Int, many: Int }`;

@Resolver('Item')
class Items {
  constructor(readonly service: Beneath) {}
  @Query('item') item(@Args('id') id) {
    return { id };
  }
  @Cached() @Query('above') above(@Args('id') _id) {
    return ++runs;
  }
  @Query('below') @Cached() below() {
    return ++runs;
  }
  @Query('many') many() {
    return 1;
  }
  @Query('limited') @RateLimit({ ...once1, by: ({ headers }) => headers.user }) limitedQuery() {
    return 1;
  }
  @Query('locked') @WithLock(busy) lockedQuery() {
    return 1;
  }
  @Query('beneath') beneathQuery() {
    return this.service.refuse();
  }
  @ResolveField('cached') @Cached() cached(@Parent() _item) {
    return ++runs;
  }
  @RateLimit({ limit: 2, window, by: ({ headers }) => headers.user })
  @ResolveField('limited')
  limited(@Parent() item) {
    return item.id;
  }
  @ResolveField('bare') @RateLimit({ ...once1, by: ({ headers }) => headers.user }) bare() {
    return 1;
  }
  @ResolveField('locked') @WithLock(busy) locked() {
    return 1;
  }
  @ResolveField('beneath') beneath() {
    return this.service.refuse();
  }
}

@WebSocketGateway({ path: '/ws' })
class Gateway {
  constructor(readonly service: Beneath) {}
  @SubscribeMessage('cached') @Cached() cached(@MessageBody() _data) {
    return { event: 'done', data: ++runs };
  }
  @RateLimit(once1) @SubscribeMessage('limited') limited() {
    return { event: 'done', data: 1 };
  }
  @SubscribeMessage('locked') @WithLock(busy) locked() {}
  @SubscribeMessage('beneath') beneath() {
    return this.service.refuse();
  }
}

@Controller()
class Messages {
  constructor(readonly service: Beneath) {}
  @MessagePattern('cached') @Cached() cached(@Payload() _data) {
    return ++runs;
  }
  @MessagePattern('stream') @Cached() stream() {
    return of(++runs, 0);
  }
  @RateLimit({ ...once1, by: (data) => data }) @MessagePattern('limited') limited() {
    return 1;
  }
  @MessagePattern('locked') @WithLock(busy) locked() {}
  @MessagePattern('beneath') beneath() {
    return this.service.refuse();
  }
}

/** One app with every transport, and all our global enhancers. */
async function start(fieldResolverEnhancers = []) {
  runs = 0;
  const microservice = {
    transport: Transport.TCP,
    options: { host: '127.0.0.1', port: await freePort() },
  } as const;
  const started = await startApp('Express', {
    options: { rateLimit: { limit: 30, window } },
    imports: [
      GraphQLModule.forRoot({
        driver: ApolloDriver,
        typeDefs,
        fieldResolverEnhancers,
        includeStacktraceInErrorResponses: false,
      }),
    ],
    controllers: [Messages],
    providers: [
      Beneath,
      Items,
      Gateway,
      { provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor },
      { provide: APP_INTERCEPTOR, useClass: RateLimitInterceptor },
      { provide: APP_GUARD, useClass: RateLimitGuard },
    ],
    async prepare(app) {
      app.useWebSocketAdapter(new WsAdapter(app));
      app.connectMicroservice(microservice, {
        inheritAppConfig: fieldResolverEnhancers.length > 0,
      });
      await app.startAllMicroservices();
    },
  });
  await started.app.get(LockService).acquire('busy');
  return { ...started, microservice };
}

const LIMITED = { code: 'HYBRID_CACHE_RATE_LIMITED', retryAfter: expect.any(Number) };
const BUSY = { code: 'HYBRID_CACHE_LOCK_TIMEOUT' };

describe.each([[[]], [['interceptors', 'guards', 'filters']]])(
  'with shared enhancers %j',
  (enhancers) => {
    it('caches, limits and locks GraphQL resolvers and field resolvers', async () => {
      const { call } = await start(enhancers);
      const ask = async (query, user = 'a') => {
        const { json, text } = await call('/graphql', { user }, 'POST', { query: `{ ${query} }` });
        expect(text).not.toContain('secret');
        return json.errors?.[0].extensions ?? Object.values(json.data)[0];
      };
      const queries = [
        'above(id: 1)',
        'above(id: 1)',
        'above(id: 2)',
        'below',
        'below',
        'item(id: 1) { cached }',
        'item(id: 1) { cached }',
        'item(id: 2) { cached }',
      ];
      expect(await inTurn(queries.length, (i) => ask(queries[i]))).toEqual([
        1,
        1,
        2,
        3,
        3,
        { cached: 4 },
        { cached: 4 },
        { cached: 5 },
      ]);
      const limited = { ...LIMITED, status: 429 };
      expect([await ask('limited'), await ask('limited'), await ask('limited', 'b')]).toEqual([
        1,
        limited,
        1,
      ]);
      expect(await inTurn(4, (i) => ask('item(id: 7) { limited }', 'aaab'[i]))).toEqual([
        { limited: 7 },
        { limited: 7 },
        limited,
        { limited: 7 },
      ]);
      expect(await inTurn(3, (i) => ask('item { bare }', 'aab'[i]))).toEqual([
        { bare: 1 },
        limited,
        { bare: 1 },
      ]);
      for (const query of ['locked', 'item { locked }'])
        expect(await ask(query)).toEqual({ ...BUSY, status: 409 });
      for (const query of ['beneath', 'item { beneath }'])
        expect(await ask(query)).toEqual(limited);
      expect((await inTurn(31, () => ask('many'))).slice(29)).toEqual([1, limited]);
    });

    it('caches, limits and locks gateway handlers', async () => {
      const { url } = await start(enhancers);
      const socket = new WebSocket(`${url.replace('http', 'ws')}/ws`);
      onTestFinished(() => socket.terminate());
      await once(socket, 'open');
      const ask = async (event, data?) => {
        socket.send(JSON.stringify({ event, data }));
        return JSON.parse(String((await once(socket, 'message'))[0])).data;
      };
      expect([
        await ask('cached', 1),
        await ask('cached', 1),
        await ask('cached', 2),
        await ask('limited'),
      ]).toEqual([1, 1, 2, 1]);
      expect([await ask('limited'), await ask('beneath'), await ask('locked')]).toMatchObject([
        LIMITED,
        LIMITED,
        BUSY,
      ]);
    });

    it('caches, limits and locks message handlers', async () => {
      const client = ClientProxyFactory.create((await start(enhancers)).microservice);
      onTestFinished(() => client.close());
      const ask = (pattern, data = 'a') =>
        lastValueFrom(client.send(pattern, data).pipe(toArray())).catch((error) => error);
      expect([
        await ask('cached'),
        await ask('cached'),
        await ask('cached', 'b'),
        await ask('stream'),
        await ask('stream'),
      ]).toEqual([[1], [1], [2], [3, 0], [3, 0]]);
      expect([await ask('limited'), await ask('limited', 'b')]).toEqual([[1], [1]]);
      expect([await ask('limited'), await ask('beneath'), await ask('locked')]).toMatchObject([
        LIMITED,
        LIMITED,
        BUSY,
      ]);
    });
  },
);

describe("another library's handlers, which go by the type 'http'", () => {
  it('run as services do, under the global interceptors too', async () => {
    let handled = 0;
    @Injectable()
    class Consumer {
      @Cached()
      async onMessage(text) {
        return `${text} ${++handled}`;
      }
    }
    const app = await startContext({
      providers: [Consumer, { provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor }],
    });
    const consumer: any = app.get(Consumer);
    const handler = app
      .get(ExternalContextCreator)
      .create(consumer, consumer.onMessage, 'onMessage');
    expect(await inTurn(3, (index) => handler('aba'[index]))).toEqual(['a 1', 'b 2', 'a 1']);
  });
});
