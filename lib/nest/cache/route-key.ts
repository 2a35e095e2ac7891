import { unescape } from 'node:querystring';
import type { Runtime } from '../../runtime/runtime.js';
import { digest } from '../../support/ids.js';
import { encodeArguments } from '../../values/argument-key.js';
import type { RouteRequest } from '../core/options.js';
import type { HandlerContext } from '../core/types.js';
import { callerOf, type CallerOptions } from './caller.js';
import type { SessionHolder } from './session.js';
import { addVary, varyOf } from './vary.js';

type Request = RouteRequest & SessionHolder & { originalUrl?: string; protocol?: string };

/** A proxy says by these what the client asked for, and links in a response are built from them. */
const FORWARDED = ['x-forwarded-proto', 'x-forwarded-port', 'x-forwarded-prefix'];

/**
 * The key of a route that has no `key` option. It is hashed, because it holds credentials.
 * Undefined if the caller cannot be told from others. Adds `vary` to the response's `Vary`.
 */
export function routeKey(
  prefix: string,
  context: HandlerContext,
  args: readonly unknown[],
  { scope, vary = [] }: CallerOptions,
  runtime: Runtime,
): string | undefined {
  const request = context.request as Request;
  const response = context.response!;
  const { headers, body } = request;
  const caller = callerOf(request, scope, runtime);
  const varying = varyOf(context);
  if (caller === undefined || varying.includes('*')) return undefined;

  const method = request.method === 'HEAD' ? 'GET' : request.method;
  const url = withSortedQuery(request.originalUrl ?? request.url);
  const place: unknown[] = [
    method,
    headers.host ?? headers[':authority'],
    headers['x-forwarded-host'],
    url,
    caller,
  ];
  for (const name of vary) place.push(headers[name.toLowerCase()]);
  if (vary.length > 0) addVary(response, vary);
  if (request.protocol === 'https') place.push(['https']);
  for (const name of [...FORWARDED, ...varying.toSorted()]) {
    const isInPlace = vary.some((listed) => listed.toLowerCase() === name);
    if (headers[name] !== undefined && !isInPlace) place.push({ [name]: headers[name] });
  }

  const isCovered = (arg: unknown): boolean =>
    arg === request || arg === response || (arg === request.session && !scope);
  const inputs = args.map((arg) => (isCovered(arg) ? undefined : arg));
  const hasBody =
    method !== 'GET' || (typeof body === 'object' && Object.keys(body ?? {}).length > 0);
  if (hasBody) inputs.push(body);
  // The URL and the body hold the order that counts. Arguments follow the query's, which does not.
  const encoded = encodeArguments(inputs, runtime.types, (index) =>
    index < args.length ? 'sorted' : 'as given',
  );
  return `${prefix}~${digest(JSON.stringify(place) + encoded)}`;
}

/** Parts of one name, such as `id=1&id=2` or `sort[a]=1&sort[b]=1`, keep their order. */
function withSortedQuery(url: string): string {
  const start = url.indexOf('?') + 1;
  if (start === 0 || !url.includes('&', start)) return url;
  const parts = url
    .slice(start)
    .split('&')
    .map((text) => ({ text, name: nameOf(text) }));
  parts.sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
  return url.slice(0, start) + parts.map(({ text }) => text).join('&');
}

function nameOf(part: string): string {
  return /^\[?([^=[\].]*)/.exec(unescape(part.replaceAll('+', ' ')))![1];
}
