// No caller gets another caller's answer.
import { ApolloFederationDriver } from '@nestjs/apollo';
import {
  Controller,
  Get,
  Inject,
  Injectable,
  mixin,
  Post,
  Req,
  Scope,
  UploadedFile,
  UseInterceptors,
} from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { Query, ResolveField, Resolver, ResolveReference } from '@nestjs/graphql';
import { FileInterceptor } from '@nestjs/platform-express';
import { CLS_REQ, ClsModule, ClsService, InjectableProxy } from 'nestjs-cls';
import { Cached, CacheEvict, HttpCacheInterceptor, RateLimit, WithLock } from 'nestjs-hybrid-cache';
import {
  AcceptLanguageResolver,
  CookieResolver,
  HeaderResolver,
  I18n,
  I18nContext,
  I18nLoader,
  I18nModule,
} from 'nestjs-i18n';
import { describe, expect, it } from 'vitest';
import { PLATFORMS, window } from '../support/apps.js';
import { gate } from '../support/world.js';
import { eachOf, start, startGraphQL } from './support.js';

const USERS = ['ann', 'bob', 'ann', 'bob'];
const byUser = ({ headers }) => headers.who;
const withUser = () =>
  ClsModule.forRoot({
    global: true,
    middleware: { mount: true, setup: (cls, request) => cls.set('user', request.headers.who) },
  });

describe.each(PLATFORMS)('on %s', (platform) => {
  describe('a handler that another handler calls', () => {
    let runs;
    @Controller()
    class Orders {
      constructor(private readonly cls: ClsService) {}
      @Get('orders') @Cached({ scope: byUser }) async orders() {
        return `${this.cls.get('user')} ${++runs}`;
      }
      @Get('rates') @Cached({ scope: 'public' }) async rates() {
        return ++runs;
      }
      @Get('limited') @RateLimit({ limit: 1, window, by: byUser }) async limited() {
        return 'served';
      }
      @Get('through/:name') through(@Req() request) {
        return this[request.params.name]();
      }
    }
    const startOrders = () => (
      (runs = 0),
      start({ platform, imports: [withUser()], controllers: [Orders] })
    );

    it('gives each caller their own answer, and says once why it is not cached', async () => {
      const { call, warnings } = await startOrders();
      const ask = (path) => eachOf(USERS, async (who) => (await call(path, { who })).text);
      expect(await ask('/through/orders')).toEqual(['ann 1', 'bob 2', 'ann 3', 'bob 4']);
      expect(await ask('/orders')).toEqual(['ann 5', 'bob 6', 'ann 5', 'bob 6']);
      expect(warnings()).toEqual([expect.stringMatching(/Orders.orders.*without its request/)]);
    });

    it('is cached if its answer is public', async () => {
      const { call } = await startOrders();
      const answers = await eachOf(
        USERS,
        async (who) => (await call('/through/rates', { who })).text,
      );
      expect(answers).toEqual(['1', '1', '1', '1']);
    });

    it("does not let one client use up another's limit", async () => {
      const { call, warnings } = await startOrders();
      const status = (path) => async (who) => (await call(path, { who })).status;
      expect(await eachOf(['ann', 'bob'], status('/through/limited'))).toEqual([200, 200]);
      expect(await eachOf(USERS, status('/limited'))).toEqual([200, 200, 429, 429]);
      expect(warnings()).toEqual([expect.stringMatching(/Orders.limited.*without its request/)]);
    });
  });

  describe('a language', () => {
    class Words extends I18nLoader {
      languages = async () => ['en', 'fr'];
      load = async () => ({ en: { hello: 'Hello' }, fr: { hello: 'Bonjour' } });
    }
    const hello = () => I18nContext.current().t('hello');
    @Controller()
    class Greetings {
      @Get('decorated') @Cached('30s') decorated() {
        return hello();
      }
      @Get('intercepted') intercepted() {
        return hello();
      }
      @Get('scoped') @Cached({ scope: () => 'ann' }) scoped() {
        return hello();
      }
      @Get('public') @Cached({ scope: 'public' }) shared() {
        return hello();
      }
      @Get('parameter') @Cached() parameter(@I18n() i18n) {
        return i18n.t('hello');
      }
    }
    const startGreetings = () =>
      start({
        platform,
        imports: [
          I18nModule.forRoot({
            fallbackLanguage: 'en',
            logging: false,
            loader: Words,
            loaderOptions: {},
            resolvers: [
              new HeaderResolver(['x-lang']),
              new CookieResolver(),
              AcceptLanguageResolver,
            ],
          }),
        ],
        controllers: [Greetings],
        providers: [{ provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor }],
      });
    const WAYS = {
      'Accept-Language': (language) => ({ 'accept-language': language }),
      'a header of its own': (language) => ({ 'x-lang': language }),
      'a cookie': (language) => ({ cookie: `lang=${language}` }),
    };

    it.each(Object.keys(WAYS))('that %s names is in the key', async (way) => {
      const { call } = await startGreetings();
      for (const path of ['/decorated', '/intercepted', '/scoped']) {
        const answers = await eachOf(['fr', 'en', 'fr'], (name) => call(path, WAYS[way](name)));
        expect(
          answers.map(({ text, cache }) => `${text} ${cache}`),
          path,
        ).toEqual(['Bonjour MISS', 'Hello MISS', 'Bonjour HIT']);
      }
    });

    it('is left out where the scope is public', async () => {
      const { call } = await startGreetings();
      await call('/public', { 'accept-language': 'fr' });
      expect((await call('/public', { 'accept-language': 'en' })).cache).toBe('HIT');
    });

    it('reaches a route with @I18n()', async () => {
      const { call, warnings } = await startGreetings();
      const ask = async (name) => (await call('/parameter', { 'accept-language': name })).text;
      expect(await eachOf(['fr', 'en', 'fr'], ask)).toEqual(['Bonjour', 'Hello', 'Bonjour']);
      expect(warnings().length).toBeLessThanOrEqual(1);
    });
  });

  it.each(['x-currency', 'x-timezone', 'cf-ipcountry', 'x-locale', 'accept'])(
    'the preference in %s is in the key',
    async (name) => {
      @Controller()
      class Echo {
        @Get() @Cached() echo(@Req() request) {
          return request.headers[name];
        }
      }
      const { call } = await start({ platform, controllers: [Echo] });
      const ask = async (value) => (await call('/', { [name]: value })).text;
      expect(await eachOf(['a/a', 'b/b'], ask)).toEqual(['a/a', 'b/b']);
    },
  );

  it('a user that middleware has set is in the key', async () => {
    @Controller()
    class Profile {
      @Get('decorated') @Cached() decorated(@Req() request) {
        return (request.raw ?? request).user.name;
      }
      @Get('intercepted') intercepted(@Req() request) {
        return (request.raw ?? request).user.name;
      }
    }
    const { call } = await start({
      platform,
      controllers: [Profile],
      providers: [{ provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor }],
      prepare: (app) =>
        app.use((request, _response, next) => {
          request.user = { name: request.headers.who };
          next();
        }),
    });
    for (const path of ['/decorated', '/intercepted'])
      expect(await eachOf(USERS, async (who) => (await call(path, { who })).text)).toEqual(USERS);
  });

  it('a proxy provider of nestjs-cls shares no entry between its instances', async () => {
    @InjectableProxy()
    class Inbox {
      constructor(@Inject(CLS_REQ) private readonly request) {}
      @Cached() async list() {
        return this.request.headers.who;
      }
    }
    @Controller()
    class Mail {
      constructor(private readonly inbox: Inbox) {}
      @Get() list() {
        return this.inbox.list();
      }
    }
    const imports = [withUser(), ClsModule.forFeature(Inbox)];
    const { call } = await start({ platform, imports, controllers: [Mail] });
    expect(await eachOf(USERS, async (who) => (await call('/', { who })).text)).toEqual(USERS);
  });
});

