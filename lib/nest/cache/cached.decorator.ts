import { SetMetadata } from '@nestjs/common';
import type { EntryOptions } from '../../cache/options/entry-options.js';
import type { ResolvedEntryOptions } from '../../cache/options/resolved-options.js';
import { waitsForItself } from '../../cache/read/loader.js';
import type { Runtime } from '../../runtime/runtime.js';
import { invalid, toFunction } from '../../support/checks.js';
import type { Duration } from '../../support/duration.js';
import { ConfigurationError } from '../../support/errors.js';
import { encodeArguments, fit, UnfitArgumentError } from '../../values/argument-key.js';
import { isFilling } from '../core/handler-context.js';
import { isHandler, metadata, NO_CACHE } from '../core/metadata.js';
import { addMiddleware } from '../core/methods/decorated-method.js';
import {
  checkedKey,
  checkKeyOption,
  fromArguments,
  isSkipped,
  labelErrors,
  refuseOptions,
} from '../core/methods/middleware.js';
import type { AnyMethod, DecoratorFor, RouteRequest } from '../core/options.js';
import { DEFAULT_NAME } from '../core/registry.js';
import type { HandlerContext, Invocation, MethodInfo, MethodMiddleware } from '../core/types.js';
import type { CachedOptions } from './cache-options.js';
import { bypass, markServed, serveRoute } from './route-cache.js';
import { routeKey } from './route-key.js';
import { ownsResponse } from './route-parameters.js';

/** Caches a method's result: `@Cached()`, `@Cached('30s')` or `@Cached({ key, tags, … })`. */
export function Cached<This, Method extends AnyMethod, Request = RouteRequest>(
  options: Duration | CachedOptions<This, Method, Request> = {},
): DecoratorFor<This, Method> {
  const given = (typeof options === 'object' ? options : { ttl: options }) as CachedOptions;
  return (prototype, name, descriptor) =>
    addMiddleware(new CachedMiddleware(given), prototype, name, descriptor);
}

/** Keeps a route or a controller out of the global `HttpCacheInterceptor`. */
export function NoCache(): MethodDecorator & ClassDecorator {
  return SetMetadata(NO_CACHE, true);
}

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

export class CachedMiddleware implements MethodMiddleware {
  readonly decorator = 'Cached';
  readonly needs = 'value';
  readonly unbound = 'call through';
  readonly cache: string;
  private readonly entryOptions: EntryOptions;
  private readonly prefixes = new WeakMap<object, string>();
  /** The options resolved over some cache's defaults, for the decision on a hit. */
  private memo: { defaults: object; resolved: ResolvedEntryOptions } | undefined;

  constructor(private readonly options: CachedOptions) {
    const {
      key: _key,
      scope: _scope,
      vary: _vary,
      skip: _skip,
      tags,
      cache = DEFAULT_NAME,
      ...rest
    } = options;
    this.cache = cache;
    this.entryOptions = typeof tags === 'function' ? rest : { ...rest, tags };
  }

  check(method: MethodInfo, runtime: Runtime, isRequestScoped: boolean): void {
    const { key, scope, vary, skip } = this.options;
    this.resolvedFor(runtime);
    checkKeyOption(key, runtime);
    if (typeof key === 'string' && /[:/$]\{\w+\}/.test(key)) {
      runtime.log.warnOnce(
        `${method.label}: the key "${key}" is used as it is, for all arguments. To fill it in, pass a function as \`key\`.`,
      );
    }
    if (method.role !== 'route') refuseOptions({ scope, vary }, 'HTTP routes');
    if (!isHandler(method.role)) refuseOptions({ skip }, 'routes, resolvers and message handlers');
    if (skip !== undefined) toFunction(skip, 'skip');
    if (scope !== undefined && scope !== 'public' && typeof scope !== 'function') {
      throw invalid('scope', "'public' or a function of the request", scope);
    }
    if (
      vary !== undefined &&
      !(Array.isArray(vary) && vary.every((name) => HEADER_NAME.test(name)))
    ) {
      throw invalid('vary', 'an array of header names', vary);
    }
    if (key !== undefined && (scope ?? vary) !== undefined) {
      throw new ConfigurationError(
        '`key` is the whole key, so `scope` and `vary` would have no effect. Put what they stand for in `key`, or remove `key`.',
      );
    }
    if (isRequestScoped && (key ?? scope) === undefined) {
      throw new ConfigurationError(
        'the provider is request-scoped, so its result may depend on more than its arguments. Pass a `key` that includes all of it.',
      );
    }
    if (method.role === 'route' && ownsResponse(method.prototype, method.name)) {
      throw new ConfigurationError(
        'a handler that streams events or writes its own response (@Sse, @Res, @Next) has no result to cache. Cache the service that it calls.',
      );
    }
  }

