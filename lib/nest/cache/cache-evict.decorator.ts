import type { Runtime } from '../../runtime/runtime.js';
import { checkKey, checkNames, toBoolean } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { addMiddleware } from '../core/methods/decorated-method.js';
import { checkFunctions, fromArguments, fromResult } from '../core/methods/middleware.js';
import { sharedNameFrom } from '../core/methods/names.js';
import type { AnyMethod, DecoratorFor } from '../core/options.js';
import { DEFAULT_NAME } from '../core/registry.js';
import type { Invocation, MethodInfo, MethodMiddleware } from '../core/types.js';
import type { CacheEvictOptions } from './cache-options.js';

/** After the method has succeeded, and before its caller goes on, deletes keys, tags or everything. */
export function CacheEvict<This, Method extends AnyMethod>(
  options: CacheEvictOptions<This, Method>,
): DecoratorFor<This, Method> {
  return (prototype, name, descriptor) =>
    addMiddleware(
      new CacheEvictMiddleware({ ...options } as CacheEvictOptions),
      prototype,
      name,
      descriptor,
    );
}

const OPTIONS = ['key', 'tags', 'keyFromResult', 'tagsFromResult', 'all', 'tenant', 'cache'];

class CacheEvictMiddleware implements MethodMiddleware {
  readonly decorator = 'CacheEvict';
  // An Observable's values are held back, so that no subscriber goes on before the eviction.
  readonly needs = 'value';
  readonly unbound = 'call through';
  readonly cache: string;

  constructor(private readonly options: CacheEvictOptions) {
    this.cache = options.cache ?? DEFAULT_NAME;
  }

  check(_method: MethodInfo, runtime: Runtime): void {
    const { key, tags, keyFromResult, tagsFromResult, all = false, tenant } = this.options;
    checkNames(this.options, OPTIONS, 'the options');
    if (!toBoolean(all, 'all') && (key ?? tags ?? keyFromResult ?? tagsFromResult) === undefined)
      throw new ConfigurationError('there is nothing to evict. Pass `key`, `tags` or `all: true`.');
    checkFunctions({ keyFromResult, tagsFromResult });
    runtime.cache.resolveOptions({ tenant });
    for (const [what, given] of [
      ['key', key],
      ['tag', tags],
    ] as const) {
      if (typeof given !== 'function')
        for (const item of [given ?? []].flat()) checkKey(item, runtime.maxKeyLength, what);
    }
  }

  async run(
    invocation: Invocation,
    runtime: Runtime,
    next: () => Promise<unknown>,
  ): Promise<unknown> {
    const { key = [], tags = [], keyFromResult, tagsFromResult, all, tenant } = this.options;
    const namesOf = (what: 'key' | 'tag', given: unknown): string[] =>
      [given].flat().map((item) => sharedNameFrom(item, what, invocation, this, runtime));
    // Before the method runs, which may change its arguments.
    const keys = namesOf('key', fromArguments(key, invocation));
    const labels = namesOf('tag', fromArguments(tags, invocation));
    const result = await next();
    try {
      for (const given of fromResult(keyFromResult, result, invocation))
        keys.push(...namesOf('key', given ?? []));
      for (const given of fromResult(tagsFromResult, result, invocation))
        labels.push(...namesOf('tag', given ?? []));
    } finally {
      // The method has changed the origin, so what is known goes even if the rest cannot be told.
      const { cache } = runtime;
      if (all) await cache.clear({ tenant });
      else
        await Promise.all([
          keys.length > 0 && cache.deleteMany(keys, { tenant }),
          labels.length > 0 && cache.deleteByTag(labels, { tenant }),
        ]);
    }
    return result;
  }
}
