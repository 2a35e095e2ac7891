import { Cache, CACHE_MANAGER } from '@nestjs/cache-manager';
import { Module, type DynamicModule, type InjectionToken, type Provider } from '@nestjs/common';
import { CacheRegistry, DEFAULT_NAME } from '../../nest/core/registry.js';
import { getCacheToken } from '../../nest/module-options.js';
import { ConfigurationError } from '../../support/errors.js';
import { HybridCacheManager } from './cache-manager.js';
import {
  checkAsyncOptions,
  checkOptions,
  type HybridCacheManagerAsyncOptions,
  type HybridCacheManagerOptions,
  type HybridCacheManagerOptionsFactory,
} from './options.js';

const OPTIONS = Symbol('HybridCacheManagerOptions');

/** Takes the place of `CacheModule`: it provides `CACHE_MANAGER` and `Cache`, by default to the whole app. */
@Module({})
export class HybridCacheManagerModule {
  /** Takes the place of `CacheModule.register`. */
  static register(options: HybridCacheManagerOptions = {}): DynamicModule {
    checkOptions(options, options);
    return define(options, [{ provide: OPTIONS, useValue: options }]);
  }

  /** As `register`, with options that come from other providers, such as `ConfigService`. */
  static registerAsync(options: HybridCacheManagerAsyncOptions): DynamicModule {
    checkAsyncOptions(options);
    const { imports, useFactory, inject, useClass, useExisting, extraProviders = [] } = options;
    const source: Provider = useFactory
      ? { provide: OPTIONS, useFactory, inject }
      : {
          provide: OPTIONS,
          useFactory: (factory: HybridCacheManagerOptionsFactory) => factory.createCacheOptions(),
          inject: [(useExisting ?? useClass) as InjectionToken],
        };
    const providers = [source, ...(useClass ? [useClass] : []), ...extraProviders];
    return { ...define(options, providers), imports };
  }
}

function define(
  fixed: Pick<HybridCacheManagerOptions, 'cache' | 'isGlobal'>,
  providers: Provider[],
): DynamicModule {
  const { cache: name = DEFAULT_NAME, isGlobal = true } = fixed;
  // The service is injected so that Nest has started the cache by then.
  const useFactory = (
    options: HybridCacheManagerOptions,
    registry?: CacheRegistry,
    service?: unknown,
  ): HybridCacheManager => {
    checkOptions(options, { cache: name, isGlobal });
    if (registry && service) return new HybridCacheManager(registry.get(name), options);
    throw new ConfigurationError(
      `HybridCacheManagerModule finds no global cache named "${name}". Import HybridCacheModule.forRoot() ` +
        'with that name, and leave its `isGlobal` on.',
    );
  };
  const optional = [CacheRegistry, getCacheToken(name)].map((token) => ({ token, optional: true }));
  return {
    module: HybridCacheManagerModule,
    global: isGlobal,
    providers: [
      ...providers,
      { provide: CACHE_MANAGER, useFactory, inject: [OPTIONS, ...optional] },
      { provide: Cache, useExisting: CACHE_MANAGER },
    ],
    exports: [CACHE_MANAGER, Cache],
  };
}
