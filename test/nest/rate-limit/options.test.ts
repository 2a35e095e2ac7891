import { request as httpRequest } from 'node:http';
import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  BadRequestException,
  Catch,
  Controller,
  Get,
  Injectable,
  Param,
  Post,
  Res,
  Scope,
  SetMetadata,
  UnauthorizedException,
  UseFilters,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { APP_GUARD, APP_INTERCEPTOR, Reflector } from '@nestjs/core';
import {
  Cached,
  HttpCacheInterceptor,
  RateLimit,
  RateLimitGuard,
  RateLimitInterceptor,
  RateLimitService,
} from 'nestjs-hybrid-cache';
import { EMPTY, firstValueFrom, NEVER, Observable, of, throwError } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { inTurn, PLATFORMS, startApp, startContext, window } from '../../support/apps.js';
import { until } from '../../support/servers.mjs';
import { gate, recordingLogger, times } from '../../support/world.js';

const statuses = async (count, call) => (await inTurn(count, call)).map(({ status }) => status);
const byUser = ({ headers }) => headers.user;
const guard = { provide: APP_GUARD, useClass: RateLimitGuard };

describe.each(PLATFORMS)('the options of a limit on %s', (platform) => {
  function limited(rules, more = {}) {
    const Limits = (...site) => rules.toReversed().forEach((rule) => RateLimit(rule)(...site));
    @Controller()
    class Routes {
      @Get(':outcome')
      @SetMetadata('plan', 2)
      @Limits
      read(@Param('outcome') outcome) {
        if (outcome === 'bad') throw new UnauthorizedException();
        return outcome === 'stream' ? throwError(() => new UnauthorizedException()) : 'ok';
      }
    }
    return startApp(platform, { controllers: [Routes], ...more });
  }

  it.each([{ stage: 'guard' }, {}, { cost: () => 1 }])(
    'waits for by, limit and skip, and gives them the context, with %o',
    async (more) => {
      const { call } = await limited([
        {
          ...more,
          window,
          algorithm: 'token-bucket',
          by: async (_request, context) => context.switchToHttp().getRequest().headers.user,
          limit: (_request, context) => ({
            // oxlint-disable-next-line unicorn/no-thenable
            then: (resolve) => resolve(new Reflector().get('plan', context.getHandler())),
          }),
          skip: async ({ headers }, context) =>
            'inside' in headers &&
            context.getClass().name === 'Routes' &&
            context.getType() === 'http',
        },
      ]);
      for (const user of ['ann', 'bob'])
        expect(await statuses(3, () => call('/ok', { user }))).toEqual([200, 200, 429]);
      expect((await call('/ok', { user: 'ann', inside: '1' })).status).toBe(200);
    },
  );

  it('counts by address when `by` or `skip` rejects, unless with an HttpException', async () => {
    const trip = async ({ headers }) => {
      throw headers.meant ? new BadRequestException() : new TypeError('tripped');
    };
    const { call } = await limited([{ limit: 1, window, by: trip, skip: trip }]);
    expect(await statuses(3, (i) => call('/ok', i ? {} : { meant: '1' }))).toEqual([400, 200, 429]);
  });

  it.each([{ stage: 'guard' }, {}, { key: 'all' }, { algorithm: 'token-bucket' }])(
    'counts only failures, with %o',
    async (more) => {
      const { call } = await limited([{ limit: 2, window, count: 'failures', ...more }]);
      expect((await call('/ok')).headers['x-ratelimit-remaining']).toBe('2');
      const paths = ['ok', 'ok', 'bad', 'ok', 'stream', 'ok'];
      expect(await statuses(6, (i) => call(`/${paths[i]}`))).toEqual([
        200, 200, 401, 200, 401, 429,
      ]);
    },
  );

  it('lets no more parallel attempts in than the limit, and forgets those it refused', async () => {
    const work = gate('ok');
    @Controller()
    class Routes {
      @Post() @RateLimit({ limit: 3, window, count: 'failures', stage: 'guard' }) login() {
        return work.factory();
      }
    }
    const { call } = await startApp(platform, { controllers: [Routes] });
    let refused = 0;
    const all = times(10, async () => (await call('/', {}, 'POST')).status === 429 && refused++);
    await until(() => refused + work.runs === 10);
    expect(work.runs).toBe(3);
    work.finish();
    await all;
    expect((await call('/', {}, 'POST')).headers['x-ratelimit-remaining']).toBe('3');
  });

  it("takes an error's status, and a guard's refusal behind a redirect, for failures, and a hit for a success", async () => {
    const Failures = () => RateLimit({ limit: 1, window, count: 'failures', stage: 'guard' });
    @Catch()
    class BackToLogin {
      catch(error, host) {
        host
          .switchToHttp()
          .getResponse()
          .status(error.getStatus() === 403 ? 302 : 429)
          .send();
      }
    }
    @Controller()
    class Routes {
      @Get('set') @Failures() set(@Res({ passthrough: true }) response) {
        response.status(401);
      }
      @Get('late/:status') @Failures() late(@Param('status') status, @Res() response) {
        setImmediate(() => response.status(Number(status)).send());
      }
      @Get('guarded')
      @Failures()
      @UseGuards({ canActivate: () => false })
      @UseFilters(BackToLogin)
      guarded() {}
      @Get('cached') @Cached() @Failures() cached() {
        return 'ok';
      }
      @Get('intercepted') @UseInterceptors(HttpCacheInterceptor) @Failures() intercepted() {
        return 'ok';
      }
    }
    const { call } = await startApp(platform, { controllers: [Routes] });
    expect(await statuses(2, () => call('/set'))).toEqual([401, 429]);
    expect(await statuses(4, (i) => call(`/late/${i < 2 ? 200 : 401}`))).toEqual([
      200, 200, 401, 429,
    ]);
    expect(await statuses(2, () => call('/guarded'))).toEqual([302, 429]);
    for (const path of ['/cached', '/intercepted'])
      expect((await inTurn(3, () => call(path))).map(({ cache }) => cache)).toEqual([
        'MISS',
        'HIT',
        'HIT',
      ]);
  });

  it.each([guard, { provide: APP_INTERCEPTOR, useClass: RateLimitInterceptor }])(
    "gives a client one budget of failures across routes, by the module's rule and $provide",
    async (provider) => {
      @Controller()
      class Routes {
        @Get('ok') ok() {}
        @Get('a') a() {
          throw new UnauthorizedException();
        }
        @Get('b') b() {
          throw new BadRequestException();
        }
      }
      const rule = { limit: 2, window };
      const { call, app } = await startApp(platform, {
        controllers: [Routes],
        providers: [provider],
        options: { rateLimit: { ...rule, key: 'api', by: byUser, count: 'failures' } },
      });
      const paths = ['/ok', '/ok', '/ok', '/a', '/b', '/ok'];
      for (const user of ['ann', 'bob'])
        expect(await statuses(6, (i) => call(paths[i], { user }))).toEqual([
          200, 200, 200, 401, 400, 429,
        ]);
      await app.get(RateLimitService).reset('api', { ...rule, client: 'ann' });
      expect(await statuses(2, (i) => call('/ok', { user: i ? 'bob' : 'ann' }))).toEqual([
        200, 429,
      ]);
    },
  );

  it.each([{ by: byUser }, {}])(
    'keeps one budget under a key, though one of its routes has a second limit, with %o',
    async (more) => {
      const rule = { limit: 2, window };
      @Controller()
      @RateLimit({ ...rule, key: 'api', ...more })
      class Routes {
        @Get('a') @RateLimit({ limit: 9, window }) a() {}
        @Get('b') b() {}
        @Get('c') @RateLimit({ limit: 9, window }) @RateLimit({ limit: 8, window }) c() {}
      }
      const { call, app } = await startApp(platform, { controllers: [Routes] });
      const each = () => statuses(3, (i) => call(`/${'abc'[i]}`, { user: 'ann' }));
      expect(await each()).toEqual([200, 200, 429]);
      await app.get(RateLimitService).reset('api', { ...rule, client: more.by && 'ann' });
      expect(await each()).toEqual([200, 200, 429]);
    },
  );

  it.each(['the module', 'a route that answers by itself'])(
    'counts a failure for a client that hangs up, under a rule of %s',
    async (owner) => {
      const rule = { limit: 1, window, count: 'failures' } as const;
      const [arrived, closed] = [gate(), gate()];
      @Controller()
      class Routes {
        @Get()
        @RateLimit(owner === 'the module' ? { limit: 9, window } : rule)
        login(@Res() response) {
          if (arrived.runs > 0) return void response.send();
          (response.raw ?? response).on('close', closed.factory);
          arrived.factory();
        }
      }
      const { call, url } = await startApp(platform, {
        controllers: [Routes],
        ...(owner === 'the module' && { providers: [guard], options: { rateLimit: rule } }),
      });
      const leaving = httpRequest(url).on('error', () => {});
      leaving.end();
      await arrived.started;
      leaving.destroy();
      await closed.started;
      expect((await call('/')).status).toBe(429);
    },
  );

  it("keeps addresses apart under a module rule's key", async () => {
    const options = { rateLimit: { limit: 1, window, key: 'api' } };
    const { call } = await limited([], { options, providers: [guard], trustProxy: true });
    const from = (i) => call('/ok', { 'x-forwarded-for': `192.0.2.${i % 2}` });
    expect(await statuses(3, from)).toEqual([200, 200, 429]);
  });

  it.each([
    ['Slow down', 'Slow down'],
    [({ limit }) => `Only ${limit}`, 'Only 1'],
    [(status) => status.no.such, 'Too Many Requests'],
    [async (status) => status.no.such, 'Too Many Requests'],
  ])('sends the message %s, and no headers but Retry-After', async (message, text) => {
    const { call } = await limited([{ limit: 1, window, message, headers: false }]);
    const responses = await inTurn(2, () => call('/ok'));
    expect(responses[1]).toMatchObject({ status: 429, json: { message: text } });
    const names = responses.flatMap(({ headers }) => Object.keys(headers));
    expect(names.filter((name) => /ratelimit|retry/.test(name))).toEqual(['retry-after']);
  });

  it.each([false, true])(
    "lets the service reach a client's counter, also of a stacked rule, with hashDerivedKeys: %s",
    async (hashDerivedKeys) => {
      const rule = { limit: 2, window };
      const { call, app } = await limited(
        [
          { ...rule, key: 'login', by: byUser },
          { limit: 99, window },
        ],
        { options: { hashDerivedKeys } },
      );
      const limiter = app.get(RateLimitService);
      for (const client of ['ann', 7, 'a name with spaces']) {
        const [own, login] = [{ ...rule, client }, () => call('/ok', { user: String(client) })];
        await login();
        expect((await limiter.peek('login', own)).remaining).toBe(1);
        await limiter.refund('login', own);
        await limiter.consume('login', { ...own, cost: 2 });
        expect((await login()).status).toBe(429);
        await limiter.reset('login', own);
        expect((await login()).status).toBe(200);
      }
    },
  );

  @Injectable()
  class Staff {
    includes = (name) => name === 'ann';
  }
  @Injectable()
  class StaffGuard extends RateLimitGuard {
    constructor(
      private readonly config: Staff,
      readonly registry: Reflector,
    ) {
      super();
    }
    override async canActivate(context) {
      return this.config.includes(byUser(context.getArgByIndex(0))) || super.canActivate(context);
    }
  }
  it.each([
    ['a class', { useClass: StaffGuard }],
    ['a request-scoped class', { useClass: StaffGuard, scope: Scope.REQUEST }],
    ['a factory', { useFactory: (staff) => new StaffGuard(staff, undefined), inject: [Staff] }],
  ])('a subclass of the guard gets its own services, as %s', async (_name, made) => {
    const logger = recordingLogger();
    const { call } = await limited([], {
      providers: [Staff, { provide: APP_GUARD, ...made }],
      options: { logger, rateLimit: { limit: 1, window } },
    });
    expect(await statuses(3, (i) => call('/ok', i < 2 ? {} : { user: 'ann' }))).toEqual([
      200, 429, 200,
    ]);
    expect(logger.lines.join()).not.toContain('warn');
  });

  it('a subclass of an interceptor does too, and counts hits', async () => {
    @Injectable()
    class Limiting extends RateLimitInterceptor {
      constructor(readonly staff: Staff) {
        super();
      }
    }
    @Injectable()
    class Caching extends HttpCacheInterceptor {
      constructor(readonly staff: Staff) {
        super();
      }
    }
    @Controller()
    class Routes {
      @Get() @UseInterceptors(Caching, Limiting) read() {
        return 'ok';
      }
    }
    const options = { rateLimit: { limit: 2, window } };
    const { call } = await startApp(platform, {
      controllers: [Routes],
      providers: [Staff],
      options,
    });
    expect(await inTurn(3, () => call('/'))).toMatchObject([{}, { cache: 'HIT' }, { status: 429 }]);
  });
});

