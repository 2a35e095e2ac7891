import { Inject, Optional } from '@nestjs/common';
import { CacheRegistry } from '../registry.js';

const REGISTRY = Symbol('HybridCache');

/** An app that can look through its providers for instances that injection did not reach. */
export interface Binder {
  bindProviders(): void;
  /** Binds the object if it is the one from which Nest has copied a provider. */
  bindOriginal(object: object): void;
}

const bound = new WeakMap<object, CacheRegistry | null>();
const binders = new Set<WeakRef<Binder>>();

/** Has Nest hand the registry to every instance that it makes of the class, in any scope. */
export function injectRegistry(prototype: object): void {
  Inject(CacheRegistry)(prototype, REGISTRY);
  Optional()(prototype, REGISTRY);
}

/** For an instance from `useFactory` or `useValue`, which Nest injects nothing into. */
export function bind(instance: object, registry: CacheRegistry): void {
  bound.set(instance, registry);
}

export function isBound(instance: object): boolean {
  return Boolean(bound.get(instance));
}

/** Returns a function that removes the binder. */
export function addBinder(binder: Binder): () => void {
  const reference = new WeakRef(binder);
  binders.add(reference);
  return () => binders.delete(reference);
}

/** Undefined for an object that Nest does not know. */
export function registryOf(self: unknown): CacheRegistry | undefined {
  if (typeof self !== 'object' || self === null) return undefined;
  const injected = (self as { [REGISTRY]?: CacheRegistry })[REGISTRY];
  // In a testing module without ours, a mocker may have supplied anything.
  if (injected instanceof CacheRegistry) return injected;
  if (!bound.has(self)) {
    // It may be a provider that is called before its app has finished booting, or a lazy one.
    bound.set(self, null);
    for (const reference of binders) {
      const binder = reference.deref();
      binder?.bindProviders();
      if (!isBound(self)) binder?.bindOriginal(self);
      if (!binder) binders.delete(reference);
    }
  }
  return bound.get(self) ?? undefined;
}
