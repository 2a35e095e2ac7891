import type { CanActivate } from '@nestjs/common';
import { hasMethods } from '../support/checks.js';
import { ConfigurationError } from '../support/errors.js';
import { WRAPPED_ADAPTER } from '../scopes/transaction.js';
import type { Class } from '../values/classes.js';
import { HttpCacheInterceptor } from './cache/http-cache.interceptor.js';
import {
  injectApp,
  injectedRegistry,
  isA,
  isNestCacheInterceptor,
  prototypeOr,
} from './core/enhancer.js';
import {
  enhancersOf,
  handlerMethodsOf,
  isMarked,
  NestKey,
  roleOf,
  SKIP_RATE_LIMIT,
  type Role,
} from './core/metadata.js';
import { aspectsOf } from './core/methods/aspects.js';
import type { CacheRegistry } from './core/registry.js';
import { OWN_ENHANCER } from './core/transport-errors.js';
import type { Aspect } from './core/types.js';
import { allModuleLimits, moduleLimitsOf } from './rate-limit/module-limits.js';
import {
  EarlyLimitGuard,
  RateLimitGuard,
  RateLimitInterceptor,
} from './rate-limit/rate-limit.interceptor.js';
import { RateLimitAspect } from './rate-limit/rate-limit.aspect.js';

/** A provider, a controller, or a guard or an interceptor that Nest makes. */
export interface AppPart {
  readonly type: Class<object>;
  readonly instance: unknown;
  /** It is listed on some class or method, and so acts only there. */
  readonly isListed: boolean;
}

interface AppHandler {
  readonly type: Class<object>;
  readonly name: string | symbol;
  readonly method: object;
  readonly role: Role;
  readonly aspects: readonly Aspect[];
  /** Global ones too, as classes or instances. */
  readonly guards: unknown[];
  readonly interceptors: unknown[];
}

const isThrottlerGuard = (one: unknown): boolean =>
  hasMethods(prototypeOr(one), 'handleRequest', 'throwThrottlingException');

/** Other packages' decorators, and the guard or interceptor that acts on them. */
const FOREIGN = [
  {
    marks: /^THROTTLER:/,
    acts: isThrottlerGuard,
    problem: '@Throttle or @SkipThrottle does nothing without a ThrottlerGuard',
    remedy: '@RateLimit or @SkipRateLimit',
  },
  {
    marks: /^cache_module:cache_(key|ttl)$/,
    acts: isNestCacheInterceptor,
    problem: "@CacheKey or @CacheTTL does nothing without Nest's CacheInterceptor",
    remedy: '@Cached({ key, ttl })',
  },
];

const NAMES_SHOWN = 10;

/** Checks at boot that the app's guards and interceptors fit its rules and decorators. */
export function checkEnhancers(parts: readonly AppPart[], registry: CacheRegistry): void {
  const { config } = registry;
  const classesOf = (wrappers: { metatype?: unknown }[]): unknown[] =>
    wrappers.map(({ metatype }) => metatype);
  const guards = [...config.getGlobalGuards(), ...classesOf(config.getGlobalRequestGuards())];
  const interceptors = [
    ...config.getGlobalInterceptors(),
    ...classesOf(config.getGlobalRequestInterceptors()),
  ];
  const types = [...new Set(parts.map(({ type }) => type))];
  const handlers = types.flatMap((type) => handlersOf(type, guards, interceptors));
  const listed = parts.filter(({ isListed }) => isListed).map(({ type }) => type);

  const provided = parts.filter(({ type }) => isOurs(type)).map(({ instance }) => instance);
  for (const one of [...guards, ...interceptors, ...provided])
    if (isOurInstance(one)) injectApp(one, registry);
  for (const handler of handlers)
    for (const one of [...handler.guards, ...handler.interceptors])
      if (isOurInstance(one)) injectedRegistry(one);

  checkModuleLimits([...guards, ...interceptors, ...listed], handlers, registry);
  warnOfLimitsBehindGuards(handlers, registry);
  warnOfTwoCaches(handlers, registry);
  // Another guard may call one that is only a provider.
  const unlisted = parts.filter(({ isListed }) => !isListed).map(({ type }) => type);
  warnOfLeftovers(handlers, unlisted, registry);
}

function handlersOf(type: Class<object>, guards: unknown[], interceptors: unknown[]): AppHandler[] {
  return handlerMethodsOf(type.prototype).map(([name, method]) => ({
    type,
    name,
    method,
    role: roleOf(method),
    aspects: aspectsOf(type.prototype, name),
    guards: [...guards, ...enhancersOf(NestKey.guards, type, method)],
    interceptors: [...interceptors, ...enhancersOf(NestKey.interceptors, type, method)],
  }));
}

const isLimitGuard = (one: unknown): boolean => isA(one, RateLimitGuard);
const isLimitInterceptor = (one: unknown): boolean => isA(one, RateLimitInterceptor);
const isOurs = (one: unknown): boolean =>
  isLimitGuard(one) || isLimitInterceptor(one) || isA(one, HttpCacheInterceptor);
const isOurInstance = (one: unknown): one is object => typeof one === 'object' && isOurs(one);

