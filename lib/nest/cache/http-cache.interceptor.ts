import {
  Inject,
  Injectable,
  type CallHandler,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { defer, lastValueFrom, type Observable } from 'rxjs';
import { fit, UnfitArgumentError } from '../../values/argument-key.js';
import { CachedLayer } from './cached.decorator.js';
import type { RouteRequest } from '../core/options.js';
import { handlerOf } from '../core/handler.js';
import { clientLimitsOf } from '../rate-limit/limit.js';
import {
  countModuleLimits,
  RateLimitInterceptor,
  requireInjection,
} from '../rate-limit/rate-limit.interceptor.js';
import { visitOf, type Visit } from '../core/visit.js';
import { metadata, NestKey, NO_CACHE } from '../core/metadata.js';
import { CacheRegistry, DEFAULT_NAME } from '../core/registry.js';
import type { Runtime } from '../../runtime/runtime.js';
import { isHttp } from '../core/response.js';
import { bypass, serveRoute } from './route-cache.js';
import { routeKey } from './route-key.js';
import { inputsOf, ownsResponse } from './route-parameters.js';

/** Nobody asked for these routes in particular, so a result that cannot be stored is not an error. */
const OPTIONS = { rethrowSerialization: false };

/** Caches every GET route that it is registered on, with the default cache's `defaults`. */
@Injectable()
export class HttpCacheInterceptor implements NestInterceptor {
  private readonly registry: CacheRegistry;
  private readonly config: ApplicationConfig;

  /** @internal */
  constructor(
    @Inject(CacheRegistry) registry: CacheRegistry,
    @Inject(ApplicationConfig) config: ApplicationConfig,
  ) {
    this.registry = requireInjection(registry, 'HttpCacheInterceptor');
    this.config = config;
  }

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    if (!isHttp(context)) return next.handle();
    const visit = visitOf(context);
    const { method } = visit.request as RouteRequest;
    const isTaken =
      !visit.claim(HttpCacheInterceptor) ||
      visit.layers.some((layer) => layer instanceof CachedLayer);
    if (isTaken || (method !== 'GET' && method !== 'HEAD')) return next.handle();

    if (!this.isCacheable(context, visit)) return bypass(visit, () => next.handle());
    return defer(() => this.serve(context, visit, next));
  }

  private isCacheable(context: ExecutionContext, visit: Visit): boolean {
    const [type, handler] = [context.getClass(), context.getHandler()];
    if (metadata(NO_CACHE, handler) ?? metadata(NO_CACHE, type)) return false;
    // Its result may depend on any part of the request.
    if (this.registry.isRequestScoped(type)) return false;
    // A hit would skip a limit that must count every request, or the work of a lock or an eviction.
    const counted = clientLimitsOf(visit.layers).filter((limit) => visit.counted.includes(limit));
    if (counted.length < visit.handler.reachable.length) return false;
    const control = visit.response!.getHeader('cache-control');
    if (typeof control === 'string' && control.includes('no-store')) return false;
    const { method } = handlerOf(context);
    return method in type.prototype && !ownsResponse(type.prototype as object, method);
  }

  private async serve(
    context: ExecutionContext,
    visit: Visit,
    next: CallHandler,
  ): Promise<unknown> {
    // A hit would not reach a limit that was registered after this interceptor.
    const others: unknown[] = [
      ...this.config.getGlobalInterceptors(),
      ...[context.getClass(), context.getHandler()].flatMap(
        (holder) => metadata<unknown[]>(NestKey.interceptors, holder) ?? [],
      ),
    ];
    if (
      others.some(
        (other) => other === RateLimitInterceptor || other instanceof RateLimitInterceptor,
      )
    ) {
      await countModuleLimits(context, this.registry);
    }
    const runtime = this.registry.get(DEFAULT_NAME);
    const run = (): Promise<unknown> => lastValueFrom(next.handle(), { defaultValue: undefined });
    const key = await this.keyOf(context, visit, runtime);
    if (key === undefined) return bypass(visit, run);
    // An interceptor further in may have worked out who the caller is.
    const keyHeld = async (): Promise<boolean> =>
      (await this.keyOf(context, visit, runtime)) === key;
    return serveRoute(runtime.cache, visit, key, OPTIONS, run, keyHeld);
  }

  private async keyOf(
    context: ExecutionContext,
    visit: Visit,
    runtime: Runtime,
  ): Promise<string | undefined> {
    const { type, method } = handlerOf(context);
    const owner = `${this.registry.names.ofClass(type)}.${method}`;
    const inputs = await inputsOf(context, method);
    try {
      return (
        inputs && routeKey(fit(owner, runtime.maxKeyLength - 50), visit, inputs, {}, runtime.types)
      );
    } catch (error) {
      if (error instanceof UnfitArgumentError) return undefined;
      throw error;
    }
  }
}
