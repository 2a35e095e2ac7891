import { AsyncLocalStorage } from 'node:async_hooks';
import type { ExecutionContext } from '@nestjs/common';
import { handlerOf } from './handler.js';
import { HandlerContext, type MethodMiddleware, type Transport } from './types.js';

const CONTEXT = Symbol('HybridCache context');
const active = new AsyncLocalStorage<HandlerContext>();

/** The same object for the guards and interceptors of one request. */
export function handlerContextOf(context: ExecutionContext): HandlerContext {
  const transport = context.getType<Transport>();
  const args = context.getArgs<object[]>();
  const holder = (transport === 'http' ? args[0] : transport === 'graphql' ? args[3] : args) as {
    [CONTEXT]?: HandlerContext;
  };
  const handler = handlerOf(context);
  // With @Next(), one request can reach a second handler.
  if (holder[CONTEXT]?.handler !== handler)
    holder[CONTEXT] = new HandlerContext(transport, args, handler);
  return holder[CONTEXT];
}

/** A field resolver has a context already if the app runs enhancers on field resolvers. */
export function fieldContextOf(
  args: readonly unknown[],
  middleware: readonly MethodMiddleware[],
): HandlerContext {
  const handlerContext = (args[3] as { [CONTEXT]?: HandlerContext } | undefined)?.[CONTEXT];
  return handlerContext?.middleware.includes(middleware[0])
    ? handlerContext
    : new HandlerContext('graphql', args, { middleware, reachable: middleware });
}

/** Hands the context to the handler's wrapper, which is given only the handler's arguments. */
export function withHandlerContext<T>(handlerContext: HandlerContext, work: () => T): T {
  return active.run(handlerContext, work);
}

/** Whether this call chain is inside a cached route whose own entry has this key. */
export function isFilling(cache: string, key: string): boolean {
  const fills = active.getStore()?.fills;
  return fills?.key === key && fills.cache === cache;
}

/** The context of this call chain, if it is on its way to the method that has `middleware`. */
export function currentHandlerContext(middleware: MethodMiddleware): HandlerContext | undefined {
  const handlerContext = active.getStore();
  return handlerContext?.handler.reachable.includes(middleware) ? handlerContext : undefined;
}
