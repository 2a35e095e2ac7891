import ipaddr from 'ipaddr.js';
import { invalid } from '../../support/checks.js';
import { digest } from '../../support/ids.js';
import type { Log } from '../../support/log.js';
import { tolerate } from './tolerate.js';
import type { HandlerContext } from './types.js';

interface Addressed {
  ip?: string;
  handshake?: { address?: string };
  socket?: { remoteAddress?: string };
  _socket?: { remoteAddress?: string };
  extra?: { request?: Addressed };
}

const PLAIN_IPV4 = /^(?:(?:0|[1-9]\d{0,2})\.){3}(?:0|[1-9]\d{0,2})$/;
const READABLE = /^[\w.@:+-]{1,64}$/;
/** One subscriber usually gets a whole /56, and could otherwise use each address once. */
const IPV6_PREFIX_BYTES = 7;

/** The client's address as the platform reports it. Which proxies to trust is the platform's setting. */
export function addressOf({ transport, request }: HandlerContext): string {
  if (transport === 'rpc') return 'all';
  const client = Object(request) as Addressed;
  const socket = client.socket ?? client._socket ?? client.extra?.request?.socket;
  return `ip:${normalizeAddress(client.ip ?? client.handshake?.address ?? socket?.remoteAddress ?? 'unknown')}`;
}

export function normalizeAddress(text: string): string {
  if (PLAIN_IPV4.test(text)) return text;
  // Some proxies add the client's port, which changes with each connection.
  const bare = /^\[(.+)\](?::\d+)?$/.exec(text)?.[1] ?? /^([\d.]+):\d+$/.exec(text)?.[1] ?? text;
  if (!ipaddr.isValid(bare)) return 'unknown';
  const address = ipaddr.process(bare);
  if (address.kind() === 'ipv4') return address.toString();
  const prefix = address.toByteArray().fill(0, IPV6_PREFIX_BYTES);
  return `${ipaddr.fromByteArray(prefix).toString()}/56`;
}

/** Whom a `by` or `scope` callback names, fit for a key. Undefined for nobody, or for what is no id. */
export function idFrom(
  callback: (request: never) => unknown,
  request: unknown,
  option: string,
  log: Log,
): string | undefined {
  const text = tolerate(
    option,
    log,
    () => {
      const id = callback(request as never);
      if (id instanceof Promise)
        throw invalid(`the result of ${option}`, 'a string, a number or undefined', id);
      if (id === undefined || id === null || typeof id === 'string') return id;
      const own = textOf(id);
      if (own === undefined)
        log.warnOnce(
          `${option} gave something that is no id, and was left out for that request. Return a string or a number.`,
        );
      return own;
    },
    undefined,
  );
  if (!text) return undefined;
  return READABLE.test(text) ? `id:${text}` : `id#${digest(JSON.stringify(text))}`;
}

/** Numbers, header lists, and ids such as an ObjectId that know their own text. */
function textOf(id: unknown): string | undefined {
  if (Array.isArray(id)) return JSON.stringify(id);
  if (typeof id === 'number' || typeof id === 'bigint') return String(id);
  const text: unknown = typeof id === 'object' && (id as { toString?: () => unknown }).toString?.();
  return typeof text === 'string' && !text.startsWith('[object ') ? text : undefined;
}
