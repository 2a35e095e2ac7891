import { AsyncLocalStorage } from 'node:async_hooks';
import type { ExecutionContext } from '@nestjs/common';
import type { RateLimitStatus } from '../../support/rate-limit-status.js';
import type { HttpResponse } from './response.js';
import type { MethodMiddleware } from './methods/middleware.js';
import { handlerOf, type Handler } from './handler.js';

export type Transport = 'http' | 'graphql' | 'ws' | 'rpc';

/** One request, query field or message on its way to one handler. */
export class HandlerContext {
  /** What `by`, `scope`, `skip` and `limit` are given: the request, the socket or the payload. */
  readonly request: unknown;
  readonly response: HttpResponse | undefined;
  /** The limits that have dealt with it, so that none counts it twice. */
  readonly counted: object[] = [];
  private readonly claimed: object[] = [];
  readonly decisions: { name: string; window: number; status: RateLimitStatus }[] = [];
  readonly outage = { seen: false };
  /** The entry that the handler's result is for. */
  fills: { cache: string; key: string } | undefined;

  constructor(
    readonly transport: Transport,
    args: readonly unknown[],
    readonly handler: Pick<Handler, 'middleware' | 'reachable'>,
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

  get middleware(): readonly MethodMiddleware[] {
    return this.handler.middleware;
  }

  /** True the first time for each claimant. */
  claim(claimant: object): boolean {
    return !this.claimed.includes(claimant) && this.claimed.push(claimant) > 0;
  }
}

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
