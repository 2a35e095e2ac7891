import { Inject, Injectable, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import type { Class } from '../values/classes.js';
import { addFastifyEtags } from './cache/etag.js';
import { prepareFieldResolver } from './core/field-resolvers.js';
import { HandlerInterceptor } from './core/handler.interceptor.js';
import { methodsOf, NestKey, prependEnhancer, roleOf } from './core/metadata.js';
import { addBinder, bind, isBound, type Binder } from './core/methods/binding.js';
import { checkMethod } from './core/methods/decorated-method.js';
import { middlewareOf } from './core/methods/middleware.js';
import { CacheRegistry } from './core/registry.js';
import { FallbackFilter } from './fallback.filter.js';
import { allModuleLimits, moduleLimitsOf } from './rate-limit/module-limits.js';
import { applyClassLimits, checkClassLimits } from './rate-limit/rate-limit.decorator.js';
import {
  EarlyLimitGuard,
  guardLimitsOf,
  RateLimitGuard,
  RateLimitInterceptor,
} from './rate-limit/rate-limit.interceptor.js';

/** The part of Nest's `InstanceWrapper` that is used here. */
interface Provider {
  readonly name?: unknown;
  readonly instance?: unknown;
  readonly inject?: unknown[] | null;
  readonly isTransient: boolean;
  metatype?: ((...args: unknown[]) => unknown) | null;
  isDependencyTreeStatic(): boolean;
  getStaticTransientInstances(): ({ instance: unknown } | undefined)[];
}

interface Found {
  readonly provider: Provider;
  readonly instance: unknown;
  readonly module: string;
  readonly type: Class<object>;
}

/** Global enhancers do not reach gateways or a hybrid app's microservices. */
const MESSAGE_INTERCEPTOR = new HandlerInterceptor();

/** Finds the app's handlers and decorated methods, wires them up, and checks them at boot. */
@Injectable()
export class Discovery implements Binder, OnModuleInit, OnApplicationShutdown {
  private readonly removeBinder = addBinder(this);
  /** By class, or for what a factory made by instance. */
  private readonly requestScoped = new WeakMap<object, boolean>();

  /** Nest reads handlers' enhancers before it calls any hook, so those are added here. */
  constructor(
    @Inject(CacheRegistry) private readonly registry: CacheRegistry,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
    @Inject(ApplicationConfig) private readonly config: ApplicationConfig,
    @Inject(HttpAdapterHost) private readonly adapters: HttpAdapterHost,
  ) {
    // Being first makes these the outermost interceptor and guard, and the filter of last resort.
    config.addGlobalInterceptor(new HandlerInterceptor({ registry, config }));
    config.addGlobalFilter(new FallbackFilter(adapters));
    const classes = this.find().filter(({ provider }) => provider.metatype && !provider.inject);
    let needsGuard = false;
    for (const { type } of classes) {
      applyClassLimits(type);
      for (const [name, method] of methodsOf(type.prototype)) {
        const role = roleOf(method);
        if (role === 'gateway' || role === 'message')
          prependEnhancer(NestKey.interceptors, method, MESSAGE_INTERCEPTOR);
        if (role === 'field') prepareFieldResolver(type.prototype, name, method);
        needsGuard ||= guardLimitsOf(middlewareOf(type.prototype, name)).length > 0;
      }
    }
    if (needsGuard) config.addGlobalGuard(new EarlyLimitGuard(registry, config));
    this.declareNames(classes);
    registry.isRequestScoped = (subject) => this.isRequestScoped(subject);
  }

  async onModuleInit(): Promise<void> {
    try {
      this.bindProviders();
      this.registry.names.sealed = true;
      this.bindScopedFactories();
      this.check();
    } catch (error) {
      // Open connections would keep a process that failed to boot from exiting.
      await Promise.all(this.registry.all().map((runtime) => runtime.close()));
      throw error;
    }
    const adapter = this.adapters.httpAdapter as HttpAdapterHost['httpAdapter'] | undefined;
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
    for (const { provider, instance, type } of decorated) {
      bind(instance as object, this.registry);
      const siblings = [
        ...new Set(decorated.filter((other) => other.type === type).map((other) => other.instance)),
      ];
      if (siblings.length === 1 || provider.isTransient) continue;
      this.registry.names.declareInstance(
        instance as object,
        `${String(provider.name)}~${siblings.indexOf(instance) + 1}`,
      );
    }
  }

  private isRequestScoped(subject: object): boolean {
    const type = typeof subject === 'function' ? subject : subject.constructor;
    if (!this.requestScoped.has(type)) {
      const providers = this.find().filter((found) => found.type === type);
      this.requestScoped.set(
        type,
        providers.some(({ provider }) => !provider.isDependencyTreeStatic()),
      );
    }
    return this.requestScoped.get(subject) ?? this.requestScoped.get(type)!;
  }

  /** A request-scoped or transient factory makes instances that no search at boot can find. */
  private bindScopedFactories(): void {
    const bindResult = (result: unknown, perRequest: boolean): unknown => {
      if (result instanceof Promise) return result.then((value) => bindResult(value, perRequest));
      // A scoped factory may hand out a singleton.
      if (!isObject(result) || isBound(result)) return result;
      bind(result, this.registry);
      this.requestScoped.set(result, perRequest);
      return result;
    };
    for (const module of this.modules.values()) {
      for (const provider of module.providers.values() as Iterable<Provider>) {
        const factory = provider.inject && provider.metatype;
        if (!factory || (provider.isDependencyTreeStatic() && !provider.isTransient)) continue;
        provider.metatype = (...args) =>
          bindResult(factory(...args), !provider.isDependencyTreeStatic());
      }
    }
  }

  private check(): void {
    const { registry } = this;
    for (const { provider, type } of this.find()) {
      const isRequestScoped = !provider.isDependencyTreeStatic();
      checkClassLimits(type);

      for (const [name, method] of methodsOf(type.prototype)) {
        const middleware = middlewareOf(type.prototype, name);
        const info = {
          prototype: type.prototype,
          name,
          label: `${type.name}.${String(name)}`,
          role: roleOf(method),
        };
        if (middleware.length > 0) checkMethod(info, middleware, registry, isRequestScoped);
      }
    }
    this.checkModuleLimits();
  }

  /** The module's rules and the guard or interceptor that applies them are no use apart. */
  private checkModuleLimits(): void {
    const { registry, config } = this;
    const local = [...this.modules.values()].flatMap(({ injectables }) =>
      [...injectables.values()].map(({ instance }) => instance),
    );
    const enhancers: unknown[] = [
      ...config.getGlobalInterceptors(),
      ...config.getGlobalGuards(),
      ...local,
    ];
    if (
      enhancers.some((one) => one instanceof RateLimitInterceptor || one instanceof RateLimitGuard)
    )
      return void allModuleLimits(registry);
    for (const runtime of registry.all()) {
      if (moduleLimitsOf(runtime).length === 0) continue;
      runtime.log.warn(
        '`rateLimit` is set, but nothing applies it. Add `{ provide: APP_GUARD, useClass: RateLimitGuard }` to your providers.',
      );
    }
  }

  private declareNames(found: readonly Found[]): void {
    const keyed = found.filter(
      ({ type }) =>
        isDecorated(type) ||
        [...methodsOf(type.prototype).values()].some((method) => roleOf(method) !== 'service'),
    );
    this.registry.names.declare(new Map(keyed.map(({ type, module }) => [type, module])));
  }

  /** Every provider and controller whose class can be told. */
  private find(): Found[] {
    const found: Found[] = [];
    for (const module of this.modules.values()) {
      const providers = [module.providers, module.controllers, module.injectables].flatMap(
        (map) => [...map.values()],
      );
      for (const provider of providers as Provider[]) {
        const transients = provider.getStaticTransientInstances().map((host) => host?.instance);
        for (const instance of [provider.instance, ...transients]) {
          const type =
            provider.metatype && !provider.inject ? provider.metatype : classOfInstance(instance);
          if (isObject(type?.prototype))
            found.push({ provider, instance, module: module.name, type: type as Class<object> });
        }
      }
    }
    return found;
  }
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

/** By the prototype: a provider may be a proxy that throws on any property. */
function classOfInstance(instance: unknown): Class | undefined {
  return isObject(instance) ? Reflect.getPrototypeOf(instance)?.constructor : undefined;
}

function isDecorated(type: Class<object>): boolean {
  return [...methodsOf(type.prototype).keys()].some(
    (name) => middlewareOf(type.prototype, name).length > 0,
  );
}
