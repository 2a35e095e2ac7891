// The decorators beside inheritance, wrappers, named caches and one another.
import { AsyncLocalStorage } from 'node:async_hooks';
import { ApolloDriver } from '@nestjs/apollo';
import {
  Controller,
  Get,
  NotFoundException,
  Post,
  Req,
  Res,
  UnauthorizedException,
} from '@nestjs/common';
import { Args, Context, GraphQLModule, Info, Query, Resolver } from '@nestjs/graphql';
import {
  Cached,
  CacheEvict,
  CachePut,
  CacheService,
  HybridCacheModule,
  memoryStore,
  WithLock,
} from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { startApp, startContext, Wrapped } from '../support/apps.js';
import { until } from '../support/servers.mjs';
import { gate, recordingLogger } from '../support/world.js';

async function startWith(type, options = {}, imports = []) {
  const app = await startContext({ providers: [type], options, imports });
  return { service: app.get(type), cache: app.get(CacheService) };
}

describe('an override and its `super` method', () => {
  it('have entries of their own, at any depth', async () => {
    let runs = 0;
    class Base {
      @Cached() async page(n) {
        runs++;
        return `rows ${n}`;
      }
    }
    class Middle extends Base {
      @Cached() async page(n) {
        return `${await super.page(n)} and ${await super.page(n - 1)}`;
      }
    }
    class Between extends Middle {}
    class Child extends Between {
      @Cached() async page(n) {
        return (await super.page(n)).toUpperCase();
      }
    }
    const { service } = await startWith(Child);
    expect([await service.page(2), await service.page(1)]).toEqual([
      'ROWS 2 AND ROWS 1',
      'ROWS 1 AND ROWS 0',
    ]);
    expect(runs).toBe(3);
  });

  it('work on a route', async () => {
    class Base {
      @Get('x') @Cached() async find(): Promise<object> {
        return { a: 1 };
      }
    }
    @Controller()
    class Child extends Base {
      @Get('x') @Cached() async find() {
        return { ...(await super.find()), b: 2 };
      }
    }
    const { call } = await startApp('Express', { controllers: [Child] });
    for (const outcome of ['MISS', 'HIT'])
      expect(await call('/x')).toMatchObject({ json: { a: 1, b: 2 }, cache: outcome });
  });
});

describe('a resolver whose parameters cannot be counted', () => {
  const asked = ({ fieldNodes }) => ({
    [fieldNodes[0].selectionSet.selections[0].name.value]: 'x',
  });
  @Resolver()
  class Users {
    @Query('wrapped') @Cached() @Wrapped() async wrapped(@Info() info) {
      return asked(info);
    }
    @Query('rest') @Cached() async rest(@Args() { id: _id, ..._filter }, @Info() info) {
      return asked(info);
    }
    @Query('shop') @Cached() @Wrapped() async shop(@Context() context) {
      return context.shop;
    }
    @Query('positional') @Cached() @Wrapped() async positional(_root, _args, context) {
      return context.shop;
    }
  }
  const start = async () => {
    const graphql = GraphQLModule.forRoot({
      driver: ApolloDriver,
      typeDefs: `type User { id: String, name: String }
        type Query { wrapped: User, rest(id: Int): User, shop: String, positional: String }`,
      context: ({ req }) => ({ req, shop: req.headers['x-shop'] }),
    });
    const { call } = await startApp('Express', { providers: [Users], imports: [graphql] });
    return async (query, headers = {}) =>
      (await call('/graphql', headers, 'POST', { query })).json.data;
  };

  it.each(['wrapped', 'rest'])('gives each selection its own answer: %s', async (field) => {
    const ask = await start();
    for (const name of ['id', 'name'])
      expect(await ask(`{ ${field} { ${name} } }`)).toEqual({ [field]: { [name]: 'x' } });
  });

  it.each(['shop', 'positional'])('gives each context its own answer: %s', async (field) => {
    const ask = await start();
    for (const shop of ['a', 'b'])
      expect(await ask(`{ ${field} }`, { 'x-shop': shop })).toEqual({ [field]: shop });
  });
});

it("a named cache has the default cache's keyContext, unless it has its own", async () => {
  const user = new AsyncLocalStorage();
  class Rows {
    @Cached({ cache: 'long' }) async mine() {
      return user.getStore();
    }
    @Cached({ cache: 'shared' }) async first() {
      return user.getStore();
    }
  }
  const { service } = await startWith(Rows, { keyContext: () => user.getStore() }, [
    HybridCacheModule.forRoot({ name: 'long', logger: false }),
    HybridCacheModule.forRoot({ name: 'shared', logger: false, keyContext: () => undefined }),
  ]);
  for (const name of ['ann', 'bob'])
    expect(await user.run(name, () => Promise.all([service.mine(), service.first()]))).toEqual([
      name,
      'ann',
    ]);
});

