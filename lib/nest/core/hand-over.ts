import type { CallHandler, ExecutionContext } from '@nestjs/common';
import { Observable } from 'rxjs';
import { hasMethods } from '../../support/checks.js';
import type { Class } from '../../values/classes.js';
import {
  contextFor,
  handlerContextOf,
  HandlerScope,
  withHandlerContext,
} from './handler-context.js';
import { handlerNamed, handlerOf, aspectsWithInheritedOf } from './handler.js';
import {
  addEnhancer,
  hasSeveralRoles,
  impersonate,
  metadata,
  ASPECTS,
  NestKey,
  roleOf,
  type AnyFunction,
} from './metadata.js';
import { decoratedBy } from './methods/decorated-method.js';
import { aspectsOf } from './methods/aspects.js';
import {
  addParameters,
  parametersOf,
  Source,
  takesResponse,
  type Parameter,
} from './parameters.js';
import type { HttpResponse } from './response.js';
import { bodyOf, OWN_ENHANCER, toGraphqlError } from './transport-errors.js';
import type { Aspect, Transport } from './types.js';

// How a request reaches a decorator. The decorators' wrapper is given only the handler's arguments,
// so one of two things brings it the request, and `handOverRequest` chooses which:
//
// - Added arguments, for a route, a field resolver or a message handler. Nest is asked to pass the
//   request too, and an outermost wrapper takes it off again. An interceptor would slow a route
//   down, and turn a message handler into a stream.
// - An interceptor, for a root resolver, a gateway, or a method that serves several transports.
//
// Either makes a `HandlerContext`. It is passed to `DecoratedMethod.invoke` where that can be called
// directly, and otherwise travels in a `HandlerScope`. A handler that is called
// with no request gets no context, except a message handler, whose direct call looks like a message.

/** Takes the added arguments off, and gives the transport's own. Undefined for a direct call. */
type TakeRequest = (args: unknown[]) => readonly unknown[] | undefined;

/** Stands for `passthrough: true` where the user has not asked for the response. */
const ADDED = 'added';
const prepared = new WeakSet<object>();

/** Makes a handler pass its request to our decorators. It may put a wrapper in the method's place. */
export function handOverRequest(
  type: Class<object>,
  name: string | symbol,
  method: AnyFunction,
): void {
  const role = roleOf(method);
  // Transports share the list of a method's parameters, so none can be added for one of them.
  if (role !== 'resolver' && role !== 'gateway' && !hasSeveralRoles(method))
    addArguments(type, name, method);
  else if (aspectsWithInheritedOf(type.prototype, name).length > 0)
    addEnhancer(NestKey.interceptors, method, CONTEXT_INTERCEPTOR, 'first');
}

function addArguments(type: Class<object>, name: string | symbol, method: AnyFunction): void {
  if (prepared.has(method)) return;
  const role = roleOf(method);
  const aspects = aspectsWithInheritedOf(type.prototype, name);
  let wrapper = method;
  if (aspects.length > 0) {
    const [transport, take] =
      role === 'field'
        ? (['graphql', takeOfField(type, name)] as const)
        : role === 'message'
          ? (['rpc', takeOfMessage(type, name, aspects)] as const)
          : (['http', takeOfRoute(type, name)] as const);
    wrapper = withContext(transport, take, name, method, aspects);
  }
  // Nest runs no filter on a field resolver unless the app asks for that.
  if (role === 'field') wrapper = translatingErrors(wrapper);
  if (wrapper !== method) install(type, name, method, wrapper);
}

/** Gives the class a method of its own in place of an inherited one. */
export function adoptMethod(type: Class<object>, name: string | symbol, method: AnyFunction): void {
  install(type, name, method, function (this: unknown, ...args: unknown[]): unknown {
    return method.apply(this, args);
  });
}

function install(
  { prototype }: Class<object>,
  name: string | symbol,
  method: AnyFunction,
  wrapper: AnyFunction,
): void {
  prepared.add(impersonate(wrapper, method));
  Reflect.defineMetadata(ASPECTS, aspectsOf(prototype, name), prototype, name);
  Object.defineProperty(prototype, name, { value: wrapper, writable: true, configurable: true });
}

function withContext(
  transport: Transport,
  take: TakeRequest,
  name: string | symbol,
  method: AnyFunction,
  aspects: readonly Aspect[],
): AnyFunction {
  const decorated = decoratedBy(method);
  // Otherwise some of the aspects are behind another library's wrapper, or behind `super`.
  const direct = decorated?.aspects.length === aspects.length ? decorated : undefined;
  return function wrapper(this: unknown, ...args: unknown[]): unknown {
    const own = take(args);
    if (!own) return method.apply(this, args);
    const context = contextFor(transport, own, handlerNamed((this as object).constructor, name));
    if (!direct) return withHandlerContext(context, () => method.apply(this, args));
    context.returnsToNest = (this as Record<string | symbol, unknown>)[name] === wrapper;
    return direct.invoke(this, args, context);
  };
}

