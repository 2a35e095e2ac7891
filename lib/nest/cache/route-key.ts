import { unescape } from 'node:querystring';
import type { Runtime } from '../../runtime/runtime.js';
import { digest } from '../../support/ids.js';
import type { RouteRequest } from '../core/options.js';
import type { HandlerContext } from '../core/types.js';
import { Bypass } from './bypass.js';
import { callerOf, encodeWithUser, type CallerOptions } from './caller.js';
import type { SessionHolder } from './session.js';
import { addVary, varyOf } from './vary.js';

interface Request extends RouteRequest, Omit<SessionHolder, 'headers'> {
  readonly originalUrl?: string;
  readonly protocol?: string;
  readonly rawBody?: unknown;
  readonly file?: unknown;
  readonly files?: unknown;
  readonly readableEnded?: boolean;
  readonly raw?: { readonly readableEnded?: boolean };
}

/** A proxy says by these what the client asked for, and links in a response are built from them. */
const FORWARDED = ['x-forwarded-proto', 'x-forwarded-port', 'x-forwarded-prefix'];

/**
 * The key of a route that has no `key` option. It is hashed, because it holds credentials.
 * Adds `vary` to the response's `Vary`. Throws `Bypass`
 * or `UnfitArgumentError`. `ambient` is the part that `keyContext` gives.
 */
export function routeKey(
  prefix: string,
  context: HandlerContext,
  args: readonly unknown[],
  ambient: string,
  { scope, vary = [] }: CallerOptions,
  runtime: Runtime,
): string {
  const request = context.request as Request;
  const response = context.response!;
  const { headers, body } = request;
  const caller = callerOf(request, scope, runtime);
  const varying = varyOf(context);
  if (varying.includes('*')) throw new Bypass('key');
  if (hasUnseenContent(request, args)) {
    throw new Bypass(
      'key',
      'a request has an upload, or other content that is not in its parsed body',
      'Pass a `key` to @Cached that stands for that content.',
    );
  }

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
  if (ambient !== '') place.push([['context', ambient]]);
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
  if (hasBody && request.rawBody !== undefined) inputs.push(request.rawBody);
  // The URL and the body hold the order that counts. Arguments follow the query's, which does not.
  const encoded = encodeWithUser(inputs, request, scope, runtime, (index) =>
    index < args.length ? 'sorted' : 'as given',
  );
  return `${prefix}~${digest(JSON.stringify(place) + encoded)}`;
}

/** Whether the request has content that neither `body` nor an uploaded file among the arguments holds. */
function hasUnseenContent(request: Request, args: readonly unknown[]): boolean {
  const { headers, body, file, files } = request;
  if (!(Number(headers['content-length']) > 0) && headers['transfer-encoding'] === undefined)
    return false;
  const uploads = [file, files].filter((upload) => upload !== undefined);
  if (/^multipart\//i.test(String(headers['content-type'])))
    return uploads.length === 0 || !uploads.every((upload) => args.includes(upload));
  // Express 4 leaves an empty object where no parser has read the content.
  const isEmpty = typeof body === 'object' && Object.keys(body ?? {}).length === 0;
  return body === undefined || (isEmpty && !(request.raw ?? request).readableEnded);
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
