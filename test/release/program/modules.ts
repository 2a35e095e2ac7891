import { Injectable, Module, type LoggerService } from '@nestjs/common';
import {
  CacheService,
  ConfigurationError,
  getCacheToken,
  getLocksToken,
  getRateLimiterToken,
  HybridCacheModule,
  InjectCache,
  InjectLocks,
  InjectRateLimiter,
  jsonSerializer,
  LockService,
  memoryBackplane,
  memoryStore,
  RateLimitService,
  type Clock,
  type Codec,
  type HybridCacheAsyncOptions,
  type HybridCacheOptions,
  type HybridCacheOptionsFactory,
  type MemoryEntry,
  type MemoryTier,
  type Serializer,
} from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { boot, bootWith } from './boot.js';
import { ENTRY, LOCK, RULE } from './options.js';
import { outcome, print } from './print.js';

class Invoice {
  total = new Money(250n);
}

class Money {
  readonly #cents: bigint;
  constructor(cents: bigint) {
    this.#cents = cents;
  }
  get cents(): bigint {
    return this.#cents;
  }
}

const money: Codec<Money, bigint> = {
  name: 'Money',
  type: Money,
  encode: (value) => value.cents,
  decode: (cents) => new Money(cents),
};

@Injectable()
class Sessions {
  constructor(
    @InjectCache('sessions') readonly cache: CacheService,
    @InjectRateLimiter('sessions') readonly limiter: RateLimitService,
    @InjectLocks('sessions') readonly locks: LockService,
  ) {}
}

@Injectable()
class Settings implements HybridCacheOptionsFactory {
  createHybridCacheOptions() {
    return { defaults: { ttl: 7000 } };
  }
}

@Module({ providers: [Settings], exports: [Settings] })
class SettingsModule {}

export async function useEveryModuleOption(): Promise<void> {
  const manual = new ManualClock();
  const clock: Clock = {
    now: () => manual.now(),
    wallTime: () => manual.wallTime(),
    setTimer: (callback, delay) => manual.setTimer(callback, delay),
  };
  const logger: LoggerService = { log() {}, warn() {}, error: (text) => print('logged', text) };
  const options: HybridCacheOptions = {
    name: 'sessions',
    isGlobal: false,
    keyPrefix: 'app:',
    store: memoryStore({ clock, maxRecords: 1000 }),
    backplane: memoryBackplane(),
    memory: { maxEntries: 100, maxSize: 1_000_000, sweepInterval: '1s', sweepBatch: 10 },
    defaults: { ...ENTRY, signal: undefined },
    rateLimit: [RULE],
    lock: LOCK,
    serializer: jsonSerializer(),
    classes: [Invoice],
    codecs: [money],
    limits: {
      maxKeyLength: 100,
      maxTags: 2,
      maxValueSize: 5000,
      maxDepth: 3,
      maxInvalidatedTags: 200,
    },
    circuitBreaker: { l2: { threshold: 5, openFor: '1s' }, backplane: false },
    autoRecovery: { maxPending: 10, retryDelay: '1s', maxRetries: 3 },
    ignoreIncomingNotices: false,
    requireStore: true,
    nodeId: 'node',
    logger,
    clock,
  };
  const start = () =>
    boot({ imports: [HybridCacheModule.forRoot(options)], providers: [Sessions] });
  const [a, b] = [await start(), await start()];
  const { cache, limiter, locks } = b.get(Sessions);
  await a.get(Sessions).cache.set('k', new Invoice());
  const invoice = await cache.get<Invoice>('k');
  print('second node', cache.name, invoice instanceof Invoice, invoice?.total.cents);
  print(
    'tokens',
    b.get(getCacheToken('sessions')) === cache,
    b.get(getRateLimiterToken('sessions')) === limiter,
    b.get(getLocksToken('sessions')) === locks,
  );
  print('maxKeyLength', await outcome(() => cache.get('k'.repeat(101))));
  print('maxTags', await outcome(() => cache.set('k', 1, { tags: ['a', 'b', 'c'] })));
  print('maxValueSize', await outcome(() => cache.set('k', 'v'.repeat(9000))));
  print('maxDepth', await outcome(() => cache.set('k', [[[[[1]]]]])));
  await Promise.all([a.close(), b.close()]);
}

export async function useOwnParts(): Promise<void> {
  const memory: MemoryTier = new Map<string, MemoryEntry>();
  const serializer: Serializer = {
    binary: false,
    serialize: (data) => JSON.stringify(data),
    deserialize: (bytes): unknown => JSON.parse(bytes.toString()),
  };
  const { app } = await bootWith({
    memory,
    serializer,
    store: memoryStore(),
    classes: { Bill: Invoice },
    backplane: false,
    circuitBreaker: { l2: false, backplane: { threshold: 1 } },
    autoRecovery: false,
    logger: false,
  });
  const cache = app.get(CacheService);
  await cache.set('k', new Map([[1n, Buffer.from('v')]]));
  const held = [...memory.values()].map(({ key, size }) => [key, size > 0]);
  print('own parts', held, await cache.get('k', { l1: false }));
  await app.close();
}

export async function useAsyncOptions(): Promise<void> {
  const imports = [SettingsModule];
  const useFactory = async (settings: Settings) => settings.createHybridCacheOptions();
  const ways: HybridCacheAsyncOptions[] = [
    { imports, inject: [Settings], useFactory },
    { imports, useExisting: Settings, isGlobal: false },
    { useClass: Settings, name: 'other' },
  ];
  for (const way of ways) {
    const app = await boot({ imports: [HybridCacheModule.forRootAsync(way)] });
    const cache = app.get<CacheService>(getCacheToken(way.name));
    print('forRootAsync', cache.name, cache.defaults.ttl);
    await app.close();
  }
  const mistake: unknown = await bootWith({ ttl: 1 } as HybridCacheOptions).catch((error) => error);
  print('unknown option', mistake instanceof ConfigurationError && mistake.code);
}
