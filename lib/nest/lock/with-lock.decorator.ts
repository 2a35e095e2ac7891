import {
  DEFAULT_LOCK_SETTINGS,
  LOCK_OPTIONS,
  parseLockOptions,
  toLockKeys,
  type LockKey,
  type LockOptions,
} from '../../locks/lock-options.js';
import { checkNames, toChoice } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { fit } from '../../values/argument-key.js';
import { checkKeyOption } from '../core/methods/aspects.js';
import { addAspect } from '../core/methods/decorated-method.js';
import { defaultKeyOf, sharedNameFrom, watchKey } from '../core/methods/names.js';
import { ABANDONED } from '../core/methods/observables.js';
import { WritingCall } from '../core/methods/writing-call.js';
import type { AnyMethod, CacheNameOption, DecoratorFor, FromArguments } from '../core/options.js';
import { DEFAULT_NAME } from '../core/registry.js';
import type { Aspect, JoinPoint } from '../core/types.js';

const LEFT = Symbol('The subscriber has left');

export interface WithLockOptions<This = unknown, Method extends AnyMethod = AnyMethod>
  extends LockOptions, CacheNameOption {
  /** The name of the lock, or a list of names to take all at once. Default: the class and the method. */
  key?: FromArguments<LockKey, This, Method>;
  /** When the lock is taken: wait for it, return `undefined`, or throw `LockTimeoutError`. Default `'wait'`. */
  onBusy?: 'wait' | 'skip' | 'throw';
}

/**
 * Runs the method under a lock, so that one call runs at a time across all nodes.
 *
 * @example
 * ```ts
 * import { WithLock } from 'nestjs-hybrid-cache';
 *
 * class ProductsService {
 *   @WithLock({ key: (id) => `stock:${id}` })
 *   async reserve(id: number) {}
 * }
 * ```
 */
export function WithLock<This, Method extends AnyMethod>(
  options: WithLockOptions<This, Method> = {},
): DecoratorFor<This, Method> {
  const { key, onBusy = 'wait', cache = DEFAULT_NAME, ...rest } = { ...options };
  const lockOptions = onBusy === 'wait' ? rest : { ...rest, wait: 0 };
  const aspect: Aspect = {
    decorator: 'WithLock',
    options: rest,
    cache,
    needs: 'end',
    delaysStart: true,
    mayNotRun: onBusy === 'skip',
    check(_method, runtime) {
      checkNames(options, ['key', 'onBusy', 'cache', ...LOCK_OPTIONS], 'the options');
      if (Array.isArray(key)) toLockKeys(key, runtime.maxKeyLength);
      else checkKeyOption(key, runtime);
      parseLockOptions(DEFAULT_LOCK_SETTINGS, rest);
      if (
        toChoice(onBusy, 'onBusy', ['wait', 'skip', 'throw']) !== 'wait' &&
        rest.wait !== undefined
      ) {
        throw new ConfigurationError(
          `\`onBusy: '${onBusy}'\` never waits. Remove \`wait\`, or use \`onBusy: 'wait'\`.`,
        );
      }
    },
    reserve(point) {
      try {
        return point.runtime.locks.reserve(
          lockNameOf(key === undefined, point.fromArguments(key), point),
        );
      } catch {
        // `run` reports a bad key, if the call gets that far.
        return undefined;
      }
    },
    async run(point) {
      const { runtime, invocation } = point;
      const { subscription } = invocation;
      const given = point.fromArguments(key);
      const name = lockNameOf(key === undefined, given, point);
      if (name.length === 0) {
        invocation.place?.leave();
        return point.proceed();
      }
      watchKey(key, given, point);
      const writers = WritingCall.above(point);
      for (const writer of writers) writer.wasSkipped = true;
      let hasLock = false;
      const work = (): unknown => {
        hasLock = true;
        if (subscription?.isCancelled) return ABANDONED;
        for (const writer of writers) writer.wasSkipped = false;
        return point.proceed();
      };
      const section = (given: LockOptions): Promise<unknown> => {
        const place = invocation.place?.isOpen ? invocation.place : runtime.locks.reserve(name);
        invocation.place = place;
        return runtime.locks
          .section(name, work, given, onBusy === 'skip', invocation, writers[0]?.keeper, place)
          .finally(() => {
            place.leave();
            if (!hasLock) point.noteRefusal();
          });
      };
      if (!subscription) return section(lockOptions);
      if (subscription.isCancelled) return ABANDONED;

      // A subscriber that leaves gives up its place in line.
      const leaving = new AbortController();
      const signal = rest.signal ? AbortSignal.any([rest.signal, leaving.signal]) : leaving.signal;
      const running = section(onBusy === 'wait' ? { ...rest, signal } : lockOptions);
      subscription.onCancel((ended) => {
        leaving.abort(LEFT);
        runtime.locks.expectRelease(name, ended);
      });
      return running.catch((error: unknown) =>
        error === LEFT ? ABANDONED : Promise.reject(error),
      );
    },
  };
  return (prototype, name, descriptor) => addAspect({ ...aspect }, prototype, name, descriptor);
}

/** The lock's key or keys, from what the option `key` has given. */
function lockNameOf(isDerived: boolean, given: unknown, point: JoinPoint): LockKey {
  const { runtime, invocation } = point;
  const { registry, self, method } = invocation;
  const nameOf = (one: unknown): string => sharedNameFrom(one, 'key', point);
  if (!isDerived) return Array.isArray(given) ? given.map(nameOf) : nameOf(given);
  const derived = defaultKeyOf(self.constructor, String(method.name), registry!, runtime);
  return fit(derived, runtime.maxKeyLength);
}