/** The module's rules and the guard or interceptor that applies them are no use apart. */
function checkModuleLimits(
  enhancers: unknown[],
  handlers: AppHandler[],
  registry: CacheRegistry,
): void {
  if (!enhancers.some(isLimitGuard) && !enhancers.some(isLimitInterceptor)) {
    for (const runtime of registry.all()) {
      if (moduleLimitsOf(runtime).length === 0) continue;
      runtime.log.warn(
        '`rateLimit` is set, but nothing applies it. Add `{ provide: APP_GUARD, useClass: RateLimitGuard }` to your providers.',
      );
    }
    return;
  }
  if (!allModuleLimits(registry).some(({ countsFailures }) => countsFailures)) return;
  const unseen = handlers.filter(
    ({ type, method, role, guards, interceptors }) =>
      role === 'resolver' &&
      guards.some(isLimitGuard) &&
      !interceptors.some(isLimitInterceptor) &&
      !isMarked(SKIP_RATE_LIMIT, method, type),
  );
  if (unseen.length === 0) return;
  throw new ConfigurationError(
    `${namesOf(unseen)}: a \`rateLimit\` rule has \`count: 'failures'\`, and RateLimitGuard cannot see ` +
      'whether a GraphQL operation succeeds. Register RateLimitInterceptor as well.',
  );
}

/** nestjs-cls always registers a global guard: its own, or one that lets every request in. */
function isOfCls(guard: unknown): boolean {
  const { constructor, canActivate } = Object(prototypeOr(guard)) as Partial<CanActivate>;
  return constructor?.name === 'ClsGuard' || /^\(\) ?=> ?(true|!0)$/.test(String(canActivate));
}

/** A limit by address is mostly meant for the very requests that a guard turns away. */
function warnOfLimitsBehindGuards(handlers: AppHandler[], registry: CacheRegistry): void {
  const mayReject = (guard: unknown): boolean =>
    !isLimitGuard(guard) &&
    !isA(guard, EarlyLimitGuard) &&
    !(OWN_ENHANCER in Object(guard)) &&
    !isOfCls(guard) &&
    !isThrottlerGuard(guard);
  for (const runtime of registry.all()) {
    const exposed = handlers.filter(
      ({ role, aspects, guards }) =>
        ['route', 'resolver'].includes(role) &&
        guards.some(mayReject) &&
        aspects.some(
          (item) =>
            item instanceof RateLimitAspect &&
            registry.find(item.cache) === runtime &&
            item.options.by === undefined &&
            item.options.stage === undefined,
        ),
    );
    if (exposed.length === 0) continue;
    runtime.log.warn(
      `${namesOf(exposed)}: @RateLimit stands behind a guard, so requests that the guard rejects, such as wrong ` +
        "passwords, are never counted. Set `stage: 'guard'` to count them, or `stage: 'interceptor'` if that is meant.",
    );
  }
}

/** Nest's interceptor answers by the URL before the method is called, so nothing of `@Cached` applies to its hits. */
function warnOfTwoCaches(handlers: AppHandler[], registry: CacheRegistry): void {
  const hidden = handlers.filter(
    ({ role, aspects, interceptors }) =>
      role === 'route' &&
      interceptors.some(isNestCacheInterceptor) &&
      aspects.some(({ decorator }) => decorator === 'Cached'),
  );
  if (hidden.length === 0) return;
  registry
    .all()[0]
    ?.log.warn(
      `${namesOf(hidden)}: Nest's CacheInterceptor stands in front of @Cached, and gives all callers its own entry, whatever ` +
        'the TTL and the evictions, unless its `trackBy` leaves the route out. Take it off these routes, or replace it with HttpCacheInterceptor.',
    );
}

function warnOfLeftovers(
  handlers: AppHandler[],
  providers: Class[],
  registry: CacheRegistry,
): void {
  for (const { marks, acts, problem, remedy } of FOREIGN) {
    if (providers.some(acts)) continue;
    const hasMark = (holder: object): boolean =>
      (Reflect.getMetadataKeys(holder) as unknown[]).some(
        (key) => typeof key === 'string' && marks.test(key),
      );
    const idle = handlers.filter(
      ({ type, method, guards, interceptors }) =>
        (hasMark(method) || hasMark(type)) && ![...guards, ...interceptors].some(acts),
    );
    if (idle.length > 0)
      registry.all()[0]?.log.warn(`${namesOf(idle)}: ${problem}. Replace it with ${remedy}.`);
  }
}

function namesOf(handlers: AppHandler[]): string {
  const names = handlers.map(({ type, name }) => `${type.name}.${String(name)}`);
  const more = names.length - NAMES_SHOWN;
  return names.slice(0, NAMES_SHOWN).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

/** Transactions of @nestjs-cls/transactional that the cache cannot see give wrong results, and no error. */
export function warnOfUnseenTransactions(parts: readonly AppPart[], registry: CacheRegistry): void {
  const isUnseen = ({ type, instance }: AppPart): boolean => {
    if (type.name !== 'TransactionHost') return false;
    const { _options: options } = Object(instance) as { _options?: object };
    return hasMethods(options, 'wrapWithTransaction') && !(WRAPPED_ADAPTER in options!);
  };
  if (!parts.some(isUnseen)) return;
  registry
    .all()[0]
    ?.log.warn(
      'an adapter of @nestjs-cls/transactional is not wrapped, so the cache can keep rows that are rolled back, and locks ' +
        'end before the commit. Pass it through `withCacheTransactions` from nestjs-hybrid-cache/cls.',
    );
}
