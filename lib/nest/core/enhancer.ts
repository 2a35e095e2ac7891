import { Inject, Optional } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { hasMethods } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { CacheRegistry } from './registry.js';

const REGISTRY = Symbol('HybridCache registry');
const CONFIG = Symbol('HybridCache config');

interface Injected {
  [REGISTRY]?: CacheRegistry;
  [CONFIG]?: ApplicationConfig;
}

/**
 * For a guard or an interceptor that users may extend. Nest injects what it needs as properties,
 * under symbols, which leaves the constructor and all names to the subclass.
 */
export function InjectApp(): ClassDecorator {
  return ({ prototype }) => {
    Inject(CacheRegistry)(prototype as object, REGISTRY);
    Inject(ApplicationConfig)(prototype as object, CONFIG);
    Optional()(prototype as object, CONFIG);
  };
}

/** For one that a factory or `new` has made, which Nest injects nothing into. */
export function injectApp(
  enhancer: Injected,
  registry: CacheRegistry,
  config: ApplicationConfig,
): void {
  enhancer[REGISTRY] ??= registry;
  enhancer[CONFIG] ??= config;
}

export function injectedRegistry(enhancer: object): CacheRegistry {
  return (enhancer as Injected)[REGISTRY] ?? notInjected(enhancer);
}

export function injectedConfig(enhancer: object): ApplicationConfig {
  return (enhancer as Injected)[CONFIG] ?? notInjected(enhancer);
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
