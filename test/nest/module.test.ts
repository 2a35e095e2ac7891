import { Inject, Injectable, Module } from '@nestjs/common';
import {
  Cached,
  CacheEvict,
  CachePut,
  CacheService,
  getCacheToken,
  HybridCacheModule,
  InjectCache,
  InjectLocks,
  InjectRateLimiter,
  LockService,
  memoryStore,
  nullStore,
  RateLimit,
  RateLimitService,
  WithLock,
} from 'nestjs-hybrid-cache';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { startContext } from '../support/apps.js';
import { recordingLogger } from '../support/world.js';

describe('HybridCacheModule', () => {
  afterEach(() => void vi.useRealTimers());

  it('needs no set-up, and follows fake timers', async () => {
    vi.useFakeTimers();
    const app = await startContext({ options: null, imports: [HybridCacheModule.forRoot()] });
    const [cache, limiter, locks] = [
      app.get(CacheService),
      app.get(RateLimitService),
      app.get(LockService),
    ];
    const rule = { limit: 1, window: '1m' };
    await Promise.all([
      cache.set('k', 1, { ttl: '1m' }),
      limiter.consume('k', rule),
      locks.acquire('k', { ttl: '1m' }),
    ]);
    const state = async () => [
      await cache.has('k'),
      (await limiter.peek('k', rule)).allowed,
      (await locks.tryAcquire('k')) !== undefined,
    ];
    expect(await state()).toEqual([true, false, false]);
    vi.advanceTimersByTime(60_000);
    expect(await state()).toEqual([false, true, true]);
  });

  it('logs one line at boot', async () => {
    const logger = recordingLogger();
    await startContext({ options: { logger } });
    await startContext({ options: { logger, store: nullStore() } });
    expect(logger.lines).toEqual([
      'log: Cache "default": L1 of 100000 entries, no L2, no backplane.',
      'log: Cache "default": caching is off (null store).',
    ]);
  });

  @Injectable()
  class Config {
    @Cached()
    async createHybridCacheOptions() {
      return { defaults: { ttl: '7s' }, logger: false as const };
    }
  }
  @Module({ providers: [Config], exports: [Config] })
  class ConfigModule {}

  it.each([
    [
      'useFactory',
      {
        imports: [ConfigModule],
        inject: [Config],
        useFactory: (config) => config.createHybridCacheOptions(),
      },
    ],
    ['useClass', { useClass: Config }],
    ['useExisting', { imports: [ConfigModule], useExisting: Config }],
  ])('takes options by %s, from a provider that is itself decorated', async (_name, options) => {
    const app = await startContext({
      options: null,
      imports: [HybridCacheModule.forRootAsync(options)],
    });
    expect(app.get(CacheService).defaults).toEqual({ ttl: '7s' });
  });

  it('keeps named caches apart, on one store', async () => {
    @Injectable()
    class Consumer {
      constructor(
        @InjectCache('other') readonly cache,
        @InjectRateLimiter('other') readonly limiter,
        @InjectLocks('other') readonly locks,
      ) {}
      @RateLimit({ limit: 1, window: '10000d', key: 'k', cache: 'other' })
      @WithLock({ key: 'held', minHold: '1m', cache: 'other' })
      @CacheEvict({ key: 'k', cache: 'other' })
      @CachePut({ key: 'put', cache: 'other' })
      async write() {
        return 2;
      }
      @Cached({ key: 'k', cache: 'other' })
      async read() {
        return 1;
      }
    }
    const store = memoryStore();
    const app = await startContext({
      options: { store },
      imports: [HybridCacheModule.forRoot({ name: 'other', store, logger: false })],
      providers: [Consumer],
    });
    const consumer = app.get(Consumer);
    await Promise.all([consumer.read(), consumer.locks.acquire('k')]);
    expect([
      consumer.cache.name,
      await consumer.cache.has('k'),
      await app.get(CacheService).has('k'),
    ]).toEqual(['other', true, false]);
    expect(await app.get(LockService).tryAcquire('k')).toBeDefined();
    await consumer.write();
    expect(await consumer.cache.getMany(['k', 'put'])).toEqual(new Map([['put', 2]]));
    expect(await consumer.locks.tryAcquire('held')).toBeUndefined();
    expect((await consumer.limiter.peek('k', { limit: 1, window: '10000d' })).count).toBe(1);
    expect([
      consumer.limiter === app.get(RateLimitService),
      consumer.cache === app.get(getCacheToken('other')),
    ]).toEqual([false, true]);
  });

  it('is visible to other modules unless isGlobal is false', async () => {
    @Module({ providers: [{ provide: 'x', inject: [CacheService], useFactory: () => 1 }] })
    class Feature {}
    await startContext({ imports: [Feature] });
    await expect(
      startContext({ options: { isGlobal: false }, imports: [Feature] }),
    ).rejects.toThrow(/can't resolve dependencies/);
  });

  it("is still open in other modules' destroy hooks", async () => {
    let result;
    @Injectable()
    class Leaver {
      constructor(@Inject(CacheService) readonly cache) {}
      async onModuleDestroy() {
        result = await this.cache.set('k', 1);
      }
    }
    await (await startContext({ options: { store: memoryStore() }, providers: [Leaver] })).close();
    expect(result).toEqual({ synced: true });
  });

  it.each([
    [{ ttl: '1m' }, 'Unknown option `ttl` in the HybridCacheModule options'],
    [{ defaults: { ttl: 'soon' } }, '`ttl` must be a duration'],
    [{ memory: { maxEntries: 0 } }, '`memory.maxEntries`'],
    [{ redis: 'redis://localhost', store: memoryStore() }, 'both set'],
    [{ store: 'redis' }, 'For Redis, use `redis`'],
    [{ requireStore: true }, 'neither `redis` nor `store`'],
    [{ rateLimit: { limit: 1 } }, '`window`'],
    [{ lock: { ttl: -1 } }, '`ttl`'],
    [{ serializer: {} }, '`serializer`'],
    [{ codecs: [{ name: 'x', type: Date }] }, '`codecs[].encode`'],
    [{ circuitBreaker: { l2: { threshold: 0 } } }, '`circuitBreaker.l2.threshold`'],
  ])('refuses to boot with bad options, case %#', async (options, message) => {
    await expect(startContext({ options })).rejects.toThrow(message);
  });

  it('refuses two caches with one name', async () => {
    await expect(
      startContext({ imports: [HybridCacheModule.forRoot({ logger: false })] }),
    ).rejects.toThrow('imported twice');
  });
});
