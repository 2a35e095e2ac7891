import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AbstractHttpAdapter } from '@nestjs/core';
import { RequestScope } from '../scopes/request.js';
import { captureScopes } from '../scopes/scope.js';
import { outsideAsyncContext, realTimer } from '../support/timers.js';

/** A handler goes on after its client has gone, and a transaction may outlast the response. */
const GRACE = 60_000;

interface Express {
  handle(request: IncomingMessage, response: ServerResponse, next?: unknown): void;
}

interface Fastify {
  addHook(
    name: 'onRequest',
    hook: (
      request: { raw: IncomingMessage },
      reply: { raw: ServerResponse },
      next: () => void,
    ) => void,
  ): void;
}

const adapters = new WeakSet<object>();

/** Runs each of the adapter's requests in a `RequestScope`. */
export function openRequestScopes(adapter: AbstractHttpAdapter | undefined): void {
  if (!adapter || adapters.has(adapter)) return;
  adapters.add(adapter);
  if (adapter.getType() === 'fastify') {
    const fastify = adapter.getInstance<Fastify>();
    fastify.addHook('onRequest', (request, reply, next) => enter(request.raw, reply.raw, next));
  } else if (adapter.getType() === 'express') {
    // This comes before every middleware, and does not make Express fix its routing settings early.
    const express = adapter.getInstance<Express>();
    const handle = express.handle.bind(express);
    express.handle = (request, response, next) =>
      enter(request, response, () => handle(request, response, next));
  } else {
    adapter.use(enter);
  }
}

function enter(request: IncomingMessage, response: ServerResponse, next: () => void): void {
  const scope = new RequestScope(request.method !== 'GET' && request.method !== 'HEAD');
  response.once('close', () => {
    if (response.writableEnded && scope.transactions.size === 0) scope.end();
    else outsideAsyncContext(() => realTimer(GRACE, () => scope.end(), false));
  });
  scope.enter(() => {
    // A body's parser goes on from the request's events, which come in the socket's context.
    const [inScope, emit] = [captureScopes(), request.emit.bind(request)];
    request.emit = (...args: Parameters<typeof emit>) => inScope(() => emit(...args));
    next();
  });
}
