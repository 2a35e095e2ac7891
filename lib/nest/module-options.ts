import type { FactoryProvider, LoggerService, ModuleMetadata, Type } from '@nestjs/common';
import type { RuntimeOptions } from '../runtime/options.js';
import type { RouteRateLimitRule } from './rate-limit/rate-limit-options.js';

export interface HybridCacheOptions extends RuntimeOptions<LoggerService, RouteRateLimitRule> {
  /** Import the module again under another name for a second cache. Default `'default'`. */
  name?: string;
  /** Whether other modules can inject the services without importing this one. Default `true`. */
  isGlobal?: boolean;
}

export type HybridCacheFactoryOptions = Omit<HybridCacheOptions, 'name' | 'isGlobal'>;

export interface HybridCacheOptionsFactory {
  createHybridCacheOptions(): HybridCacheFactoryOptions | Promise<HybridCacheFactoryOptions>;
}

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
