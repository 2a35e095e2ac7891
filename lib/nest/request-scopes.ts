import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AbstractHttpAdapter } from '@nestjs/core';
import { RequestScope } from '../scopes/request.js';
import { captureScopes, type InContext } from '../scopes/scope.js';
import { LingeringScopes } from './lingering-scopes.js';

type Handler = (...args: never[]) => unknown;
type Enter = (request: IncomingMessage, response: ServerResponse, next: () => void) => void;

interface Router {
  readonly stack: readonly { handle: Handler }[];
}

interface Express {
  /** Express 4 has the first, and throws at the second. */
  readonly _router?: Router;
  readonly router: Router;
  handle(request: IncomingMessage, response: ServerResponse, next?: unknown): void;
}

interface Fastify {
  addHook(name: 'onRoute', hook: (route: { handler: Handler }) => void): void;
  addHook(
    name: 'onRequest',
    hook: (
      request: { raw: IncomingMessage },
      reply: { raw: ServerResponse },
      next: () => void,
    ) => void,
  ): void;
}

const adapters = new WeakMap<object, LingeringScopes>();
/** Each raw request's scope, and the way back into it. */
const requests = new WeakMap<object, { scope: RequestScope; inScope: InContext }>();

/** Runs each of the adapter's requests in a `RequestScope`. */
export function openRequestScopes(adapter: AbstractHttpAdapter | undefined): void {
  if (!adapter || adapters.has(adapter)) return;
  const lingering = new LingeringScopes();
  adapters.set(adapter, lingering);
  const enter: Enter = (request, response, next) => open(request, response, lingering)(next);
  if (adapter.getType() === 'fastify') hookFastify(adapter.getInstance<Fastify>(), enter);
  else if (adapter.getType() === 'express') hookExpress(adapter.getInstance<Express>(), enter);
  else adapter.use(enter);
}

/** Ends the scopes that have outlasted their responses. */
export function closeRequestScopes(adapter: AbstractHttpAdapter | undefined): void {
  if (adapter) adapters.get(adapter)?.close();
}

function hookFastify(fastify: Fastify, enter: Enter): void {
  fastify.addHook('onRequest', (request, reply, next) => enter(request.raw, reply.raw, next));
  fastify.addHook('onRoute', (route) => {
    route.handler = inOwnScope(route.handler, ([request]) => (request as { raw: object }).raw);
  });
}

/** Wrapping `handle` comes before every middleware, and does not make Express fix its routing settings early. */
function hookExpress(express: Express, enter: Enter): void {
  const handle = express.handle.bind(express);
  const wrapped = new WeakSet<object>();
  let layers = 0;
  express.handle = (request, response, next) => {
    const { stack } = express._router ?? express.router;
    for (const layer of stack.length === layers ? [] : stack) {
      // An error handler has the error before the request.
      if (!wrapped.has(layer)) layer.handle = inOwnScope(layer.handle, (args) => args.at(-3));
      wrapped.add(layer);
    }
    layers = stack.length;
    enter(request, response, () => handle(request, response, next));
  };
}

/**
 * The handler, run in its request's scope. A middleware that goes on from a callback, as a session store's does, leaves
 * it in no scope or in another request's. A proxy keeps the function's length and fields, which routers read.
 */
function inOwnScope(handler: Handler, requestIn: (args: unknown[]) => unknown): Handler {
  return new Proxy(handler, {
    apply(target, self: unknown, args: unknown[]): unknown {
      const own = requests.get(requestIn(args) as object);
      const run = (): unknown => Reflect.apply(target, self, args);
      return own && own.scope !== RequestScope.current() ? own.inScope(run) : run();
    },
  });
}

/** Opens the request's scope, and returns the way into it. */
function open(
  request: IncomingMessage,
  response: ServerResponse,
  lingering: LingeringScopes,
): InContext {
  const mayWrite = request.method !== 'GET' && request.method !== 'HEAD';
  const scope = new RequestScope(mayWrite);
  const inScope = scope.enter(captureScopes);
  requests.set(request, { scope, inScope });
  response.once('close', () => {
    // A handler goes on after its client has gone, and may leave work running that has yet to begin its transaction.
    if (mayWrite || !response.writableEnded || scope.transactions.size > 0) lingering.add(scope);
    else scope.end();
  });
  // A body's parser goes on from the request's events, which come in the socket's context.
  const emit = request.emit.bind(request);
  request.emit = (...args: Parameters<typeof emit>) => inScope(() => emit(...args));
  return inScope;
}
