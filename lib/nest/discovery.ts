import {
  Inject,
  Injectable,
  Optional,
  type InjectionToken,
  type OnApplicationShutdown,
  type OnModuleInit,
} from '@nestjs/common';
import { ExternalContextCreator, ModulesContainer, type HttpAdapterHost } from '@nestjs/core';
import { hasMethods, isObject } from '../support/checks.js';
import type { Class } from '../values/classes.js';
import { addFastifyEtags } from './cache/etag.js';
import { keepCarriersFromPipes } from './core/hand-over.js';
import { handlerMethodsOf, methodsOf, roleOf } from './core/metadata.js';
import { addBinder, bind, isBound, type Binder } from './core/methods/binding.js';
import { checkMethod } from './core/methods/check-method.js';
import { unwrapped } from './core/methods/decorated-method.js';
import { aspectsOf } from './core/methods/aspects.js';
import { CacheRegistry, type AppProviders } from './core/registry.js';
import { checkEnhancers, warnOfUnseenTransactions } from './enhancer-checks.js';
import { findProviders, isConstructed, isCopyOf, type Found, type Provider } from './providers.js';
import { checkClassLimits } from './rate-limit/rate-limit.decorator.js';
import { Wiring } from './wiring.js';

/** Finds the app's handlers and decorated methods, wires them up, and checks them at boot. */
@Injectable()
export class Discovery implements AppProviders, Binder, OnModuleInit, OnApplicationShutdown {
  readonly wiring: Wiring;
  private hasWiredInstances = false;
  private readonly removeBinder = addBinder(this);
  /** By class. */
  private readonly requestScoped = new WeakMap<object, boolean>();
  /** The providers' instances, by each object that stands for one. */
  private readonly provided = new WeakMap<object, object>();
  /** The classes of which an instance was looked for in vain, and how many modules the app had then. */
  private readonly unprovided = new WeakSet<object>();
  private modulesSeen = 0;

  /** Nest reads handlers' enhancers before it calls any hook, so those are added here. For `@Optional()`, see `registryOfApp`. */
  constructor(
    @Inject(CacheRegistry) private readonly registry: CacheRegistry,
    @Optional() @Inject(ModulesContainer) private readonly modules: ModulesContainer,
    @Optional() @Inject(ExternalContextCreator) resolvers: ExternalContextCreator,
  ) {
    keepCarriersFromPipes(resolvers);
    this.wiring = new Wiring(registry);
    const classes = this.find().filter(({ provider }) => provider.metatype && !provider.inject);
    for (const { type, module } of classes) this.wiring.wire(type, module);
    this.declareNames(classes);
    // GraphQL reads its resolvers in its module's hook, which comes after those of that module's providers.
    for (const module of modules.values()) {
      if (hasMethods(module.metatype.prototype, 'onModuleInit'))
        module.addProvider({
          provide: Symbol('HybridCache wiring'),
          useValue: { onModuleInit: () => this.wireInstances() },
        });
    }
    registry.providers = this;
  }

  async onModuleInit(): Promise<void> {
    try {
      this.wireInstances();
      this.bindProviders();
      this.registry.names.sealed = true;
      this.bindScopedFactories();
      this.check();
    } catch (error) {
      // Open connections would keep a process that failed to boot from exiting.
      await Promise.all(this.registry.all().map((runtime) => runtime.close()));
      throw error;
    }
    await this.wiring.ready();
    const adapter = this.registry.adapters.httpAdapter as
      HttpAdapterHost['httpAdapter'] | undefined;
    if (adapter?.getType() === 'fastify') addFastifyEtags(adapter.getInstance());
  }

  onApplicationShutdown(): void {
    this.removeBinder();
  }

  bindProviders(): void {
    const decorated = this.find().filter(
      ({ instance, type }) => isObject(instance) && isDecorated(type),
    );
    this.declareNames(decorated);
    for (const { instance } of decorated) bind(instance as object, this.registry);
    const constructed = decorated.filter(isConstructed).map(({ instance, provider, module }) => ({
      instance: instance as object,
      token: provider.token,
      module: module.name,
    }));
    for (const { instance } of constructed) this.provided.set(instance, instance);
    this.registry.names.declareInstances(constructed);
  }

