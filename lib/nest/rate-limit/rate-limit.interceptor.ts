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
import { ConfigurationError } from '../../support/errors.js';
import { isHttp } from '../core/response.js';
import { metadata, SKIP_RATE_LIMIT } from '../core/metadata.js';
import type { MethodMiddleware } from '../core/methods/middleware.js';
import { CacheRegistry } from '../core/registry.js';
import { translate } from '../core/handler.interceptor.js';
import { handlerOf } from '../core/handler.js';
import { countAll, RateLimitMiddleware } from './rate-limit.middleware.js';
import { handlerContextOf } from '../core/handler-context.js';

/** Counts the module's `rateLimit` rules for a route or a GraphQL operation. */
export function countModuleLimits(
  context: ExecutionContext,
  registry: CacheRegistry,
): Promise<void> | undefined {
  if (!isHttp(context) && context.getType<string>() !== 'graphql') return undefined;
  if (
    metadata(SKIP_RATE_LIMIT, context.getHandler()) ??
    metadata(SKIP_RATE_LIMIT, context.getClass())
  )
    return undefined;
  return countAll(
    moduleLimitsOf(registry),
    handlerOf(context),
    handlerContextOf(context),
    registry,
  );
}

export function moduleLimitsOf(registry: CacheRegistry): RateLimitMiddleware[] {
  const limits = registry.all().flatMap(({ routeLimits }) => routeLimits);
  if (limits.length > 0) return limits;
  throw new ConfigurationError(
    'RateLimitInterceptor and RateLimitGuard apply the `rateLimit` option of HybridCacheModule, which ' +
      'is not set. Set it, or remove them: @RateLimit works without either.',
  );
}

export function requireInjection(registry: CacheRegistry | undefined, name: string): CacheRegistry {
  if (registry instanceof CacheRegistry) return registry;
  throw new ConfigurationError(
    `${name} cannot be made with \`new\`. Register it as a provider, or use \`app.get(${name})\`.`,
  );
}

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
      () => countAll(limits, handlerOf(context), handlerContextOf(context), this.registry),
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
