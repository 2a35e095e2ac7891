import type { FactoryProvider, LoggerService, ModuleMetadata, Type } from '@nestjs/common';
import type { RuntimeOptions } from '../runtime/options.js';
import type { RouteRateLimitRule } from './rate-limit/rate-limit-options.js';

export interface HybridCacheOptions extends RuntimeOptions<LoggerService, RouteRateLimitRule> {
  /** Import the module again under another name for a second cache. Default `'default'`. */
  name?: string;
  /** Default `true`. */
  isGlobal?: boolean;
}

type ResolvedOptions = Omit<HybridCacheOptions, 'name' | 'isGlobal'>;

export interface HybridCacheOptionsFactory {
  createHybridCacheOptions(): ResolvedOptions | Promise<ResolvedOptions>;
}

export interface HybridCacheAsyncOptions extends Pick<HybridCacheOptions, 'name' | 'isGlobal'> {
  imports?: ModuleMetadata['imports'];
  inject?: FactoryProvider['inject'];
  useFactory?: (...dependencies: never[]) => ResolvedOptions | Promise<ResolvedOptions>;
  useClass?: Type<HybridCacheOptionsFactory>;
  useExisting?: Type<HybridCacheOptionsFactory>;
}
