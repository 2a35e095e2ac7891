import { hash } from 'node:crypto';
import type { RouteRequest } from '../core/options.js';
import type { HttpResponse } from '../core/response.js';
import type { HandlerContext } from '../core/types.js';

// The ETag is a hash of the body as it is sent, after every interceptor has had its say.
// Express makes it; on Fastify a hook does.

interface Fastify {
  addHook(
    name: 'onSend',
    hook: (
      request: RouteRequest,
      reply: HttpResponse,
      payload: unknown,
      done: (error: null, payload: unknown) => void,
    ) => void,
  ): void;
}

function isNotModified({ method, headers }: RouteRequest, response: HttpResponse): boolean {
  const offered = headers['if-none-match'];
  const etag = response.getHeader('etag');
  if (typeof offered !== 'string' || typeof etag !== 'string') return false;
  if ((method !== 'GET' && method !== 'HEAD') || response.statusCode !== 200) return false;
  const opaque = (tag: string): string => tag.trim().replace(/^W\//, '');
  return offered.trim() === '*' || offered.split(',').some((tag) => opaque(tag) === opaque(etag));
}

/** Express ignores `If-None-Match` beside `Cache-Control: no-cache`, which `fetch` adds to it. */
export function allowNotModified(context: HandlerContext): void {
  const request = context.request as RouteRequest;
  const response = context.response!;
  if (request.headers['if-none-match'] === undefined || response.raw) return;
  Object.defineProperty(request, 'fresh', {
    configurable: true,
    get: () => isNotModified(request, response),
  });
}

export function etagOfBody(body: string | Buffer): string {
  return `W/"${hash('sha1', body, 'base64url')}"`;
}

const ownReplies = new WeakSet<HttpResponse>();

/** Nest's own `CacheInterceptor` sets `X-Cache` too, and its responses are to stay as they are. */
export function wantEtag(response: HttpResponse): void {
  if (response.raw) ownReplies.add(response);
}

export function addFastifyEtags(fastify: Fastify): void {
  fastify.addHook('onSend', (request, reply, payload, done) => {
    const outcome = reply.getHeader('x-cache');
    const hasBody = typeof payload === 'string' || Buffer.isBuffer(payload);
    if (!ownReplies.has(reply) || outcome === 'BYPASS' || !hasBody) return done(null, payload);
    if (reply.getHeader('etag') === undefined) reply.header('etag', etagOfBody(payload));
    if (!isNotModified(request, reply)) return done(null, payload);
    reply.statusCode = 304;
    // For HEAD, Fastify drops the body itself, and gives its length as that of the 200.
    done(null, request.method === 'HEAD' ? payload : null);
  });
}
