import type { ExecutionContext } from '@nestjs/common';
import { Computation } from '../../cache/entry/computation.js';
import type { Place } from '../../locks/call-order.js';
import type { Runtime } from '../../runtime/runtime.js';
import { openScopes, type InContext } from '../../scopes/scope.js';
import { labelled, type RateLimitStatus } from '../../support/errors.js';
import type { Class } from '../../values/classes.js';
import type { AnyFunction, Role } from './metadata.js';
import type { Iteration } from './methods/generators.js';
import type { Inputs, Watched } from './methods/inputs.js';
import { valuesOf } from './methods/observables.js';
import type { Subscription } from './methods/subscription.js';
import type { CacheRegistry } from './registry.js';
import type { HttpResponse } from './response.js';

// These types refer to one another, so they share a file.

/** A decorated method. */
export interface MethodInfo {
  readonly prototype: object;
  readonly name: string | symbol;
  /** `Class.method`, for messages. */
  readonly label: string;
  readonly role: Role;
}

/** What a method's source and types say of its parameters. */
export interface Signature {
  /** How many arguments it can see. `Infinity` if that is not known to be limited. */
  readonly arity: number;
  /** The source of its parameters. Undefined if a wrapper hides them. */
  readonly parameters: string | undefined;
}

/** What a method returns undecorated. It is `unknown` until the method has run, unless its declaration shows it. */
export type Returns =
  'Promise' | 'thenable' | 'Observable' | 'AsyncGenerator' | 'Generator' | 'unknown';

/** A method with the wrapper that its decorators share. */
export interface Method extends MethodInfo {
  readonly aspects: readonly Aspect[];
  readonly original: AnyFunction;
  readonly signature: Signature;
  readonly isHandler: boolean;
  /** Some aspect waits for the method's result, or for its end. */
  readonly usesResult: boolean;
  readonly takesLock: boolean;
  /** Its result is stored, and may hold an argument; or an option is a function of the result and the arguments. */
  readonly readsArgumentsAtEnd: boolean;
  /** Undefined until its first call. */
  returns: Returns | undefined;
  /** Whether it returns Observables: by its type, or as a handler that has done so. */
  hasEmitted: boolean;
  /** Runs the call through its aspects. `context` must still hold when the method starts. */
  enter(call: Invocation, context: Watched | undefined): Promise<unknown>;
  /** Runs its aspects from this one on, and then the method. */
  step(index: number, call: Invocation): Promise<unknown>;
  inputsOf(call: Invocation): Inputs;
  /** Logs the text once, behind the method's name. */
  warn(call: Invocation, text: string): void;
}

/** One call of a decorated method. */
export interface Invocation {
  readonly method: Method;
  readonly self: object;
  /** What the method is to get. */
  args: unknown[];
  readonly registry: CacheRegistry | undefined;
  /** The request that it serves, if the method is a handler. */
  readonly context: HandlerContext | undefined;
  /** `hit`: L1 has answered at once. `waiting`: the caller has gone on, and the method has not started. */
  stage: 'called' | 'hit' | 'waiting' | 'started';
  /** Made once there is something that its caller could change. */
  inputs?: Inputs;
  /** The subscriber that it runs for, if the method is declared to return an Observable. */
  readonly subscription?: Subscription;
  iteration?: Iteration;
  /** Its place for the lock of the `@WithLock` that it is on its way to, or has last reached. */
  place?: Place;
  /**
   * Runs work in the context of the Observable's subscriber, if that has another tenant or `keyContext`
   * than the caller. The result may then depend on either, so no key names it.
   */
  asSubscriber?: InContext;
}

/** A call at one of its method's aspects. */
export class JoinPoint {
  // Declared only: each hit makes one, and would otherwise set every field twice.
  declare readonly invocation: Invocation;
  declare readonly aspect: Aspect;
  declare readonly runtime: Runtime;
  declare private readonly index: number;

  constructor(invocation: Invocation, aspect: Aspect, runtime: Runtime, index = Infinity) {
    this.invocation = invocation;
    this.aspect = aspect;
    this.runtime = runtime;
    this.index = index;
  }

  get label(): string {
    return this.invocation.method.label;
  }

  /** Runs the aspects below, and then the method. */
  proceed(): Promise<unknown> {
    const { invocation: call, index } = this;
    return call.stage === 'called' || !call.inputs
      ? call.method.step(index + 1, call)
      : call.inputs.resume(() => call.method.step(index + 1, call));
  }

  /** An option that is a value, or a function of the method's arguments. */
  fromArguments(option: unknown): unknown {
    return typeof option === 'function'
      ? option.apply(this.invocation.self, this.invocation.args)
      : option;
  }

  /** Calls an option that is a function of the result and the arguments, for each value of an Observable. */
  fromResult(option: unknown, result: unknown): unknown[] {
    const { self, args, inputs } = this.invocation;
    if (typeof option !== 'function') return [];
    const ask = (): unknown[] =>
      valuesOf(result).map((value): unknown => option.call(self, value, ...args));
    return inputs ? inputs.asAtCall(ask) : ask();
  }

