import type { Runtime } from '../../runtime/runtime.js';
import { digest } from '../../support/ids.js';
import { encodeArguments, fit, type UnfitArgumentError } from '../../values/argument-key.js';
import { metadata } from '../core/metadata.js';
import type { OwnerName } from '../core/methods/owner-names.js';
import { parametersOf } from '../core/parameters.js';
import type { HandlerContext, Invocation, JoinPoint, MethodInfo } from '../core/types.js';
import { Bypass } from './bypass.js';
import { tenantOfCall, type CachedOptions } from './cache-options.js';
import { callerOfOperation, encodeWithUser } from './caller.js';
import { contextPart, tenantPart } from './key-parts.js';
import { routeKey } from './route-key.js';

/** Longer arguments are hashed. */
const MAX_READABLE = 200;
const SECRET = 'passw|passphrase|pwd|secret|token|api_?key|credential|\\botp\\b|\\bpin\\b';
const SECRET_PARAMETER = new RegExp(SECRET, 'i');
const SECRET_FIELD = new RegExp(`(${SECRET})\\w*":`, 'i');

/**
 * The keys of one `@Cached` that has no `key` option. A key holds the instance, the method, its
 * arguments, the caller of a handler, and the `keyContext`. If any of them cannot be known, the call
 * has no key and is not cached: there is no fallback that other calls would share.
 */
export class DerivedKeys {
  private readonly prefixes = new WeakMap<object, string>();
  /** Whether a parameter is or may be named like a secret, which must not show in the store's names. */
  private hasSecret: boolean | undefined;

  constructor(private readonly options: CachedOptions) {}

  /** Throws `Bypass` or `UnfitArgumentError` if the call cannot be told from others that may have another result. */
  of(point: JoinPoint): string {
    const { context, args, self } = point.invocation;
    const prefix = this.prefixes.get(self) ?? this.prefixOf(point);
    const ambient = this.ambientPart(point);
    return context?.transport === 'http'
      ? routeKey(prefix, context, args, ambient, this.options, point.runtime)
      : this.keyOfCall(prefix, ambient, point);
  }

  /** What the key takes from async context. Throws `Bypass`. */
  ambientPart(point: JoinPoint): string {
    const {
      runtime,
      invocation: { registry },
    } = point;
    if (registry!.withContext.length === 0) return '';
    const { keyContext, tenant } = this.options;
    const context = keyContext === false ? '' : contextPart(runtime, registry!);
    const named = typeof tenant === 'function' ? tenantOfCall(point) : tenant;
    return named === undefined ? context + tenantPart(runtime, registry!) : context;
  }

  private keyOfCall(prefix: string, ambient: string, { invocation, runtime }: JoinPoint): string {
    const { method, args, context } = invocation;
    const { arity, parameters } = method.signature;
    const seen = args.length > arity ? args.slice(0, arity) : args;
    let encoded =
      context || method.isHandler
        ? this.encodeOfHandler(seen, invocation, runtime)
        : encodeArguments(seen, runtime.types);
    const isSecret =
      (this.hasSecret ??= parameters === undefined || SECRET_PARAMETER.test(parameters)) ||
      (encoded.includes('{') && SECRET_FIELD.test(encoded));
    if (ambient !== '') encoded += `@${ambient}`;
    const room =
      runtime.hashesDerivedKeys || isSecret
        ? 0
        : Math.min(runtime.maxKeyLength - prefix.length, MAX_READABLE);
    // `join` makes one flat string, which a Map hashes sooner than the pair that `+` makes.
    return [prefix, fit(encoded, room)].join('');
  }

  private encodeOfHandler(
    seen: unknown[],
    { method, context }: Invocation,
    runtime: Runtime,
  ): string {
    const { scope, vary } = this.options;
    if (!context) {
      if (method.role === 'message' || (scope === 'public' && !vary))
        return encodeArguments(seen, runtime.types);
      throw new Bypass(
        'key',
        'it was called without its request, and its caller is unknown',
        'Move the shared work to a service, and pass it what it depends on.',
      );
    }
    const isRaw = context.transport === 'graphql' && getsRawArguments(method, context);
    const inputs = isRaw
      ? seen.filter((arg) => arg !== context.args[2] && arg !== context.args[3])
      : seen;
    if (context.transport === 'rpc') return encodeArguments(inputs, runtime.types);
    const encoded = encodeWithUser(inputs, context.request, scope, runtime, undefined);
    const caller = callerOfOperation(context, this.options, runtime);
    return caller === '' ? encoded : `${encoded}~${digest(caller)}`;
  }

  private prefixOf({ invocation, runtime }: JoinPoint): string {
    const { self, method, registry, context } = invocation;
    const instance = registry!.providers?.providedAs(self);
    // With `scope`, the user has said what the instances of a request-scoped handler have in common.
    if (!instance && !(context && this.options.scope)) {
      throw new Bypass(
        'key',
        'its class may have other instances with other state, as a scoped or proxy provider has',
        method.isHandler
          ? 'Pass `scope` to @Cached.'
          : 'Pass a `key` to @Cached that includes that state.',
      );
    }
    const name = registry!.names.ofInstance(instance ?? self);
    // An override and the method that it calls through `super` have answers of their own.
    const member = String(method.name) + '^'.repeat(overridesOf(method, instance ?? self));
    const prefix = [ownerPrefix(name, member, method.label, runtime), ':'].join('');
    if (instance) this.prefixes.set(self, prefix);
    return prefix;
  }
}

/**
 * Whether a resolver gets GraphQL's context and info without having asked for them. Nest passes them
 * to one that has no parameter decorator, and a rest parameter or a wrapper then takes them.
 */
function getsRawArguments(
  { prototype, name, signature }: Invocation['method'],
  { handler }: HandlerContext,
): boolean {
  if (signature.arity !== Infinity || parametersOf(handler.type, name).length > 0) return false;
  return (metadata<unknown[]>('design:paramtypes', prototype, name)?.length ?? 0) <= 2;
}

/** How many classes between the instance and the method's own class override the method. */
function overridesOf({ prototype, name }: MethodInfo, instance: object): number {
  let count = 0;
  for (let own = Reflect.getPrototypeOf(instance); own; own = Reflect.getPrototypeOf(own)) {
    if (own === prototype) return count;
    if (Object.hasOwn(own, name)) count++;
  }
  return 0;
}

/** For an argument that cannot be part of a key. On a handler it is mostly the request, and a careless `key` would leak. */
export function remedyFor({ className }: UnfitArgumentError, { method }: Invocation): string {
  const listing = className ? ` Or list ${className} in the module's \`argumentKeys\`.` : '';
  return method.isHandler
    ? 'If it is `@Context()`, `@Info()` or a socket, take only the values that you need, with a parameter decorator of your own. ' +
        `Or pass a \`key\` to @Cached that names the caller: all callers with one key share its entry.${listing}`
    : `Pass \`key\` to @Cached.${listing}`;
}

/** The part of a derived key that names the class and the method. */
export function ownerPrefix(
  { ofEntries, isAmbiguous }: OwnerName,
  name: string,
  label: string,
  runtime: Runtime,
): string {
  if (isAmbiguous) {
    runtime.log.warnOnce(
      `${label}: nothing tells this provider from another of its name, so each process keeps entries of its own. Pass a \`key\` to @Cached that tells them apart.`,
    );
  }
  return fit(`${ofEntries}.${name}`, runtime.maxKeyLength - 50);
}
