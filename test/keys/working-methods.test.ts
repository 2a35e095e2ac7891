// Adding a decorator does not break a method that worked.
import { createHmac } from 'node:crypto';
import { createMock } from '@golevelup/ts-vitest';
import {
  Controller,
  createParamDecorator,
  forwardRef,
  Get,
  HttpException,
  Inject,
  Injectable,
  InternalServerErrorException,
  ParseIntPipe,
  Req,
  UseGuards,
  UseInterceptors,
  UsePipes,
} from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { Args, Context, Info, Query, ResolveField, Resolver } from '@nestjs/graphql';
import { AuthGuard, PassportStrategy } from '@nestjs/passport';
import { Test } from '@nestjs/testing';
import * as bson7 from 'bson';
import * as bson6 from 'bson6';
import mongoose from 'mongoose';
import {
  Cached,
  CacheEvict,
  CacheService,
  getOptionsToken,
  HybridCacheModule,
  LockService,
  RateLimit,
  WithLock,
} from 'nestjs-hybrid-cache';
import { ExtractJwt, Strategy } from 'passport-jwt';
import { catchError, lastValueFrom, of } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { PLATFORMS, window } from '../support/apps.js';
import { eachOf, start, startGraphQL } from './support.js';

it.each([
  ['bson 6', bson6.ObjectId],
  ['bson 7', bson7.ObjectId],
  ['Mongoose', mongoose.Types.ObjectId],
])('an ObjectId of %s is an argument like any other', async (_library, ObjectId: any) => {
  @Injectable()
  class Users {
    runs = 0;
    @Cached() async find(query) {
      return `${String(query._id ?? query)[0]} ${++this.runs}`;
    }
  }
  const { app, warnings } = await start({ providers: [Users] });
  const id = (digit) => new ObjectId(digit.repeat(24));
  const queries = [id('a'), id('b'), id('a'), 'a'.repeat(24), { _id: id('c') }, { _id: id('c') }];
  expect(await eachOf(queries, (query) => app.get(Users).find(query))).toEqual([
    'a 1',
    'b 2',
    'a 1',
    'a 3',
    'c 4',
    'c 4',
  ]);
  expect(warnings()).toEqual([]);
});

it("caches a Passport strategy's validate by what it declares", async () => {
  const secretOrKey = 'only for this test';
  @Injectable()
  class Jwt extends PassportStrategy(Strategy) {
    runs = 0;
    constructor() {
      super({ secretOrKey, jwtFromRequest: ExtractJwt.fromAuthHeaderAsBearerToken() });
    }
    @Cached() async validate(payload) {
      return { name: `${payload.sub} ${++this.runs}` };
    }
  }
  @Controller()
  class Me {
    @Get() @UseGuards(AuthGuard('jwt')) me(@Req() request) {
      return request.user.name;
    }
  }
  const tokenOf = (sub) => {
    const parts = [{ alg: 'HS256' }, { sub }];
    const text = parts
      .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
      .join('.');
    return `${text}.${createHmac('sha256', secretOrKey).update(text).digest('base64url')}`;
  };
  const { call } = await start({ platform: 'Express', providers: [Jwt], controllers: [Me] });
  const ask = async (user) => (await call('/', { authorization: `Bearer ${tokenOf(user)}` })).text;
  expect(await eachOf(['ann', 'bob', 'ann'], ask)).toEqual(['ann 1', 'bob 2', 'ann 1']);
});

it('calls a method that declares a callback, with one warning', async () => {
  @Injectable()
  class Lists {
    @Cached() async filter(test) {
      return [1, 2, 3].filter(test);
    }
  }
  const { app, warnings } = await start({ providers: [Lists] });
  expect(await eachOf([1, 2], (n) => app.get(Lists).filter((item) => item > n))).toEqual([
    [2, 3],
    [3],
  ]);
  expect(warnings()).toEqual([expect.stringMatching(/Lists.filter.*not cached/)]);
});

it('keeps a rest parameter in the key when a default comes before it', async () => {
  @Injectable()
  class Lists {
    @Cached() async join(first, map = (item) => item, ...more) {
      return [first, ...more].map(map).join('');
    }
  }
  const lists = (await start({ providers: [Lists] })).app.get(Lists);
  expect(await eachOf(['c', 'd'], (last) => lists.join('a', undefined, 'b', last))).toEqual([
    'abc',
    'abd',
  ]);
});

describe('a resolver', () => {
  @Resolver('Item')
  class Items {
    runs = 0;
    @Query('who') @Cached() who(@Context() context) {
      return context.req.headers.who;
    }
    @Query('item') @Cached() item(@Info() info) {
      return { asked: info.fieldNodes[0].selectionSet.selections.length };
    }
    @ResolveField('twice') @UsePipes(ParseIntPipe) @Cached() twice(@Args('n') n) {
      this.runs++;
      return n + n;
    }
  }
  const startItems = (graphql = {}) =>
    startGraphQL({
      typeDefs:
        'type Item { asked: Int twice(n: String): Int } type Query { who: String item: Item }',
      graphql,
      providers: [Items],
    });

  it('with @Context() answers each caller', async () => {
    const { query, warnings } = await startItems();
    const ask = async (who) => (await query('{ who }', { who })).who;
    expect(await eachOf(['ann', 'bob'], ask)).toEqual(['ann', 'bob']);
    expect(warnings()).toEqual([expect.stringMatching(/Items.who.*not cached/)]);
  });

  it('with @Info() answers each selection', async () => {
    const { query, warnings } = await startItems();
    const ask = async (fields) => (await query(`{ item { ${fields} } }`)).item.asked;
    expect(await eachOf(['asked', 'asked again: asked'], ask)).toEqual([1, 2]);
    expect(warnings()).toEqual([expect.stringMatching(/Items.item.*not cached/)]);
  });

  it.each([[[]], [['interceptors']]])(
    'of a field runs its pipes, with enhancers %j',
    async (fieldResolverEnhancers) => {
      const { app, query } = await startItems({ fieldResolverEnhancers });
      const ask = async (n) => (await query(`{ item { twice(n: "${n}") } }`)).item.twice;
      expect([await eachOf([1, 2, 1], ask), app.get(Items).runs]).toEqual([[2, 4, 2], 2]);
    },
  );
});

