import { checkNames, toText } from '../../support/checks.js';
import { toMilliseconds, type Duration } from '../../support/duration.js';

export interface HybridCacheManagerOptions {
  /** The name of the cache to use. Default `'default'`. */
  cache?: string;
  /** For calls that give none, as in `CacheModule.register`. Default, and with 0: no expiry. */
  ttl?: Duration;
  /** `wrap` refreshes an entry in the background once it has less than this left. Default: never. */
  refreshThreshold?: Duration;
}

export function checkOptions(options: HybridCacheManagerOptions): void {
  checkNames(options, ['cache', 'ttl', 'refreshThreshold'], 'HybridCacheManagerModule.register()');
  if (options.cache !== undefined) toText(options.cache, 'cache');
  toMilliseconds(options.ttl ?? 0, 'ttl');
  toMilliseconds(options.refreshThreshold ?? 0, 'refreshThreshold');
}
