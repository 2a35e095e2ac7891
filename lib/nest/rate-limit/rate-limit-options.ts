import type { ExecutionContext } from '@nestjs/common';
import type { RateLimitRule } from '../../limits/rule.js';
import type { RateLimitStatus } from '../../support/errors.js';
import type {
  AnyMethod,
  CacheNameOption,
  CallerId,
  FromArguments,
  RouteRequest,
} from '../core/options.js';

/** A function of the request, which may be async. Written as a method, so that its parameter may be a narrower type. */
export type FromRequest<T, Request> = {
  read(request: Request, context: ExecutionContext): T | PromiseLike<T>;
}['read'];

/** A rule that is counted for each client. */
export interface RouteRateLimitRule<Request = RouteRequest> extends Omit<
  RateLimitRule,
  'limit' | 'client'
> {
  /** How much may be spent in a window. Required. */
  limit: number | FromRequest<number, Request>;
  /** Who the client is. Default, and whenever it returns nothing: the client's address. */
  by?: FromRequest<CallerId, Request>;
  /** Don't count this request. Default: all are counted. */
  skip?: FromRequest<boolean, Request>;
  /** Gives each client one budget across all routes. Default: one for each route. */
  key?: string;
  /** With `'failures'`, a call that succeeds is given back. Default `'all'`. */
  count?: 'all' | 'failures';
  /** What a refused client is told. Default `'Too Many Requests'`. */
  message?: string | ((status: RateLimitStatus) => string);
  /** `false` leaves the rule out of the `RateLimit` headers. `Retry-After` stays. Default `true`. */
  headers?: boolean;
}

export interface RateLimitOptions<
  This = unknown,
  Method extends AnyMethod = AnyMethod,
  Request = RouteRequest,
>
  extends Omit<RouteRateLimitRule<Request>, 'cost' | 'key'>, CacheNameOption {
  /** The whole counter, or with `by` the part before the client. Default: the class and the method. */
  key?: FromArguments<string, This, Method>;
  /** What a call spends. Default 1. */
  cost?: FromArguments<number, This, Method>;
  /** `'guard'` counts before the route's guards, so rejected logins count too. Default `'interceptor'`. */
  stage?: 'interceptor' | 'guard';
}
