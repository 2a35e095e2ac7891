import { Logger } from '@nestjs/common';
import { isObservable, Observable } from 'rxjs';
import { captureAppContext } from '../../../support/scope.js';
import { ConfigurationError, HybridCacheError } from '../../../support/errors.js';
import { warnOfMisreadings } from '../../../support/misreadings.js';
import { currentHandlerContext } from '../handler-context.js';
import { enforceAll, targetOf } from '../handler.js';
import {
  impersonate,
  isHandler,
  metadata,
  ASPECTS,
  NestKey,
  roleOf,
  type AnyFunction,
  type Role,
} from '../metadata.js';
import type { CacheRegistry } from '../registry.js';
import type { HandlerContext, Invocation, MethodInfo, Aspect, Signature } from '../types.js';
import { injectRegistry, registryOf } from './binding.js';
import { labelErrors, aspectsOf } from './aspects.js';
import { CallContext } from './call-context.js';
import { collect, emitAll, forward, isEmissions, replay, wasAbandoned } from './observables.js';
import { signatureOf } from './signature.js';

/** Our errors that came out of a method's own code, and so are no refusal of its decorators. */
const fromMethods = new WeakSet<object>();
const byWrapper = new WeakMap<object, DecoratedMethod>();

/** What is inside the function, if it is our wrapper. */
export function decoratedBy(
  wrapper: object,
): Pick<DecoratedMethod, 'aspects' | 'invoke'> | undefined {
  return byWrapper.get(wrapper);
}

/** Wraps the method when its class is defined, so that calls through `this` are covered too. */
export function addAspect(
  current: Aspect,
  prototype: unknown,
  name: string | symbol | undefined,
  descriptor: { value?: unknown } | undefined,
): void {
  const method = descriptor?.value as AnyFunction | undefined;
  if (name === undefined || typeof prototype !== 'object' || typeof method !== 'function') {
    const owner = typeof prototype === 'function' ? prototype : (prototype as object).constructor;
    throw new ConfigurationError(
      `${owner.name}${name ? `.${String(name)}` : ''}: @${current.decorator} works only on instance methods, not on ` +
        'classes, static methods, accessors or properties.',
    );
  }
  // Our decorators share one wrapper, unless another library's wrapper stands between them.
  const inner = byWrapper.get(method);
  const decorated = new DecoratedMethod(prototype!, name, inner?.original ?? method, [
    current,
    ...(inner?.aspects ?? []),
  ]);
  const wrapper = impersonate(function (this: unknown, ...args: unknown[]): unknown {
    return decorated.invoke(this, args, undefined);
  }, method);
  Reflect.defineMetadata(ASPECTS, [current, ...aspectsOf(prototype!, name)], prototype!, name);
  byWrapper.set(wrapper, decorated);
  injectRegistry(prototype!);
  descriptor!.value = wrapper;
}

/** Throws on misuse that the class shows. */
export function checkMethod(
  method: MethodInfo,
  aspects: readonly Aspect[],
  registry: CacheRegistry,
  isRequestScoped: boolean,
): void {
  const returns = metadata<{ name: string }>('design:returntype', method.prototype, method.name);
  const isSynchronous =
    returns !== undefined && !['Promise', 'Observable', 'Object'].includes(returns.name);
  const runs = Object.getOwnPropertyDescriptor(method.prototype, method.name)?.value as
    object | undefined;
  const isAsync =
    (byWrapper.get(runs ?? method)?.original ?? runs)?.constructor.name === 'AsyncFunction';
  if (isSynchronous && !isAsync && method.role === 'service') throw notAsync(method, aspects[0]);
  const skips = aspects.findLastIndex((current) => current.mayNotRun);
  if (aspects.slice(0, Math.max(0, skips)).some(({ decorator }) => decorator === 'Cached')) {
    throw new ConfigurationError(
      `${method.label}: @Cached would store the \`undefined\` of a call that \`onBusy: 'skip'\` left out. ` +
        'Remove @WithLock: concurrent misses share one load anyway.',
    );
  }
  for (const current of aspects) {
    labelErrors(method, current.decorator, () =>
      current.check(method, registry.get(current.cache), isRequestScoped),
    );
    warnOfMisreadings(current.options, method.label, registry.get(current.cache).log);
  }
}

function notAsync({ label }: MethodInfo, { decorator }: Aspect): ConfigurationError {
  return new ConfigurationError(
    `${label}: @${decorator} has to wait for the cache, so the method cannot be synchronous. Make it ` +
      '`async`, or declare that it returns an Observable.',
  );
}

