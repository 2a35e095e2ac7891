import type { RateLimitRule } from '../../limits/rule.js';
import type {
  AnyMethod,
  FromArguments,
  Id,
  Named,
  OfRequest,
  RouteRequest,
} from '../core/options.js';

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
