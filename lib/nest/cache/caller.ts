import type { Runtime } from '../../runtime/runtime.js';
import { BoundedMap } from '../../support/bounded-map.js';
import { encodeArguments, UnfitArgumentError } from '../../values/argument-key.js';
import { idFrom } from '../core/client-id.js';
import type { RouteRequest } from '../core/options.js';
import type { HandlerContext } from '../core/types.js';
import type { CachedOptions } from './cache-options.js';
import { sessionDataOf, UNREADABLE, type SessionHolder } from './session.js';

export type CallerOptions = Pick<CachedOptions, 'scope' | 'vary'>;
type Headers = RouteRequest['headers'];

/** A request, a socket of socket.io, or the context of a GraphQL subscription. */
interface Client extends SessionHolder {
  headers?: Headers;
  user?: unknown;
  data?: unknown;
  handshake?: { headers?: Headers; auth?: unknown; query?: object };
  connectionParams?: unknown;
  extra?: { request?: { headers?: Headers } };
}

// prettier-ignore
const NAMES_A_CALLER = new RegExp([
  'auth', 'token', 'key', 'secret', 'session', 'credential', 'passw', 'jwt', 'bearer', 'signature', 'cert', 'assertion',
  'user', 'account', 'customer', 'client', 'member', 'identity', 'principal', 'subject', 'email', 'login', 'owner',
  'consumer', 'caller', 'actor', 'impersonat', 'behalf', 'role', 'group', 'scope', 'permission', 'claim', 'oidc',
  'access', 'visitor', 'employee', 'device', 'otp', 'tenant', 'org', 'company', 'workspace', 'team', 'project', 'realm', 'merchant', 'partner', 'app-?id',
  '(^|[-_])(uid|sid|sub|sudo|as|pin)($|[-_])',
  // An id of anything but the request itself may decide the answer.
  '[-_]id$',
].join('|'));
/** These differ with each request or each browser, or are in the key anyway. */
// prettier-ignore
const NAMES_NO_CALLER = new RegExp([
  '^(authorization|:authority|postman-token|x-client-data|sec-.*|access-control-.*|x-b3-.*|x-datadog-.*|x-amz-cf-id|x-vercel-id)$',
  '(user-agent|idempotency-key|client[-_](ip|port|time|timestamp))$',
  '(request|req|trace|span|parent|correlation|transaction|message|event|call|operation|invocation|execution|log|unique|flow)[-_]?(uu)?id$',
].join('|'));

const verdicts = new BoundedMap<string, boolean>(1000);

function namesCaller(header: string): boolean {
  let verdict = verdicts.get(header);
  if (verdict === undefined)
    verdicts.set(header, (verdict = NAMES_A_CALLER.test(header) && !NAMES_NO_CALLER.test(header)));
  return verdict;
}

/** Text that is the same only for callers who may share an entry. Undefined if that cannot be told. */
export function callerOf(
  request: unknown,
  scope: CallerOptions['scope'],
  runtime: Runtime,
): string | undefined {
  if (scope === 'public') return 'public';
  const id = scope && idFrom(scope, request, '`scope`', runtime.log);
  if (id !== undefined) return id;
  const client = Object(request) as Client;
  const headers = headersOf(client);
  const named = Object.keys(headers).filter(namesCaller);
  const session = sessionDataOf(client);
  if (session === UNREADABLE) return undefined;
  const credentials = [
    headers.authorization,
    headers.cookie,
    client.user,
    named.length > 0 ? named.sort().map((name) => [name, headers[name]]) : undefined,
    session,
    client.connectionParams,
    client.handshake && [
      client.handshake.auth,
      { ...client.handshake.query, t: undefined },
      client.data,
    ],
  ];
  try {
    return encodeArguments(credentials, runtime.types, () => 'sorted');
  } catch (error) {
    if (error instanceof UnfitArgumentError) return undefined;
    throw error;
  }
}

/** As `callerOf`, for a resolver or a gateway. It is empty where all callers share. */
export function callerOfOperation(
  { transport, request }: HandlerContext,
  { scope, vary = [] }: CallerOptions,
  runtime: Runtime,
): string | undefined {
  if (scope === 'public' && vary.length === 0) return '';
  const caller = callerOf(request, scope, runtime);
  if (caller === undefined || transport === 'ws') return caller;
  const headers = headersOf(Object(request) as Client);
  // A GraphQL context that the app has built without the request shows nothing of the caller.
  if (headers === NO_HEADERS && !caller) {
    runtime.log.warnOnce(
      "a resolver's context has no `req`, so @Cached cannot tell its callers apart and is bypassed. Pass `scope` or `key`.",
    );
    return undefined;
  }
  const { originalUrl, url } = Object(request) as { originalUrl?: string; url?: string };
  const place = String(originalUrl ?? url).replace(OPERATION_IN_URL, '');
  return JSON.stringify([
    caller,
    place,
    ...['host', 'x-forwarded-host', ...vary].map((name) => headers[name.toLowerCase()]),
  ]);
}

const NO_HEADERS: Headers = {};
/** Any other part of the URL may be a credential. */
const OPERATION_IN_URL = /[?&](query|variables|operationName|extensions)=[^&]*/g;

function headersOf(client: Client): Headers {
  return (
    client.headers ?? client.handshake?.headers ?? client.extra?.request?.headers ?? NO_HEADERS
  );
}
