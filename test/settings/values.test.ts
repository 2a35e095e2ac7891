// An amount or a word as people type it works, or a message names the cause.
import { Controller, Get, Injectable } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { Cached, CachePut, RateLimit, RateLimitGuard, WithLock } from 'nestjs-hybrid-cache';
import { HybridCacheManagerModule } from 'nestjs-hybrid-cache/cache-manager';
import { describe, expect, it } from 'vitest';
import { inTurn, PLATFORMS, startApp, startContext, window } from '../support/apps.js';
import { recordingLogger, startNode } from '../support/world.js';

function recorder() {
  const logger = recordingLogger();
  return { logger, warnings: () => logger.lines.filter((line) => line.startsWith('warn')) };
}

async function start(options = {}) {
  const { logger, warnings } = recorder();
  const { cache, limiter, locks } = await startNode({ logger, ...options });
  return { cache, limiter, locks, warnings };
}

const saying = (...texts) => texts.map((text) => expect.stringContaining(text));
const work = () => 1;

describe('an amount that is probably not meant as it is read', () => {
  it.each([
    [{ defaults: { ttl: '300' } }, "`ttl: '300'` is in milliseconds. Write '300s'"],
    [{ defaults: { failSafe: { maxAge: '86400' } } }, "`maxAge: '86400'` is in milliseconds"],
    [{ lock: { ttl: '30' } }, "`lock` in the module options: `ttl: '30'`"],
    [{ replicaLag: '2' }, "`replicaLag: '2'` is in milliseconds"],
    [{ shutdownGrace: '10\r' }, "Write '10s'"],
    [{ circuitBreaker: { l2: { openFor: '0.5' } } }, "Write '0.5s'"],
    [{ rateLimit: [{ limit: 5, window: '60' }] }, "`window: '60'` is in milliseconds"],
    [{ rateLimit: { limit: 5, window: 60 } }, '`window: 60` is in milliseconds'],
  ])('gets one warning in the module: %j', async (options, text) => {
    const { logger, warnings } = recorder();
    const providers =
      'rateLimit' in options ? [{ provide: APP_GUARD, useClass: RateLimitGuard }] : [];
    await startContext({ options: { logger, ...options }, providers });
    expect(warnings()).toEqual(saying(text));
  });

  it('gets one in a decorator, with the method, and no more when that is called', async () => {
    @Injectable()
    class Shop {
      @Cached({ ttl: '300' }) async read() {
        return 1;
      }
      @CachePut({ key: 'k', ttl: '3600' }) async write() {
        return 1;
      }
      @WithLock({ wait: '30', key: 'k' }) async pay() {}
      @RateLimit({ limit: 5, window: '60' }) async send() {}
      @Cached({ ttlFromResult: () => '900' }) async token() {
        return 1;
      }
    }
    const { logger, warnings } = recorder();
    const shop = (await startContext({ options: { logger }, providers: [Shop] })).get(Shop);
    const methods = ['read', 'write', 'pay', 'send', 'token'];
    for (const method of methods) await inTurn(2, () => shop[method]());
    expect(warnings()).toEqual(saying(...methods.map((method) => `Shop.${method}`)));
  });

  const consume = (rule) => (node) => node.limiter.consume('k', { limit: 5, window, ...rule });
  it.each<[string, (node) => unknown]>([
    ["`window: '60'` is in milliseconds", consume({ window: '60' })],
    ['`window: 60` is in milliseconds', consume({ window: 60 })],
    ["`blockFor: '900'` is in milliseconds", consume({ blockFor: '900' })],
    ["`limit: '1.000'` is read as 1.", consume({ limit: '1.000' })],
    ["`window: '1M'` is read as 1 minute", consume({ window: '1M' })],
    ["`limit: '2.000'`", ({ limiter }) => limiter.peek('k', { limit: '2.000', window })],
    ["`ttl: '300'`", ({ cache }) => cache.getOrSet('k', work, { ttl: '300' })],
    ["`ttl: '6M'`", ({ cache }) => cache.set('k', 1, { l2: { ttl: '6M' } })],
    ["`ttl: '600'`", ({ cache }) => cache.setDefaults({ ttl: '600' })],
    ["write '10%'", ({ cache }) => cache.set('k', 1, { jitter: 0.1 })],
    ["' b'", ({ cache }) => cache.set('k', 1, { tags: 'a, b'.split(',') })],
    ["`ttl: '1800'`", ({ locks }) => locks.withLock('k', work, { ttl: '1800' })],
    ["`ttl: '3600'`", ({ locks }) => locks.withLock('k', (lock) => lock.extend('3600'))],
  ])("gets one in a service's call: %s", async (text, call) => {
    const node = await start();
    await inTurn(3, () => call(node));
    expect(node.warnings()).toEqual(saying(text));
  });

  it('gets one in the options of the cache-manager adapter', async () => {
    const { logger, warnings } = recorder();
    const imports = [HybridCacheManagerModule.register({ ttl: '300' })];
    const app = await startContext({ options: { logger }, imports });
    await app.get('CACHE_MANAGER').set('k', 1);
    expect(warnings()).toEqual(saying("`ttl: '300'` is in milliseconds"));
  });

  it('keeps its meaning, and so its counter', async () => {
    const { limiter } = await start();
    await limiter.consume('k', { limit: 5, window: '864000000001' });
    const status = await limiter.consume('k', { limit: '5.000' as never, window: 864000000001 });
    expect(status).toMatchObject({ limit: 5, count: 2 });
  });

  it('is not taken from an earlier rule that inherits it', async () => {
    const { limiter } = await start();
    await limiter.consume('a', Object.assign(Object.create({ cost: 3 }), { limit: 5, window }));
    expect(await limiter.consume('b', { limit: 5, window })).toMatchObject({ count: 1 });
    await expect(limiter.consume('b', { limit: 5, window, cots: 1 } as never)).rejects.toThrow(
      'cots',
    );
  });

  it('does not fill the log if it changes with each call', async () => {
    const { cache, warnings } = await start();
    await inTurn(50, (index) => cache.set('k', 1, { ttl: String(index + 1) }));
    expect(warnings()).toHaveLength(3);
  });

  it('is told from one that is meant so', async () => {
    const defaults = { ttl: '30000', version: '1.000', staleWhileRevalidate: '0' };
    const { cache, limiter, warnings } = await start({ defaults, memory: { maxEntries: '500' } });
    await cache.set('k', 1, { ttl: 300, softTimeout: '300ms', tags: ['1M', '60'] });
    await limiter.consume('k', { limit: '60' as never, window: '60000', client: '1.000' });
    expect(warnings()).toEqual([]);
  });
});

