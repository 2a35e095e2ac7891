/** @module nestjs-hybrid-cache/cache-manager */

export { HybridCacheManagerModule } from './cache-manager.module.js';
export type {
  HybridCacheManagerAsyncOptions,
  HybridCacheManagerOptions,
  HybridCacheManagerOptionsFactory,
} from './options.js';
