import type { ExecutionContext, Type } from '@nestjs/common';
import { isThenable } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { Scope } from '../../scopes/scope.js';
import { handlerOf } from './handler.js';
import { HandlerContext, type Handler, type Aspect, type Transport } from './types.js';

const CONTEXT = Symbol('HybridCache context');

/** Hands the context to our wrapper where it cannot be passed, as through another library's wrapper. */
export class HandlerScope extends Scope {
  constructor(readonly context: HandlerContext) {
    super();
  }
}

/** The same object for the guards, the interceptors and the handler of one request. */
export function handlerContextOf(context: ExecutionContext): HandlerContext {
  const found = contextFor(context.getType<Transport>(), context.getArgs(), handlerOf(context));
  found.execution = context;
  return found;
}

/** `args` are the transport's own, such as the request and the response. */
export function contextFor(
  transport: Transport,
  given: readonly unknown[],
  handler: Handler,
): HandlerContext {
  // Federation gives a reference resolver no `args` between the reference and the context.
  const args =
    transport === 'graphql' && given.length === 3 ? given.toSpliced(1, 0, undefined) : given;
  const holder = Object(
    transport === 'http' ? args[0] : transport === 'graphql' ? args[3] : args,
  ) as {
    [CONTEXT]?: HandlerContext;
  };
  const known = holder[CONTEXT];
  // With @Next(), one request can reach a second handler.
  if (known?.handler === handler) return known;
  return (holder[CONTEXT] = new HandlerContext(transport, args, handler));
}

/** Runs `work` in a `HandlerScope`, which ends when that has returned, or its promise has settled. */
export function withHandlerContext(context: HandlerContext, work: () => unknown): unknown {
  const scope = new HandlerScope(context);
  let result: unknown;
  try {
    result = scope.enter(work);
    return isThenable(result) ? Promise.resolve(result).finally(() => scope.end()) : result;
  } finally {
    if (!isThenable(result)) scope.end();
  }
}

/** The context of this call chain, if it is on its way to the method that has `aspect`. */
export function currentHandlerContext(aspect: Aspect): HandlerContext | undefined {
  const context = HandlerScope.current()?.context;
  return context?.handler.aspectsWithInherited.includes(aspect) ? context : undefined;
}

/** Nest's own, if a guard or an interceptor of ours has seen it. A route needs neither, so it may be made here. */
export function executionOf(context: HandlerContext): ExecutionContext {
  return (context.execution ??= executionFor(context));
}

function executionFor({ handler, transport, args }: HandlerContext): ExecutionContext {
  const reader =
    (index: number) =>
    <T>(): T =>
      args[index] as T;
  const getContext = <T>(): T => {
    if (args.length > 1) return args[1] as T;
    // Asking Nest for it ourselves would send it through pipes that are meant for the payload.
    throw new ConfigurationError(
      "Nest passes a message's context only to a handler that declares it. Give the method a `@Ctx()` parameter.",
    );
  };
  return {
    getClass: <T>() => handler.type as Type<T>,
    getHandler: () => Reflect.get(handler.type.prototype as object, handler.name) as () => unknown,
    getType: <T extends string>() => transport as T,
    getArgs: <T extends unknown[]>() => args as T,
    getArgByIndex: <T>(index: number) => args[index] as T,
    switchToHttp: () => ({
      getRequest: reader(0),
      getResponse: reader(1),
      // Express also keeps it on the request, and Fastify has none.
      getNext: <T>() => (args[0] as { next: T }).next,
    }),
    switchToRpc: () => ({ getData: reader(0), getContext }),
    switchToWs: () => ({
      getClient: reader(0),
      getData: reader(1),
      getPattern: reader(args.length - 1),
    }),
  };
}