describe.each(PLATFORMS)('on %s', (platform) => {
  it('caches by the scope where the current user holds a function', async () => {
    const CurrentUser = createParamDecorator(
      (_data, host) => host.switchToHttp().getRequest().user,
    );
    class SignIn {
      canActivate(host) {
        const request = host.switchToHttp().getRequest();
        request.user = { id: request.headers.who, can: () => true };
        return true;
      }
    }
    @Controller()
    class Me {
      @Get() @UseGuards(SignIn) @Cached({ scope: ({ user }) => user.id }) me(@CurrentUser() user) {
        return user.id;
      }
    }
    const { call } = await start({ platform, controllers: [Me] });
    const answers = await eachOf(['ann', 'bob', 'ann'], (who) => call('/', { who }));
    expect(answers.map(({ text, cache }) => `${text} ${cache}`)).toEqual([
      'ann MISS',
      'bob MISS',
      'ann HIT',
    ]);
  });

  it.each(['globally', 'on the class'])(
    "an interceptor that is set %s sees a refusal as the transport's error",
    async (where) => {
      class HideFaults {
        intercept(_context, next) {
          return next.handle().pipe(
            catchError((error) => {
              throw error instanceof HttpException ? error : new InternalServerErrorException();
            }),
          );
        }
      }
      const isGlobal = where === 'globally';
      @Controller()
      @UseInterceptors(...(isGlobal ? [] : [HideFaults]))
      class Jobs {
        @Get('locked') @WithLock({ key: 'busy', wait: 0 }) locked() {}
        @Get('limited') @RateLimit({ limit: 1, window, cost: () => 1 }) limited() {}
      }
      const providers = isGlobal ? [{ provide: APP_INTERCEPTOR, useClass: HideFaults }] : [];
      const { app, call } = await start({ platform, controllers: [Jobs], providers });
      await app.get(LockService).acquire('busy');
      const statuses = await eachOf(
        ['/locked', '/limited', '/limited'],
        async (path) => (await call(path)).status,
      );
      expect(statuses).toEqual([409, 200, 429]);
    },
  );
});

it('warns once of a route that returns its work to be run later', async () => {
  class RunLater {
    intercept = async (_context, next) => of(await ((await lastValueFrom(next.handle())) as any)());
  }
  @Controller()
  class Contract {
    @Get() @UseInterceptors(RunLater) @WithLock() handler() {
      return async () => 'done';
    }
  }
  const { call, warnings } = await start({ platform: 'Express', controllers: [Contract] });
  expect(await eachOf([1, 2], async () => (await call('/')).text)).toEqual(['done', 'done']);
  expect(warnings()).toEqual([
    expect.stringMatching(/Contract.handler returns a function.*@WithLock/),
  ]);
});

it('passes on the Observable of an async method, and says to remove `async`', async () => {
  @Injectable()
  class Rates {
    @Cached() async latest() {
      return of(7);
    }
  }
  const { app, warnings } = await start({ providers: [Rates] });
  const ask = async () => lastValueFrom(await app.get(Rates).latest());
  expect(await eachOf([1, 2], ask)).toEqual([7, 7]);
  expect(warnings()).toEqual([expect.stringContaining('Remove `async`')]);
});

it('evicts from an arrow function of a class with a forwardRef', async () => {
  @Injectable()
  class Users {
    name = 'old';
    constructor(@Inject(forwardRef(() => Posts)) readonly posts) {}
    onRenamed = () => this.forget();
    @CacheEvict({ key: 'k' }) async forget() {}
  }
  @Injectable()
  class Posts {
    constructor(@Inject(forwardRef(() => Users)) readonly users) {}
  }
  const { app, cache } = await start({ providers: [Users, Posts] });
  await cache.set('k', 'old');
  await app.get(Users).onRenamed();
  expect(await cache.get('k')).toBeUndefined();
});

describe('a testing module', () => {
  async function compile(builder) {
    const module = await builder.compile();
    onTestFinished(() => module.close());
    return module;
  }

  it('with a mocker and without the cache runs decorated methods', async () => {
    @Injectable()
    class Prices {
      runs = 0;
      @Cached() async find() {
        return ++this.runs;
      }
      @CacheEvict({ key: 'k' }) async save() {
        return 'saved';
      }
    }
    const builder = Test.createTestingModule({ providers: [Prices] }).useMocker(() => createMock());
    const prices = (await compile(builder)).get(Prices);
    expect([await prices.find(), await prices.find(), await prices.save()]).toEqual([
      1,
      2,
      'saved',
    ]);
  });

  it.each([
    ['forRoot', () => HybridCacheModule.forRoot({ defaults: { ttl: '1s' } })],
    ['forRootAsync', () => HybridCacheModule.forRootAsync({ useFactory: () => JSON.parse('{') })],
  ])('replaces the options of %s by their token', async (_form, define) => {
    const builder = Test.createTestingModule({ imports: [define()] })
      .overrideProvider(getOptionsToken())
      .useValue({ logger: false, defaults: { ttl: '7s' } });
    expect((await compile(builder)).get(CacheService).defaults.ttl).toBe('7s');
  });
});
