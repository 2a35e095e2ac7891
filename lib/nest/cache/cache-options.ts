import type { EntryOptions } from '../../cache/options/entry-options.js';
import { toTenantPrefix } from '../../cache/options/tenants.js';
import type { Duration } from '../../support/duration.js';
import type {
  AnyMethod,
  CacheNameOption,
  CallerId,
  FromArguments,
  FromResult,
  OfRequest,
  RouteRequest,
} from '../core/options.js';
import type { JoinPoint } from '../core/types.js';

export interface TenantOption<This, Method extends AnyMethod> {
  /**
   * Act for this tenant, or for the one that a function of the arguments names. `false` is for data
   * that all tenants share. Default, and whenever the function returns nothing: the module's `tenant`.
   */
  tenant?:
    | EntryOptions['tenant']
    | ((this: This, ...args: Parameters<Method>) => EntryOptions['tenant'] | null);
}

/** What `@Cached` and `@CachePut` both take. */
export interface StoreOptions<This, Method extends AnyMethod>
  extends TenantOption<This, Method>, CacheNameOption {
  /**
   * Tags for the entry, or a function of the arguments that gives them. Default: those in
   * `defaults`, if any.
   */
  tags?: FromArguments<string[], This, Method>;
  /** More tags, from the result. Default none. */
  tagsFromResult?: FromResult<string[], This, Method>;
  /** The entry's TTL, from the result. With 0 or less it is not stored. Default, and for `undefined`: `ttl`. */
  ttlFromResult?: FromResult<Duration | undefined, This, Method>;
}

export interface CachedOptions<
  This = unknown,
  Method extends AnyMethod = AnyMethod,
  Request = RouteRequest,
>
  extends Omit<EntryOptions, 'tags' | 'tenant'>, StoreOptions<This, Method> {
  /** The whole key. Default: the class, the method and its arguments, and on a route the URL and the caller. */
  key?: FromArguments<string, This, Method>;
  /** True leaves the result unstored. Default: every result is stored. */
  unless?: FromResult<boolean, This, Method>;
  /** On a route, response headers that the handler sets and that are stored with the entry. Default none. */
  headers?: string[];
  /** On a route, a resolver or a gateway, who shares an entry: everyone, or those with the same id. Default: the same credentials. */
  scope?: 'public' | OfRequest<CallerId, Request>;
  /** On a route or a resolver, request headers that the response depends on. Default none. */
  vary?: string[];
  /** `false` leaves the module's `keyContext` out of the derived key. Default `true`. */
  keyContext?: boolean;
  /** True bypasses the cache for this request. Default: none is skipped. */
  skip?: OfRequest<boolean, Request>;
}

export interface CachePutOptions<This = unknown, Method extends AnyMethod = AnyMethod>
  extends Omit<EntryOptions, 'tags' | 'tenant' | 'track'>, StoreOptions<This, Method> {
  /** The key to store the result under. Required. */
  key: FromArguments<string, This, Method>;
}

export interface CacheEvictOptions<This = unknown, Method extends AnyMethod = AnyMethod>
  extends Pick<EntryOptions, 'waitForNodes'>, TenantOption<This, Method>, CacheNameOption {
  /** The key or keys to delete. Default none. */
  key?: FromArguments<string | string[], This, Method>;
  /** The tags whose entries to delete. Default none. */
  tags?: FromArguments<string[], This, Method>;
  /** More keys, from the result. Default none. */
  keyFromResult?: FromResult<string | string[] | null | undefined, This, Method>;
  /** More tags, from the result. Default none. */
  tagsFromResult?: FromResult<string[], This, Method>;
  /** Clear the whole cache, or the tenant's part of it. Default `false`. */
  all?: boolean;
  /** `'always'` also evicts when the method throws, since it may have written first. Default `'success'`. */
  when?: 'success' | 'always';
}

type Tenant = EntryOptions['tenant'];

/** The entry options among a decorator's, but for functions of the arguments. `own` are further names that are not. */
export function entryOptionsOf(options: object, own: readonly string[] = []): EntryOptions {
  const isEntryOption = ([name, value]: [string, unknown]): boolean =>
    !['key', 'cache', 'tagsFromResult', 'ttlFromResult', ...own].includes(name) &&
    !(typeof value === 'function' && (name === 'tags' || name === 'tenant'));
  return Object.fromEntries(Object.entries(options).filter(isEntryOption));
}

/** The tenant of one call. Undefined leaves it to the module's `tenant`. Throws if it is no id. */
export function tenantOfCall(point: JoinPoint): Tenant {
  const tenant = point.fromArguments((point.aspect.options as CachedOptions).tenant) ?? undefined;
  if (tenant !== undefined) point.labelErrors(() => toTenantPrefix(tenant, 'the result of tenant'));
  return tenant as Tenant;
}

/**
 * Gives a function that lists the tenants whose rows a method may have written since now, with the
 * present one first. The caller may move on to its next tenant meanwhile, or the method may set one.
 */
export function watchTenants(ofCall: Tenant, { invocation, runtime }: JoinPoint): () => Tenant[] {
  const { asSubscriber } = invocation;
  const now = (): Tenant =>
    ofCall ?? runtime.cache.defaults.tenant ?? runtime.engine.tenants.current;
  const atStart = asSubscriber ? [now() ?? false, asSubscriber(now) ?? false] : [now()];
  return () => [...new Set([...atStart, now()])];
}
