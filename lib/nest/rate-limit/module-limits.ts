import type { ExecutionContext } from '@nestjs/common';
import type { Runtime } from '../../runtime/runtime.js';
import { ConfigurationError } from '../../support/errors.js';
import { handlerContextOf } from '../core/handler-context.js';
import { enforceAll } from '../core/handler.js';
import { isMarked, SKIP_RATE_LIMIT } from '../core/metadata.js';
import type { CacheRegistry } from '../core/registry.js';
import { isHttp } from '../core/response.js';
import type { RateLimitAspect } from './rate-limit.aspect.js';

const byRuntime = new WeakMap<Runtime, readonly RateLimitAspect[]>();

/** Keeps the rules of a cache's `rateLimit` option. */
export function setModuleLimits(runtime: Runtime, limits: readonly RateLimitAspect[]): void {
  byRuntime.set(runtime, limits);
  for (const limit of limits) limit.register(runtime);
}

export function moduleLimitsOf(runtime: Runtime): readonly RateLimitAspect[] {
  return byRuntime.get(runtime) ?? [];
}

/** The rules of all the app's caches. Throws if there are none. */
export function allModuleLimits(registry: CacheRegistry): RateLimitAspect[] {
  const limits = registry.all().flatMap(moduleLimitsOf);
  if (limits.length > 0) return limits;
  throw new ConfigurationError(
    'RateLimitInterceptor and RateLimitGuard apply the `rateLimit` option of HybridCacheModule, which ' +
      'is not set. Set it, or remove them: @RateLimit works without either.',
  );
}

/** Counts the module's `rateLimit` rules for a route or a GraphQL operation. */
export function countModuleLimits(
  execution: ExecutionContext,
  registry: CacheRegistry,
): Promise<void> | undefined {
  if (!isHttp(execution) && execution.getType<string>() !== 'graphql') return undefined;
  if (isMarked(SKIP_RATE_LIMIT, execution.getHandler(), execution.getClass())) return undefined;
  return enforceAll(allModuleLimits(registry), handlerContextOf(execution), registry);
}
