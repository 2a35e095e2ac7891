import type { Runtime } from '../../runtime/runtime.js';
import { checkKey, checkNames, toBoolean } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { addMiddleware } from '../core/methods/decorated-method.js';
import { fromArguments, labelErrors } from '../core/methods/middleware.js';
import type { AnyMethod, DecoratorFor } from '../core/options.js';
import { DEFAULT_NAME } from '../core/registry.js';
import type { MethodMiddleware } from '../core/types.js';
import type { CacheEvictOptions } from './cache-options.js';

/** After the method has succeeded, and before its caller goes on, deletes keys, tags or everything. */
export function CacheEvict<This, Method extends AnyMethod>(
  options: CacheEvictOptions<This, Method>,
): DecoratorFor<This, Method> {
  const { key = [], tags = [], all = false, cache = DEFAULT_NAME } = { ...options };
  const decorator = 'CacheEvict';
  const middleware: MethodMiddleware = {
    decorator,
    cache,
    // An Observable's values are held back, so that no subscriber goes on before the eviction.
    needs: 'value',
    unbound: 'call through',
    check(_method, runtime) {
      checkNames(options, ['key', 'tags', 'all', 'cache'], 'the options');
      if (!toBoolean(all, 'all') && (options.key ?? options.tags) === undefined) {
        throw new ConfigurationError(
          'there is nothing to evict. Pass `key`, `tags` or `all: true`.',
        );
      }
      if (typeof key !== 'function') listOf(key, 'key', runtime);
      if (typeof tags !== 'function') listOf(tags, 'tag', runtime);
    },
    async run(invocation, runtime, next) {
      // Before the method runs, which may change its arguments.
      const [keys, labels] = labelErrors(invocation.method, decorator, () => [
        listOf(fromArguments(key, invocation), 'key', runtime),
        listOf(fromArguments(tags, invocation), 'tag', runtime),
      ]);
      const result = await next();
      if (all) await runtime.cache.clear();
      else
        await Promise.all([
          keys.length > 0 && runtime.cache.deleteMany(keys),
          labels.length > 0 && runtime.cache.deleteByTag(labels),
        ]);
      return result;
    },
  };
  return (prototype, name, descriptor) =>
    addMiddleware({ ...middleware }, prototype, name, descriptor);
}

function listOf(given: unknown, what: string, runtime: Runtime): string[] {
  const list = [given].flat();
  for (const item of list) checkKey(item, runtime.maxKeyLength, what);
  return list as string[];
}