function translatingErrors(method: AnyFunction): AnyFunction {
  const rethrow = (error: unknown): never => {
    const body = bodyOf(error);
    throw body ? toGraphqlError(body, error) : error;
  };
  return function (this: unknown, ...args: unknown[]): unknown {
    const result = method.apply(this, args);
    return result instanceof Promise ? result.catch(rethrow) : result;
  };
}

/** How many arguments Nest passes for the parameters that the user has declared. */
function countOf(type: object, name: string | symbol): number {
  return Math.max(0, ...parametersOf(type, name).map(({ index }) => index + 1));
}

/** No pipe runs on the request or the response. */
function takeOfRoute(type: object, name: string | symbol): TakeRequest {
  const count = countOf(type, name);
  // A subclass must not inherit what was set here for its parent.
  const isPassthrough =
    !takesResponse(type, name) || metadata(NestKey.passthrough, type, name) === true;
  Reflect.defineMetadata(
    NestKey.passthrough,
    isPassthrough && (takesResponse(type, name) || ADDED),
    type,
    name,
  );
  addParameters(type, name, count, [Source.request, Source.response]);
  return (args) => {
    if (args.length !== count + 2) return undefined;
    return typeof (args[count + 1] as Partial<HttpResponse> | undefined)?.getHeader === 'function'
      ? args.splice(count)
      : undefined;
  };
}

/** A function, because pipes that copy or clean objects leave one alone. */
type Carrier = (() => readonly unknown[]) & { isCarrier: true };

const isCarrier = (value: unknown): value is Carrier =>
  typeof value === 'function' && (value as Partial<Carrier>).isCarrier === true;

/** Nest runs a resolver's pipes on every argument, and one such as `ParseIntPipe` refuses a carrier. */
export function keepCarriersFromPipes(creator: object): void {
  if (!hasMethods(creator, 'getParamValue') || Object.hasOwn(creator, 'getParamValue')) return;
  const pipe = Reflect.get(creator, 'getParamValue') as AnyFunction;
  Reflect.set(creator, 'getParamValue', async (value: unknown, ...rest: unknown[]) =>
    isCarrier(value) ? value : pipe.call(creator, value, ...rest),
  );
}

function takeOfCarrier(type: object, name: string | symbol): TakeRequest {
  const count = countOf(type, name);
  const carry = (_data: unknown, context: ExecutionContext): Carrier =>
    Object.assign(() => context.getArgs(), { isCarrier: true as const });
  addParameters(type, name, count, [carry]);
  return (args) => (isCarrier(args[count]) ? (args.pop() as Carrier)() : undefined);
}

/** A resolver that declares no parameters gets GraphQL's own. */
function takeOfField(type: object, name: string | symbol): TakeRequest {
  if (countOf(type, name) > 0) return takeOfCarrier(type, name);
  return (args) =>
    args.length >= 3 && 'fieldNodes' in Object(args.at(-1)) ? [...args] : undefined;
}

/** A pipe that is meant for the payload would refuse a carrier, so one is added only if need be. */
function takeOfMessage(
  type: object,
  name: string | symbol,
  aspects: readonly Aspect[],
): TakeRequest {
  const lacksPayload = countOf(type, name) > 0 && payloadOf(type, name) === undefined;
  if (lacksPayload && aspects.some(({ readsRequest }) => readsRequest))
    return takeOfCarrier(type, name);
  // A handler that declares no parameters gets the payload first.
  const index = payloadOf(type, name)?.index ?? 0;
  const declared = parametersOf(type, name);
  // With no parameters declared, a gRPC handler gets the transport's context second.
  const context =
    declared.length === 0 ? 1 : declared.find(({ source }) => source === Source.context)?.index;
  return (args) =>
    context !== undefined && context < args.length ? [args[index], args[context]] : [args[index]];
}

function payloadOf(type: object, name: string | symbol): Parameter | undefined {
  return parametersOf(type, name).find(
    ({ source, data }) => source === Source.body && data === undefined,
  );
}

/**
 * Hands the request to the decorators of a resolver or a gateway. There an interceptor changes
 * nothing that a client can see, and needs no help from Nest's private parts to get past the pipes.
 */
export const CONTEXT_INTERCEPTOR = {
  [OWN_ENHANCER]: true,
  intercept(execution: ExecutionContext, next: CallHandler): Observable<unknown> {
    if (handlerOf(execution).aspectsWithInherited.length === 0) return next.handle();
    return new Observable((subscriber) => {
      const scope = new HandlerScope(handlerContextOf(execution));
      subscriber.add(() => scope.end());
      if (!subscriber.closed) scope.enter(() => next.handle().subscribe(subscriber));
    });
  },
};