it("a named cache's derived key has the default cache's tenant, unless it is told otherwise", async () => {
  const tenant = new AsyncLocalStorage<string>();
  class Rows {
    @Cached({ cache: 'long', keyContext: false, tags: ['t'] }) async mine() {
      return tenant.getStore();
    }
    @Cached({ cache: 'long', tenant: false }) async first() {
      return tenant.getStore();
    }
    @Cached({ cache: 'shared' }) async shared() {
      return tenant.getStore();
    }
  }
  const { service } = await startWith(Rows, { tenant: () => tenant.getStore() }, [
    HybridCacheModule.forRoot({ name: 'long', logger: false }),
    HybridCacheModule.forRoot({ name: 'shared', logger: false, defaults: { tenant: false } }),
  ]);
  const all = () => Promise.all([service.mine(), service.first(), service.shared()]);
  for (const name of ['a', 'b']) expect(await tenant.run(name, all)).toEqual([name, 'a', 'a']);
});

it.each(['host', 'x-forwarded-host'])(
  "a public resolver's entries are for one %s",
  async (name) => {
    let runs = 0;
    @Resolver()
    class Sites {
      @Query('site') @Cached({ scope: 'public' }) async site() {
        return `${++runs}`;
      }
    }
    const graphql = GraphQLModule.forRoot({
      driver: ApolloDriver,
      typeDefs: 'type Query { site: String }',
      // `fetch` does not let its caller set `Host`.
      context: ({ req }) => ((req.headers[name] = req.headers['x-site']), { req }),
    });
    const { call } = await startApp('Express', { providers: [Sites], imports: [graphql] });
    const ask = async (site, authorization) =>
      (await call('/graphql', { 'x-site': site, authorization }, 'POST', { query: '{ site }' }))
        .json.data.site;
    expect([await ask('a', 'ann'), await ask('b', 'ann'), await ask('a', 'bob')]).toEqual([
      '1',
      '2',
      '1',
    ]);
  },
);

describe('an argument that its caller reuses', () => {
  class Row {
    id = 0;
  }
  class HiddenRow {
    #id = 0;
    get id() {
      return this.#id;
    }
    set id(id) {
      this.#id = id;
    }
  }
  const withOne = (row, call) => Promise.all([1, 2].map((id) => ((row.id = id), call(row))));
  class Rows {
    counts = { 1: 0, 2: 0 };
    @CachePut({ key: (row) => `row:${row.id}` }) async save({ id }) {
      return id;
    }
    @WithLock({ key: (row) => [`row:${row.id}`, 'other'] }) async count({ id }) {
      this.counts[id]++;
    }
    @WithLock({ key: (row) => `row:${row.id}` }) async deposit(row) {
      const { balance } = row;
      await Promise.resolve();
      row.balance = balance + 1;
    }
  }

  it('is put back for a put', async () => {
    const { service, cache } = await startWith(Rows);
    expect(await withOne({}, (row) => service.save(row))).toEqual([1, 2]);
    expect([await cache.get('row:1'), await cache.get('row:2')]).toEqual([1, 2]);
  });

  it('leaves no wrong entry behind if its state is hidden', async () => {
    const { service, cache } = await startWith(Rows);
    await withOne(new HiddenRow(), (row) => service.save(row));
    expect(await cache.get('row:1')).toBeUndefined();
  });

  it.each(['save', 'count'])('is named once if it cannot be put back: %s', async (name) => {
    const logger = recordingLogger();
    const { service } = await startWith(Rows, { logger });
    const warnings = () => logger.lines.filter((line) => line.startsWith('warn'));
    for (const reused of [{}, new Row()]) await withOne(reused, (row) => service[name](row));
    expect(warnings()).toEqual([]);
    await withOne(new HiddenRow(), (row) => service[name](row));
    expect(warnings()).toEqual([expect.stringContaining(`Rows.${name}: its \`key\` changed`)]);
  });

  it('is put back for a lock', async () => {
    const { service } = await startWith(Rows);
    await withOne({}, (row) => service.count(row));
    expect(service.counts).toEqual({ 1: 1, 2: 1 });
  });

  describe.each<any>([
    ['a lock', WithLock],
    ['a put', CachePut],
  ])("hides none of the method's writes from its caller, under %s", (_name, Decorate) => {
    class Accounts {
      batch = 1;
      @Decorate({ key: (where) => `line:${where.id}` }) async update(where, data, lines) {
        lines.push([where.id, data.id]);
      }
      @Decorate({ key: (line) => `line:${line.id}` }) async book(line, account) {
        account.lines.push(line.id);
      }
      @Decorate({
        key() {
          return `batch:${this.batch}`;
        },
      })
      async add(account) {
        account.balance++;
      }
      @Decorate({ key: (row) => `row:${row.slug ?? 'new'}` }) async save(row) {
        row.slug ??= 'made';
        row.saves++;
      }
    }

    it('to another argument', async () => {
      const { service } = await startWith(Accounts);
      const account = { lines: [] };
      await withOne({}, (line) => service.book(line, account));
      expect(account.lines).toEqual([1, 2]);
    });

    it('and gives it all that the caller has reused', async () => {
      const { service } = await startWith(Accounts);
      const [lines, data] = [[], { id: 0 }];
      await withOne({}, (line) => service.update(line, Object.assign(data, line), lines));
      expect(lines).toEqual([
        [1, 1],
        [2, 2],
      ]);
    });

    it('if the key has changed with no argument', async () => {
      const { service } = await startWith(Accounts);
      const account = { balance: 0 };
      const adding = service.add(account);
      service.batch++;
      await adding;
      expect(account.balance).toBe(1);
    });

    it('if an earlier call has filled in the key', async () => {
      const { service } = await startWith(Accounts);
      const row = { saves: 0 };
      await Promise.all([service.save(row), service.save(row)]);
      expect(row.saves).toBe(2);
    });
  });

  it("keeps the changes of the lock's earlier holders", async () => {
    const { service } = await startWith(Rows);
    const row = { id: 1, balance: 0 };
    await Promise.all([service.deposit(row), service.deposit(row)]);
    expect(row.balance).toBe(2);
  });
});

