import { ClsPluginTransactional, NoOpTransactionalAdapter } from '@nestjs-cls/transactional';
import {
  CACHE_MANAGER,
  CacheInterceptor,
  CacheKey,
  CacheModule,
  CacheTTL,
} from '@nestjs/cache-manager';
import { Controller, Get, Inject, Post, UseGuards, UseInterceptors } from '@nestjs/common';
import { APP_GUARD, APP_INTERCEPTOR } from '@nestjs/core';
import { SkipThrottle, Throttle, ThrottlerGuard, ThrottlerModule } from '@nestjs/throttler';
import { ClsModule } from 'nestjs-cls';
import {
  Cached,
  CacheService,
  HttpCacheInterceptor,
  HybridCacheModule,
  nullStore,
  RateLimit,
  RateLimitGuard,
  RateLimitService,
} from 'nestjs-hybrid-cache';
import { HybridCacheManagerModule } from 'nestjs-hybrid-cache/cache-manager';
import { withCacheTransactions } from 'nestjs-hybrid-cache/cls';
import { HybridThrottlerStorage } from 'nestjs-hybrid-cache/throttler';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { inTurn, PLATFORMS, startApp, startContext, window } from '../support/apps.js';
import { forTest } from '../support/fixtures.js';
import { hasRedis, startRedis, until } from '../support/servers.mjs';
import { gate, recordingLogger, startNode, times } from '../support/world.js';

const throttlers = [{ ttl: 3_600_000, limit: 100 }];
const throttle = { provide: APP_GUARD, useClass: ThrottlerGuard };
const warningsOf = ({ lines }) => lines.filter((line) => line.startsWith('warn'));

const before = () => [
  CacheModule.register({ isGlobal: true }),
  ThrottlerModule.forRoot(throttlers),
];
const after = (redis) => [
  HybridCacheModule.forRoot({ redis, logger: false, defaults: { l2: { hardTimeout: '10s' } } }),
  HybridCacheManagerModule.register(),
  ThrottlerModule.forRootAsync({
    inject: [RateLimitService],
    useFactory: (limiter) => ({ throttlers, storage: new HybridThrottlerStorage(limiter) }),
  }),
];

/** An app that knows nothing of this library. */
function shop(origin) {
  @Controller()
  class Shop {
    constructor(@Inject(CACHE_MANAGER) readonly cache) {}
    @Get('report') report() {
      origin.asked++;
      return this.cache.wrap('report', origin.factory, 60_000);
    }
    @Get('page') @UseInterceptors(CacheInterceptor) @CacheKey('page') @CacheTTL(60_000) page() {
      return { version: ++origin.pages };
    }
    @Post('edit') @SkipThrottle() edit() {
      return this.cache.del('page');
    }
    @Post('login')
    @UseGuards({ canActivate: () => false })
    @Throttle({ default: { limit: 3 } })
    login() {}
  }
  return { controllers: [Shop], providers: [throttle], options: null };
}

describe.skipIf(!hasRedis).each(PLATFORMS)(
  'an app that changes only its imports, on %s',
  (platform) => {
    const newOrigin = () => Object.assign(gate({ total: 7 }), { asked: 0, pages: 0 });

    it('has one load and one limit between two replicas', async () => {
      const [{ url }, origin] = [await forTest(startRedis()), newOrigin()];
      const replicas = await inTurn(2, () =>
        startApp(platform, { ...shop(origin), imports: after(url) }),
      );
      const call = (index, path, method = 'GET') => replicas[index % 2].call(path, {}, method);

      const reports = times(10, (index) => call(index, '/report'));
      await until(() => origin.asked === 10);
      origin.finish();
      expect((await reports).map(({ json }) => json)).toEqual(Array(10).fill({ total: 7 }));
      expect(origin.runs).toBe(1);

      const logins = await times(12, (index) => call(index, '/login', 'POST'));
      expect(logins.filter(({ status }) => status === 403)).toHaveLength(3);
      expect(logins.filter(({ status }) => status === 429)).toHaveLength(9);

      await call(0, '/page');
      await until(() => replicas[1].app.get(CACHE_MANAGER).get('page'));
      expect(await call(1, '/page')).toMatchObject({ cache: 'HIT', json: { version: 1 } });
      await call(0, '/edit', 'POST');
      await expect.poll(async () => (await call(1, '/page')).json).toEqual({ version: 2 });
    });

    it('answers with the same statuses, bodies and headers', async () => {
      const answers = await inTurn(2, async (moved) => {
        const { call } = await startApp(platform, {
          ...shop(newOrigin()),
          imports: moved ? after(undefined) : before(),
        });
        const paths = ['page', 'page', 'edit', 'page', ...Array(5).fill('login')];
        const responses = await inTurn(9, (i) =>
          call(`/${paths[i]}`, {}, paths[i] === 'page' ? 'GET' : 'POST'),
        );
        // A second may pass between two calls.
        const inMinutes = (seconds) => seconds && Math.round(seconds / 60);
        return responses.map(({ status, text, headers }) => ({
          status,
          text,
          ...headers,
          date: undefined,
          'x-ratelimit-reset': inMinutes(headers['x-ratelimit-reset']),
          'retry-after': inMinutes(headers['retry-after']),
        }));
      });
      expect(answers[1]).toEqual(answers[0]);
      expect(answers[1].at(-1)).toMatchObject({ status: 429, 'retry-after': 60 });
    });
  },
);

