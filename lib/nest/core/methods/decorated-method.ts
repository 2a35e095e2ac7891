import { Logger } from '@nestjs/common';
import { from, isObservable, Observable } from 'rxjs';
import { ConfigurationError, HybridCacheError, messageOf } from '../../../support/errors.js';
import type { Log } from '../../../support/log.js';
import { currentHandlerContext, withHandlerContext } from '../handler-context.js';
import { enforceAll, targetOf } from '../handler.js';
import { impersonate, isHandler, metadata, ASPECTS, NestKey, roleOf } from '../metadata.js';
import type { AnyFunction, Role } from '../metadata.js';
import type { CacheRegistry } from '../registry.js';
import { JoinPoint, type HandlerContext } from '../types.js';
import type { Aspect, Invocation, Method, MethodInfo, Returns, Signature } from '../types.js';
import { aspectsOf } from './aspects.js';
import { injectRegistry, registryOf } from './binding.js';
import { checkMethod, notAsync } from './check-method.js';
import { contextOf, defer, hasMutableArguments } from './deferred-call.js';
import { isGenerator, Iteration, standInFor } from './generators.js';
import { Inputs, type Watched } from './inputs.js';
import { ABANDONED, collect, Emissions, forward, PASSED_ON, valuesOf } from './observables.js';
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

/** The method as its class has it, or what is inside that if it is our wrapper. */
export function bodyOf({ prototype, name }: MethodInfo): object | undefined {
  const runs = Object.getOwnPropertyDescriptor(prototype, name)?.value as object | undefined;
  return (runs && byWrapper.get(runs)?.original) ?? runs;
}

/** A method inside our decorators, which run in the order written. */
class DecoratedMethod implements Method {
  readonly label: string;
  role: Role = 'service';
  /** Undefined until its first call. */
  returns: Returns | undefined;
  hasEmitted = false;
  private readonly checked = new WeakSet<CacheRegistry>();
  /** The `id` of one of them, which spares its calls the look-up. */
  private lastChecked = 0;
  private isHandler = false;
  /** Some aspect waits for the method's result, or for its end. */
  private readonly usesResult: boolean;
  /** Some aspect keeps the method waiting before each run. */
  private readonly startsLate: boolean;
  private readonly takesLock: boolean;
  private warned = false;
  private knownSignature: Signature | undefined;
  private standIn: object | undefined;
  /** A caller has taken its promise for something else, so a hit has to be a stand-in too. */
  private isMisused = false;

  constructor(
    readonly prototype: object,
    readonly name: string | symbol,
    readonly original: AnyFunction,
    readonly aspects: readonly Aspect[],
  ) {
    this.label = `${prototype.constructor.name}.${String(name)}`;
    this.usesResult = aspects.some(({ needs }) => needs !== 'nothing');
    this.startsLate = aspects.some(({ delaysStart }) => delaysStart);
    this.takesLock = aspects.some(({ decorator }) => decorator === 'WithLock');
  }

  get signature(): Signature {
    return (this.knownSignature ??= signatureOf(this, this.original));
  }

  invoke(self: unknown, args: unknown[], given: HandlerContext | undefined): unknown {
    const returns = this.returns ?? this.inspect();
    const context = given ?? (this.isHandler ? currentHandlerContext(this.aspects[0]) : undefined);
    const registry = registryOf(self);
    const call: Invocation = {
      method: this,
      self: self as object,
      args,
      registry,
      context,
      isHit: false,
    };
    if (returns === 'Observable') return this.observe(call);
    if (returns === 'AsyncGenerator' || returns === 'Generator') return this.iterate(call);
    const result = this.enter(call, this.startsLate ? contextOf(call) : undefined);
    return returns === 'Promise' || (call.isHit && !this.isMisused)
      ? result
      : this.standInFor(call, result);
  }

