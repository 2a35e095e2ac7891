import {
  Inject,
  Injectable,
  type CallHandler,
  type CanActivate,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import type { Observable } from 'rxjs';
import { admitAll } from '../core/admission.js';
import { handlerContextOf } from '../core/handler-context.js';
import { handlerOf } from '../core/handler.js';
import { CacheRegistry, requireInjection } from '../core/registry.js';
import { translate } from '../core/transport-errors.js';
import type { MethodMiddleware } from '../core/types.js';
import { countModuleLimits } from './module-limits.js';
import { RateLimitMiddleware } from './rate-limit.middleware.js';

/** Applies the module's `rateLimit` option to every route that it is registered on, after guards. */
@Injectable()
export class RateLimitInterceptor implements NestInterceptor {
  private readonly registry: CacheRegistry;

  /** @internal */
  constructor(@Inject(CacheRegistry) registry: CacheRegistry) {
    this.registry = requireInjection(registry, 'RateLimitInterceptor');
  }

  intercept(
    context: ExecutionContext,
    next: CallHandler,
  ): Observable<unknown> | Promise<Observable<unknown>> {
    return countModuleLimits(context, this.registry)?.then(() => next.handle()) ?? next.handle();
  }
}

/** As `RateLimitInterceptor`, but as a guard: it also counts requests that later guards reject. */
@Injectable()
export class RateLimitGuard implements CanActivate {
  private readonly registry: CacheRegistry;
  private readonly config: ApplicationConfig;

  /** @internal */
  constructor(
    @Inject(CacheRegistry) registry: CacheRegistry,
    @Inject(ApplicationConfig) config: ApplicationConfig,
  ) {
    this.registry = requireInjection(registry, 'RateLimitGuard');
    this.config = config;
  }

  canActivate(context: ExecutionContext): Promise<boolean> {
    return guardWith(() => countModuleLimits(context, this.registry), context, this.config);
  }
}

/** Counts `stage: 'guard'` limits. The module puts it before every other guard. */
export class EarlyLimitGuard implements CanActivate {
  constructor(
    private readonly registry: CacheRegistry,
    private readonly config: ApplicationConfig,
  ) {}

  canActivate(context: ExecutionContext): boolean | Promise<boolean> {
    const limits = guardLimitsOf(handlerOf(context).middleware);
    if (limits.length === 0) return true;
    return guardWith(
      () => admitAll(limits, handlerOf(context), handlerContextOf(context), this.registry),
      context,
      this.config,
    );
  }
}

export function guardLimitsOf(middleware: readonly MethodMiddleware[]): RateLimitMiddleware[] {
  return middleware.filter(
    (item): item is RateLimitMiddleware =>
      item instanceof RateLimitMiddleware && item.options.stage === 'guard',
  );
}

async function guardWith(
  count: () => Promise<void> | undefined,
  context: ExecutionContext,
  config: ApplicationConfig,
): Promise<true> {
  try {
    await count();
    return true;
  } catch (error) {
    throw await translate(error, context, config);
  }
}
