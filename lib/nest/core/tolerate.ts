import { HttpException } from '@nestjs/common';
import { HybridCacheError } from '../../support/errors.js';
import type { Log } from '../../support/log.js';

/**
 * Calls one of the options' functions. On a handler it may trip over what a visitor has sent, and
 * then `fallback` stands in. An `HttpException` is taken to be meant.
 */
export function tolerate<T>(option: string, log: Log, call: () => T, fallback: T): T {
  try {
    return call();
  } catch (error) {
    if (error instanceof HttpException || error instanceof HybridCacheError) throw error;
    // The message may hold the visitor's text, which would make each warning a new one.
    log.warnOnce(
      `${option} threw a ${(Object(error) as Error).name}, and was left out for that request. Make it safe for any input.`,
    );
    return fallback;
  }
}
