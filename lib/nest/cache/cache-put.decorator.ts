import type { EntryOptions } from '../../cache/options/entry-options.js';
import { ConfigurationError, SerializationError } from '../../support/errors.js';
import { addMiddleware } from '../core/methods/decorated-method.js';
import {
  checkedKey,
  checkKeyOption,
  fromArguments,
  labelErrors,
} from '../core/methods/middleware.js';
import type { AnyMethod, DecoratorFor } from '../core/options.js';
import { DEFAULT_NAME } from '../core/registry.js';
import type { MethodMiddleware } from '../core/types.js';
import type { CachePutOptions } from './cache-options.js';

/** Always runs the method, then stores its result under `key`. A result of `undefined` deletes the key. */
export function CachePut<This, Method extends AnyMethod>(
  options: CachePutOptions<This, Method>,
): DecoratorFor<This, Method> {
  const { key, tags, cache = DEFAULT_NAME, ...rest } = { ...options };
  const decorator = 'CachePut';
  const middleware: MethodMiddleware = {
    decorator,
    cache,
    needs: 'value',
    unbound: 'call through',
    check(_method, runtime) {
      if (key === undefined)
        throw new ConfigurationError('`key` is missing. Pass the key that the readers use.');
      checkKeyOption(key, runtime);
      runtime.cache.resolveOptions(typeof tags === 'function' ? rest : { ...rest, tags });
    },
    async run(invocation, runtime, next) {
      // Before the method runs: a bad key must not come to light after the work is done.
      const target = checkedKey(fromArguments(key, invocation), invocation, decorator, runtime);
      const entryOptions = { ...rest, tags: fromArguments(tags, invocation) } as EntryOptions;
      labelErrors(invocation.method, decorator, () => runtime.cache.resolveOptions(entryOptions));
      const result = await next();
      try {
        if (result === undefined) await runtime.cache.delete(target, entryOptions);
        else await runtime.cache.set(target, result, entryOptions);
      } catch (error) {
        // The method has changed the origin, so the old entry is wrong whatever happens.
        if (error instanceof SerializationError) await runtime.cache.delete(target, entryOptions);
        throw error;
      }
      return result;
    },
  };
  return (prototype, name, descriptor) =>
    addMiddleware({ ...middleware }, prototype, name, descriptor);
}
