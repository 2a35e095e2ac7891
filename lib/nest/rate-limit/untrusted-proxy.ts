import ipaddr from 'ipaddr.js';
import type { Log } from '../../support/log.js';
import type { RouteRequest } from '../core/options.js';
import type { HandlerContext } from '../core/types.js';

interface Request extends Partial<RouteRequest> {
  readonly socket?: { readonly remoteAddress?: string };
}

const warned = new WeakSet<Log>();

/** Warns once if a limit by address counts a proxy in place of its clients. */
export function warnOfUntrustedProxy({ transport, request }: HandlerContext, log: Log): void {
  if (transport !== 'http' && transport !== 'graphql') return;
  const { headers } = Object(request) as Request;
  const named = headers?.['x-forwarded-for'] ?? headers?.['x-real-ip'] ?? headers?.forwarded;
  if (typeof named !== 'string' || warned.has(log) || !isProxy(request as Request, named)) return;
  warned.add(log);
  log.warn(
    "a request names its client in a proxy's header, but a rate limit counted it under another address. " +
      "If the app is behind a proxy, all its clients share one count. Set Express's `trust proxy` or " +
      "Fastify's `trustProxy` to cover each proxy, and have them send X-Forwarded-For.",
  );
}

/** Whether the request's address is not the first that the header names, but the peer's, or a private one further down the chain. */
function isProxy({ ip, socket }: Request, named: string): boolean {
  if (ip === undefined) return true;
  if (named.startsWith(ip)) return false;
  if (ip === socket?.remoteAddress) return true;
  return (
    ipaddr.isValid(ip) && /private|loopback|uniqueLocal|carrier/.test(ipaddr.process(ip).range())
  );
}
