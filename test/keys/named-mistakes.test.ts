// A mistake that can be seen is named.
import { Controller, Get, Injectable, Scope } from '@nestjs/common';
import { APP_GUARD, APP_INTERCEPTOR } from '@nestjs/core';
import { Redis } from 'ioredis';
import { Cached, HttpCacheInterceptor, RateLimit, RateLimitGuard } from 'nestjs-hybrid-cache';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Wrapped } from '../support/apps.js';
import { forSuite } from '../support/fixtures.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { eachOf, start } from './support.js';

describe('a request-scoped global guard', () => {
  @Injectable({ scope: Scope.REQUEST })
  class Guard {
    canActivate = () => true;
  }
  const guard = { provide: APP_GUARD, useClass: Guard, scope: Scope.REQUEST };
  const startWith = (decorator, ...providers) => {
    @Controller()
    class Pages {
      @Get() @decorator page() {
        return 'page';
      }
    }
    return start({ platform: 'Express', controllers: [Pages], providers: [guard, ...providers] });
  };

  it('makes the interceptor say once why it caches nothing', async () => {
    const interceptor = { provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor };
    const { call, warnings } = await startWith(() => {}, interceptor);
    await eachOf([1, 2], () => call('/'));
    expect(warnings()).toEqual([expect.stringMatching(/request-scoped global guard/)]);
  });

  it('makes @Cached advise `scope`, which works', async () => {
    await expect(startWith(Cached())).rejects.toThrow(/global guard.*Pass `scope/);
    const { call } = await startWith(Cached({ scope: ({ headers }) => headers.who }));
    const answers = await eachOf(['ann', 'bob', 'ann'], (who) => call('/', { who }));
    expect(answers.map(({ cache }) => cache)).toEqual(['MISS', 'MISS', 'HIT']);
  });
});

describe('an amount that is probably not meant as it is read', () => {
  it.each([
    [{ rateLimit: { limit: 5, window: '1M' } }, "`window: '1M'` is read as 1 minute"],
    [{ rateLimit: { limit: '1.000', window: '1h' } }, "`limit: '1.000'` is read as 1."],
    [{ defaults: { jitter: 0.1 } }, "write '10%'"],
    [{ memory: { maxSize: '128' } }, 'is read as 128 bytes'],
  ])('gets a warning at boot: %j', async (options, text) => {
    const providers =
      'rateLimit' in options ? [{ provide: APP_GUARD, useClass: RateLimitGuard }] : [];
    expect((await start({ options, providers })).warnings()).toEqual([
      expect.stringContaining(text),
    ]);
  });

  it('gets one on a decorator too', async () => {
    @Injectable()
    class Reports {
      @Cached('6M') async yearly() {}
      @RateLimit({ limit: 5, window: '1M' }) async send() {}
      @Cached({ key: '1M', ttl: '1m', jitter: '10%' }) async fine() {}
    }
    expect((await start({ providers: [Reports] })).warnings()).toEqual([
      expect.stringMatching(/Reports.yearly.*6 minute/),
      expect.stringMatching(/Reports.send.*1 minute/),
    ]);
  });
});

it.each([
  [{ failSafe: 'true' }, /failSafe.*That is text/],
  [{ eagerRefresh: '0.9' }, /eagerRefresh.*That is text/],
  [{ ttl: '"5m"' }, /ttl.*quotes are part of the text/],
])('the error for %j names the cause', async (defaults, message) => {
  await expect(start({ options: { defaults } })).rejects.toThrow(message);
});

describe.skipIf(!hasRedis)('on Redis', () => {
  const redis = forSuite(startRedis);
  const defaults = { l2: { hardTimeout: '10s' } };
  const names = () => {
    const client = new Redis(redis.url);
    onTestFinished(() => client.disconnect());
    return client.keys('*');
  };

  it.each([
    ['a URL in quotes', () => `"${redis.url}"`],
    ["`tls: 'false'`", () => ({ host: '127.0.0.1', port: String(redis.port), tls: 'false' })],
  ])('%s works as its clean form does', async (key, target) => {
    const { cache, warnings } = await start({ options: { redis: target(), defaults } });
    await cache.set(key, 1);
    expect([(await names()).some((name) => name.endsWith(key)), warnings()]).toEqual([true, []]);
  });

  it('no name holds a password', async () => {
    @Injectable()
    class Auth {
      runs = 0;
      @Cached() async validateUser(email, password) {
        return `${email} ${password.length} ${++this.runs}`;
      }
      @Cached() @Wrapped() async wrapped(_email, _password) {
        return true;
      }
      @Cached() async signIn(form) {
        return form.email;
      }
    }
    const { app } = await start({ options: { redis: redis.url, defaults }, providers: [Auth] });
    const auth = app.get(Auth);
    const ask = (password) => auth.validateUser('ann', password);
    expect(await eachOf(['hunter2', 'hunter22', 'hunter2'], ask)).toEqual([
      'ann 7 1',
      'ann 8 2',
      'ann 7 1',
    ]);
    await auth.wrapped('ann', 'hunter2');
    await auth.signIn({ email: 'ann', password: 'hunter2' });
    await expect
      .poll(async () => (await names()).filter((name) => name.includes(':e:Auth.')))
      .toHaveLength(4);
    expect((await names()).join()).not.toContain('hunter');
  });
});
