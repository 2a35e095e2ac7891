import { Inject } from '@nestjs/common';
import { hasMethods } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { enhancersOf, NestKey } from './metadata.js';
import { CacheRegistry } from './registry.js';
import { withoutOwn } from './transport-errors.js';
import type { Handler } from './types.js';

const REGISTRY = Symbol('HybridCache registry');

interface Injected {
  [REGISTRY]?: CacheRegistry;
}

/**
 * For a guard or an interceptor that users may extend. Nest injects the registry as a property,
 * under a symbol, which leaves the constructor and all names to the subclass.
 */
export function InjectApp(): ClassDecorator {
  return ({ prototype }) => Inject(CacheRegistry)(prototype as object, REGISTRY);
}

/** For one that a factory or `new` has made, which Nest injects nothing into. */
export function injectApp(enhancer: Injected, registry: CacheRegistry): void {
  enhancer[REGISTRY] ??= registry;
}

export function injectedRegistry(enhancer: object): CacheRegistry {
  return (enhancer as Injected)[REGISTRY] ?? notInjected(enhancer);
}

/** Whether a guard or an interceptor, listed as a class or as an instance, is of this class. */
export function isA(enhancer: unknown, type: abstract new (...args: never[]) => object): boolean {
  return enhancer === type || (prototypeOr(enhancer) as unknown) instanceof type;
}

/** Where the methods are, of an enhancer that is listed as a class or as an instance. */
export function prototypeOr(enhancer: unknown): unknown {
  return typeof enhancer === 'function' ? enhancer.prototype : enhancer;
}

function notInjected({ constructor: { name } }: object): never {
  throw new ConfigurationError(
    `${name} was made with \`new\` where the module cannot find it. List its class, register it as a provider, or use \`app.get(${name})\`.`,
  );
}

/** Whether it is the `CacheInterceptor` of @nestjs/cache-manager or a subclass, as a class or an instance. */
export function isNestCacheInterceptor(enhancer: unknown): boolean {
  return hasMethods(prototypeOr(enhancer), 'intercept', 'trackBy');
}

/** By handler: whether its class or its method lists an interceptor of the app's. */
const intercepted = new WeakMap<Handler, boolean>();

/** Whether an interceptor of the app's stands around the handler. */
export function hasInterceptors(handler: Handler, { config }: CacheRegistry): boolean {
  if (config.getGlobalInterceptors().length + config.getGlobalRequestInterceptors().length > 0)
    return true;
  let has = intercepted.get(handler);
  if (has === undefined) {
    const { type, name } = handler;
    const listed = enhancersOf(
      NestKey.interceptors,
      type,
      Reflect.get(type.prototype as object, name) as object,
    );
    intercepted.set(handler, (has = withoutOwn(listed).length > 0));
  }
  return has;
}
