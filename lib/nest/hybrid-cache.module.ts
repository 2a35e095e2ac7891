import {
  Global,
  Inject,
  Logger,
  Module,
  Optional,
  type DynamicModule,
  type FactoryProvider,
  type Provider,
} from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { Runtime } from '../runtime/runtime.js';
import { checkNames, checkObject, toBoolean, toText } from '../support/checks.js';
import { ConfigurationError } from '../support/errors.js';
import { HttpCacheInterceptor } from './cache/http-cache.interceptor.js';
import { CacheRegistry, DEFAULT_NAME } from './core/registry.js';
import { Discovery } from './discovery.js';
import { HybridCacheHealthIndicator } from './health.indicator.js';
import {
  getCacheToken,
  getLocksToken,
  getOptionsToken,
  getRateLimiterToken,
  type HybridCacheAsyncOptions,
  type HybridCacheOptions,
  type HybridCacheOptionsFactory,
} from './module-options.js';
import { setModuleLimits } from './rate-limit/module-limits.js';
import { RateLimitGuard, RateLimitInterceptor } from './rate-limit/rate-limit.interceptor.js';
import { RateLimitAspect } from './rate-limit/rate-limit.aspect.js';
import { closeRequestScopes, openRequestScopes } from './request-scopes.js';
import { ShutdownHooks } from './shutdown-hooks.js';
import { WIRING } from './wiring.js';

/** Nest 10 makes this module's providers anew when a lazy-loaded module imports it. */
const registries = new WeakMap<ModulesContainer, CacheRegistry>();

/** An app on another copy of Nest has none of our copy's classes. They are optional everywhere, so that this error comes first. */
function registryOfApp(
  modules: ModulesContainer | undefined,
  config: ApplicationConfig,
  adapters: HttpAdapterHost,
): CacheRegistry {
  if (!modules) {
    throw new ConfigurationError(
      'The app and nestjs-hybrid-cache have loaded two copies of Nest. Find them with `npm ls @nestjs/core`, and ' +
        'leave one with `npm dedupe`. A linked package brings its own: install a tarball of it instead.',
    );
  }
  if (!registries.has(modules)) registries.set(modules, new CacheRegistry(config, adapters));
  return registries.get(modules)!;
}

const SHARED = [
  HttpCacheInterceptor,
  RateLimitInterceptor,
  RateLimitGuard,
  HybridCacheHealthIndicator,
];

/** What an app has once, however many caches it has. */
@Global()
@Module({
  providers: [
    {
      provide: CacheRegistry,
      useFactory: registryOfApp,
      inject: [ModulesContainer, ApplicationConfig, HttpAdapterHost].map((token) => ({
        token,
        optional: true,
      })),
    },
    ...SHARED,
    Discovery,
    ShutdownHooks,
    { provide: WIRING, useFactory: ({ wiring }: Discovery) => wiring, inject: [Discovery] },
  ],
  exports: [CacheRegistry, ...SHARED, WIRING],
})
class HybridCacheCoreModule {
  constructor(@Inject(CacheRegistry) private readonly registry: CacheRegistry) {}

  /** A testing module gets its adapter only after the caches have started. */
  configure(): void {
    if (this.registry.all().some(({ tracker }) => tracker))
      openRequestScopes(this.registry.adapters.httpAdapter);
  }

  onApplicationShutdown(): void {
    closeRequestScopes(this.registry.adapters.httpAdapter);
  }
}

type OptionsSource = Pick<FactoryProvider<HybridCacheOptions>, 'useFactory' | 'inject'>;

/** Provides `CacheService`, `RateLimitService` and `LockService`, and brings the decorators to life. */
@Module({})
export class HybridCacheModule {
  /** @internal */
  constructor(@Optional() @Inject(CacheRegistry) registry?: CacheRegistry) {
    if (!registry)
      throw new ConfigurationError(
        'HybridCacheModule provides nothing by itself. Import HybridCacheModule.forRoot().',
      );
  }

  /**
   * Sets up one cache with its limits and locks. With no options, they work within this process.
   *
   * @example
   * ```ts
   * import { HybridCacheModule } from 'nestjs-hybrid-cache';
   *
   * HybridCacheModule.forRoot({ redis: process.env.REDIS_URL, defaults: { ttl: '10m' } });
   * ```
   */
  static forRoot(options: HybridCacheOptions = {}): DynamicModule {
    checkObject(options, 'the HybridCacheModule options');
    const { name, isGlobal, ...rest } = options;
    return define({ name, isGlobal }, { useFactory: () => rest }, []);
  }

  /** As `forRoot`, with options that come from other providers. */
  static forRootAsync(options: HybridCacheAsyncOptions): DynamicModule {
    checkNames(
      options,
      ['name', 'isGlobal', 'imports', 'inject', 'useFactory', 'useClass', 'useExisting'],
      'forRootAsync()',
    );
    const { useFactory, useClass, useExisting, inject } = options;
    if ([useFactory, useClass, useExisting].filter(Boolean).length !== 1) {
      throw new ConfigurationError(
        'forRootAsync() needs exactly one of `useFactory`, `useClass` and `useExisting`.',
      );
    }
    if (useFactory)
      return define(options, { useFactory: useFactory as OptionsSource['useFactory'], inject }, []);
    const source = {
      useFactory: (factory: HybridCacheOptionsFactory) => factory.createHybridCacheOptions(),
      inject: [(useClass ?? useExisting)!],
    };
    return define(options, source, useClass ? [useClass] : []);
  }
}

function define(
  { name = DEFAULT_NAME, isGlobal = true, imports = [] }: HybridCacheAsyncOptions,
  source: OptionsSource,
  extra: Provider[],
): DynamicModule {
  const optionsToken = getOptionsToken(toText(name, 'name'));
  const runtimeToken = `HybridCache(${name})`;
  const start = async (options: HybridCacheOptions, registry: CacheRegistry): Promise<Runtime> => {
    checkObject(options, 'the HybridCacheModule options');
    if ((options.name ?? name) !== name || (options.isGlobal ?? isGlobal) !== isGlobal) {
      throw new ConfigurationError(
        '`name` and `isGlobal` are needed before the factory runs. Pass them to forRootAsync() itself.',
      );
    }
    const limits = RateLimitAspect.ofModule(name, [options.rateLimit ?? []].flat());
    const runtime = registry.add(name, () => new Runtime(name, options, new Logger('HybridCache')));
    setModuleLimits(runtime, limits);
    if (runtime.tracker) openRequestScopes(registry.adapters.httpAdapter);
    await runtime.start();
    await registry.shareTracker();
    return runtime;
  };
  const services = [
    { provide: getCacheToken(name), useFactory: ({ cache }: Runtime) => cache },
    { provide: getRateLimiterToken(name), useFactory: ({ limiter }: Runtime) => limiter },
    { provide: getLocksToken(name), useFactory: ({ locks }: Runtime) => locks },
  ];
  return {
    module: HybridCacheModule,
    global: toBoolean(isGlobal, 'isGlobal'),
    imports: [HybridCacheCoreModule, ...imports],
    providers: [
      ...extra,
      { provide: optionsToken, ...source },
      {
        provide: runtimeToken,
        useFactory: start,
        inject: [optionsToken, CacheRegistry],
      },
      ...services.map((service) => ({ ...service, inject: [runtimeToken] })),
    ],
    exports: services.map(({ provide }) => provide),
  };
}
