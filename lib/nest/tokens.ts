import { Inject, type InjectionToken } from '@nestjs/common';
import { CacheService } from '../cache/cache.service.js';
import { RateLimitService } from '../limits/rate-limit.service.js';
import { LockService } from '../locks/lock.service.js';
import { DEFAULT_NAME } from './core/registry.js';

/** The token of a named cache's `CacheService`, for `inject` lists and `app.get()`. */
export function getCacheToken(name = DEFAULT_NAME): InjectionToken {
  return name === DEFAULT_NAME ? CacheService : `CacheService(${name})`;
}

export function getRateLimiterToken(name = DEFAULT_NAME): InjectionToken {
  return name === DEFAULT_NAME ? RateLimitService : `RateLimitService(${name})`;
}

export function getLocksToken(name = DEFAULT_NAME): InjectionToken {
  return name === DEFAULT_NAME ? LockService : `LockService(${name})`;
}

/**
 * The token of a cache's module options, for a test to replace them.
 *
 * @example
 * ```ts
 * Test.createTestingModule({ imports: [AppModule] }).overrideProvider(getOptionsToken()).useValue({});
 * ```
 */
export function getOptionsToken(name = DEFAULT_NAME): InjectionToken {
  return `HybridCacheOptions(${name})`;
}

/** Injects the `CacheService` of a named cache. */
export function InjectCache(name?: string): PropertyDecorator & ParameterDecorator {
  return Inject(getCacheToken(name));
}

/** Injects the `RateLimitService` of a named cache. */
export function InjectRateLimiter(name?: string): PropertyDecorator & ParameterDecorator {
  return Inject(getRateLimiterToken(name));
}

/** Injects the `LockService` of a named cache. */
export function InjectLocks(name?: string): PropertyDecorator & ParameterDecorator {
  return Inject(getLocksToken(name));
}