/** A method inside our decorators, which run in the order written. */
class DecoratedMethod implements MethodInfo {
  readonly label: string;
  role: Role = 'service';
  private isObservable: boolean | undefined;
  private readonly checked = new WeakSet<CacheRegistry>();
  /** The `id` of one of them, which spares its calls the look-up. */
  private lastChecked = 0;
  /** Some aspect waits for the method's result, or for its end. */
  private readonly usesResult: boolean;
  /** The method starts some time after its call. */
  private startsLate: boolean;
  private warned = false;
  private knownSignature: Signature | undefined;

  constructor(
    readonly prototype: object,
    readonly name: string | symbol,
    readonly original: AnyFunction,
    readonly aspects: readonly Aspect[],
  ) {
    this.label = `${prototype.constructor.name}.${String(name)}`;
    this.usesResult = aspects.some(({ needs }) => needs !== 'nothing');
    this.startsLate = aspects.some(({ delaysStart }) => delaysStart);
  }

  get signature(): Signature {
    return (this.knownSignature ??= signatureOf(this, this.original));
  }

  invoke(self: unknown, args: unknown[], context: HandlerContext | undefined): unknown {
    if (this.isObservable ?? this.inspect())
      return this.observe(this.invocationOf(self, args, context));
    try {
      return this.enter(this.invocationOf(self, args, context), undefined);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Decorators above ours had not run yet when the wrapper was made. */
  private inspect(): boolean {
    const outermost = (this.prototype as Record<string | symbol, object>)[this.name];
    this.role = roleOf(outermost);
    const returns = metadata<{ name?: string }>('design:returntype', this.prototype, this.name);
    this.isObservable =
      returns?.name === 'Observable' || metadata(NestKey.sse, outermost) !== undefined;
    this.startsLate ||= this.isObservable;
    return this.isObservable;
  }

  private invocationOf(
    self: unknown,
    args: unknown[],
    context: HandlerContext | undefined,
  ): Invocation {
    if (isHandler(this.role)) context ??= currentHandlerContext(this.aspects[0]);
    const registry = registryOf(self);
    const invocation: Invocation = { method: this, self: self as object, args, registry, context };
    // A handler's async context belongs to its request alone.
    if (this.startsLate && !context && registry?.withContext.length)
      invocation.caller = new CallContext(registry.withContext);
    return invocation;
  }

  /**
   * Undecorated, the method would run in its caller's async context, and its Observable in the
   * subscriber's. Where the two differ, each part is given its own.
   */
  private observe(call: Invocation): Observable<unknown> {
    const { caller } = call;
    const asCaller = caller && captureAppContext();
    return new Observable((subscriber) => {
      const live = this.aspects.every(({ needs }) => needs !== 'value');
      const follow: Follow = (source) => (live ? forward(source, subscriber) : collect(source));
      const invocation = { ...call, args: [...call.args] };
      const start = (): Promise<unknown> => {
        if (!asCaller || caller.isCurrent) return this.enter(invocation, follow);
        const asSubscriber = (invocation.asSubscriber = captureAppContext());
        const followThere: Follow = (source) => asSubscriber(() => follow(source));
        return asCaller(() => this.enter(invocation, followThere));
      };
      const run = async (): Promise<void> => emitAll(await start(), subscriber);
      run().catch((error: unknown) => subscriber.error(error));
    });
  }

  private enter(invocation: Invocation, follow: Follow | undefined): Promise<unknown> {
    const { registry } = invocation;
    if (registry && registry.id !== this.lastChecked) this.check(registry);
    if (!isHandler(this.role)) return this.step(0, invocation, follow);
    const { context } = invocation;
    if (!context || !registry?.hasInterceptors(context.handler))
      return this.enterHandler(invocation, follow);
    // An interceptor knows the transport's errors, and would take a refusal of ours for a fault.
    return new Promise((resolve) => resolve(this.enterHandler(invocation, follow))).catch(
      async (error: unknown) => {
        const isRefusal = error instanceof HybridCacheError && !fromMethods.has(error);
        throw isRefusal ? await registry.translate(error, context) : error;
      },
    );
  }

  private check(registry: CacheRegistry): void {
    if (!this.checked.has(registry)) {
      if (!this.aspects.every(({ cache }) => registry.find(cache))) return;
      checkMethod(this, this.aspects, registry, false);
      this.checked.add(registry);
    }
    this.lastChecked = registry.id;
  }

  private enterHandler(invocation: Invocation, follow: Follow | undefined): Promise<unknown> {
    const { context, registry } = invocation;
    const counting =
      context &&
      registry &&
      enforceAll(context.handler.requestChecks, targetOf(invocation), context, registry);
    let result = counting
      ? counting.then(() => this.step(0, invocation, follow))
      : this.step(0, invocation, follow);
    // Behind another library's wrapper or `super`, this is not the end of the handler.
    if (context?.aspects[0] === this.aspects[0] && context.handler.awaitsSuccess)
      result = result.then((value) =>
        wasAbandoned(value) ? value : context.succeed().then(() => value),
      );
    if (follow || !this.usesResult) return result;
    return result.then((value) => (isEmissions(value) ? replay(value) : value));
  }

  private step(
    index: number,
    invocation: Invocation,
    follow: Follow | undefined,
  ): Promise<unknown> {
    const current = this.aspects[index];
    if (current === undefined) return this.callOriginal(invocation, follow);
    const next = (): Promise<unknown> => this.step(index + 1, invocation, follow);
    const runtime = invocation.registry?.find(current.cache);
    return runtime
      ? current.run(invocation, runtime, next)
      : this.withoutCache(current, invocation, next);
  }

  private async callOriginal(invocation: Invocation, follow: Follow | undefined): Promise<unknown> {
    let result: unknown;
    try {
      if (invocation.caller) this.warnOfOtherContext(invocation);
      invocation.start?.before();
      const returned = this.original.apply(invocation.self, invocation.args);
      invocation.start?.after();
      const isPromise = typeof (returned as PromiseLike<unknown> | undefined)?.then === 'function';
      if (this.role === 'service' && !follow && !isPromise) throw notAsync(this, this.aspects[0]);
      result = isPromise ? await returned : returned;
    } catch (error) {
      if (error instanceof HybridCacheError) fromMethods.add(error);
      throw error;
    }
    if (this.role === 'route' && isDeferredWork(result)) this.warnOfDeferredWork(invocation);
    if (!isObservable(result)) return result;
    if (follow) return follow(result);
    // Nest subscribes to what a handler returns, whether or not its type was declared.
    return isHandler(this.role) && this.usesResult ? collect(result) : result;
  }

  private warnOfOtherContext({ caller, asSubscriber, registry }: Invocation): void {
    const log = registry!.find(this.aspects[0].cache)?.log;
    if (!caller!.isCurrent) {
      log?.warnOnce(
        `${this.label}: the tenant or the \`keyContext\` changed between a call and the start of the method, which sees the new one. ` +
          'Give each call a context of its own, or await it before you set the next.',
      );
    } else if (asSubscriber && this.aspects.some(({ needs }) => needs === 'value')) {
      log?.warnOnce(
        `${this.label}: its Observable has a subscriber with another tenant or \`keyContext\` than its caller, so the result is not stored. ` +
          'Subscribe where you call the method.',
      );
    }
  }

  private warnOfDeferredWork({ registry }: Invocation): void {
    // @Cached says itself that it cannot store a function.
    const idle = this.aspects.find(
      ({ needs, decorator }) => needs !== 'nothing' && decorator !== 'Cached',
    );
    if (!idle) return;
    registry
      ?.find(idle.cache)
      ?.log.warnOnce(
        `${this.label} returns a function that is run later, as with ts-rest, so @${idle.decorator} ends before the ` +
          'work begins. Put the decorator on a service method that the function calls.',
      );
  }

  private withoutCache(
    current: Aspect,
    { registry }: Invocation,
    next: () => Promise<unknown>,
  ): Promise<unknown> {
    const problem = registry
      ? `the cache "${current.cache}" has not been set up. Check the \`cache\` option, and that the method is not called before HybridCacheModule has its options.`
      : 'this object does not come from an app that imports HybridCacheModule. Add HybridCacheModule.forRoot() to `imports`, in a testing module too, and let Nest make the object instead of using `new`.';
    const message = `${this.label} (@${current.decorator}): ${problem}`;
    if (current.unbound === 'throw') return Promise.reject(new ConfigurationError(message));
    if (!this.warned)
      new Logger('HybridCache').warn(`${message} The method runs without the cache.`);
    this.warned = true;
    return next();
  }
}

/** A function, or an object of nothing but functions. */
function isDeferredWork(result: unknown): boolean {
  if (typeof result === 'function') return true;
  if ((result as object | undefined)?.constructor !== Object) return false;
  let isEmpty = true;
  for (const name in result as object) {
    if (typeof Object.getOwnPropertyDescriptor(result, name)?.value !== 'function') return false;
    isEmpty = false;
  }
  return !isEmpty;
}

type Follow = (source: Observable<unknown>) => Promise<unknown>;
