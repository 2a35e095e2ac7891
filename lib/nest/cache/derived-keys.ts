import type { Runtime } from '../../runtime/runtime.js';
import { ConfigurationError } from '../../support/errors.js';
import { digest } from '../../support/ids.js';
import { encodeArguments, fit, UnfitArgumentError } from '../../values/argument-key.js';
import { isHandler, metadata } from '../core/metadata.js';
import { labelErrors } from '../core/methods/middleware.js';
import type { OwnerName } from '../core/methods/owner-names.js';
import type { Invocation, MethodInfo } from '../core/types.js';
import type { CachedOptions } from './cache-options.js';
import { callerOfOperation } from './caller.js';
import { checkCached } from './check-cached.js';
import { routeKey } from './route-key.js';

/** Longer arguments are hashed. */
const MAX_READABLE = 200;

/** The keys of one `@Cached` that has no `key` option. */
export class DerivedKeys {
  private readonly prefixes = new WeakMap<object, string>();

  constructor(private readonly options: CachedOptions) {}

  /** Undefined if the call cannot be told from others that may have another result. */
  of(invocation: Invocation, runtime: Runtime): string | undefined {
    const { method, args, context } = invocation;
    const prefix = this.prefixOf(invocation, runtime);
    try {
      if (context?.transport === 'http')
        return routeKey(prefix, context, args, this.options, runtime);
      let encoded = encodeArguments(
        isHandler(method.role) ? declaredOnly(method, args) : args,
        runtime.types,
      );
      if (context && context.transport !== 'rpc') {
        const caller = callerOfOperation(context, this.options, runtime);
        if (caller === undefined) return undefined;
        if (caller !== '') encoded += `~${digest(caller)}`;
      }
      const room = runtime.hashesDerivedKeys
        ? 0
        : Math.min(runtime.maxKeyLength - prefix.length, MAX_READABLE);
      // `join` makes one flat string, which a Map hashes sooner than the pair that `+` makes.
      return [prefix, fit(encoded, room)].join('');
    } catch (error) {
      if (!(error instanceof UnfitArgumentError)) throw error;
      const message = `${method.label}: ${error.message}. Pass \`key\` to @Cached.`;
      if (error.isMistake) throw new ConfigurationError(message);
      runtime.log.warnOnce(`${message} Until then, such calls are not cached.`);
      return undefined;
    }
  }

  private prefixOf({ self, method, registry }: Invocation, runtime: Runtime): string {
    let prefix = this.prefixes.get(self);
    if (prefix === undefined) {
      // Boot cannot see the class that a factory makes, nor one in a module that is loaded later.
      if (registry!.isRequestScoped(self))
        labelErrors(method, 'Cached', () => checkCached(this.options, method, runtime, true));
      prefix = [
        ownerPrefix(registry!.names.ofInstance(self), String(method.name), method.label, runtime),
        ':',
      ].join('');
      this.prefixes.set(self, prefix);
    }
    return prefix;
  }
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

/** Nest passes a transport's raw arguments to a handler that asks for none of them. */
function declaredOnly({ prototype, name }: MethodInfo, args: unknown[]): unknown[] {
  return args.slice(0, metadata<unknown[]>('design:paramtypes', prototype, name)?.length);
}
