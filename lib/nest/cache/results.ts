// What `@Cached` and `@CachePut` make of a method's result.
import { isObservable } from 'rxjs';
import type { Computation } from '../../cache/entry/computation.js';
import type { ResolvedEntryOptions } from '../../cache/options/resolved-options.js';
import { toMilliseconds } from '../../support/duration.js';
import { OptionsSource } from '../../support/misreadings.js';
import { refusePromise } from '../core/methods/aspects.js';
import { isGenerator } from '../core/methods/generators.js';
import { fitTags, tagsFrom } from '../core/methods/names.js';
import { Emissions, looksLikeEmissions, STORED_EMISSIONS } from '../core/methods/observables.js';
import type { JoinPoint } from '../core/types.js';
import type { CachedOptions } from './cache-options.js';

/** The result as an entry holds it. One that no entry could give back is kept to its caller, with a warning. */
export function toEntryValue(result: unknown, making: Computation, point: JoinPoint): unknown {
  if (typeof result !== 'object') return result;
  // The origin has never had the caller's change.
  const pinned = point.invocation.inputs?.pinned;
  if (pinned?.hasChangedIn(result instanceof Emissions ? result.values : result)) {
    point.warn(
      ' returns an argument that changed while it ran, so the result was not stored. Return a copy, or give each call arguments of its own.',
    );
    making.restrict('personal');
  }
  if (result instanceof Emissions) return { [STORED_EMISSIONS]: result.values };
  const { decorator } = point.aspect;
  if (isObservable(result) || isGenerator(result))
    point.warn(
      ` returns a promise of an Observable or a generator, which @${decorator} cannot store. Remove \`async\`, and declare that it returns an Observable.`,
    );
  else if (looksLikeEmissions(result))
    point.warn(
      `: a result has the property "${STORED_EMISSIONS}", as the stored values of an Observable have, so it is not cached.`,
    );
  else return result;
  making.restrict('personal');
  return result;
}

/** The options of the result's entry, by `unless`, `tagsFromResult` and `ttlFromResult`. Undefined if it is to have none. */
export function optionsForResult(
  result: unknown,
  options: ResolvedEntryOptions,
  point: JoinPoint,
): ResolvedEntryOptions | undefined {
  const { unless, tagsFromResult, ttlFromResult, jitter } = point.aspect.options as CachedOptions;
  const verdicts = point.fromResult(unless, result);
  for (const verdict of verdicts) point.labelErrors(() => refusePromise(verdict, 'unless'));
  if (verdicts.some(Boolean)) return undefined;
  const more = point.fromResult(tagsFromResult, result).flatMap((list) => tagsFrom(list, point));
  const tags = fitTags([...options.tags, ...more], point);
  const ttls = point.fromResult(ttlFromResult, result).filter((ttl) => ttl !== undefined);
  if (!tags || ttls.length === 0) return tags && { ...options, tags };

  const ttl = ttls.reduce((least: number, given) => Math.min(least, toTtl(given, point)), Infinity);
  // It says when the value ends, so no default may add to it.
  const l2 = { ...options.l2, ttl: undefined };
  return ttl > 0
    ? { ...options, tags, ttl, l2, jitter: jitter ? options.jitter : undefined }
    : undefined;
}

/** A token that has expired already gives 0 or less, which here does not stand for the default. */
function toTtl(given: unknown, point: JoinPoint): number {
  if (typeof given === 'string')
    new OptionsSource(point.invocation.method.label, point.runtime.log).check({ ttl: given });
  try {
    return typeof given === 'number' && given < 0 ? 0 : toMilliseconds(given, 'ttl');
  } catch {
    refusePromise(given, 'ttlFromResult');
    point.warn(
      ": `ttlFromResult` gave no duration, so that result was not stored. Return milliseconds, text such as '30s', or undefined.",
    );
    return 0;
  }
}
