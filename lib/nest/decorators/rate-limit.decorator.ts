import { SetMetadata } from '@nestjs/common';
import { ConfigurationError } from '../../support/errors.js';
import { Limit } from '../handlers/limit.js';
import { isHandler, metadata, methodsOf, roleOf, SKIP_RATE_LIMIT } from '../metadata.js';
import { addLayer } from '../methods/decorated-method.js';
import { layersOf } from '../methods/layer.js';
import type { AnyMethod, RateLimitOptions, RouteRequest } from './options.js';

/**
 * Refuses calls over a limit with `RateLimitExceededError`, which a route answers as 429.
 * It can be stacked. On a class it limits each of its handlers, separately.
 */
export function RateLimit<This, Method extends AnyMethod, Request = RouteRequest>(
  options: RateLimitOptions<This, Method, Request>,
): (target: This, name?: string | symbol, descriptor?: { value?: Method }) => void {
  const limitOne = (
    prototype: unknown,
    name: string | symbol,
    descriptor: { value?: unknown } | undefined,
  ): void => {
    const below = typeof descriptor?.value === 'function' ? layersOf(descriptor.value) : [];
    addLayer(new Limit({ ...options } as RateLimitOptions, below), prototype, name, descriptor);
  };
  return (target, name, descriptor) => {
    if (name !== undefined) return limitOne(target, name, descriptor);
    const { prototype } = target as { prototype: object };
    const handlers = [...methodsOf(prototype)].filter(([, method]) => isHandler(roleOf(method)));
    if (handlers.length === 0) {
      throw new ConfigurationError(
        `${prototype.constructor.name}: @RateLimit on a class limits its routes, resolvers and message ` +
          'handlers, and this class has none. Put it on the methods.',
      );
    }
    for (const [handlerName, value] of handlers) {
      if (metadata(SKIP_RATE_LIMIT, value)) continue;
      const replacement = { value, writable: true, configurable: true };
      limitOne(prototype, handlerName, replacement);
      Object.defineProperty(prototype, handlerName, replacement);
    }
  };
}

/** Exempts a handler from its class's limits and the module's, or a class from the module's. */
export function SkipRateLimit(): MethodDecorator & ClassDecorator {
  return SetMetadata(SKIP_RATE_LIMIT, true);
}