describe('the content of a request', () => {
  @Controller()
  class Uploads {
    @Post('hidden') @UseInterceptors(FileInterceptor('file')) @Cached() hidden(@Req() request) {
      return request.file.buffer.toString();
    }
    @Post('named') @UseInterceptors(FileInterceptor('file')) @Cached() named(@UploadedFile() file) {
      return file.buffer.toString();
    }
    @Post('stream') @Cached() async stream(@Req() request) {
      return Buffer.concat(await request.toArray()).toString();
    }
  }
  const asForm = (text) => {
    const form = new FormData();
    form.set('file', new Blob([text]), 'note.txt');
    return form;
  };

  it.each([
    ['hidden', asForm, 1],
    ['named', asForm, 0],
    ['stream', (text) => new Blob([text]), 1],
  ])('decides the answer of /%s', async (path, bodyOf, warned) => {
    const { url, warnings } = await start({ platform: 'Express', controllers: [Uploads] });
    const upload = async (text) =>
      (await fetch(`${url}/${path}`, { method: 'POST', body: bodyOf(text) })).text();
    expect(await eachOf(['one', 'two', 'one'], upload)).toEqual(['one', 'two', 'one']);
    expect(warnings()).toHaveLength(warned);
  });
});

describe('GraphQL', () => {
  it('gives each caller their own entity through Federation', async () => {
    let runs = 0;
    @Resolver('User')
    class Users {
      constructor(private readonly cls: ClsService) {}
      @Query('ping') ping() {
        return 1;
      }
      @ResolveReference() @Cached({ scope: byUser }) resolveReference({ id }) {
        runs++;
        return { id, email: `${this.cls.get('user')}@shop.test` };
      }
    }
    const { query } = await startGraphQL({
      driver: ApolloFederationDriver,
      typeDefs: 'type User @key(fields: "id") { id: ID! email: String } type Query { ping: Int }',
      imports: [withUser()],
      providers: [Users],
    });
    const source =
      '{ _entities(representations: [{ __typename: "User", id: "1" }]) { ... on User { email } } }';
    const emails = await eachOf(
      USERS,
      async (who) => (await query(source, { who }))._entities[0].email,
    );
    expect(emails).toEqual(USERS.map((user) => `${user}@shop.test`));
    expect(runs).toBe(2);
  });

  it('tells the calls of a field resolver with a rest parameter apart', async () => {
    let runs = 0;
    @Resolver('A')
    class Fields {
      @Query('a') a() {
        return {};
      }
      @ResolveField('b') @Cached() b(...args) {
        runs++;
        return args[1].n;
      }
    }
    const { query } = await startGraphQL({
      typeDefs: 'type A { b(n: Int): Int } type Query { a: A }',
      providers: [Fields],
    });
    const ask = async (n) => (await query(`{ a { b(n: ${n}) } }`)).a.b;
    expect([await eachOf([1, 2, 1], ask), runs]).toEqual([[1, 2, 1], 2]);
  });
});

