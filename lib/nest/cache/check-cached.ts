import type { Runtime } from '../../runtime/runtime.js';
import { invalid, toBoolean } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { isHandler } from '../core/metadata.js';
import { checkFunctions, checkKeyOption, refuseOptions } from '../core/methods/aspects.js';
import type { JoinPoint, MethodInfo } from '../core/types.js';
import type { CachedOptions } from './cache-options.js';
import { ownsResponse } from './route-parameters.js';

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

/** Throws on a use of `@Cached` that cannot work. */
export function checkCached(
  options: CachedOptions,
  method: MethodInfo,
  runtime: Runtime,
  isRequestScoped: boolean,
): void {
  const { key, scope, vary, skip, headers, unless, tagsFromResult, ttlFromResult } = options;
  const { role } = method;
  checkKeyOption(key, runtime);
  toBoolean(options.keyContext ?? true, 'keyContext');
  if (typeof key === 'string' && /[:/$]\{\w+\}/.test(key)) {
    runtime.log.warnOnce(
      `${method.label}: the key "${key}" is used as it is, for all arguments. To fill it in, pass a function as \`key\`.`,
    );
  }
  if (role !== 'route') refuseOptions({ headers }, 'HTTP routes');
  if (role === 'message' || !isHandler(role))
    refuseOptions({ scope }, 'HTTP routes, resolvers and gateways');
  if (role !== 'route' && role !== 'resolver' && role !== 'field')
    refuseOptions({ vary }, 'HTTP routes and resolvers');
  if (!isHandler(role)) refuseOptions({ skip }, 'routes, resolvers and message handlers');
  checkFunctions({ skip, unless, tagsFromResult, ttlFromResult });
  if (scope !== undefined && scope !== 'public' && typeof scope !== 'function')
    throw invalid('scope', "'public' or a function of the request", scope);
  checkHeaderNames(vary, 'vary');
  checkHeaderNames(headers, 'headers');
  if (headers?.some((name) => /^set-cookie2?$/i.test(name))) {
    throw new ConfigurationError(
      "`headers` lists Set-Cookie, which would give one caller's cookie to others. Remove it: a response that sets a cookie is not stored.",
    );
  }
  if (key !== undefined && (scope ?? vary) !== undefined) {
    throw new ConfigurationError(
      '`key` is the whole key, so `scope` and `vary` would have no effect. Put what they stand for in `key`, or remove `key`.',
    );
  }
  if (key !== undefined && options.keyContext === true)
    throw new ConfigurationError(
      '`key` is the whole key, so `keyContext: true` would have no effect. Put the context in `key`.',
    );
  if (isRequestScoped && (key ?? scope) === undefined) {
    throw new ConfigurationError(
      isHandler(role) && role !== 'message'
        ? "the class is request-scoped, by itself or through a dependency or a global guard, so its result may depend on any part of the request. Pass `scope: (request) => id` to say who shares an entry, or `scope: 'public'`."
        : 'the provider is request-scoped, so its result may depend on more than its arguments. Pass a `key` that includes all of it.',
    );
  }
  if (role === 'route' && ownsResponse(method.prototype, method.name)) {
    throw new ConfigurationError(
      'a handler that streams events or writes its own response (@Sse, @Res, @Next) has no result to cache. Cache the service that it calls.',
    );
  }
}

/** Warns of a `key` that two providers inherit, and that gives both the same text. It looks once for each class. */
export class SharedKeyCheck {
  private readonly checked = new WeakSet<object>();

  check(given: unknown, { invocation, aspect, runtime }: JoinPoint): void {
    const { self, args, method, registry } = invocation;
    if (this.checked.has(self.constructor) || !registry!.names.sealed) return;
    this.checked.add(self.constructor);
    const { key } = aspect.options as CachedOptions;
    const givesSameKey = (instance: unknown): boolean => {
      try {
        return (typeof key === 'function' ? key.apply(instance, args as never) : key) === given;
      } catch {
        return false;
      }
    };
    // One class in two modules is the same provider twice, and an alias is the same instance.
    const sharers = registry!
      .providers!.providersOf(method.prototype)
      .filter(({ instance }) => givesSameKey(instance));
    const tokens = new Set(
      new Map(sharers.map((one) => [one.instance, one.provider.token])).values(),
    );
    if (tokens.size < 2) return;
    const names = [...tokens].map((token) =>
      typeof token === 'function' ? token.name : String(token),
    );
    runtime.log.warnOnce(
      `${method.label}: its \`key\` is the same for the providers ${names.join(' and ')}, so each is served the other's results. ` +
        'Put something of `this` in the key, or leave `key` out.',
    );
  }
}

function checkHeaderNames(names: unknown, option: string): void {
  const isName = (name: unknown): boolean => typeof name === 'string' && HEADER_NAME.test(name);
  if (names === undefined) return;
  if (!Array.isArray(names)) throw invalid(option, 'an array of header names', names);
  for (const name of names) {
    if (!isName(name)) throw invalid(`${option}[]`, 'fit for a list of header names', name, isName);
  }
}
