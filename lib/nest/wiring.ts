import {
  Catch,
  Inject,
  Injectable,
  Optional,
  type ExecutionContext,
  type Type,
} from '@nestjs/common';
import type { Class } from '../values/classes.js';
import { adoptMethod, handOverRequest } from './core/hand-over.js';
import { handlerContextOf } from './core/handler-context.js';
import { enforceAll, handlerNamed, aspectsWithInheritedOf } from './core/handler.js';
import {
  addEnhancer,
  enhancersOf,
  handlerMethodsOf,
  hasSeveralRoles,
  NestKey,
  roleOf,
  type AnyFunction,
} from './core/metadata.js';
import type { CacheRegistry } from './core/registry.js';
import { loadTransport, OWN_ENHANCER, withoutOwn } from './core/transport-errors.js';
import { ErrorFilter, HandlerErrorFilter, type NestModule } from './error.filter.js';
import { applyClassLimits } from './rate-limit/rate-limit.decorator.js';
import { EarlyLimitGuard, guardLimitsOf } from './rate-limit/rate-limit.interceptor.js';

export const WIRING = Symbol('HybridCache wiring');

/**
 * Metadata is kept on classes, which the apps of one process share. So it lists a stand-in, and each
 * app has an object of its own for that. In an app without this module, the stand-in does nothing.
 */
function createStandIn(): Type {
  class NeverThrown {}
  @Injectable()
  @Catch(NeverThrown)
  class HybridCacheStandIn {
    static readonly [OWN_ENHANCER] = true;

    constructor(@Optional() @Inject(WIRING) wiring?: { enhancers: Map<Type, object> }) {
      // A testing module's mocker may have supplied anything.
      const own =
        wiring?.enhancers instanceof Map ? wiring.enhancers.get(HybridCacheStandIn) : undefined;
      return (own ?? this) as HybridCacheStandIn;
    }

    canActivate(): boolean {
      return true;
    }

    catch(): void {}
  }
  return HybridCacheStandIn;
}

const REQUEST_CHECK_GUARD = createStandIn();
/** Each filter's stand-in, by the class or the method that lists it. */
const filterStandIns = new WeakMap<object, Type>();

/**
 * Connects one app's handlers to our decorators and errors. A handler without a decorator gets only
 * a filter, which costs nothing until one of our errors is thrown.
 */
export class Wiring {
  /** This app's guards and filters, by their stand-ins. */
  readonly enhancers = new Map<Type, object>();
  private readonly wired = new WeakMap<object, Set<NestModule>>();
  private readonly loading: Promise<void>[] = [];
  private hasEarlyGuard = false;

  constructor(private readonly registry: CacheRegistry) {
    // Being first makes it the filter of last resort.
    registry.config.addGlobalFilter(new ErrorFilter(registry));
  }

  /** Resolves when errors can be translated for every transport that was found. */
  ready(): Promise<unknown> {
    return Promise.all(this.loading);
  }

  wire(type: Class<object>, module: NestModule): void {
    const modules = this.wired.get(type) ?? new Set();
    if (modules.has(module)) return;
    this.wired.set(type, modules.add(module));
    applyClassLimits(type);
    const handlers = handlerMethodsOf(type.prototype);
    if (handlers.length > 0) this.addFilter(module, [type]);
    for (const [name, method] of handlers) this.wireHandler(type, name, method, module);
  }

  private wireHandler(
    type: Class<object>,
    name: string | symbol,
    method: AnyFunction,
    module: NestModule,
  ): void {
    const role = roleOf(method);
    const isDecorated = aspectsWithInheritedOf(type.prototype, name).length > 0;
    if (role === 'gateway') this.loading.push(loadTransport('ws'));
    if (role === 'message' || hasSeveralRoles(method)) this.loading.push(loadTransport('rpc'));
    handOverRequest(type, name, method);
    const hasFilters = enhancersOf(NestKey.filters, method).length > 0;
    // Its filter must know the class, so a subclass needs a function of its own.
    if (hasFilters && !Object.hasOwn(type.prototype, name)) adoptMethod(type, name, method);
    const outermost = Reflect.get(type.prototype, name) as AnyFunction;
    if (hasFilters) this.addFilter(module, [type, outermost]);
    if (!isDecorated) return;

    const handler = handlerNamed(type, name);
    if (role !== 'gateway' && role !== 'message' && handler.checksBeforePipes.length > 0) {
      // After the app's guards, which may say who the client is, and before its interceptors and pipes.
      addEnhancer(NestKey.guards, outermost, REQUEST_CHECK_GUARD, 'last');
      this.provide(module, REQUEST_CHECK_GUARD, { canActivate: this.enforceChecks }, 'guard');
    }
    if (!this.hasEarlyGuard && guardLimitsOf(handler.aspects).length > 0) {
      this.hasEarlyGuard = true;
      this.registry.config.addGlobalGuard(new EarlyLimitGuard(this.registry));
    }
  }

  private addFilter(module: NestModule, holders: readonly object[]): void {
    const holder = holders.at(-1)!;
    const token = filterStandIns.get(holder) ?? createStandIn();
    filterStandIns.set(holder, token);
    // A subclass starts with its parent's list, and our filter in that.
    Reflect.defineMetadata(
      NestKey.filters,
      [...withoutOwn(enhancersOf(NestKey.filters, holder)), token],
      holder,
    );
    this.provide(module, token, new HandlerErrorFilter(this.registry, module, holders), 'filter');
  }

  /** If an earlier app has listed the stand-in, Nest has found it and is about to construct it. */
  private provide(
    module: NestModule,
    standIn: Type,
    useValue: object,
    kind: 'guard' | 'filter',
  ): void {
    this.enhancers.set(standIn, useValue);
    if (!module.injectables.has(standIn))
      module.addInjectable({ provide: standIn, useValue }, kind);
  }

  private readonly enforceChecks = (execution: ExecutionContext): boolean | Promise<boolean> => {
    const context = handlerContextOf(execution);
    const { checksBeforePipes } = context.handler;
    return enforceAll(checksBeforePipes, context, this.registry)?.then(() => true) ?? true;
  };
}
