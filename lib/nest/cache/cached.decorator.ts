import { SetMetadata } from '@nestjs/common';
import type { Duration } from '../../support/duration.js';
import { NO_CACHE } from '../core/metadata.js';
import { addAspect } from '../core/methods/decorated-method.js';
import type { AnyMethod, DecoratorFor, RouteRequest } from '../core/options.js';
import type { CachedOptions } from './cache-options.js';
import { CachedAspect } from './cached.aspect.js';

/**
 * Caches a method's result. It takes a TTL or options. With no `key`, one is derived from the
 * arguments, and on a handler from the caller too. With a `key`, all callers share the entry.
 *
 * @example
 * ```ts
 * import { Cached } from 'nestjs-hybrid-cache';
 *
 * class ProductsService {
 *   @Cached({ key: (id) => `product:${id}`, ttl: '5m' })
 *   async find(id: number) {
 *     return db.findProduct(id);
 *   }
 * }
 * ```
 */
export function Cached<This, Method extends AnyMethod, Request = RouteRequest>(
  options: Duration | CachedOptions<This, Method, Request> = {},
): DecoratorFor<This, Method> {
  const given = (typeof options === 'object' ? options : { ttl: options }) as CachedOptions;
  return (prototype, name, descriptor) =>
    addAspect(new CachedAspect(given), prototype, name, descriptor);
}

/** Keeps a route or a controller out of the global `HttpCacheInterceptor`. */
export function NoCache(): MethodDecorator & ClassDecorator {
  return SetMetadata(NO_CACHE, true);
}
