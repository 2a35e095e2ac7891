import { MAX_PERMITS } from '../protocol/lock-state.js';
import {
  checkKey,
  checkNames,
  invalid,
  toBoolean,
  toInteger,
  toSignal,
} from '../support/checks.js';
import { toMilliseconds, toPeriod, type Duration } from '../support/duration.js';
import { ConfigurationError } from '../support/errors.js';
import type { Log } from '../support/log.js';
import { OptionsSource } from '../support/misreadings.js';
import type { Place } from './call-order.js';

/** The name of a lock, or a list of names to take all at once. */
export type LockKey = string | readonly string[];

export interface LockOptions {
  /** How long the lease lasts without an extension. Default `'30s'`. */
  ttl?: Duration;
  /** How long to wait for the lock. Default `'10s'`. */
  wait?: Duration;
  /**
   * The lock stays taken for this long after it was acquired, even if it is released sooner.
   * Default none.
   */
  minHold?: Duration;
  /** Ends the wait. Default none. */
  signal?: AbortSignal;
  /** Extend the lease until release. Default `true` in `withLock` and `@WithLock`, `false` for handles. */
  autoExtend?: boolean;
  /** How many may hold the lock at once, up to 1,000. All who use a key must agree. Default 1. */
  permits?: number;
  /**
   * With `false`, a call waits its turn even if it was started under the same lock, as an event
   * listener must. Default `true`.
   */
  reentrant?: boolean;
}

/** `AsyncDisposable` where the compiler knows of it, which older targets and versions do not. */
export type DisposableIfKnown = SymbolConstructor extends {
  readonly asyncDispose: infer Key extends symbol;
}
  ? Record<Key, () => PromiseLike<void>>
  : object;

export interface Lock extends DisposableIfKnown {
  /** For a list, its keys in order, joined by commas. */
  readonly key: string;
  /** For a list, the lock of each key, with a fencing token of its own. */
  readonly parts?: readonly Lock[];
  /** Rises with each acquisition of the key. Have the resource refuse writes with a lower one. */
  readonly fencingToken: number;
  /** Aborts, with a `LockLostError`, when the lease is lost. */
  readonly signal: AbortSignal;
  /** Makes the lease last `ttl` from now. Throws `LockLostError` if it has ended. */
  extend(ttl?: Duration): Promise<void>;
  /** False if the lock was no longer held, or L2 could not be told. It never throws. */
  release(): Promise<boolean>;
}

export interface LockSettings {
  readonly ttl: number;
  readonly wait: number;
  readonly minHold: number;
  readonly signal: AbortSignal | undefined;
  readonly autoExtend: boolean | undefined;
  readonly permits: number;
  readonly reentrant: boolean;
  /** The call's place in this node's order, which it leaves once it is in a queue. @internal */
  readonly place?: Place;
}

export const LOCK_OPTIONS = [
  'ttl',
  'wait',
  'minHold',
  'signal',
  'autoExtend',
  'permits',
  'reentrant',
];

export const DEFAULT_LOCK_SETTINGS: LockSettings = {
  ttl: 30_000,
  wait: 10_000,
  minHold: 0,
  signal: undefined,
  autoExtend: undefined,
  permits: 1,
  reentrant: true,
};

/** `log` is for a call's options. Those of the module and of a decorator get their warnings at boot. */
export function parseLockOptions(
  base: LockSettings,
  options: LockOptions | undefined,
  log?: Log,
): LockSettings {
  if (options === undefined) return base;
  checkNames(options, LOCK_OPTIONS, 'the lock options');
  if (log) new OptionsSource('a call of LockService', log).check(options);
  const { ttl = base.ttl, wait = base.wait, minHold = base.minHold, signal, autoExtend } = options;
  return {
    ttl: toPeriod(ttl, 'ttl'),
    wait: toMilliseconds(wait, 'wait'),
    minHold: toMilliseconds(minHold, 'minHold') === 0 ? 0 : toPeriod(minHold, 'minHold'),
    signal: signal === undefined ? base.signal : toSignal(signal, 'signal'),
    autoExtend: autoExtend === undefined ? base.autoExtend : toBoolean(autoExtend, 'autoExtend'),
    permits: options.permits === undefined ? base.permits : toPermits(options.permits),
    reentrant: toBoolean(options.reentrant ?? base.reentrant, 'reentrant'),
  };
}

function toPermits(value: unknown): number {
  const permits = toInteger(value, 'permits');
  if (permits > MAX_PERMITS) throw invalid('permits', `${MAX_PERMITS} at most`, value);
  return permits;
}

/** In the one order in which all callers take them, so that two lists cannot wait for each other. */
export function toLockKeys(key: LockKey, maxLength: number): string[] {
  const keys = Array.isArray(key) ? [...new Set<string>(key)] : [key as string];
  if (keys.length === 0)
    throw new ConfigurationError(
      "A lock's list of keys is empty. Pass one key at least, or take no lock.",
    );
  for (const one of keys) checkKey(one, maxLength);
  return keys.sort();
}
