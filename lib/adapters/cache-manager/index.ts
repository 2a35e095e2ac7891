export { HybridCacheManagerModule } from './cache-manager.module.js';
export type { HybridCacheManagerOptions } from './options.js';