describe('the options of a limit', () => {
  it('count only the failures of a service method', async () => {
    class Service {
      @RateLimit({ limit: 1, window, key: 'k', count: 'failures' })
      async run(fails) {
        if (fails) throw new RangeError();
      }
    }
    const service = (await startContext({ providers: [Service] })).get(Service);
    const outcomes = await inTurn(4, (i) => service.run(i === 2).catch(({ name }) => name));
    expect(outcomes).toEqual([undefined, undefined, 'RangeError', 'RateLimitExceededError']);
  });

  it('count a failure for an Observable that is left before its first value', async () => {
    class Service {
      @RateLimit({ limit: 1, window, key: 'k', count: 'failures' })
      run(source): Observable<unknown> {
        return source;
      }
    }
    const service = (await startContext({ providers: [Service] })).get(Service);
    for (const source of [of(1, 2), EMPTY, of(1)]) {
      await firstValueFrom(service.run(source), { defaultValue: 0 });
      await nextTurn();
    }
    const subscription = service.run(NEVER).subscribe();
    await nextTurn();
    subscription.unsubscribe();
    await nextTurn();
    await expect(firstValueFrom(service.run(of(1)))).rejects.toThrow('over its limit');
  });

  it('need no promise while the callbacks are synchronous', async () => {
    const rule = { limit: () => 1, window, by: () => 'ann', skip: () => false };
    @Controller()
    class Routes {
      @Get() @RateLimit(rule) read() {}
    }
    const app = await startContext({ controllers: [Routes] });
    const execution = {
      getType: () => 'http',
      getArgs: () => args,
      getClass: () => Routes,
      getHandler: () => read,
    };
    const [args, read] = [[{}, undefined], Reflect.get(Routes.prototype, 'read')];
    const { enforceChecks } = [...app.container.getModules().values()]
      .flatMap(({ providers }) => [...providers.values()])
      .find(({ instance }) => instance?.wiring).instance.wiring;
    expect(enforceChecks(execution)).toBe(true);
    expect(Reflect.getMetadata('__interceptors__', read)).toBeUndefined();
  });

  it.each([
    [{ count: 'errors' }, '`count` must be one of'],
    [{ message: 5 }, '`message`'],
    [{ headers: 'no' }, '`headers`'],
    [{ algorithm: 'token-bucket', burst: 0 }, '`burst`'],
    [{ client: 'ann' }, 'Unknown option `client`'],
    [{ key: 5 }, 'key` must be'],
  ])('are checked at boot: %j', async (bad, message) => {
    const rule: any = { limit: 1, window, ...bad };
    @Controller()
    class Routes {
      @Get() @RateLimit(rule) read() {}
    }
    await expect(startContext({ controllers: [Routes] })).rejects.toThrow(message);
    await expect(startContext({ options: { rateLimit: rule } })).rejects.toThrow(message);
  });
});
