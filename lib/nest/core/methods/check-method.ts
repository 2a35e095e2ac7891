import { ConfigurationError, labelled } from '../../../support/errors.js';
import { warnOfMisreadings } from '../../../support/misreadings.js';
import { metadata } from '../metadata.js';
import type { CacheRegistry } from '../registry.js';
import type { Aspect, MethodInfo } from '../types.js';

/** Throws on misuse that the class shows. `body` is the method inside our wrapper. */
export function checkMethod(
  method: MethodInfo,
  body: object | undefined,
  aspects: readonly Aspect[],
  registry: CacheRegistry,
  isRequestScoped: boolean,
): void {
  const returns = metadata<{ name: string }>('design:returntype', method.prototype, method.name);
  const isSynchronous =
    returns !== undefined && !['Promise', 'Observable', 'Object'].includes(returns.name);
  const isAsync = body?.constructor.name.startsWith('Async');
  if (isSynchronous && !isAsync && method.role === 'service') throw notAsync(method, aspects[0]);
  const skips = aspects.findLastIndex((current) => current.mayNotRun);
  if (aspects.slice(0, Math.max(0, skips)).some(({ decorator }) => decorator === 'Cached')) {
    throw new ConfigurationError(
      `${method.label}: @Cached would store the \`undefined\` of a call that \`onBusy: 'skip'\` left out. ` +
        'Remove @WithLock: concurrent misses share one load anyway.',
    );
  }
  for (const current of aspects) {
    labelled(method.label, current.decorator, () =>
      current.check(method, registry.get(current.cache), isRequestScoped),
    );
    warnOfMisreadings(current.options, method.label, registry.get(current.cache).log);
  }
}

export function notAsync({ label }: MethodInfo, { decorator }: Aspect): ConfigurationError {
  return new ConfigurationError(
    `${label}: @${decorator} has to wait for the cache, so the method cannot be synchronous. Make it ` +
      '`async`, or declare that it returns an Observable.',
  );
}
