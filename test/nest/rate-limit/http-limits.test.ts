import { setImmediate } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import {
  Catch,
  Controller,
  Get,
  Injectable,
  Param,
  ParseIntPipe,
  Post,
  Req,
  UseFilters,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { APP_FILTER, APP_GUARD, APP_INTERCEPTOR } from '@nestjs/core';
import {
  Cached,
  CacheService,
  HttpCacheInterceptor,
  LockInterceptor,
  LockService,
  LockTimeoutError,
  RateLimit,
  RateLimitGuard,
  RateLimitInterceptor,
  SkipRateLimit,
  WithLock,
} from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it, vi } from 'vitest';
import { inTurn, PLATFORMS, startApp, window, Wrapped } from '../../support/apps.js';
import { forTest } from '../../support/fixtures.js';
import { hasRedis, startRedis, until } from '../../support/servers.mjs';
import { track } from '../../support/world.js';

const statuses = async (count, call) => (await inTurn(count, call)).map(({ status }) => status);
const refuseAll = { canActivate: () => false };

describe.each(PLATFORMS)('limited routes on %s', (platform) => {
  /** An app with one route, limited by each of the rules. */
  function limited(rules, more = {}) {
    const Limits = (...site) => rules.toReversed().forEach((rule) => RateLimit(rule)(...site));
    @Controller()
    class Routes {
      @Get(':n')
      @Limits
      @Cached({ scope: 'public' })
      read(@Param('n', ParseIntPipe) n) {
        return { n };
      }
    }
    return startApp(platform, { controllers: [Routes], ...more });
  }

  it('sends the standard headers, and passes a retry after Retry-After', async () => {
    const clock = new ManualClock();
    const { call } = await limited(
      [
        { limit: 2, window: '1m' },
        { limit: 100, window: '1d', name: 'da"ily\r\n' },
      ],
      { options: { clock } },
    );
    await clock.advance(500);
    const [first, , refused] = await inTurn(3, () => call('/1'));
    expect(first.headers).toMatchObject({
      'ratelimit-policy': '"2-in-60s";q=2;w=60, "da%22ily%0D%0A";q=100;w=86400',
      ratelimit: '"2-in-60s";r=1;t=60, "da%22ily%0D%0A";r=99;t=86400',
      'x-ratelimit-limit': '2',
      'x-ratelimit-remaining': '1',
      'x-ratelimit-reset': '60',
    });
    expect(refused).toMatchObject({
      status: 429,
      headers: { 'retry-after': '60', 'x-ratelimit-remaining': '0' },
    });
    expect(refused.json).toEqual({
      statusCode: 429,
      message: 'Too Many Requests',
      code: 'HYBRID_CACHE_RATE_LIMITED',
      retryAfter: 60,
    });
    await inTurn(20, () => call('/1'));
    await clock.advance('60s');
    // The calls that the first rule refused have not drained the second.
    expect(await call('/1')).toMatchObject({
      status: 200,
      headers: { ratelimit: expect.stringContaining('r=97') },
    });
  });

  it('holds both of two stacked rules, also with one window', async () => {
    const { call } = await limited([
      { limit: 9, window, key: 'k', by: () => 1 },
      { limit: 3, window, key: 'k', by: () => 1 },
    ]);
    expect(await statuses(4, () => call('/1'))).toEqual([200, 200, 200, 429]);
  });

  it('counts cached and invalid requests too, whatever the order', async () => {
    @Controller()
    class Routes {
      @Get('fixed/:n')
      @Cached()
      @RateLimit({ limit: 3, window })
      fixed(@Param('n', ParseIntPipe) _n) {
        return 'ok';
      }
      @Get('costly/:n')
      @Cached()
      @RateLimit({ limit: 5, window, cost: (n) => n })
      costly(@Param('n', ParseIntPipe) _n) {
        return 'ok';
      }
      @Get('loads/:n')
      @Cached()
      @RateLimit({ limit: 1, window, key: 'origin' })
      loads(@Param('n') _n) {
        return 'ok';
      }
    }
    const { call } = await startApp(platform, { controllers: [Routes] });
    expect(await statuses(4, (i) => call(`/fixed/${'11x1'[i]}`))).toEqual([200, 200, 400, 429]);
    expect(await statuses(4, (i) => call(`/costly/${'2221'[i]}`))).toEqual([200, 200, 429, 200]);
    expect(await statuses(3, (i) => call(`/loads/${'112'[i]}`))).toEqual([200, 200, 429]);
  });

  it.each([
    ['a forged header', false, ['192.0.2.1', '192.0.2.2'], [200, 429]],
    ['clients behind a trusted proxy', true, ['192.0.2.1', '192.0.2.2'], [200, 200]],
    [
      'the forms of one IPv4 address',
      true,
      ['::ffff:192.0.2.1', '::ffff:c000:201', '192.0.2.1', '192.0.2.1:5000'],
      [200, 429, 429, 429],
    ],
    [
      'IPv6 by its /56',
      true,
      ['2001:db8:0:1::1', '2001:DB8:0:ff::2', '2001:db8:0:100::1'],
      [200, 429, 200],
    ],
  ])('tells clients apart: %s', async (_name, trustProxy, addresses, expected) => {
    const { call } = await limited([{ limit: 1, window }], { trustProxy });
    expect(
      await statuses(addresses.length, (i) => call('/1', { 'x-forwarded-for': addresses[i] })),
    ).toEqual(expected);
  });

  it('follows by, skip and a limit for each plan', async () => {
    const rule = {
      window,
      by: ({ headers }) => headers.user,
      limit: ({ headers }) => (headers.plan ? 2 : 1),
      skip: ({ headers }) => 'inside' in headers,
    };
    const { call } = await limited([rule], { trustProxy: true });
    const thrice = (headers) => statuses(3, () => call('/1', headers));
    expect(await thrice({ user: '[object Object]' })).toEqual([200, 429, 429]);
    expect(await thrice({ user: 'x'.repeat(3000), plan: 'pro' })).toEqual([200, 200, 429]);
    expect(await thrice({ user: '[object Object]', inside: '1' })).toEqual([200, 200, 200]);
    for (const address of ['192.0.2.1', '192.0.2.2'])
      expect(await thrice({ 'x-forwarded-for': address })).toEqual([200, 429, 429]);
    expect(await thrice({ user: 'ip:192.0.2.1' })).toEqual([200, 429, 429]);
  });

  it('does not take an async skip for a yes', async () => {
    const { call } = await limited([{ limit: 1, window, skip: async () => false }]);
    expect(await statuses(2, () => call('/1'))).toEqual([200, 429]);
  });

  it("counts before every guard with stage: 'guard'", async () => {
    @Controller()
    class Routes {
      @Post('early')
      @UseGuards(refuseAll)
      @RateLimit({ limit: 5, window, stage: 'guard' })
      early() {}
      @Post('late') @RateLimit({ limit: 5, window }) late() {}
    }
    for (const providers of [[], [{ provide: APP_GUARD, useValue: refuseAll }]]) {
      const { call } = await startApp(platform, { controllers: [Routes], providers });
      const responses = await inTurn(6, () => call('/early', {}, 'POST'));
      expect(responses.map(({ status }) => status)).toEqual([403, 403, 403, 403, 403, 429]);
      expect(responses[5].headers['retry-after']).toMatch(/^\d+$/);
      expect((await statuses(6, () => call('/late', {}, 'POST')))[5]).toBe(
        providers.length > 0 ? 403 : 429,
      );
    }
  });

  it('limits each handler of a class, and of its subclasses', async () => {
    @RateLimit({ limit: 1, window })
    class Base {
      @Get('a') a() {}
      @Get('free') @SkipRateLimit() free() {}
    }
    @Controller()
    class Routes extends Base {
      @Get('b') b() {}
    }
    const { call } = await startApp(platform, { controllers: [Routes] });
    expect(await statuses(6, (i) => call(['/a', '/b', '/free'][i % 3]))).toEqual([
      200, 200, 200, 429, 429, 200,
    ]);
  });

  const [cacheAll, intercept, guard] = [
    { provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor },
    { provide: APP_INTERCEPTOR, useClass: RateLimitInterceptor },
    { provide: APP_GUARD, useClass: RateLimitGuard },
  ];
  it.each([
    ['the interceptor', [intercept]],
    ['the guard', [guard]],
    ['both', [guard, intercept]],
    ['the interceptor behind the cache', [cacheAll, intercept]],
  ])("applies the module's rules once, by %s", async (_name, providers) => {
    @Controller()
    class Routes {
      @Get('a') @Wrapped() a() {
        return 'ok';
      }
      @Get('b') @Wrapped() @UseInterceptors(RateLimitInterceptor) b() {
        return 'ok';
      }
      @Get('own') @RateLimit({ limit: 1, window }) own() {
        return 'ok';
      }
      @Get('free') @SkipRateLimit() free() {
        return 'ok';
      }
    }
    const { call } = await startApp(platform, {
      controllers: [Routes],
      providers,
      options: { rateLimit: { limit: 2, window } },
    });
    const results = await inTurn(4, (i) =>
      statuses(3, () => call(['/a', '/b', '/own', '/free'][i])),
    );
    expect(results).toEqual([
      [200, 200, 429],
      [200, 200, 429],
      [200, 429, 429],
      [200, 200, 200],
    ]);
  });

  it('refuses a global limiter that has no rules', async () => {
    await expect(startApp(platform, { providers: [guard] })).rejects.toThrow('`rateLimit` option');
  });

  it('keeps no request alive', async () => {
    const requests = [];
    @Controller()
    class Routes {
      @Get(':n')
      @RateLimit({ limit: 99, window })
      @Cached({ clone: false })
      @WithLock()
      read(@Req() request) {
        requests.push(new WeakRef(request));
        return {};
      }
    }
    const { call } = await startApp(platform, { controllers: [Routes] });
    await inTurn(40, (i) => call(`/${i % 20}`));
    setFlagsFromString('--expose-gc');
    await setImmediate();
    runInNewContext('gc')();
    // The server and its parsers may hold on to the first and the last.
    expect(requests.filter((request) => request.deref()).length).toBeLessThan(3);
  });
});