  bindOriginal(original: object): void {
    const copy = this.find().find((found) => isCopyOf(original, found));
    if (!copy) return;
    bind(original, this.registry);
    if (isConstructed(copy)) this.provided.set(original, copy.instance as object);
  }

  /** An unknown instance may be one of many that are made for each request, so it must cost no search. */
  providedAs(instance: object): object | undefined {
    const { sealed } = this.registry.names;
    const mayBeNew =
      !sealed ||
      this.modulesSeen !== this.modules.size ||
      !this.unprovided.has(instance.constructor);
    if (!this.provided.has(instance) && mayBeNew) {
      this.bindProviders();
      this.modulesSeen = this.modules.size;
      if (sealed && !this.provided.has(instance)) this.unprovided.add(instance.constructor);
    }
    return this.provided.get(instance);
  }

  providersOf(prototype: object): Found[] {
    return this.find().filter(({ instance }) =>
      Object.prototype.isPrototypeOf.call(prototype, Object(instance) as object),
    );
  }

  isRequestScoped(type: object): boolean {
    if (!this.requestScoped.has(type)) {
      const providers = this.find().filter((found) => found.type === type);
      this.requestScoped.set(
        type,
        providers.some(({ provider }) => !provider.isDependencyTreeStatic()),
      );
    }
    return this.requestScoped.get(type)!;
  }

  /** A resolver may come from a factory, whose class is known only once it has run. */
  private wireInstances(): void {
    if (this.hasWiredInstances) return;
    this.hasWiredInstances = true;
    for (const { type, module } of this.find())
      if (handlerMethodsOf(type.prototype).length > 0) this.wiring.wire(type, module);
  }

  /** A request-scoped or transient factory makes instances that no search at boot can find. */
  private bindScopedFactories(): void {
    const bindResult = (result: unknown): unknown => {
      if (result instanceof Promise) return result.then(bindResult);
      // A scoped factory may hand out a singleton.
      if (isObject(result) && !isBound(result)) bind(result, this.registry);
      return result;
    };
    for (const module of this.modules.values()) {
      for (const provider of module.providers.values() as Iterable<Provider>) {
        const factory = provider.inject && provider.metatype;
        if (!factory || (provider.isDependencyTreeStatic() && !provider.isTransient)) continue;
        provider.metatype = (...args) => bindResult(factory(...args));
      }
    }
  }

  private check(): void {
    const { registry } = this;
    for (const { provider, type } of this.find()) {
      const isRequestScoped = !provider.isDependencyTreeStatic();
      checkClassLimits(type);

      for (const [name, method] of methodsOf(type.prototype)) {
        const aspects = aspectsOf(type.prototype, name);
        const info = {
          prototype: type.prototype,
          name,
          label: `${type.name}.${String(name)}`,
          role: roleOf(method),
        };
        if (aspects.length > 0)
          checkMethod(info, unwrapped(info), aspects, registry, isRequestScoped);
      }
    }
    const parts = this.find().map(({ provider, module, type, instance }) => ({
      type,
      instance,
      isListed: module.injectables.get(provider.token as InjectionToken) === (provider as unknown),
    }));
    checkEnhancers(parts, registry);
    warnOfUnseenTransactions(parts, registry);
  }

  private declareNames(found: readonly Found[]): void {
    const keyed = found.filter(
      ({ type }) =>
        isDecorated(type) ||
        [...methodsOf(type.prototype).values()].some((method) => roleOf(method) !== 'service'),
    );
    this.registry.names.declare(
      new Map(
        keyed.map(({ type, module, provider }) => [
          type,
          { module: module.name, token: provider.token },
        ]),
      ),
      found.map(({ type }) => type),
    );
  }

  private find(): Found[] {
    return findProviders(this.modules);
  }
}

function isDecorated(type: Class<object>): boolean {
  return [...methodsOf(type.prototype).keys()].some(
    (name) => aspectsOf(type.prototype, name).length > 0,
  );
}
