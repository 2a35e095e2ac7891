/** A limiter's decision, and the state of the window after it. */
export interface RateLimitStatus {
  allowed: boolean;
  limit: number;
  /** What counts against the limit. A fixed window with `countRefused` includes all refused calls, and a sliding one only this one. */
  count: number;
  remaining: number;
  /** When the current window ends or the token bucket is full, by the store's clock. */
  resetAt: Date;
  /** How long until `resetAt`, whatever this node's wall clock says. */
  resetInMs: number;
  /** How long until the same call would pass. 0 when it was allowed. */
  retryAfterMs: number;
}

/** `ErrorOptions`, which a program that targets ES2021 does not have. */
export interface CauseOptions {
  /** What led to the error. Default none. */
  cause?: unknown;
}

/** The base of every error that this library throws. */
export abstract class HybridCacheError extends Error {
  /** Stays the same from release to release, unlike the message. */
  abstract readonly code: string;
}

/** An option, key or use of a decorator is wrong. */
export class ConfigurationError extends HybridCacheError {
  override readonly name = 'ConfigurationError';
  readonly code = 'HYBRID_CACHE_CONFIGURATION';
}

/** A value cannot be kept faithfully. */
export class SerializationError extends HybridCacheError {
  override readonly name = 'SerializationError';
  readonly code = 'HYBRID_CACHE_SERIALIZATION';

  constructor(
    /** Where in the value the trouble is, such as `value.items[2].onSave`. */
    readonly path: string,
    problem: string,
    options?: CauseOptions,
  ) {
    super(`Cannot cache ${path}: ${problem}`, options);
  }
}

/** A factory ran past its `hardTimeout`. */
export class FactoryTimeoutError extends HybridCacheError {
  override readonly name = 'FactoryTimeoutError';
  readonly code = 'HYBRID_CACHE_FACTORY_TIMEOUT';

  constructor(
    readonly key: string,
    timeout: number,
  ) {
    super(
      `The factory for "${key}" did not finish within ${timeout} ms. ` +
        'Raise `hardTimeout`, or turn on `failSafe` to serve the previous value.',
    );
  }
}

/** L2 or the backplane did not answer a call that cannot do without it. */
export class StoreUnavailableError extends HybridCacheError {
  override readonly name = 'StoreUnavailableError';
  readonly code = 'HYBRID_CACHE_STORE_UNAVAILABLE';

  constructor(store: string, cause: unknown) {
    super(
      `${store} is unavailable (${messageOf(cause)}). Check that it is running and that its ` +
        'address and credentials are right, then try again.',
      { cause },
    );
  }
}

/** A `@RateLimit` rule refused the call. */
export class RateLimitExceededError extends HybridCacheError {
  override readonly name = 'RateLimitExceededError';
  readonly code = 'HYBRID_CACHE_RATE_LIMITED';

  constructor(
    readonly key: string,
    readonly status: RateLimitStatus,
    /** What the client is told: the rule's `message`. */
    readonly clientMessage = 'Too Many Requests',
  ) {
    super(`"${key}" is over its limit of ${status.limit}. Try again in ${status.retryAfterMs} ms.`);
  }
}

/** A lock was busy, and stayed busy for all of `wait`. The entry option `lockTimeout` is about loads, and never throws this. */
export class LockTimeoutError extends HybridCacheError {
  override readonly name = 'LockTimeoutError';
  readonly code = 'HYBRID_CACHE_LOCK_TIMEOUT';

  constructor(
    readonly key: string,
    waited: number,
  ) {
    super(
      `The lock "${key}" is busy${waited > 0 ? ` after ${waited} ms` : ''}. ` +
        'Try again later, or allow a longer `wait`.',
    );
  }
}

/** A lock's lease ended while its holder was still working. */
export class LockLostError extends HybridCacheError {
  override readonly name = 'LockLostError';
  readonly code = 'HYBRID_CACHE_LOCK_LOST';

  constructor(
    readonly key: string,
    options?: CauseOptions,
  ) {
    super(
      `The lock "${key}" was lost before the work ended, so another holder may have run. ` +
        'Check what the work changed; raise `ttl` if the process can stall for that long.',
      options,
    );
  }
}

/** `verify: 'strict'` has found that a cached value is not what its factory gives now. */
export class CacheMismatchError extends HybridCacheError {
  override readonly name = 'CacheMismatchError';
  readonly code = 'HYBRID_CACHE_MISMATCH';

  constructor(
    message: string,
    readonly key: string,
    /** Milliseconds since the entry was stored. Undefined for one with an endless TTL. */
    readonly age: number | undefined,
    /** The first place that differs, such as `author.name`. Empty if it is the value as a whole. */
    readonly path: string,
  ) {
    super(message);
  }
}

/** Puts a method's name in front of a `ConfigurationError` from `work`. */
export function labelled<T>(label: string, decorator: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    if (!(error instanceof ConfigurationError) || error.message.startsWith(label)) throw error;
    throw new ConfigurationError(`${label} (@${decorator}): ${error.message}`);
  }
}

export function messageOf(error: unknown): string {
  const { message, code } = Object(error) as { message?: unknown; code?: unknown };
  // A refused connection to a host with several addresses has a code and no message.
  const text = message || code;
  return typeof text === 'string' ? text : String(error);
}

/** For a rejection that has been reported already, or that nobody can act on. */
export function ignore(): undefined {
  return undefined;
}

/** Whether an error, or the one that a transport's error stands for, comes from one caller's own limit or lock. */
export function isRefusal(error: unknown): boolean {
  const kinds = [RateLimitExceededError, LockTimeoutError, LockLostError];
  const cause = (error as Partial<Error> | null | undefined)?.cause;
  return kinds.some((kind) => error instanceof kind || cause instanceof kind);
}
