import type { EntryOptions } from '../../cache/options/entry-options.js';
import type { RateLimitRule } from '../../limits/rule.js';
import type { LockOptions } from '../../locks/lock-options.js';

export type AnyMethod = (...args: never[]) => unknown;

/** A method decorator whose callbacks are typed by the method that it stands on. */
export type DecoratorFor<This, Method> = (
  target: This,
  name?: string | symbol,
  descriptor?: { value?: Method },
) => void;

/** A value, or a function that gets the method's `this` and its arguments, after pipes. */
export type FromArguments<T, This, Method extends AnyMethod> =
  T | ((this: This, ...args: Parameters<Method>) => T);

/** What Express's and Fastify's requests have in common. Annotate a callback to get your own type. */
export interface RouteRequest {
  readonly method: string;
  readonly url: string;
  readonly headers: Record<string, string | string[] | undefined>;
  readonly ip?: string;
  readonly user?: unknown;
  readonly body?: unknown;
  readonly query?: unknown;
  readonly params?: unknown;
}

/** A function of the request. Written as a method, so that its parameter may be a narrower type. */
type OfRequest<T, Request> = { read(request: Request): T }['read'];
type Id = string | number | bigint | string[] | null | undefined;

interface Named {
  /** The name of the cache to use. Default `'default'`. */
  cache?: string;
}

export interface CachedOptions<
  This = unknown,
  Method extends AnyMethod = AnyMethod,
  Request = RouteRequest,
>
  extends Omit<EntryOptions, 'tags'>, Named {
  /** The whole key. Default: the class, the method and its arguments, and on a route the URL and the caller. */
  key?: FromArguments<string, This, Method>;
  tags?: FromArguments<string[], This, Method>;
  /** On a route, who shares an entry: everyone, or those with the same id. Default: the same credentials. */
  scope?: 'public' | OfRequest<Id, Request>;
  /** On a route, request headers that the response depends on. */
  vary?: string[];
  /** Bypass the cache for this request. */
  skip?: OfRequest<boolean, Request>;
}

export interface CachePutOptions<This = unknown, Method extends AnyMethod = AnyMethod>
  extends Omit<EntryOptions, 'tags'>, Named {
  key: FromArguments<string, This, Method>;
  tags?: FromArguments<string[], This, Method>;
}

export interface CacheEvictOptions<
  This = unknown,
  Method extends AnyMethod = AnyMethod,
> extends Named {
  key?: FromArguments<string | string[], This, Method>;
  tags?: FromArguments<string[], This, Method>;
  /** Clear the whole cache. */
  all?: boolean;
}

/** A rule that is counted for each client. */
export interface RouteRateLimitRule<Request = RouteRequest> extends Omit<RateLimitRule, 'limit'> {
  limit: number | OfRequest<number, Request>;
  /** Who the client is. Default, and whenever it returns nothing: the client's address. */
  by?: OfRequest<Id, Request>;
  /** Don't count this request. */
  skip?: OfRequest<boolean, Request>;
}

export interface RateLimitOptions<
  This = unknown,
  Method extends AnyMethod = AnyMethod,
  Request = RouteRequest,
>
  extends Omit<RouteRateLimitRule<Request>, 'cost'>, Named {
  /** The whole counter, or with `by` the part before the client. Default: the class and the method. */
  key?: FromArguments<string, This, Method>;
  cost?: FromArguments<number, This, Method>;
  /** `'guard'` counts before the route's guards, so rejected logins count too. Default `'interceptor'`. */
  stage?: 'interceptor' | 'guard';
}

export interface WithLockOptions<This = unknown, Method extends AnyMethod = AnyMethod>
  extends LockOptions, Named {
  /** Default: the class and the method. */
  key?: FromArguments<string, This, Method>;
  /** When the lock is taken: wait for it, return `undefined`, or throw `LockTimeoutError`. Default `'wait'`. */
  onBusy?: 'wait' | 'skip' | 'throw';
}