  /** Runs the aspects. If that leaves the method waiting, its arguments are pinned before the caller goes on. */
  enter(call: Invocation, context: Watched | undefined): Promise<unknown> {
    const { registry } = call;
    try {
      if (registry && registry.id !== this.lastChecked) this.check(registry);
      if (context) this.inputsOf(call).watch(context, () => this.warnOfOtherContext(call));
      const result = this.isHandler ? this.enterHandler(call) : this.step(0, call);
      if (call.isHit || call.inputs?.hasStarted) return result;
      this.inputsOf(call).isLate = true;
      if (hasMutableArguments(call)) call.inputs!.pin();
      return result;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  step(index: number, call: Invocation): Promise<unknown> {
    const aspect = this.aspects[index];
    if (aspect === undefined) return this.callOriginal(call);
    const runtime = call.registry?.find(aspect.cache);
    return runtime
      ? aspect.run(new JoinPoint(call, aspect, runtime, index))
      : this.stepUnbound(index, call);
  }

  inputsOf(call: Invocation): Inputs {
    return (call.inputs ??= new Inputs(call, this.takesLock));
  }

  /** Decorators above ours had not run yet when the wrapper was made. */
  private inspect(): Returns {
    const outermost = (this.prototype as Record<string | symbol, object>)[this.name];
    this.role = roleOf(outermost);
    this.isHandler = isHandler(this.role);
    const declared = metadata<{ name?: string }>(
      'design:returntype',
      this.prototype,
      this.name,
    )?.name;
    const kind = this.original.constructor.name.replace('Function', '');
    this.hasEmitted = declared === 'Observable' || metadata(NestKey.sse, outermost) !== undefined;
    if (this.hasEmitted) return (this.returns = 'Observable');
    // A limit on a subscription refuses it at once, and not at its first value.
    const isIterated = this.isHandler
      ? kind === 'AsyncGenerator' && this.usesResult
      : kind.endsWith('Generator');
    if (isIterated) return (this.returns = kind as Returns);
    const isPromise = kind === 'Async' || declared === 'Promise' || this.role !== 'service';
    return (this.returns = isPromise ? 'Promise' : 'unknown');
  }

  private observe(call: Invocation): Observable<unknown> {
    const start = defer(call, this.takesLock);
    const isLive = this.aspects.every(({ needs }) => needs !== 'value');
    return new Observable((subscriber) => {
      start({ follow: (source) => (isLive ? forward(source, subscriber) : collect(source)) })
        .then((result) => {
          for (const value of valuesOf(result)) subscriber.next(value);
          subscriber.complete();
        })
        .catch((error: unknown) => subscriber.error(error));
    });
  }

  private iterate(call: Invocation): AsyncGenerator | Generator {
    const [start, iteration] = [defer(call, this.takesLock), new Iteration()];
    if (this.returns === 'AsyncGenerator') return iteration.lazily(() => start({ iteration }));
    const waiting = this.aspects.find(({ needs }) => needs !== 'value');
    if (waiting) throw notAsync(this, waiting);
    // Nothing can wait here, so the decorators come after the iteration, around a run that takes no step.
    return (function* (source) {
      try {
        return yield* source;
      } finally {
        start({}).catch((error: unknown) => new Logger('HybridCache').error(messageOf(error)));
      }
    })(this.original.apply(call.self, call.args) as Generator);
  }

  /** For a method that is not known to return a promise. */
  private standInFor(call: Invocation, result: Promise<unknown>): unknown {
    const given = (call.iteration ??= new Iteration()).resultOf(result);
    this.standIn ??= standInFor(
      this.label,
      this.aspects[0].decorator,
      () => (this.isMisused = true),
    );
    return given instanceof Promise ? Object.setPrototypeOf(given, this.standIn) : given;
  }

  private check(registry: CacheRegistry): void {
    if (!this.checked.has(registry)) {
      if (!this.aspects.every(({ cache }) => registry.find(cache))) return;
      checkMethod(this, bodyOf(this), this.aspects, registry, false);
      this.checked.add(registry);
    }
    this.lastChecked = registry.id;
  }

  private enterHandler(call: Invocation): Promise<unknown> {
    const { context, registry } = call;
    if (!context || !registry?.hasInterceptors(context.handler)) return this.runHandler(call);
    // An interceptor knows the transport's errors, and would take a refusal of ours for a fault.
    return new Promise((resolve) => resolve(this.runHandler(call))).catch(
      async (error: unknown) => {
        const isRefusal = error instanceof HybridCacheError && !fromMethods.has(error);
        throw isRefusal ? await registry.translate(error, context) : error;
      },
    );
  }

  private runHandler(call: Invocation): Promise<unknown> {
    const { context, registry } = call;
    const counting =
      context &&
      registry &&
      enforceAll(context.handler.requestChecks, targetOf(call), context, registry);
    let result = counting ? counting.then(() => this.step(0, call)) : this.step(0, call);
    // Behind another library's wrapper or `super`, this is not the end of the handler.
    if (context?.aspects[0] === this.aspects[0] && context.handler.awaitsSuccess)
      result = result.then((value) =>
        value === ABANDONED ? value : context.succeed().then(() => value),
      );
    if (this.returns !== 'Promise' || !this.usesResult) return result;
    return result.then((value) => (value instanceof Emissions ? from(value.values) : value));
  }

  private async callOriginal(call: Invocation): Promise<unknown> {
    const { context, follow, asSubscriber = (work) => work() } = call;
    const inputs = this.inputsOf(call);
    if (!inputs.isIntact)
      this.logOf(call)?.warnOnce(
        `${this.label}: an argument changed between a call and the start of the method, and could not be put back. ` +
          'Give each call arguments of its own.',
      );
    try {
      const start = (): unknown => inputs.start(this.original, call.self);
      // Aspects behind another library's wrapper or `super` need the request too, also in a background refresh.
      const hasMore = context && context.handler.aspectsWithInherited.length > this.aspects.length;
      const returned = hasMore ? withHandlerContext(context, start) : start();
      const isThenable = typeof (returned as PromiseLike<unknown> | undefined)?.then === 'function';
      const result = isThenable ? await returned : returned;
      if (this.returns !== 'Promise' && this.returns !== 'Observable') {
        if (this.returns === 'Generator' || (isGenerator(returned) && isGenerator(result)))
          return await this.followGenerator(call, result as AsyncGenerator);
        if (this.returns === 'unknown' && isThenable)
          this.returns = returned instanceof Promise ? 'Promise' : 'thenable';
      }
      if (this.role === 'service' && !follow && !isThenable) throw notAsync(this, this.aspects[0]);
      if (this.role === 'route' && isDeferredWork(result)) this.warnOfDeferredWork(call);
      if (!isObservable(result)) return result;
      if (follow) return await asSubscriber(() => follow(result));
      // Nest subscribes to what a handler returns, whether or not its type was declared.
      if (!this.isHandler || !this.usesResult) return result;
      this.hasEmitted = true;
      return await collect(result);
    } catch (error) {
      if (error instanceof HybridCacheError) fromMethods.add(error);
      throw error;
    } finally {
      inputs.end();
    }
  }

  private followGenerator(call: Invocation, source: AsyncGenerator): unknown {
    const caching = this.aspects.find(({ needs }) => needs === 'value');
    if (caching)
      this.logOf(call)?.warnOnce(
        `${this.label} returns a generator, whose values @${caching.decorator} cannot store or look at. They are passed ` +
          'through, and any eviction follows the last. Return a list to have it cached.',
      );
    if (this.returns === 'Generator') return PASSED_ON;
    this.returns = 'AsyncGenerator';
    return (call.iteration ??= new Iteration()).follow(source);
  }

  private logOf({ registry }: Invocation): Log | undefined {
    return registry?.find(this.aspects[0].cache)?.log;
  }

  private warnOfOtherContext(call: Invocation): void {
    this.logOf(call)?.warnOnce(
      `${this.label}: the tenant or the \`keyContext\` changed between a call and the start of the method, which sees the new one. ` +
        'Give each call a context of its own, or await it before you set the next.',
    );
  }

  private warnOfDeferredWork(call: Invocation): void {
    // @Cached says itself that it cannot store a function.
    const idle = this.aspects.find(
      ({ needs, decorator }) => needs !== 'nothing' && decorator !== 'Cached',
    );
    if (idle)
      this.logOf(call)?.warnOnce(
        `${this.label} returns a function that is run later, as with ts-rest, so @${idle.decorator} ends before the ` +
          'work begins. Put the decorator on a service method that the function calls.',
      );
  }

  /** For an object that Nest does not know, or a cache that is not there. */
  private stepUnbound(index: number, call: Invocation): Promise<unknown> {
    const { cache, decorator, needs } = this.aspects[index];
    const problem = call.registry
      ? `the cache "${cache}" has not been set up. Check the \`cache\` option, and that the method is not called before HybridCacheModule has its options.`
      : 'this object does not come from an app that imports HybridCacheModule. Add HybridCacheModule.forRoot() to `imports`, in a testing module too, and let Nest make the object instead of using `new`.';
    const message = `${this.label} (@${decorator}): ${problem}`;
    // To skip a limit or a lock would be unsafe.
    if (needs !== 'value') return Promise.reject(new ConfigurationError(message));
    if (!this.warned)
      new Logger('HybridCache').warn(`${message} The method runs without the cache.`);
    this.warned = true;
    return this.step(index + 1, call);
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
