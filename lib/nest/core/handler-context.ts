import { AsyncLocalStorage } from 'node:async_hooks';
import type { ExecutionContext } from '@nestjs/common';
import { handlerOf } from './handler.js';
import { HandlerContext, type Handler, type MethodMiddleware, type Transport } from './types.js';

const CONTEXT = Symbol('HybridCache context');
const active = new AsyncLocalStorage<HandlerContext>();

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

/** Hands the context to our wrapper where it cannot be passed, as through another library's wrapper. */
export function withHandlerContext<T>(context: HandlerContext, work: () => T): T {
  return active.run(context, work);
}

/** The context of this call chain, if it is on its way to the method that has `middleware`. */
export function currentHandlerContext(middleware: MethodMiddleware): HandlerContext | undefined {
  const context = active.getStore();
  return context?.handler.middlewareWithInherited.includes(middleware) ? context : undefined;
}
