import type { EntryOptions } from '../../cache/options/entry-options.js';
import { ConfigurationError, LockLostError } from '../../support/errors.js';
import {
  checkFunctions,
  checkKeyOption,
  fromArguments,
  fromResult,
  isLazyResult,
} from '../core/methods/aspects.js';
import { addAspect } from '../core/methods/decorated-method.js';
import { holdArguments } from '../core/methods/invocation.js';
import { fitsEntry, looseText, nameFrom, tagsFrom, toName } from '../core/methods/names.js';
import { WritingCall } from '../core/methods/writing-call.js';
import type { AnyMethod, DecoratorFor } from '../core/options.js';
import { DEFAULT_NAME } from '../core/registry.js';
import type { Aspect } from '../core/types.js';
import { fixedTenant, tenantOfCall, watchTenants, type CachePutOptions } from './cache-options.js';
import { warnOfEarlyAnswer } from './route-parameters.js';

/**
 * Always runs the method, then stores its result under `key`. If the result is `undefined`, or
 * another write to the key has come meanwhile, it deletes the key instead. While the method runs,
 * it is not served that entry.
 *
 * @example
 * ```ts
 * import { CachePut } from 'nestjs-hybrid-cache';
 *
 * class ProductsService {
 *   @CachePut({ key: (product) => `product:${product.id}` })
 *   async save(product: Product) {
 *     return db.saveProduct(product);
 *   }
 * }
 * ```
 */
export function CachePut<This, Method extends AnyMethod>(
  options: CachePutOptions<This, Method>,
): DecoratorFor<This, Method> {
  const { key, tags, tagsFromResult, tenant, cache = DEFAULT_NAME, ...rest } = { ...options };
  const fixed: EntryOptions = typeof tags === 'function' ? rest : { ...rest, tags };
  const aspect: Aspect = {
    decorator: 'CachePut',
    options: fixed,
    cache,
    needs: 'value',
    delaysStart: true,
    unbound: 'call through',
    check(method, runtime) {
      if (key === undefined)
        throw new ConfigurationError('`key` is missing. Pass the key that the readers use.');
      checkKeyOption(key, runtime);
      checkFunctions({ tagsFromResult });
      warnOfEarlyAnswer(method, this, runtime);
      runtime.cache.resolveOptions({ ...fixed, tenant: fixedTenant(tenant) });
    },
    async run(invocation, runtime, next) {
      // Before the method runs: a bad key must not come to light after the work is done.
      const given = fromArguments(key, invocation);
      const exact = nameFrom(given, 'key', invocation, this, runtime);
      const ofCall = tenantOfCall(tenant, invocation, this);
      const before = runtime.cache.resolveOptions({ ...fixed, tenant: ofCall });
      const own =
        typeof tags === 'function'
          ? tagsFrom(fromArguments(tags, invocation), invocation, this, runtime)
          : before.tags;
      const name = exact ?? toName(looseText(given), runtime);
      const declaration = { keys: [name], tags: [], all: false, isPartial: false };
      const call = new WritingCall(
        this,
        invocation.self,
        runtime.cache.bypassFor(declaration, ofCall),
      );
      const tenants = watchTenants(ofCall, invocation, runtime.cache);
      const holdsKey = holdArguments(key, given, invocation, runtime);
      const put = await runtime.cache.beginPut(name, before);
      const hasKey = holdsKey?.() !== false && exact !== undefined && !invocation.asSubscriber;

      const evict = (): Promise<unknown> => {
        const others = tenants()
          .slice(1)
          .filter((one) => one !== undefined);
        return Promise.all([
          put.finish(undefined, before),
          ...others.map((other) => runtime.cache.delete(name, { ...fixed, tenant: other })),
        ]);
      };
      const store = async (returned: unknown): Promise<void> => {
        const result = isLazyResult(returned, invocation, this, runtime) ? undefined : returned;
        let all: string[] | undefined;
        try {
          const more = result === undefined ? [] : fromResult(tagsFromResult, result, invocation);
          all = [...own, ...more.flatMap((list) => tagsFrom(list, invocation, this, runtime))];
        } finally {
          // The method has changed the origin, so the old entry is wrong whatever happens.
          if (all && hasKey && tenants().length === 1 && fitsEntry(all, invocation, runtime))
            await put.finish(result, { ...before, tags: all });
          else await evict();
        }
      };
      // A lock that is lost fails a method that has done its work.
      return call.run(put.around(next), store, (error) =>
        error instanceof LockLostError ? evict() : put.cancel(),
      );
    },
  };
  return (prototype, name, descriptor) => addAspect({ ...aspect }, prototype, name, descriptor);
}