describe('@CacheEvict', () => {
  it.each<any>([
    [{ key: 'k' }, { l2: false }],
    [{ tags: ['t'] }, { l2: false }],
    [{ all: true }, { l2: false }],
    [{ key: 'k' }, { l2: { write: false } }],
    [{ key: 'k' }, { backplane: false }],
  ])('with %j reaches other nodes although the defaults are %j', async (evict, defaults) => {
    let value = 1;
    class Rows {
      @Cached({ key: 'k', tags: ['t'], l2: { write: true }, backplane: true }) async find() {
        return value;
      }
      @CacheEvict(evict) async save() {
        value++;
      }
    }
    const options = { store: memoryStore(), defaults };
    const [a, b] = [await startWith(Rows, options), await startWith(Rows, options)];
    await until(async () => (await b.service.find(), b.cache.stats().l1Hits > 2));
    await a.service.save();
    expect([await b.service.find(), await a.service.find()]).toEqual([2, 2]);
  });

  it.each([
    ['below it', () => () => {}],
    ["behind another library's wrapper", Wrapped],
  ])('needs no result of a call that a lock %s has skipped', async (_name, Between) => {
    const working = gate({ id: 1 });
    const asked = [];
    class Jobs {
      @CacheEvict({ keyFromResult: (row: any) => (asked.push(row), `row:${row?.id}`) })
      @Between()
      @WithLock({ onBusy: 'skip' })
      async run() {
        return working.factory();
      }
    }
    const { service } = await startWith(Jobs);
    const first = service.run();
    await working.started;
    expect(await service.run()).toBeUndefined();
    working.finish();
    expect([await first, asked]).toEqual([{ id: 1 }, [{ id: 1 }]]);
  });

  it.each([false, 'fixed'])('follows the tenant of the defaults: %s', async (tenant) => {
    class Rows {
      value = 1;
      @Cached({ key: 'k' }) async find() {
        return this.value;
      }
      @CacheEvict({ key: 'k' }) async save() {
        this.value++;
      }
    }
    const { service } = await startWith(Rows, { tenant: () => 'a', defaults: { tenant } });
    await service.find();
    await service.save();
    expect(await service.find()).toBe(2);
  });
});

it('boot warns of a write that follows its response', async () => {
  @Controller()
  class Routes {
    @Post('a') @CacheEvict({ key: 'k' }) async evict(@Res() _response) {}
    @Post('b') @CachePut({ key: 'k' }) async put(@Res() _response) {}
    @Post('c') @CacheEvict({ key: 'k' }) async passes(@Res({ passthrough: true }) _response) {}
  }
  const logger = recordingLogger();
  await startApp('Express', { controllers: [Routes], options: { logger } });
  expect(logger.lines.filter((line) => line.startsWith('warn'))).toEqual([
    expect.stringContaining('Routes.evict sends its own response'),
    expect.stringContaining('Routes.put sends its own response'),
  ]);
});

