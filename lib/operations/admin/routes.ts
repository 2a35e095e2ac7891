import { DEFAULT_NAME, type CacheRegistry } from '../../nest/core/registry.js';
import { toMode } from '../../node/modes.js';
import { toChoice, toText } from '../../support/checks.js';
import {
  ConfigurationError,
  HybridCacheError,
  StoreUnavailableError,
} from '../../support/errors.js';
import { Operations, type ShownLimit } from '../operations.js';
import { PAGE, PAGE_POLICY } from './page.js';

/** What Express's request and Fastify's have in common. */
export interface AdminRequest {
  readonly url: string;
  readonly params: { readonly name: string };
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
}

export interface AdminResponse {
  status(code: number): unknown;
  header(name: string, value: string): unknown;
  send(body: string): unknown;
}

type Query = Readonly<Record<string, string | undefined>>;
type Route = (operations: Operations, query: Query) => Promise<unknown>;

/** How many locks or clients the page shows, and how many of them are looked at to choose those. */
const MAX_SHOWN = 200;
const MAX_SEEN = 20_000;

/** Those with the highest rank, of the first that are found. */
async function topOf<T>(items: AsyncIterable<T>, rank: (item: T) => number): Promise<object> {
  const seen: T[] = [];
  for await (const item of items) if (seen.push(item) === MAX_SEEN) break;
  const top = seen.sort((a, b) => rank(b) - rank(a)).slice(0, MAX_SHOWN);
  return { items: top, hasMore: seen.length > MAX_SHOWN };
}

const rankOfLimit = ({ blocked, lastRefusal, count }: ShownLimit): number =>
  (blocked || lastRefusal ? 2 ** 53 : 0) + count;

const READS: Record<string, Route> = {
  async overview(operations) {
    const { misses, refusals, ...overview } = await operations.overview();
    return {
      ...overview,
      misses: misses.slice(0, 5 * MAX_SHOWN),
      refusals: refusals.slice(0, MAX_SHOWN),
    };
  },
  entries: (operations, { prefix, tenant, cursor }) => operations.entries(prefix, tenant, cursor),
  inspect: (operations, { key, tenant }) => operations.inspect(toText(key, 'key'), tenant),
  locks: (operations) => topOf(operations.locks(), ({ waiting }) => waiting),
  limits: (operations, { containing }) => topOf(operations.limits(containing), rankOfLimit),
};

const CHANGES: Record<string, Route> = {
  delete: (operations, { key, tag, startsWith, tenant }) =>
    operations.delete({ key, tag, startsWith, tenant }),
  clear: (operations, { tenant }) => operations.clear(tenant),
  mode: (operations, { of = 'cache', mode, name }) =>
    operations.setMode(toChoice(of, 'of', ['cache', 'limits'] as const), toMode(mode), name),
  async unblock(operations, { key, name, id }) {
    return { removed: await operations.unblock(toText(key, 'key'), name, id) };
  },
};

/** The names that each route takes besides `cache`. A misspelt `tenant` must not clear every tenant. */
// prettier-ignore
const PARAMETERS: Record<string, readonly string[] | undefined> = {
  entries: ['prefix', 'tenant', 'cursor'], inspect: ['key', 'tenant'], limits: ['containing'],
  delete: ['key', 'tag', 'startsWith', 'tenant'], clear: ['tenant'], mode: ['of', 'mode', 'name'], unblock: ['key', 'name', 'id'],
};

/** The admin page and its JSON routes, once the guards have let a request in. */
export class AdminRoutes {
  constructor(
    private readonly registry: CacheRegistry,
    private readonly readOnly: boolean,
  ) {}

  sendPage(response: AdminResponse): void {
    send(response, 200, 'text/html', PAGE);
  }

  async answer(
    kind: 'read' | 'change',
    request: AdminRequest,
    response: AdminResponse,
  ): Promise<void> {
    const reply = (status: number, body: unknown): void =>
      send(response, status, 'application/json', JSON.stringify(body));
    const { name } = request.params;
    const routes = kind === 'read' ? READS : CHANGES;
    if (!Object.hasOwn(routes, name)) return reply(404, { error: 'There is no such route.' });
    const refusal = this.refusalOf(kind, request);
    if (refusal) return reply(403, { error: refusal });
    try {
      const { cache, ...query } = queryOf(request, PARAMETERS[name] ?? []);
      const caches = this.registry.all().map((runtime) => runtime.cache.name);
      const usual = caches.includes(DEFAULT_NAME) ? DEFAULT_NAME : caches[0];
      const operations = new Operations(this.registry.get(cache ?? usual), true);
      const body = (await routes[name](operations, query)) as object;
      reply(200, name === 'overview' ? { ...body, caches, readOnly: this.readOnly } : body);
    } catch (error) {
      if (!(error instanceof HybridCacheError)) throw error;
      reply(error instanceof StoreUnavailableError ? 503 : 400, { error: error.message });
    }
  }

  /** An app's CORS settings may let any site send any header with the operator's cookies, so the browser's own word counts. */
  private refusalOf(kind: 'read' | 'change', { headers }: AdminRequest): string | undefined {
    const { origin, host, 'sec-fetch-site': site, 'x-forwarded-host': forwarded } = headers;
    // A browser sends `Sec-Fetch-Site` only over HTTPS and to localhost.
    const isOwnOrigin = origin === undefined || String(origin).replace(/^https?:\/\//, '') === host;
    const isOwn = site === undefined ? isOwnOrigin : site === 'same-origin' || site === 'none';
    if (!isOwn) {
      const advice =
        forwarded && site === undefined
          ? ' Behind a proxy, use HTTPS or pass the Host header on.'
          : '';
      return `Only the admin page itself may call this route from a browser.${advice}`;
    }
    if (kind === 'read') return undefined;
    if (this.readOnly) return 'The admin page is `readOnly`.';
    return headers['x-hybrid-cache'] ? undefined : 'A change needs the header `X-Hybrid-Cache: 1`.';
  }
}

function queryOf({ url }: AdminRequest, names: readonly string[]): Query {
  const query = Object.fromEntries(new URLSearchParams(/\?.*/s.exec(url)?.[0]));
  const unknown = Object.keys(query).find((name) => name !== 'cache' && !names.includes(name));
  if (unknown === undefined) return query;
  throw new ConfigurationError(
    `This route takes ${['cache', ...names].join(', ')}, and no "${unknown}".`,
  );
}

function send(response: AdminResponse, status: number, type: string, body: string): void {
  response.status(status);
  response.header('Content-Type', `${type}; charset=utf-8`);
  response.header('Content-Security-Policy', PAGE_POLICY);
  response.header('X-Content-Type-Options', 'nosniff');
  response.header('Cache-Control', 'no-store');
  response.send(body);
}
