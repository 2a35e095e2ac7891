import type { ModulesContainer } from '@nestjs/core';
import { isObject } from '../support/checks.js';
import type { Class } from '../values/classes.js';
import type { NestModule } from './error.filter.js';

/** The part of Nest's `InstanceWrapper` that is used here. */
export interface Provider {
  readonly token?: unknown;
  readonly instance?: unknown;
  readonly inject?: unknown[] | null;
  readonly isTransient: boolean;
  /** It has a `forwardRef` dependency. */
  readonly forwardRef?: boolean;
  metatype?: ((...args: unknown[]) => unknown) | null;
  isDependencyTreeStatic(): boolean;
  getStaticTransientInstances(): ({ instance: unknown } | undefined)[];
}

export interface Found {
  readonly provider: Provider;
  readonly instance: unknown;
  readonly module: NestModule;
  readonly type: Class<object>;
}

/** Every provider and controller whose class can be told. A transient one is there for each instance. */
export function findProviders(modules: ModulesContainer): Found[] {
  const found: Found[] = [];
  for (const module of modules.values()) {
    const providers = [module.providers, module.controllers, module.injectables].flatMap((map) => [
      ...map.values(),
    ]);
    for (const provider of providers as Provider[]) {
      const transients = provider.getStaticTransientInstances().map((host) => host?.instance);
      for (const instance of [provider.instance, ...transients]) {
        const type =
          provider.metatype && !provider.inject ? provider.metatype : classOfInstance(instance);
        if (isObject(type?.prototype))
          found.push({ provider, instance, module, type: type as Class<object> });
      }
    }
  }
  return found;
}

/** False for the empty object that Nest keeps in place of a transient or request-scoped instance. */
export function isConstructed({ provider, instance }: Found): boolean {
  const hasOnlyOne = !provider.isTransient && provider.isDependencyTreeStatic();
  return isObject(instance) && (hasOnlyOne || instance !== provider.instance);
}

/**
 * Whether Nest has made the provider's instance as a copy of `original`, as it does for a class with
 * a `forwardRef`. Arrow functions and the constructor's callbacks keep `original` as their `this`.
 */
export function isCopyOf(original: object, { provider, instance, type }: Found): boolean {
  if (!provider.forwardRef || !isObject(instance) || type !== original.constructor) return false;
  const fields = Object.entries(original) as [string, unknown][];
  const isShared = ([name, value]: [string, unknown]): boolean =>
    Reflect.get(instance, name) === value;
  const functions = fields.filter(([, value]) => typeof value === 'function');
  return functions.length > 0 ? functions.every(isShared) : fields.every(isShared);
}

/** By the prototype: a provider may be a proxy that throws on any property. */
function classOfInstance(instance: unknown): Class | undefined {
  return isObject(instance) ? Reflect.getPrototypeOf(instance)?.constructor : undefined;
}