it("gives the real guard's answers for named throttlers, trackers and blocks", async () => {
  vi.useFakeTimers({ toFake: ['Date', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const options = {
    throttlers: [
      { name: 'short', ttl: 2000, limit: 2, blockDuration: 0 },
      { name: 'long', ttl: () => 60_000, limit: 4, blockDuration: 5000 },
    ],
    getTracker: ({ headers }) => headers.user,
  };
  const useFactory = (limiter) => ({ ...options, storage: new HybridThrottlerStorage(limiter) });
  const apps = await inTurn(2, (moved) => {
    @Controller()
    class Routes {
      @Get() read() {}
    }
    const throttling = moved
      ? ThrottlerModule.forRootAsync({ inject: [RateLimitService], useFactory })
      : ThrottlerModule.forRoot(options);
    return startApp('Express', {
      controllers: [Routes],
      providers: [throttle],
      imports: [throttling],
    });
  });
  const seen = new Set();
  for (const [index, pause] of [0, 0, 0, 0, 0, 0, 2500, 0, 0, 0, 2500, 0, 0, 5000, 0].entries()) {
    vi.advanceTimersByTime(pause);
    const [theirs, ours] = await inTurn(2, async (moved) => {
      const { status, headers } = await apps[moved].call('/', { user: index % 4 ? 'ann' : 'bob' });
      return { status, ...headers, date: undefined };
    });
    expect(ours).toEqual(theirs);
    seen.add(Object.keys(ours).find((name) => name.startsWith('retry-after')));
  }
  expect(seen).toEqual(new Set([undefined, 'retry-after-short', 'retry-after-long']));
});

describe('what a move can leave behind', () => {
  async function warningsAtBoot({ options = {}, ...metadata }) {
    const logger = recordingLogger();
    await startContext({ ...metadata, options: { ...options, logger } });
    return warningsOf(logger);
  }

  it("Nest's interceptor in front of @Cached is warned of, on a class or global", async () => {
    @Controller()
    @UseInterceptors(CacheInterceptor)
    class Old {
      @Get('a') @Cached() moved() {}
      @Get('b') left() {}
    }
    @Controller()
    class New {
      @Get('c') @Cached() clear() {}
    }
    const app = { imports: [HybridCacheManagerModule.register()], controllers: [Old, New] };
    expect(await warningsAtBoot(app)).toEqual([
      expect.stringContaining(": Old.moved: Nest's CacheInterceptor stands in front"),
    ]);
    const providers = [{ provide: APP_INTERCEPTOR, useClass: CacheInterceptor }];
    expect(await warningsAtBoot({ ...app, providers })).toEqual([
      expect.stringContaining(': Old.moved, New.clear: '),
    ]);
  });

  it("HttpCacheInterceptor leaves a route to Nest's interceptor, whose deletes then work", async () => {
    let runs = 0;
    @Controller()
    class Routes {
      @Get('old') @UseInterceptors(CacheInterceptor) old() {
        return { run: ++runs };
      }
    }
    const { app, call } = await startApp('Express', {
      imports: [HybridCacheManagerModule.register()],
      controllers: [Routes],
      providers: [{ provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor }],
    });
    const run = async () => (await call('/old')).json.run;
    expect([await run(), await run()]).toEqual([1, 1]);
    await app.get(CACHE_MANAGER).del('/old');
    expect(await run()).toBe(2);
  });

  it('a limit behind a guard is warned of, unless it has `by` or `stage`', async () => {
    const [rule, auth] = [{ limit: 5, window }, { canActivate: () => false }];
    @Controller()
    class Routes {
      @Post('a') @UseGuards(auth) @RateLimit(rule) login() {}
      @Post('b') @UseGuards(auth) @RateLimit({ ...rule, stage: 'guard' }) early() {}
      @Post('c') @UseGuards(auth) @RateLimit({ ...rule, stage: 'interceptor' }) meant() {}
      @Post('d') @UseGuards(auth) @RateLimit({ ...rule, by: () => 1 }) each() {}
      @Post('e') @UseGuards(RateLimitGuard) @RateLimit(rule) open() {}
    }
    const app = { controllers: [Routes], options: { rateLimit: rule } };
    expect(await warningsAtBoot(app)).toEqual([
      expect.stringMatching(/: Routes\.login: .*stage: 'guard'/),
    ]);
    expect(
      await warningsAtBoot({ ...app, providers: [{ provide: APP_GUARD, useValue: auth }] }),
    ).toEqual([expect.stringContaining(': Routes.login, Routes.open: ')]);
  });

  it.each([false, true])("nestjs-cls's guard, with mount: %s, is not warned of", async (mount) => {
    @Controller()
    class Routes {
      @Post('a') @RateLimit({ limit: 5, window }) open() {}
    }
    const imports = [ClsModule.forRoot({ guard: { mount } })];
    expect(await warningsAtBoot({ controllers: [Routes], imports })).toEqual([]);
  });

  it('an adapter of @nestjs-cls/transactional is warned of, unless it is wrapped', async () => {
    const boot = (wrap) => {
      const adapter = wrap(new NoOpTransactionalAdapter({ tx: {}, disableWarning: true }));
      const plugins = [new ClsPluginTransactional({ adapter })];
      return warningsAtBoot({ imports: [ClsModule.forRoot({ plugins })] });
    };
    expect(await boot((adapter) => adapter)).toEqual([
      expect.stringContaining('`withCacheTransactions`'),
    ]);
    expect(await boot(withCacheTransactions)).toEqual([]);
  });

  it("another package's decorator is warned of once, unless something acts on it", async () => {
    @Controller()
    class Routes {
      @Get('a') @Throttle({ default: { limit: 1 } }) a() {}
      @Get('b') @SkipThrottle() b() {}
      @Get('c') @CacheTTL(5) c() {}
      @Get('d') @CacheKey('d') d() {}
      @Get('e') @CacheKey('e') @UseInterceptors(CacheInterceptor) e() {}
    }
    const app = { controllers: [Routes], imports: before() };
    const ofCache = expect.stringContaining(': Routes.c, Routes.d: @CacheKey or @CacheTTL');
    expect(await warningsAtBoot(app)).toEqual([
      expect.stringContaining(': Routes.a, Routes.b: @Throttle'),
      ofCache,
    ]);
    expect(await warningsAtBoot({ ...app, providers: [throttle] })).toEqual([ofCache]);
  });

  it('a guard that was made with `new` for one route is refused at boot', async () => {
    @Controller()
    class Routes {
      @Get() @UseGuards(new RateLimitGuard()) read() {}
    }
    const options = { rateLimit: { limit: 1, window } };
    await expect(startContext({ controllers: [Routes], options })).rejects.toThrow(
      'was made with `new`',
    );
  });

  it('a TTL that a call does not use is warned of once', async () => {
    const logger = recordingLogger();
    const { cache }: any = await startNode({ logger });
    await inTurn(2, () => cache.setMany([['k', 1, 5000]]));
    await inTurn(2, () => cache.expire('k', { ttl: '1m' }));
    expect(warningsOf(logger)).toEqual([
      expect.stringContaining('third item'),
      expect.stringContaining('touch()'),
    ]);
  });

  it('a mock in a result passes through nullStore', async () => {
    const cache = (await startContext({ options: { store: nullStore() } })).get(CacheService);
    const row = { save: vi.fn() };
    expect((await cache.getOrSet('k', () => row)).save).toBe(row.save);
    expect((await cache.getOrSetMany(['k'], () => new Map([['k', row]]))).get('k').save).toBe(
      row.save,
    );
    await cache.set('k', row);
  });
});
