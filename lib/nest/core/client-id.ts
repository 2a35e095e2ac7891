import ipaddr from 'ipaddr.js';
import { nameOfId, textOfId } from '../../limits/counter-keys.js';
import { invalid } from '../../support/checks.js';
import type { Log } from '../../support/log.js';
import { tolerate } from './methods/aspects.js';
import type { HandlerContext } from './types.js';

interface Addressed {
  ip?: string;
  handshake?: { address?: string };
  socket?: { remoteAddress?: string };
  _socket?: { remoteAddress?: string };
  extra?: { request?: Addressed };
}

const PLAIN_IPV4 = /^(?:(?:0|[1-9]\d{0,2})\.){3}(?:0|[1-9]\d{0,2})$/;
const MAPPED_IPV4 = '::ffff:';
/** One subscriber usually gets a whole /56, and could otherwise use each address once. */
const IPV6_PREFIX_BYTES = 7;

/** The client's address as the platform reports it. Which proxies to trust is the platform's setting. */
export function addressOf({ transport, request }: HandlerContext): string {
  if (transport === 'rpc') return 'all';
  const client = Object(request) as Addressed;
  const address =
    client.ip ??
    client.handshake?.address ??
    (client.socket ?? client._socket ?? client.extra?.request?.socket)?.remoteAddress;
  return `ip:${normalizeAddress(address ?? 'unknown')}`;
}

function normalizeAddress(text: string): string {
  if (PLAIN_IPV4.test(text)) return text;
  // A server that listens on every interface, as Node's does by default, sees IPv4 clients like this.
  const mapped = text.startsWith(MAPPED_IPV4) ? text.slice(MAPPED_IPV4.length) : '';
  if (PLAIN_IPV4.test(mapped)) return mapped;
  // Some proxies add the client's port, which changes with each connection.
  const bare = /^\[(.+)\](?::\d+)?$/.exec(text)?.[1] ?? /^([\d.]+):\d+$/.exec(text)?.[1] ?? text;
  if (!ipaddr.isValid(bare)) return 'unknown';
  const address = ipaddr.process(bare);
  if (address.kind() === 'ipv4') return address.toString();
  const prefix = address.toByteArray().fill(0, IPV6_PREFIX_BYTES);
  return `${ipaddr.fromByteArray(prefix).toString()}/56`;
}

/** Whom a `scope` callback names, fit for a key. Undefined for nobody, or for what is no id. */
export function idFrom(
  scope: (request: never) => unknown,
  request: unknown,
  log: Log,
): string | undefined {
  const id = tolerate('`scope`', log, () => scope(request as never), undefined);
  if (id instanceof Promise)
    throw invalid('the result of `scope`', 'a string, a number or undefined', id);
  return clientNamed(id, '`scope`', log);
}

/** As `idFrom`, for what a callback has given. */
export function clientNamed(id: unknown, option: string, log: Log): string | undefined {
  if (id === undefined || id === null) return undefined;
  // A visitor's object may have a `toString` that is no function.
  const text = typeof id === 'string' ? id : tolerate(option, log, () => textOfId(id), '');
  if (text === undefined)
    log.warnOnce(
      `${option} gave something that is no id, and was left out for that request. Return a string or a number.`,
    );
  return text ? nameOfId(text) : undefined;
}