describe.each(PLATFORMS)('our errors on %s', (platform) => {
  @Injectable()
  class Beneath {
    constructor(readonly cache: CacheService) {}
    @RateLimit({ limit: 0, window: '1m', key: 'secret-key' }) async limit() {}
    @WithLock({ key: 'secret-key', onBusy: 'throw' }) async busy() {}
    @WithLock({ key: 'secret-lease', ttl: 2, autoExtend: false }) async lost() {
      await until(
        (
          (end) => () =>
            performance.now() > end
        )(performance.now() + 5),
      );
    }
    timeout() {
      return this.cache.getOrSet('secret-key', () => new Promise(() => {}), { hardTimeout: 1 });
    }
  }
  @Injectable()
  class LimitedGuard {
    constructor(readonly beneath: Beneath) {}
    canActivate() {
      return this.beneath.limit().then(() => true);
    }
  }
  @Catch(LockTimeoutError)
  class Named {
    catch(error, host) {
      host.switchToHttp().getResponse().status(418).send(error.key);
    }
  }
  @Controller()
  class Routes {
    constructor(readonly beneath: Beneath) {}
    @Get('guarded') @UseGuards(LimitedGuard) guarded() {}
    @Get('filtered') @UseFilters(Named) filtered() {
      return this.beneath.busy();
    }
    @Get('listed') @UseInterceptors(LockInterceptor) listed() {
      return this.beneath.busy();
    }
    @Get(':method') run(@Param('method') method) {
      return this.beneath[method]();
    }
  }

  it('become the right status from beneath a handler or a guard, with no key in the body', async () => {
    const { call, app } = await startApp(platform, { controllers: [Routes], providers: [Beneath] });
    await app.get(LockService).acquire('secret-key');
    const responses = await inTurn(6, (i) =>
      call(`/${['limit', 'guarded', 'busy', 'listed', 'lost', 'timeout'][i]}`),
    );
    expect(responses.map(({ status }) => status)).toEqual([429, 429, 409, 409, 409, 504]);
    expect(responses.slice(0, 2).map(({ headers }) => Number(headers['retry-after']) > 0)).toEqual([
      true,
      true,
    ]);
    expect(responses.map(({ text }) => text).join()).not.toContain('secret');
    expect(await call('/filtered')).toMatchObject({ status: 418, text: 'secret-key' });
  });

  it("reach the app's catch-all filter as an HttpException", async () => {
    @Catch()
    class Everything {
      catch(error, host) {
        host.switchToHttp().getResponse().status(error.getStatus()).send(error.cause.name);
      }
    }
    const { call } = await startApp(platform, {
      controllers: [Routes],
      providers: [Beneath, { provide: APP_FILTER, useClass: Everything }],
    });
    expect(await call('/limit')).toMatchObject({
      status: 429,
      text: 'RateLimitExceededError',
      headers: { 'retry-after': expect.any(String) },
    });
  });

  it.skipIf(!hasRedis)('come within one L2 timeout from a frozen Redis', async () => {
    const [redis, clock, ran] = [await forTest(startRedis()), new ManualClock(), vi.fn()];
    @Controller()
    class Frozen {
      @Get('allow')
      @RateLimit({ limit: 0, window, onStoreError: 'allow' })
      @RateLimit({ limit: 1, window: '1m' })
      allow() {}
      @Get('deny') @RateLimit({ limit: 9, window, onStoreError: 'deny' }) deny() {}
      @Get('locked') @WithLock() locked() {
        ran();
      }
    }
    const { call, app } = await startApp(platform, {
      controllers: [Frozen],
      options: { redis: redis.url, clock, circuitBreaker: { l2: false } },
    });
    const { breaker } = app.get(CacheService).engine.l2.connection;
    await redis.freeze();
    const calls = ['/allow', '/deny', '/locked'].map((path) => track(call(path)));
    await until(() => breaker.callsInFlight === 3);
    await clock.advance(500);
    expect(
      await Promise.all(calls.map(async ({ promise }) => (await promise).value.status)),
    ).toEqual([200, 429, 503]);
    expect(ran).not.toHaveBeenCalled();
  });
});