  run(invocation: Invocation, runtime: Runtime, next: () => Promise<unknown>): Promise<unknown> {
    const { context } = invocation;
    const route = context?.transport === 'http' ? context : undefined;
    // An interceptor that retries or queues can run the handler again, perhaps for another request.
    if (route && !route.claim(this)) return next();
    if (context && isSkipped(this.options.skip, context.request))
      return route ? bypass(route, next) : next();
    const key = this.keyOf(invocation, runtime, route);
    if (key === undefined) return bypass(route!, next);

    const hit = runtime.cache.tryHit(key, this.resolvedFor(runtime));
    if (hit) {
      if (route) markServed(route, 'HIT');
      return hit;
    }
    checkedKey(key, invocation, this.decorator, runtime);
    const options = this.optionsFor(invocation, runtime);
    if (isFilling(this.cache, key)) throw waitsForItself(key);
    if (!route) return runtime.cache.getOrSet(key, next, options);
    route.fills = { cache: this.cache, key };
    return serveRoute(runtime.cache, route, key, options, next).finally(
      () => (route.fills = undefined),
    );
  }

  private resolvedFor({ cache }: Runtime): ResolvedEntryOptions {
    const { defaults } = cache;
    if (this.memo?.defaults !== defaults)
      this.memo = { defaults, resolved: cache.resolveOptions(this.entryOptions) };
    return this.memo.resolved;
  }

  private optionsFor(invocation: Invocation, runtime: Runtime): EntryOptions {
    if (typeof this.options.tags !== 'function') return this.entryOptions;
    const tags = fromArguments(this.options.tags, invocation) as string[];
    labelErrors(invocation.method, this.decorator, () => runtime.cache.resolveOptions({ tags }));
    return { ...this.entryOptions, tags };
  }

  /** Undefined if the request's caller cannot be told from others. */
  private keyOf(
    invocation: Invocation,
    runtime: Runtime,
    route: HandlerContext | undefined,
  ): string | undefined {
    const { key } = this.options;
    if (key !== undefined) return (fromArguments(key, invocation) as string | undefined) ?? '';
    const { method, args } = invocation;
    const prefix = this.prefixOf(invocation, runtime);
    try {
      if (route) return routeKey(prefix, route, args, this.options, runtime.types);
      const encoded = encodeArguments(
        isHandler(method.role) ? declaredOnly(method, args) : args,
        runtime.types,
      );
      // `join` makes one flat string, which a Map hashes sooner than the pair that `+` makes.
      return [prefix, fit(encoded, Math.min(runtime.maxKeyLength - prefix.length, 200))].join('');
    } catch (error) {
      if (!(error instanceof UnfitArgumentError)) throw error;
      throw new ConfigurationError(`${method.label}: ${error.message}. Pass \`key\` to @Cached.`);
    }
  }

  private prefixOf({ self, method, registry }: Invocation, runtime: Runtime): string {
    let prefix = this.prefixes.get(self);
    if (prefix === undefined) {
      // Boot cannot see the class that a factory makes, nor one in a module that is loaded later.
      if (registry!.isRequestScoped(self))
        labelErrors(method, this.decorator, () => this.check(method, runtime, true));
      const owner = `${registry!.names.ofInstance(self)}.${String(method.name)}`;
      prefix = [fit(owner, runtime.maxKeyLength - 50), ':'].join('');
      this.prefixes.set(self, prefix);
    }
    return prefix;
  }
}

/** Nest passes a transport's raw arguments to a handler that asks for none of them. */
function declaredOnly({ prototype, name }: MethodInfo, args: unknown[]): unknown[] {
  return args.slice(0, metadata<unknown[]>('design:paramtypes', prototype, name)?.length);
}