  /** Notes that the aspect has left the method out. Whatever its callers make of that is not cached or shared. */
  noteRefusal(): void {
    Computation.restrictAll(openScopes(), 'refused');
  }

  /** Logs the text once, behind the method's name. */
  warn(text: string): void {
    this.runtime.log.warnOnce(this.label + text);
  }

  labelErrors<T>(work: () => T): T {
    return labelled(this.label, this.aspect.decorator, work);
  }
}

/** What one decorator adds to a method. */
export interface Aspect {
  readonly decorator: string;
  /** The decorator's options as the user wrote them. */
  readonly options: object;
  /** The name of its cache. */
  readonly cache: string;
  /** What it does with the method's result. An Observable is followed to its end unless `'nothing'`. */
  readonly needs: 'nothing' | 'end' | 'value';
  /** It waits for something before each run of the method. */
  readonly delaysStart?: boolean;
  /** It may answer `undefined` without running the method. */
  readonly mayNotRun?: boolean;
  /** It has to hear whether the method succeeds. */
  readonly countsFailures?: boolean;
  /** Its options have a callback that is given the request. */
  readonly readsRequest?: boolean;
  /** What a request must pass ahead of all the handler's aspects, so that a hit cannot skip it. */
  readonly requestCheck?: RequestCheck | undefined;
  /** Throws on misuse. Boot calls it, and so does the first call. */
  check(method: MethodInfo, runtime: Runtime, isRequestScoped: boolean): void;
  /** Keeps the place of a call that an aspect above has delayed. */
  reserve?(point: JoinPoint): Place | undefined;
  run(point: JoinPoint): Promise<unknown>;
}

/** A check on a request, such as a limit for each client. */
export interface RequestCheck {
  /** It cannot run before the pipes have made the method's arguments. */
  readonly needsArguments: boolean;
  /** Throws to refuse the request. It returns a promise only if it has to wait. Before the pipes there is no `invocation`. */
  enforce(
    context: HandlerContext,
    registry: CacheRegistry,
    invocation: Invocation | undefined,
  ): Promise<void> | undefined;
}

/** The method that a request is on its way to. */
export interface Handler {
  readonly type: Class;
  readonly name: string;
  /** `Class.method`, for messages. */
  readonly label: string;
  readonly aspects: readonly Aspect[];
  readonly requestChecks: readonly RequestCheck[];
  /** Those that can run before the pipes. The order is kept, so they end at the first that cannot. */
  readonly checksBeforePipes: readonly RequestCheck[];
  /** One of its limits gives a call back if the handler succeeds. */
  readonly awaitsSuccess: boolean;
  /** Its aspects, and those of the methods that it overrides and may call through `super`. */
  readonly aspectsWithInherited: readonly Aspect[];
}

/** What the `RateLimit` headers say of a rule, whatever the request. */
export interface LimitPolicy {
  readonly limit: number;
  readonly quotedName: string;
  /** Its part of `RateLimit-Policy`. */
  readonly item: string;
}

/** What one rule has said of a request. */
export interface LimitDecision {
  readonly policy: LimitPolicy;
  status: RateLimitStatus;
}

export type Transport = 'http' | 'graphql' | 'ws' | 'rpc';

/** One request, query field or message on its way to one handler. */
export class HandlerContext {
  /** What `by`, `scope`, `skip` and `limit` are given: the request, the socket or the payload. */
  readonly request: unknown;
  readonly response: HttpResponse | undefined;
  /** The checks that it has been through, so that no limit counts it twice. */
  readonly enforced: RequestCheck[] = [];
  private claimed: object[] | undefined;
  readonly decisions: LimitDecision[] = [];
  /** Its limits share this, so that only the first of them waits for an L2 that hangs. */
  readonly outage = { seen: false };
  /** What our wrapper returns goes to Nest as it is, through no other library's wrapper. */
  returnsToNest = false;
  execution: ExecutionContext | undefined;
  /** What its checks want done if the handler succeeds. */
  onSuccess: (() => Promise<void> | undefined)[] | undefined;

  constructor(
    readonly transport: Transport,
    /** The transport's own, such as the request and the response. */
    readonly args: readonly unknown[],
    readonly handler: Handler,
  ) {
    if (transport === 'graphql') {
      // Apollo puts the request on `req`; Mercurius has it on `reply`.
      const context = Object(args[2]) as { req?: unknown; reply?: { request?: unknown } };
      this.request = context.req ?? context.reply?.request ?? context;
    } else {
      this.request = args[0];
    }
    if (transport === 'http') this.response = args[1] as HttpResponse;
  }

  get aspects(): readonly Aspect[] {
    return this.handler.aspects;
  }

  /** Call it when the handler, or a cache in its place, has given a result. */
  async succeed(): Promise<void> {
    for (const callback of this.onSuccess?.splice(0) ?? []) await callback();
  }

  /** True the first time for each claimant. */
  claim(claimant: object): boolean {
    return !this.claimed?.includes(claimant) && (this.claimed ??= []).push(claimant) > 0;
  }
}
