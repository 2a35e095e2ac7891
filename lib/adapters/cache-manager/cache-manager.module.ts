import { Cache, CACHE_MANAGER } from '@nestjs/cache-manager';
import { Module, type DynamicModule } from '@nestjs/common';
import { CacheRegistry, DEFAULT_NAME } from '../../nest/core/registry.js';
import { getCacheToken } from '../../nest/tokens.js';
import { ConfigurationError } from '../../support/errors.js';
import { HybridCacheManager } from './cache-manager.js';
import { checkOptions, type HybridCacheManagerOptions } from './options.js';

/** Takes the place of `CacheModule`: it provides `CACHE_MANAGER` and `Cache` to the whole app. */
@Module({})
export class HybridCacheManagerModule {
  static register(options: HybridCacheManagerOptions = {}): DynamicModule {
    checkOptions(options);
    const { cache: name = DEFAULT_NAME } = options;
    // The service is injected so that Nest has started the cache by then.
    const useFactory = (registry?: CacheRegistry, service?: unknown): HybridCacheManager => {
      if (registry && service) return new HybridCacheManager(registry.get(name), options);
      throw new ConfigurationError(
        `HybridCacheManagerModule finds no global cache named "${name}". Import HybridCacheModule.forRoot() ` +
          'with that name, and leave its `isGlobal` on.',
      );
    };
    const inject = [CacheRegistry, getCacheToken(name)].map((token) => ({ token, optional: true }));
    return {
      module: HybridCacheManagerModule,
      global: true,
      providers: [
        { provide: CACHE_MANAGER, useFactory, inject },
        { provide: Cache, useExisting: CACHE_MANAGER },
      ],
      exports: [CACHE_MANAGER, Cache],
    };
  }
}
