import {
  Injectable,
  type CallHandler,
  type CanActivate,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { concat, defer, ignoreElements, type Observable } from 'rxjs';
import { InjectApp, injectedRegistry } from '../core/enhancer.js';
import { handlerContextOf } from '../core/handler-context.js';
import { enforceAll, handlerOf } from '../core/handler.js';
import type { CacheRegistry } from '../core/registry.js';
import { translate } from '../core/transport-errors.js';
import type { Aspect } from '../core/types.js';
import { countModuleLimits } from './module-limits.js';
import { RateLimitAspect } from './rate-limit.aspect.js';

/** Applies the module's `rateLimit` option to every route that it is registered on, after guards. */
@Injectable()
@InjectApp()
export class RateLimitInterceptor implements NestInterceptor {
  intercept(
    context: ExecutionContext,
    next: CallHandler,
  ): Observable<unknown> | Promise<Observable<unknown>> {
    const handle = (): Observable<unknown> => reportingSuccess(context, next.handle());
    return countModuleLimits(context, injectedRegistry(this))?.then(handle) ?? handle();
  }
}

/** As `RateLimitInterceptor`, but as a guard: it also counts requests that later guards reject. */
@Injectable()
@InjectApp()
export class RateLimitGuard implements CanActivate {
  canActivate(context: ExecutionContext): Promise<boolean> {
    const registry = injectedRegistry(this);
    return guardWith(() => countModuleLimits(context, registry), context, registry);
  }
}

/** A route's success shows in its status. A GraphQL operation has none. */
function reportingSuccess(
  execution: ExecutionContext,
  result: Observable<unknown>,
): Observable<unknown> {
  if (execution.getType<string>() !== 'graphql') return result;
  const context = handlerContextOf(execution);
  if (!context.onSuccess) return result;
  return concat(result, defer(() => context.succeed()).pipe(ignoreElements()));
}

/** Counts `stage: 'guard'` limits. The module puts it before every other guard. */
export class EarlyLimitGuard implements CanActivate {
  constructor(private readonly registry: CacheRegistry) {}

  canActivate(context: ExecutionContext): boolean | Promise<boolean> {
    const limits = guardLimitsOf(handlerOf(context).aspects);
    if (limits.length === 0) return true;
    return guardWith(
      () => enforceAll(limits, handlerContextOf(context), this.registry),
      context,
      this.registry,
    );
  }
}

export function guardLimitsOf(aspects: readonly Aspect[]): RateLimitAspect[] {
  return aspects.filter(
    (item): item is RateLimitAspect =>
      item instanceof RateLimitAspect && item.options.stage === 'guard',
  );
}

async function guardWith(
  count: () => Promise<void> | undefined,
  context: ExecutionContext,
  { config }: CacheRegistry,
): Promise<true> {
  try {
    await count();
    return true;
  } catch (error) {
    throw await translate(error, context, config);
  }
}
