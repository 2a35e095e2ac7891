import { Logger } from '@nestjs/common';
import { ConfigurationError } from '../../../support/errors.js';
import { currentHandlerContext } from '../handler-context.js';
import { impersonate, isHandler, metadata, ASPECTS, NestKey, roleOf } from '../metadata.js';
import type { AnyFunction, Role } from '../metadata.js';
import type { CacheRegistry } from '../registry.js';
import { JoinPoint, type HandlerContext } from '../types.js';
import type { Aspect, Invocation, Method, MethodInfo, Returns, Signature } from '../types.js';
import { aspectsOf } from './aspects.js';
import { injectRegistry, registryOf } from './binding.js';
import { checkMethod } from './check-method.js';
import { contextOf, hasMutableArguments, iterate, observe } from './deferred-call.js';
import { Iteration, standInsFor, type StandIns } from './generators.js';
import { Inputs, type Watched } from './inputs.js';
import { callMethod, enterHandler } from './method-call.js';
import { signatureOf } from './signature.js';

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
export function unwrapped({ prototype, name }: MethodInfo): object | undefined {
  const runs = Object.getOwnPropertyDescriptor(prototype, name)?.value as object | undefined;
  return (runs && byWrapper.get(runs)?.original) ?? runs;
}

/** A method inside our decorators, which run in the order written. */
class DecoratedMethod implements Method {
  readonly label: string;
  role: Role = 'service';
  returns: Returns | undefined;
  hasEmitted = false;
  private readonly checked = new WeakSet<CacheRegistry>();
  /** The `id` of one of them, which spares its calls the look-up. */
  private lastChecked = 0;
  isHandler = false;
  readonly usesResult: boolean;
  /** Some aspect keeps the method waiting before each run. */
  private readonly startsLate: boolean;
  readonly takesLock: boolean;
  readonly readsArgumentsAtEnd: boolean;
  private warned = false;
  private knownSignature: Signature | undefined;
  private standIns: StandIns | undefined;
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
    this.readsArgumentsAtEnd = aspects.some(
      ({ options, needs }) =>
        needs === 'value' ||
        Object.entries(options).some(
          ([name, given]) =>
            /^unless$|FromResult$/.test(name) && typeof given === 'function' && given.length !== 1,
        ),
    );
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
      stage: 'called',
    };
    if (returns === 'Observable') return observe(call);
    if (returns === 'AsyncGenerator' || returns === 'Generator') return iterate(call);
    const result = this.enter(call, this.startsLate ? contextOf(call) : undefined);
    return returns === 'Promise' || (call.stage === 'hit' && !this.isMisused)
      ? result
      : this.standInFor(call, result);
  }

  /** If the method, or an option, will read its arguments later, they are pinned before the caller goes on. */
  enter(call: Invocation, context: Watched | undefined): Promise<unknown> {
    const { registry } = call;
    try {
      if (registry && registry.id !== this.lastChecked) this.check(registry);
      if (context) this.watchContext(call, context);
      const result = this.isHandler ? enterHandler(call) : this.step(0, call);
      if (call.stage === 'called') call.stage = 'waiting';
      else if (call.stage === 'hit' || !this.readsArgumentsAtEnd) return result;
      if (hasMutableArguments(call)) this.inputsOf(call).pin();
      return this.takesLock ? this.keepPlace(call, result) : result;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  step(index: number, call: Invocation): Promise<unknown> {
    const aspect = this.aspects[index];
    if (aspect === undefined) return callMethod(call);
    const runtime = call.registry?.find(aspect.cache);
    return runtime
      ? aspect.run(new JoinPoint(call, aspect, runtime, index))
      : this.stepUnbound(index, call);
  }

  inputsOf(call: Invocation): Inputs {
    return (call.inputs ??= new Inputs(call, this.takesLock));
  }

  warn({ registry }: Invocation, text: string): void {
    registry?.find(this.aspects[0].cache)?.log.warnOnce(this.label + text);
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

  /** Reserves a delayed call's place for its first lock. A request has none: its callbacks may wait for anything. */
  private keepPlace(call: Invocation, result: Promise<unknown>): Promise<unknown> {
    if (call.place || call.context || call.stage !== 'waiting') return result;
    const aspect = this.aspects.find((one) => 'reserve' in one)!;
    const runtime = call.registry?.find(aspect.cache);
    const place = runtime && aspect.reserve!(new JoinPoint(call, aspect, runtime));
    if (!place) return result;
    call.place = place;
    return result.finally(() => place.leave());
  }

  /** For a method that is not known to return a promise. */
  private standInFor(call: Invocation, result: Promise<unknown>): unknown {
    const given = (call.iteration ??= new Iteration()).resultOf(result);
    this.standIns ??= standInsFor(
      this.label,
      this.aspects[0].decorator,
      () => (this.isMisused = true),
    );
    const standIn = this.returns === 'thenable' ? this.standIns.query : this.standIns.unknown;
    return given instanceof Promise ? Object.setPrototypeOf(given, standIn) : given;
  }

  private check(registry: CacheRegistry): void {
    if (!this.checked.has(registry)) {
      if (!this.aspects.every(({ cache }) => registry.find(cache))) return;
      checkMethod(this, unwrapped(this), this.aspects, registry, false);
      this.checked.add(registry);
    }
    this.lastChecked = registry.id;
  }

  private watchContext(call: Invocation, context: Watched): void {
    this.inputsOf(call).watch(context, () =>
      this.warn(
        call,
        ': the tenant or the `keyContext` changed between a call and the start of the method, which sees the new one. ' +
          'Give each call a context of its own, or await it before you set the next.',
      ),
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
