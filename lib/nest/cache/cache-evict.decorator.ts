import type { Runtime } from '../../runtime/runtime.js';
import { checkKey, checkNames, toBoolean, toChoice } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { checkFunctions } from '../core/methods/aspects.js';
import { addAspect } from '../core/methods/decorated-method.js';
import { sharedNameFrom } from '../core/methods/names.js';
import { Emissions, valuesOf } from '../core/methods/observables.js';
import { WritingCall } from '../core/methods/writing-call.js';
import type { AnyMethod, DecoratorFor } from '../core/options.js';
import { DEFAULT_NAME } from '../core/registry.js';
import type { Aspect, JoinPoint, MethodInfo } from '../core/types.js';
import { tenantOfCall, watchTenants, type CacheEvictOptions } from './cache-options.js';
import { warnOfEarlyAnswer } from './route-parameters.js';

/**
 * After the method has succeeded, and before its caller goes on, deletes keys, tags or everything.
 * While the method runs, it is not served those entries.
 *
 * @example
 * ```ts
 * import { CacheEvict } from 'nestjs-hybrid-cache';
 *
 * class ProductsService {
 *   @CacheEvict({ key: (product) => `product:${product.id}`, tags: ['product-lists'] })
 *   async save(product: Product) {
 *     await db.saveProduct(product);
 *   }
 * }
 * ```
 */
export function CacheEvict<This, Method extends AnyMethod>(
  options: CacheEvictOptions<This, Method>,
): DecoratorFor<This, Method> {
  const given = { ...options } as CacheEvictOptions;
  return (prototype, name, descriptor) =>
    addAspect(new CacheEvictAspect(given), prototype, name, descriptor);
}

// prettier-ignore
const OPTIONS = [
  'key', 'tags', 'keyFromResult', 'tagsFromResult', 'all', 'when', 'tenant', 'waitForNodes', 'cache',
];

/** The options that take a delete to L2 and the other nodes. A reader may use both although `defaults` leave them out. */
const EVERYWHERE = { l2: { write: true }, backplane: true };

class CacheEvictAspect implements Aspect {
  readonly decorator = 'CacheEvict';
  // An Observable's values are held back, so that no subscriber goes on before the eviction.
  readonly needs = 'value';
  readonly cache: string;

  constructor(readonly options: CacheEvictOptions) {
    this.cache = options.cache ?? DEFAULT_NAME;
  }

  check(method: MethodInfo, runtime: Runtime): void {
    const { key, tags, keyFromResult, tagsFromResult, all = false } = this.options;
    const { when = 'success', tenant, waitForNodes } = this.options;
    checkNames(this.options, OPTIONS, 'the options');
    if (!toBoolean(all, 'all') && (key ?? tags ?? keyFromResult ?? tagsFromResult) === undefined)
      throw new ConfigurationError('there is nothing to evict. Pass `key`, `tags` or `all: true`.');
    checkFunctions({ keyFromResult, tagsFromResult });
    warnOfEarlyAnswer(method, this, runtime);
    toChoice(when, 'when', ['success', 'always']);
    runtime.engine.resolver.resolve({
      tenant: typeof tenant === 'function' ? undefined : tenant,
      waitForNodes,
    });
    for (const [what, given] of [
      ['key', key],
      ['tag', tags],
    ] as const) {
      if (typeof given !== 'function')
        for (const item of [given ?? []].flat()) checkKey(item, runtime.maxKeyLength, what);
    }
  }

  async run(point: JoinPoint): Promise<unknown> {
    const { key = [], tags = [], keyFromResult, tagsFromResult, all = false } = this.options;
    const { when, waitForNodes } = this.options;
    const { cache, engine } = point.runtime;
    const namesOf = (what: 'key' | 'tag', given: unknown): string[] =>
      [given].flat().map((item) => sharedNameFrom(item, what, point));
    // Before the method runs, which may change its arguments.
    const keys = namesOf('key', point.fromArguments(key));
    const labels = namesOf('tag', point.fromArguments(tags));
    const tenant = tenantOfCall(point);

    const evictFor = (of: typeof tenant): Promise<unknown> => {
      const options = { tenant: of, waitForNodes };
      if (all) return cache.clear(options);
      return Promise.all([
        keys.length > 0 && cache.deleteMany(keys, { ...options, ...EVERYWHERE }),
        labels.length > 0 && cache.deleteByTag(labels, options),
      ]);
    };
    const tenants = watchTenants(tenant, point);
    const evict = (): Promise<unknown> => {
      const named = tenants().filter((one) => one !== undefined);
      return named.length > 0 ? Promise.all(named.map(evictFor)) : evictFor(undefined);
    };
    const after = async (result: unknown): Promise<void> => {
      try {
        if (call.wasSkipped && result === undefined) return;
        for (const given of point.fromResult(keyFromResult, result))
          keys.push(...namesOf('key', given ?? []));
        for (const given of point.fromResult(tagsFromResult, result))
          labels.push(...namesOf('tag', given ?? []));
      } finally {
        // The method has changed the origin, so what is known goes even if the rest cannot be told.
        await evict();
      }
    };
    const isPartial = (keyFromResult ?? tagsFromResult) !== undefined;
    const declared = { keys, tags: labels, all, isPartial };
    const call = new WritingCall(point, declared, engine.resolver.resolve({ tenant }).tenant);
    // The values that came before an Observable's error name entries too.
    const onError = (hasWritten: boolean, results: readonly unknown[]): unknown =>
      (hasWritten || when === 'always') &&
      after(
        new Emissions([
          ...results.flatMap(valuesOf),
          ...(point.invocation.subscription?.held ?? []),
        ]),
      );
    return call.perform({ after, onError });
  }
}
