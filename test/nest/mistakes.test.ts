import { setImmediate } from 'node:timers/promises';
import { Controller, Get, UseGuards } from '@nestjs/common';
import {
  Cached,
  CacheService,
  HybridCacheModule,
  RateLimit,
  RateLimitGuard,
  WithLock,
} from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { startApp, startContext } from '../support/apps.js';
import { recordingLogger } from '../support/world.js';

const warningsOf = ({ lines }) => lines.filter((line) => line.startsWith('warn'));

describe("a newcomer's mistakes", () => {
  it('a route and its service under one key get a warning, and no wait', async () => {
    class Service {
      @Cached({ key: 'k' })
      async read() {
        return 'value';
      }
    }
    @Controller()
    class Routes {
      constructor(readonly service: Service) {}
      @Get()
      @Cached({ key: 'k' })
      async read() {
        await setImmediate();
        return this.service.read();
      }
    }
    const logger = recordingLogger();
    const { call, app } = await startApp('Express', {
      options: { logger },
      controllers: [Routes],
      providers: [Service],
    });
    expect((await call('/')).text).toBe('value');
    const cache = app.get(CacheService);
    expect(await cache.getOrSet('x', () => cache.getOrSet('x', () => 1))).toBe(1);
    expect(warningsOf(logger)).toEqual(
      ['Service.read', 'getOrSet'].map((label) =>
        expect.stringContaining(`${label} was called by the load of its own key`),
      ),
    );
  });

  it('rules that nothing applies are warned of', async () => {
    @Controller()
    @UseGuards(RateLimitGuard)
    class Guarded {}
    const logger = recordingLogger();
    const options = { logger, rateLimit: { limit: 1, window: '1m' } };
    await startContext({ options, controllers: [Guarded] });
    expect(warningsOf(logger)).toEqual([]);
    await startContext({ options });
    expect(warningsOf(logger)).toEqual([expect.stringContaining('nothing applies it')]);
  });

  it('a window in seconds, a template as a key and an undefined in a key are warned of, once', async () => {
    class Service {
      @RateLimit({ limit: 9, window: 60 })
      @Cached({ key: 'user:{id}' })
      @WithLock({ key: (user) => `user:${user.missing}` })
      async read(_user) {}
    }
    const logger = recordingLogger();
    const app = await startContext({ options: { logger }, providers: [Service] });
    for (let i = 0; i < 2; i++) await app.get(Service).read({});
    expect(warningsOf(logger)).toEqual(
      ["Write '60s'", 'used as it is', '"undefined"'].map((text) => expect.stringContaining(text)),
    );
  });

  it('a module that is missing, or imported without forRoot, is named', async () => {
    class Service {
      @WithLock()
      async run() {}
    }
    const app = await startContext({ options: null, providers: [Service] });
    await expect(app.get(Service).run()).rejects.toThrow('Add HybridCacheModule.forRoot()');
    await expect(startContext({ options: null, imports: [HybridCacheModule] })).rejects.toThrow(
      'Import HybridCacheModule.forRoot()',
    );
  });
});
