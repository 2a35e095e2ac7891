import {
  Inject,
  type FactoryProvider,
  type InjectionToken,
  type LoggerService,
  type ModuleMetadata,
  type Type,
} from '@nestjs/common';
import { CacheService } from '../cache/cache.service.js';
import { RateLimitService } from '../limits/rate-limit.service.js';
import { LockService } from '../locks/lock.service.js';
import type { RuntimeOptions } from '../runtime/options.js';
import { DEFAULT_NAME } from './core/registry.js';
import type { RouteRateLimitRule } from './rate-limit/rate-limit-options.js';

/** The options of `HybridCacheModule.forRoot`. */
export interface HybridCacheOptions extends RuntimeOptions<LoggerService, RouteRateLimitRule> {
  /** Import the module again under another name for a second cache. Default `'default'`. */
  name?: string;
  /** Whether other modules can inject the services without importing this one. Default `true`. */
  isGlobal?: boolean;
}

export type HybridCacheFactoryOptions = Omit<HybridCacheOptions, 'name' | 'isGlobal'>;

export interface HybridCacheOptionsFactory {
  /** Gives the module's options. */
  createHybridCacheOptions(): HybridCacheFactoryOptions | Promise<HybridCacheFactoryOptions>;
}

/** The options of `HybridCacheModule.forRootAsync`. */
export interface HybridCacheAsyncOptions extends Pick<HybridCacheOptions, 'name' | 'isGlobal'> {
  /** Modules that export what the options depend on. Default none. */
  imports?: ModuleMetadata['imports'];
  /** The providers that `useFactory` is given. Default none. */
  inject?: FactoryProvider['inject'];
  /** Returns the options. One of `useFactory`, `useClass` and `useExisting` is required. */
  useFactory?: (
    ...dependencies: never[]
  ) => HybridCacheFactoryOptions | Promise<HybridCacheFactoryOptions>;
  /**
   * A class to create and ask for the options. One of `useFactory`, `useClass` and `useExisting` is
   * required.
   */
  useClass?: Type<HybridCacheOptionsFactory>;
  /**
   * A provider to ask for the options. One of `useFactory`, `useClass` and `useExisting` is
   * required.
   */
  useExisting?: Type<HybridCacheOptionsFactory>;
}

/** The token of a named cache's `CacheService`, for `inject` lists and `app.get()`. */
export function getCacheToken(name = DEFAULT_NAME): InjectionToken {
  return name === DEFAULT_NAME ? CacheService : `CacheService(${name})`;
}

/** The token of a named cache's `RateLimitService`. */
export function getRateLimiterToken(name = DEFAULT_NAME): InjectionToken {
  return name === DEFAULT_NAME ? RateLimitService : `RateLimitService(${name})`;
}

/** The token of a named cache's `LockService`. */
export function getLocksToken(name = DEFAULT_NAME): InjectionToken {
  return name === DEFAULT_NAME ? LockService : `LockService(${name})`;
}

/**
 * The token of a cache's module options, for a test to replace them.
 *
 * @example
 * ```ts
 * import { Test } from '@nestjs/testing';
 * import { getOptionsToken, HybridCacheModule } from 'nestjs-hybrid-cache';
 *
 * Test.createTestingModule({ imports: [HybridCacheModule.forRoot()] })
 *   .overrideProvider(getOptionsToken())
 *   .useValue({ defaults: { verify: 'strict' } });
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