describe('instances', () => {
  it('of a transient provider share no entry', async () => {
    @Injectable({ scope: Scope.TRANSIENT })
    class Repository {
      table;
      @Cached() async rows() {
        return this.table;
      }
    }
    @Injectable()
    class Users {
      constructor(readonly repository: Repository) {
        repository.table = 'users';
      }
    }
    @Injectable()
    class Posts {
      constructor(readonly repository: Repository) {
        repository.table = 'posts';
      }
    }
    const { app } = await start({ providers: [Repository, Users, Posts] });
    const resolved = Object.assign(await app.resolve(Repository), { table: 'logs' });
    const all = [app.get(Users).repository, app.get(Posts).repository, resolved];
    expect(await eachOf([...all, ...all], (one) => one.rows())).toEqual([
      'users',
      'posts',
      'logs',
      'users',
      'posts',
      'logs',
    ]);
  });

  it.each([
    ['of one name', (type) => type],
    ["from Nest's mixin()", mixin],
  ])('of two mixins %s have a lock each', async (_kind, finish) => {
    const define = () => {
      @Injectable()
      class Job {
        @WithLock({ onBusy: 'skip' }) async run(work) {
          return work();
        }
      }
      return finish(Job);
    };
    const [First, Second] = [define(), define()];
    const { app } = await start({ providers: [First, Second] });
    const work = gate('first');
    const first = app.get(First).run(work.factory);
    await work.started;
    expect(await app.get(Second).run(() => 'second')).toBe('second');
    expect(await app.get(First).run(() => 'again')).toBeUndefined();
    work.finish();
    await first;
  });
});

describe('keyContext', () => {
  let runs, cls;
  @Injectable()
  class Feed {
    @Cached({ tags: ['feed'] }) async mine() {
      return `${cls.get('user')} ${++runs}`;
    }
    @Cached({ keyContext: false }) async shared() {
      return ++runs;
    }
    @Cached({ key: 'given' }) async given() {
      return ++runs;
    }
    @CacheEvict({ tags: ['feed'] }) async publish() {}
  }
  @Controller()
  class Pages {
    @Get('decorated') @Cached() decorated() {
      return cls.get('user');
    }
    @Get('intercepted') intercepted() {
      return cls.get('user');
    }
  }
  async function startFeed(keyContext = () => cls.get('user')) {
    const started = await start({
      platform: 'Express',
      options: { keyContext },
      imports: [withUser()],
      controllers: [Pages],
      providers: [Feed, { provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor }],
    });
    [runs, cls] = [0, started.app.get(ClsService)];
    const as = (name) => (user) => cls.runWith({ user }, () => started.app.get(Feed)[name]());
    return { ...started, as };
  }

  it('splits derived keys, and one tag reaches them all', async () => {
    const { as } = await startFeed();
    expect(await eachOf(USERS, as('mine'))).toEqual(['ann 1', 'bob 2', 'ann 1', 'bob 2']);
    await as('publish')('ann');
    expect(await eachOf(['ann', 'bob'], as('mine'))).toEqual(['ann 3', 'bob 4']);
  });

  it.each(['shared', 'given'])('is left out of %s()', async (name) => {
    const { as } = await startFeed();
    expect(await eachOf(USERS, as(name))).toEqual([1, 1, 1, 1]);
  });

  it.each(['/decorated', '/intercepted'])('is in the key of %s', async (path) => {
    const { call } = await startFeed();
    const answers = await eachOf(USERS, (who) => call(path, { who }));
    expect(answers.map(({ text }) => text)).toEqual(USERS);
    expect(answers.map(({ cache }) => cache)).toEqual(['MISS', 'MISS', 'HIT', 'HIT']);
  });

  it.each([
    ['throws', () => JSON.parse('{')],
    ['is async', async () => 'ann'],
    ['gives a function', () => () => 'ann'],
  ])('bypasses the cache if it %s', async (_what, keyContext) => {
    const { as, warnings } = await startFeed(keyContext);
    expect(await eachOf(['ann', 'bob'], as('mine'))).toEqual(['ann 1', 'bob 2']);
    expect(warnings()).toEqual([expect.stringMatching(/Feed.mine: `keyContext`/)]);
  });
});
