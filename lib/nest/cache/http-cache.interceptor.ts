import {
  Injectable,
  type CallHandler,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { defer, lastValueFrom, type Observable } from 'rxjs';
import type { Runtime } from '../../runtime/runtime.js';
import { InjectApp, injectedRegistry, isA, isNestCacheInterceptor } from '../core/enhancer.js';
import { handlerContextOf } from '../core/handler-context.js';
import { enhancersOf, isMarked, NestKey, NO_CACHE } from '../core/metadata.js';
import { Watched } from '../core/methods/inputs.js';
import type { RouteRequest } from '../core/options.js';
import { DEFAULT_NAME } from '../core/registry.js';
import { isHttp } from '../core/response.js';
import type { HandlerContext } from '../core/types.js';
import { countModuleLimits } from '../rate-limit/module-limits.js';
import { RateLimitInterceptor } from '../rate-limit/rate-limit.interceptor.js';
import { Bypass } from './bypass.js';
import { markBypass } from './cache-status.js';
import { CachedAspect } from './cached.aspect.js';
import { ownerPrefix } from './derived-keys.js';
import { contextPart } from './key-parts.js';
import { serveRoute } from './route-cache.js';
import { routeKey } from './route-key.js';
import { inputsOf, ownsResponse } from './route-parameters.js';

const OPTIONS = { rethrowSerialization: false };
const REMEDY =
  'Mark the route with @NoCache() to keep HttpCacheInterceptor from it, or use @Cached with `scope` or `key`.';

/** Caches every GET route that it is registered on, with the default cache's `defaults`. */
@Injectable()
@InjectApp()
export class HttpCacheInterceptor implements NestInterceptor {
  intercept(execution: ExecutionContext, next: CallHandler): Observable<unknown> {
    if (!isHttp(execution)) return next.handle();
    const context = handlerContextOf(execution);
    const { method } = context.request as RouteRequest;
    const isTaken =
      !context.claim(HttpCacheInterceptor) ||
      context.aspects.some((item) => item instanceof CachedAspect);
    if (isTaken || (method !== 'GET' && method !== 'HEAD')) return next.handle();

    const runtime = injectedRegistry(this).get(DEFAULT_NAME);
    if (isMarked(NO_CACHE, execution.getHandler(), execution.getClass())) {
      markBypass(context, runtime, 'skip');
      return next.handle();
    }
    const { name: label } = runtime.engine.node.labels.declare(context.handler.label);
    if (this.isCacheable(execution, context))
      return defer(() => this.serve(execution, context, next));
    new Bypass('skip').report(label, runtime, context);
    return next.handle();
  }

  private isCacheable(execution: ExecutionContext, context: HandlerContext): boolean {
    const type = execution.getClass();
    // A route with Nest's interceptor is left to it: an entry here would outlive its TTL and its deletes.
    if (interceptorsOf(execution).some(isNestCacheInterceptor)) return false;
    // Its result may depend on any part of the request.
    const registry = injectedRegistry(this);
    if (registry.providers?.isRequestScoped(type)) {
      registry
        .get(DEFAULT_NAME)
        .log.warnOnce(
          'HttpCacheInterceptor leaves out request-scoped controllers, and one request-scoped global guard, pipe or ' +
            'interceptor makes them all so. To cache their routes, use @Cached with `scope`.',
        );
      return false;
    }
    // A hit would skip a limit that must count every request, or the work of a lock or an eviction.
    const counted = context.handler.requestChecks.filter((limit) =>
      context.enforced.includes(limit),
    );
    if (counted.length < context.handler.aspectsWithInherited.length) return false;
    if (forbidsCaching(context.response!.getHeader('cache-control'))) return false;
    // `fetch` adds `no-cache` to each conditional request, which asks for no more than a 304.
    const { headers } = context.request as RouteRequest;
    if (
      headers['if-none-match'] === undefined &&
      /no-(store|cache)/i.test(String(headers['cache-control']))
    )
      return false;
    const { name } = context.handler;
    return name in type.prototype && !ownsResponse(type.prototype as object, name);
  }

  private async serve(
    execution: ExecutionContext,
    context: HandlerContext,
    next: CallHandler,
  ): Promise<unknown> {
    const registry = injectedRegistry(this);
    // A hit would not reach a limit that was registered after this interceptor.
    const others = [...registry.config.getGlobalInterceptors(), ...interceptorsOf(execution)];
    if (others.some((other) => isA(other, RateLimitInterceptor)))
      await countModuleLimits(execution, registry);
    const [runtime, label] = [registry.get(DEFAULT_NAME), context.handler.label];
    const run = (): Promise<unknown> => lastValueFrom(next.handle(), { defaultValue: undefined });
    const keyOf = (): Promise<string | Bypass> =>
      this.keyOf(execution, context, runtime).catch((error) => Bypass.from(error, () => REMEDY));
    const name = await keyOf();
    if (name instanceof Bypass) {
      new Bypass(name.reason, name.problem, REMEDY).report(label, runtime, context);
      return run();
    }
    const options = { ...runtime.engine.resolver.resolve(OPTIONS), label };
    const key = runtime.engine.tenants.storedName(name, options);
    // An interceptor further in may have worked out who the caller is.
    const keyHeld = async (): Promise<boolean> => (await keyOf()) === name;
    // Nobody asked for these routes in particular, so a result that cannot be stored is not worth a warning.
    const entry = {
      key,
      options,
      headers: [],
      isDerived: true,
      args: [],
      isJson: false,
      warns: false,
      keyHeld,
    };
    const ambient = (): string => contextPart(runtime, registry);
    const watched = new Watched(ambient, ambient());
    const loadable = { label, factory: run, keyFits: () => watched.holds };
    const { value } = await serveRoute(runtime, context, entry, loadable);
    // A hit does not reach the handler, which would report its success.
    if (context.onSuccess) await context.succeed();
    return value;
  }

  /** Throws `Bypass` or `UnfitArgumentError`. */
  private async keyOf(
    execution: ExecutionContext,
    context: HandlerContext,
    runtime: Runtime,
  ): Promise<string> {
    const [registry, { type, name, label }] = [injectedRegistry(this), context.handler];
    const owner = ownerPrefix(registry.names.ofClass(type), name, label, runtime);
    const inputs = await inputsOf(execution, name);
    if (!inputs) throw new Bypass('key');
    return routeKey(owner, context, inputs, contextPart(runtime, registry), {}, runtime);
  }
}

/** The interceptors that a route's controller and handler list. */
function interceptorsOf(execution: ExecutionContext): unknown[] {
  return enhancersOf(NestKey.interceptors, execution.getClass(), execution.getHandler());
}

function forbidsCaching(control: unknown): boolean {
  return /no-store|no-cache|\b(max-age|s-maxage)=0+\b/i.test(String(control));
}
