import type { ResolvedEntryOptions } from '../../cache/options/resolved-options.js';
import type { Runtime } from '../../runtime/runtime.js';
import { ConfigurationError, SerializationError } from '../../support/errors.js';
import { checkFunctions, checkKeyOption } from '../core/methods/aspects.js';
import { addAspect } from '../core/methods/decorated-method.js';
import { looseText, nameFrom, tagsFrom, toName, watchKey } from '../core/methods/names.js';
import { valuesOf } from '../core/methods/observables.js';
import { WritingCall } from '../core/methods/writing-call.js';
import type { AnyMethod, DecoratorFor } from '../core/options.js';
import { DEFAULT_NAME } from '../core/registry.js';
import type { Aspect, JoinPoint, MethodInfo } from '../core/types.js';
import {
  entryOptionsOf,
  tenantOfCall,
  watchTenants,
  type CachePutOptions,
} from './cache-options.js';
import { KeyReaders } from './readers.js';
import { optionsForResult, toEntryValue } from './results.js';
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
  const given = { ...options } as CachePutOptions;
  return (prototype, name, descriptor) =>
    addAspect(new CachePutAspect(given), prototype, name, descriptor);
}

class CachePutAspect implements Aspect {
  readonly decorator = 'CachePut';
  readonly needs = 'value';
  readonly delaysStart = true;
  readonly cache: string;

  constructor(readonly options: CachePutOptions) {
    this.cache = options.cache ?? DEFAULT_NAME;
  }

  check(method: MethodInfo, runtime: Runtime): void {
    const { key, tagsFromResult, ttlFromResult } = this.options;
    if (key === undefined)
      throw new ConfigurationError('`key` is missing. Pass the key that the readers use.');
    checkKeyOption(key, runtime);
    checkFunctions({ tagsFromResult, ttlFromResult });
    warnOfEarlyAnswer(method, this, runtime);
    runtime.engine.resolver.resolveQuietly(entryOptionsOf(this.options));
  }

  async run(point: JoinPoint): Promise<unknown> {
    const { cache, engine } = point.runtime;
    const { key, tags, rethrowSerialization = cache.defaults.rethrowSerialization } = this.options;
    // Before the method runs: a bad key must not come to light after the work is done.
    const given = point.fromArguments(key);
    const exact = nameFrom(given, 'key', point);
    const name = exact ?? toName(looseText(given), point.runtime);
    const fixed = { ...entryOptionsOf(this.options), tenant: tenantOfCall(point) };
    const label = engine.node.labels.declare(this.options.label ?? point.invocation.method.label);
    const options = { ...engine.resolver.resolveQuietly(fixed), label: label.name };
    if (typeof tags === 'function') options.tags = tagsFrom(point.fromArguments(tags), point);
    const tenants = watchTenants(fixed.tenant, point);
    const watched = watchKey(key, given, point);
    const stored = engine.tenants.storedName(name, options);
    const put = engine.writer.beginPut(stored, options);
    await put.ready;

    const finish = (value: unknown, final: ResolvedEntryOptions): Promise<unknown> =>
      engine.tracing.call('set', name, () => engine.writer.finishPut(put, value, final));
    const evict = (): Promise<unknown> => {
      const others = tenants().filter((one, index) => index > 0 && one !== undefined);
      const deletes = others.map((tenant) => cache.delete(name, { ...fixed, tenant }));
      return Promise.all([finish(undefined, options), ...deletes]);
    };
    const after = async (result: unknown): Promise<void> => {
      const isNamed =
        exact !== undefined && !point.invocation.asSubscriber && tenants().length === 1;
      const hasValue = result !== undefined && valuesOf(result).length > 0;
      let [value, final] = [result, undefined as ResolvedEntryOptions | undefined];
      try {
        // A method that has changed its own key has made the result of another one.
        const fits = !watched || (!watched.isSpoiled && watched.now === looseText(given));
        // A result may be copied from an argument, which may have changed since the method wrote it.
        const { inputs, args } = point.invocation;
        const pinned = inputs?.pinned;
        const isAsCalled = !pinned || (pinned.isIntact && !pinned.hasChangedIn(args));
        if (isNamed && hasValue && fits && isAsCalled) value = toEntryValue(result, put, point);
        else put.restrict('skipped');
        if (label.modeFor(options) === 'off') put.restrict('skipped');
        if (put.reach === 'cache') final = optionsForResult(result, options, point);
        final &&= KeyReaders.of(point.runtime).complete(name, stored, final, point);
      } finally {
        // The method has changed the origin, so the old entry is wrong whatever happens.
        if (!final) await evict();
      }
      if (!final) return;
      await finish(value, final).catch((error: unknown) => {
        // The work is done, so a result that cannot be stored fails the call only if the user has asked for that.
        if (rethrowSerialization || !(error instanceof SerializationError)) throw error;
        point.warn(
          `: @CachePut has deleted its key in place of storing it. ${error.message.replace(/\[\d+\]/g, '[…]')}`,
        );
      });
    };
    const declared = { keys: [name], tags: [], all: false, isPartial: false };
    return new WritingCall(point, declared, options.tenant).perform({
      around: () => put.run(() => point.proceed()),
      after,
      onError: (hasWritten) => (hasWritten ? evict() : put.cancel()),
    });
  }
}