describe('a value that is refused', () => {
  it.each([
    [{ window: 'Day' }, "Write 'day'."],
    [{ window: 'MONTH', timeZone: 'Europe/Paris' }, "Write 'month'."],
    [{ window: 'hours' }, "Write 'hour'."],
    [{ window: 'daily' }, "'day'"],
    [{ algorithm: 'TOKEN_BUCKET' }, "Write 'token-bucket'."],
    [{ limit: '1,000' }, "Write '1000'."],
    [{ limit: '0.5' }, /'0.5'\.$/],
  ])('gets advice that works, or none, in a rule: %j', async (rule, text) => {
    const { limiter } = await start();
    await expect(limiter.consume('k', { limit: 1, window, ...rule } as never)).rejects.toThrow(
      text,
    );
  });

  it.each([
    [{ verify: '0.01' }, /'0.01'\. Write '1%'\.$/],
    [{ verify: 0.07 }, "Write '7%'."],
    [{ verify: 'Strict' }, "Write 'strict'."],
    [{ verify: 'true' }, /'true'\.$/],
    [{ ttl: 'false' }, /'false'\.$/],
    [{ negativeTtl: 'false' }, "`=== 'true'`"],
    [{ l1: { priority: 'High' } }, /'High'\. Write 'high'\.$/],
  ])('gets advice that works, or none, in entry options: %j', async (options, text) => {
    const { cache } = await start();
    await expect(cache.getOrSet('k', work, options as never)).rejects.toThrow(text);
    await expect(start({ defaults: options })).rejects.toThrow(text);
  });

  it.each([{ logger: 'false' }, { autoRecovery: 'false' }, { circuitBreaker: { l2: 'false' } }])(
    'is named as text in the module: %j',
    (options) => expect(start(options)).rejects.toThrow('That is text'),
  );

  it('is named in a list of headers', async () => {
    @Controller()
    class Pages {
      @Get() @Cached({ vary: 'accept, x-team'.split(',') }) page() {}
    }
    await expect(startContext({ controllers: [Pages] })).rejects.toThrow("Write 'x-team'.");
  });
});

describe.each(PLATFORMS)('a limit by address on %s', (platform) => {
  async function warningsAfter(headers, trustProxy, by?) {
    @Controller()
    class Pages {
      @Get() @RateLimit({ limit: 9, window, by }) page() {}
    }
    const { logger, warnings } = recorder();
    const options = { logger };
    const { call } = await startApp(platform, { options, trustProxy, controllers: [Pages] });
    await inTurn(2, () => call('/', headers));
    return warnings();
  }
  const forwarded = { 'x-forwarded-for': '192.0.2.1' };

  it.each([
    [forwarded, false],
    [forwarded, '10.0.0.0/8'],
    [{ 'x-forwarded-for': '192.0.2.1, 10.0.0.7' }, 'loopback'],
    [{ 'x-real-ip': '192.0.2.1' }, true],
    [{ forwarded: 'for=192.0.2.1' }, false],
  ])('warns once of a proxy that is not trusted: %j, %j', async (headers, trustProxy) => {
    expect(await warningsAfter(headers, trustProxy)).toEqual([
      expect.stringMatching(/`trust proxy`.*`trustProxy`/),
    ]);
  });

  it.each([
    [{}, false, undefined],
    [forwarded, true, undefined],
    [{ 'x-forwarded-for': '192.0.2.1, 198.51.100.1' }, 'loopback', undefined],
    [forwarded, false, () => 'ann'],
  ])('is silent where clients are told apart: %j, %j', async (headers, trustProxy, by) => {
    expect(await warningsAfter(headers, trustProxy, by)).toEqual([]);
  });
});
