import type { EntryOptions } from '../../cache/options/entry-options.js';
import type {
  AnyMethod,
  FromArguments,
  Id,
  Named,
  OfRequest,
  RouteRequest,
} from '../core/options.js';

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