it.each([{}, { cacheError: () => true }])(
  'an error that comes with a cookie is for one request, with %o',
  async (options) => {
    const checking = gate();
    @Controller()
    class Routes {
      @Get() @Cached(options) async find(@Res({ passthrough: true }) response) {
        await checking.factory();
        response.clearCookie('sid');
        throw new UnauthorizedException();
      }
    }
    const { app, call } = await startApp('Express', { controllers: [Routes] });
    const together = Promise.all([call('/'), call('/')]);
    await until(() => app.get(CacheService).stats().misses === 2);
    checking.finish();
    for (const { status, headers } of [...(await together), await call('/')])
      expect([status, 'set-cookie' in headers]).toEqual([401, true]);
  },
);

it('an error that comes with a cookie is for one request, beside a stale entry too', async () => {
  let checking;
  let arrivals = 0;
  @Controller()
  class Routes {
    @Get()
    @Cached({ key: () => (arrivals++, 'page'), failSafe: true })
    async find(@Req() request, @Res({ passthrough: true }) response) {
      await checking?.factory();
      if (!request.headers.cookie) return { page: 1 };
      response.clearCookie('sid');
      throw new UnauthorizedException();
    }
  }
  const { app, call } = await startApp('Express', { controllers: [Routes] });
  await call('/');
  await app.get(CacheService).expire('page');
  checking = gate();
  const first = call('/', { cookie: 'sid=expired' });
  await checking.started;
  const joiner = call('/');
  await until(() => arrivals === 3);
  checking.finish();
  expect([(await first).status, (await joiner).status]).toEqual([401, 200]);
});

describe.each<any>([
  ['fails before it has its tags', undefined, {}],
  ['is not stored', 'draft', { unless: (row) => row === 'draft' }],
])('a load that %s', (_name, before, options) => {
  async function startLoad() {
    const paused = gate();
    class Rows {
      row = before;
      runs = 0;
      @Cached({ tagsFromResult: () => ['rows'], ...options }) async find() {
        this.runs++;
        const { row } = this;
        await paused.factory();
        if (!row) throw new NotFoundException();
        return row;
      }
      @CacheEvict({ key: 'other' }) async saveOther(then) {
        return then();
      }
      @CacheEvict({ tags: ['rows'] }) async save(then = () => {}) {
        this.row = 'new';
        return then();
      }
    }
    const { service } = await startWith(Rows);
    const first = service.find().catch(() => undefined);
    await paused.started;
    const join = () => {
      const joiner = service.find();
      paused.finish();
      return joiner;
    };
    return { service, first, join };
  }

  it('answers no caller who came after an eviction', async () => {
    const { service, first, join } = await startLoad();
    await service.save();
    expect([await join(), await first]).toEqual(['new', before]);
  });

  it('answers no method that will evict', async () => {
    const { service, first, join } = await startLoad();
    expect([await service.save(join), await first]).toEqual(['new', before]);
  });

  it("is followed by one load for all of that method's reads", async () => {
    const { service, join } = await startLoad();
    await service.saveOther(() => Promise.allSettled([join(), join(), join()]));
    expect(service.runs).toBe(2);
  });
});

describe('a load whose tags are not all known', () => {
  const READERS = {
    unless: (_cache, read) => {
      class Rows {
        @Cached({ unless: () => true, tagsFromResult: () => ['last'] }) async find() {
          return read();
        }
      }
      return Rows;
    },
    maxTags: (cache, read) =>
      class {
        find = () =>
          cache().getOrSet(
            'k',
            async () => {
              for (const tag of ['a', 'b', 'c', 'd', 'e', 'last'])
                await cache().get(tag, { tags: [tag] });
              return read();
            },
            { inheritTags: true },
          );
      },
  };

  it.each(Object.keys(READERS))('answers no caller who came after a delete: %s', async (name) => {
    const paused = gate();
    let row = 'old';
    const read = (value = row) => paused.factory().then(() => value);
    const { service, cache } = await startWith(
      READERS[name](() => cache, read),
      { limits: { maxTags: 2 } },
    );
    const first = service.find();
    await paused.started;
    row = 'new';
    await cache.deleteByTag('last');
    const joiner = service.find();
    paused.finish();
    expect([await first, await joiner]).toEqual(['old', 'new']);
  });
});
