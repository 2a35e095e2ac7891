import { digest } from '../../support/ids.js';
import { encodeArguments, UnfitArgumentError } from '../../values/argument-key.js';
import type { TypeRegistry } from '../../values/type-registry.js';
import { idOf } from '../core/client-id.js';
import type { RouteRequest } from '../core/options.js';
import { setHeader } from '../core/response.js';
import type { HandlerContext } from '../core/types.js';
import type { CachedOptions } from './cache-options.js';

type Request = RouteRequest & { originalUrl?: string; raw?: unknown };

/**
 * The key of a route that has no `key` option. It is hashed, because it holds credentials.
 * Undefined if the caller cannot be told from others. Adds `vary` to the response's `Vary`.
 */
export function routeKey(
  prefix: string,
  context: HandlerContext,
  args: readonly unknown[],
  { scope, vary }: Pick<CachedOptions, 'scope' | 'vary'>,
  types: TypeRegistry,
): string | undefined {
  const request = context.request as Request;
  const response = context.response!;
  const { headers } = request;
  const caller =
    scope === 'public'
      ? 'public'
      : ((scope && idOf(scope(request), 'scope')) ?? credentialsOf(request, types));
  if (caller === undefined) return undefined;

  const method = request.method === 'HEAD' ? 'GET' : request.method;
  const place = [
    method,
    headers.host ?? headers[':authority'],
    headers['x-forwarded-host'],
    request.originalUrl ?? request.url,
    caller,
  ];
  if (vary?.length) {
    for (const name of vary) place.push(headers[name.toLowerCase()]);
    const present = (response.getHeader('vary') as string | string[] | undefined) ?? [];
    setHeader(response, 'Vary', [...new Set([present, vary].flat())].join(', '));
  }
  const inputs = args.map((arg) => (arg === request || arg === response ? undefined : arg));
  if (method !== 'GET') inputs.push(request.body);
  return `${prefix}~${digest(JSON.stringify(place) + encodeArguments(inputs, types))}`;
}

function credentialsOf({ headers, user }: Request, types: TypeRegistry): string | undefined {
  try {
    return encodeArguments([headers.authorization, headers.cookie, user], types);
  } catch (error) {
    if (error instanceof UnfitArgumentError) return undefined;
    throw error;
  }
}
