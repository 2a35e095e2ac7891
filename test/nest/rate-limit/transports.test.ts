import { ApolloDriver } from '@nestjs/apollo';
import { Controller } from '@nestjs/common';
import { APP_GUARD, APP_INTERCEPTOR } from '@nestjs/core';
import { Args, GraphQLModule, Query, Resolver } from '@nestjs/graphql';
import { Ctx, MessagePattern, Payload, Server } from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import {
  HybridCacheModule,
  RateLimit,
  RateLimitGuard,
  RateLimitInterceptor,
} from 'nestjs-hybrid-cache';
import { describe, expect, it, onTestFinished } from 'vitest';
import { inTurn, startApp, window } from '../../support/apps.js';

describe("count: 'failures' on GraphQL", () => {
  const rule = { limit: 1, window, count: 'failures' } as const;
  const guard = { provide: APP_GUARD, useClass: RateLimitGuard };
  const interceptor = { provide: APP_INTERCEPTOR, useClass: RateLimitInterceptor };

  async function outcomes(Limit, options, providers) {
    @Resolver()
    class Accounts {
      @Query('login')
      @Limit
      login(@Args('right') right) {
        if (!right) throw new Error('wrong');
        return true;
      }
    }
    const typeDefs = 'type Query { login(right: Boolean): Boolean }';
    const { call } = await startApp('Express', {
      imports: [GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs })],
      providers: [Accounts, ...providers],
      options,
    });
    const login = (i) => call('/graphql', {}, 'POST', { query: `{ login(right: ${i !== 2}) }` });
    return (await inTurn(4, login)).map(({ json }) => json.errors?.[0].message);
  }

  it.each([
    ['the decorator', RateLimit({ ...rule, stage: 'guard' }), {}, []],
    ['the interceptor', () => {}, { rateLimit: rule }, [interceptor]],
    ['the guard and the interceptor', () => {}, { rateLimit: rule }, [guard, interceptor]],
  ])('works with %s', async (_name, ...setUp) => {
    expect(await outcomes(...setUp)).toEqual([undefined, undefined, 'wrong', 'Too Many Requests']);
  });

  it('is refused at boot with the guard alone', async () => {
    await expect(outcomes(() => {}, { rateLimit: rule }, [guard])).rejects.toThrow(
      /Accounts\.login.*Register RateLimitInterceptor/,
    );
  });
});

it("gives a message handler's callbacks the payload and the transport's context", async () => {
  const seen = [];
  const by = (_payload, context) => {
    const { getData, getContext } = context.switchToRpc();
    try {
      seen.push([context.getType(), getData(), getContext()]);
    } catch (error) {
      seen.push([context.getType(), getData(), error.message]);
    }
    return 'ann';
  };
  @Controller()
  class Handlers {
    @MessagePattern('bare') @RateLimit({ limit: 1, window, by }) bare(...args) {
      return args;
    }
    @MessagePattern('declared') @RateLimit({ limit: 1, window, by }) declared(
      @Ctx() _context,
      @Payload() data,
    ) {
      return [data];
    }
  }
  class Direct extends Server {
    listen = (ready) => ready();
    close() {}
    on() {}
    unwrap(): any {}
  }
  const strategy = new Direct();
  const imports = [HybridCacheModule.forRoot({ logger: false })];
  const module = await Test.createTestingModule({ imports, controllers: [Handlers] }).compile();
  const app = module.createNestMicroservice({ strategy, logger: false });
  onTestFinished(() => app.close());
  await app.listen();
  const send = (pattern) => strategy.getHandlerByPattern(pattern)('data', 'context');
  expect(await send('declared')).toEqual(['data']);
  await send('bare');
  expect(seen).toEqual([
    ['rpc', 'data', 'context'],
    ['rpc', 'data', expect.stringContaining('`@Ctx()` parameter')],
  ]);
});
