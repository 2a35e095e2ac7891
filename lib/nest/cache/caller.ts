import type { Runtime } from '../../runtime/runtime.js';
import { BoundedMap } from '../../support/bounded-map.js';
import { encodeArguments, UnfitArgumentError } from '../../values/argument-key.js';
import { idFrom } from '../core/client-id.js';
import type { RouteRequest } from '../core/options.js';
import type { HandlerContext } from '../core/types.js';
import { Bypass } from './bypass.js';
import type { CachedOptions } from './cache-options.js';
import { sessionDataOf, UNREADABLE, type SessionHolder } from './session.js';

export type CallerOptions = Pick<CachedOptions, 'scope' | 'vary'>;
type Headers = RouteRequest['headers'];

/** A request, a socket of socket.io, or the context of a GraphQL subscription. */
interface Client extends SessionHolder {
  headers?: Headers;
  user?: unknown;
  /** On Fastify, Node's own request, which is what middleware gets. */
  raw?: Pick<Client, 'user' | 'i18nLang'> & SessionHolder;
  /** The language that nestjs-i18n has chosen, perhaps by a cookie. */
  i18nLang?: unknown;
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

/** A preference decides the answer for a caller, whoever that is. */
// prettier-ignore
const NAMES_A_PREFERENCE = new RegExp([
  '^accept($|-(?!encoding))', '^prefer$', 'lang', 'locale', 'culture', 'currency', 'country', 'region', 'market', 'time-?zone',
  '(^|[-_])(tz|units?|theme)($|[-_])', '(api|accept)[-_]version',
].join('|'));
const ANYTHING = /^\*(\/\*)?$/;
const NAMES_A_USER = /user|account|auth|principal/i;

type HeaderKind = 'caller' | 'preference' | 'other';
const kinds = new BoundedMap<string, HeaderKind>(1000);

function kindOf(header: string): HeaderKind {
  let kind = kinds.get(header);
  if (kind === undefined) {
    const namesCaller = NAMES_A_CALLER.test(header) && !NAMES_NO_CALLER.test(header);
    kind = NAMES_A_PREFERENCE.test(header) ? 'preference' : namesCaller ? 'caller' : 'other';
    kinds.set(header, kind);
  }
  return kind;
}

/** Text that is the same only for callers who may share an entry. Throws `Bypass`. */
export function callerOf(
  request: unknown,
  scope: CallerOptions['scope'],
  runtime: Runtime,
): string {
  if (scope === 'public') return 'public';
  const client = Object(request) as Client;
  const headers = headersOf(client);
  const [named, preferred]: string[][] = [[], []];
  for (const name of Object.keys(headers)) {
    const kind = kindOf(name);
    if (kind === 'caller') named.push(name);
    else if (kind === 'preference' && !ANYTHING.test(String(headers[name]))) preferred.push(name);
  }
  const valuesOf = (names: string[]): unknown[] =>
    names.sort().map((name) => [name, headers[name]]);
  const id = scope && idFrom(scope, request, runtime.log);
  const who =
    id ?? credentialsOf(client, headers, named.length > 0 ? valuesOf(named) : undefined, runtime);
  const i18nLang = client.i18nLang ?? client.raw?.i18nLang;
  if (preferred.length === 0 && typeof i18nLang !== 'string') return who;
  return JSON.stringify([who, String(i18nLang), ...valuesOf(preferred)]);
}

function credentialsOf(client: Client, headers: Headers, named: unknown, runtime: Runtime): string {
  const { raw, handshake } = client;
  const credentials: unknown[] = [
    headers.authorization,
    headers.cookie,
    client.user,
    named,
    sessionDataOf(client),
    client.connectionParams,
    handshake && [handshake.auth, { ...handshake.query, t: undefined }, client.data],
  ];
  // Only where there is one, so that other requests keep the keys of earlier releases.
  const fromMiddleware = raw ? [raw.user, sessionDataOf(raw)] : [];
  if (fromMiddleware.some((part) => part !== undefined)) credentials.push(...fromMiddleware);
  try {
    if (!credentials.includes(UNREADABLE))
      return encodeArguments(credentials, runtime.types, () => 'sorted');
  } catch (error) {
    if (!(error instanceof UnfitArgumentError)) throw error;
  }
  throw new Bypass(
    'key',
    "the request's user or session is not plain data",
    'Pass `scope` to @Cached to say who the caller is.',
  );
}

/**
 * As `encodeArguments`, for a handler. Where `scope` has named the caller, the request's user object
 * is left out if it cannot be encoded.
 */
export function encodeWithUser(
  args: readonly unknown[],
  request: unknown,
  scope: CallerOptions['scope'],
  runtime: Runtime,
  orderOf: Parameters<typeof encodeArguments>[2],
): string {
  try {
    return encodeArguments(args, runtime.types, orderOf);
  } catch (error) {
    if (!(error instanceof UnfitArgumentError) || typeof scope !== 'function') throw error;
    const isUser = [request, (Object(request) as Client).raw].some((holder) =>
      Object.keys(Object(holder) as object).some(
        (name) =>
          NAMES_A_USER.test(name) && Reflect.get(holder as object, name) === args[error.index],
      ),
    );
    if (!isUser || idFrom(scope, request, runtime.log) === undefined) throw error;
    return encodeWithUser(args.with(error.index, undefined), request, scope, runtime, orderOf);
  }
}

/** As `callerOf`, for a resolver or a gateway. It is empty where all callers share. */
export function callerOfOperation(
  { transport, request, args }: HandlerContext,
  { scope, vary = [] }: CallerOptions,
  runtime: Runtime,
): string {
  const caller = callerOf(request, scope, runtime);
  if (transport === 'ws') return scope === 'public' ? '' : caller;
  const headers = headersOf(Object(request) as Client);
  const site = [headers.host ?? headers[':authority'], headers['x-forwarded-host']];
  if (scope === 'public' && vary.length === 0)
    return headers === NO_HEADERS ? '' : JSON.stringify(site);
  // A GraphQL context that the app has built without the request shows nothing of the caller.
  if (headers === NO_HEADERS && !caller)
    throw new Bypass(
      'key',
      'its context has no `req`, and its caller is unknown',
      'Pass `scope` or `key` to @Cached.',
    );
  const { originalUrl, url } = Object(request) as { originalUrl?: string; url?: string };
  const place = String(originalUrl ?? url).replace(OPERATION_IN_URL, '');
  // The app's `context` function may have put the user beside the request.
  const { user } = Object(args[2]) as Client;
  const isApart = !scope && user !== undefined && user !== (request as Client).user;
  return JSON.stringify([
    caller,
    place,
    ...site,
    ...vary.map((name) => headers[name.toLowerCase()]),
    ...(isApart ? [credentialsOf({ user }, NO_HEADERS, undefined, runtime)] : []),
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
