import { SetMetadata } from '@nestjs/common';
import { ConfigurationError } from '../../support/errors.js';
import type { Class } from '../../values/classes.js';
import { handlerMethodsOf, metadata, SKIP_RATE_LIMIT } from '../core/metadata.js';
import { addAspect } from '../core/methods/decorated-method.js';
import { aspectsOf } from '../core/methods/aspects.js';
import type { AnyMethod, DecoratorFor, RouteRequest } from '../core/options.js';
import type { RateLimitOptions } from './rate-limit-options.js';
import { RateLimitAspect } from './rate-limit.aspect.js';

const CLASS_LIMITS = Symbol('RateLimit');

/**
 * Refuses calls over a limit with `RateLimitExceededError`, which a route answers as 429.
 * It can be stacked. On a class it limits each of its handlers, separately.
 *
 * @example
 * ```ts
 * import { Controller, Get } from '@nestjs/common';
 * import { RateLimit } from 'nestjs-hybrid-cache';
 *
 * @Controller()
 * class SearchController {
 *   @Get('search')
 *   @RateLimit({ limit: 100, window: '1m' })
 *   search() {}
 * }
 * ```
 */
export function RateLimit<This, Method extends AnyMethod, Request = RouteRequest>(
  options: RateLimitOptions<This, Method, Request>,
): DecoratorFor<This, Method> {
  const given = { ...options } as RateLimitOptions;
  return (target, name, descriptor) => {
    if (name !== undefined) {
      return addAspect(
        new RateLimitAspect(given, aspectsOf(target as object, name)),
        target,
        name,
        descriptor,
      );
    }
    const type = target as Class<object>;
    Reflect.defineMetadata(CLASS_LIMITS, [...classLimitsOf(type), given], type);
    applyClassLimits(type);
  };
}

/** Exempts a handler from its class's limits and the module's, or a class from the module's. */
export function SkipRateLimit(): MethodDecorator & ClassDecorator {
  return SetMetadata(SKIP_RATE_LIMIT, true);
}

function classLimitsOf(type: Class): RateLimitOptions[] {
  return metadata<RateLimitOptions[]>(CLASS_LIMITS, type) ?? [];
}

/** Puts a class's limits, inherited ones too, on each handler that does not have them yet. */
export function applyClassLimits(type: Class<object>): void {
  const { prototype } = type;
  for (const options of classLimitsOf(type)) {
    for (const [name, value] of handlerMethodsOf(prototype)) {
      const below = aspectsOf(prototype, name);
      const isCovered = below.some(
        (item) => item instanceof RateLimitAspect && item.options === options,
      );
      if (isCovered || metadata(SKIP_RATE_LIMIT, value)) continue;
      const replacement = { value, writable: true, configurable: true };

      addAspect(new RateLimitAspect(options, below), prototype, name, replacement);
      Object.defineProperty(prototype, name, replacement);
    }
  }
}

export function checkClassLimits(type: Class<object>): void {
  if (classLimitsOf(type).length === 0 || handlerMethodsOf(type.prototype).length > 0) return;
  throw new ConfigurationError(
    `${type.name}: @RateLimit on a class limits its routes, resolvers and message handlers, and ` +
      'this class has none. Put it on the methods.',
  );
}
