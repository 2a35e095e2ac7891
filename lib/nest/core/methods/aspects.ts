import { HttpException } from '@nestjs/common';
import type { Runtime } from '../../../runtime/runtime.js';
import { checkKey, invalid, toFunction } from '../../../support/checks.js';
import { ConfigurationError, HybridCacheError, ignore } from '../../../support/errors.js';
import type { Log } from '../../../support/log.js';
import { ASPECTS } from '../metadata.js';
import type { Aspect } from '../types.js';

const NO_ASPECTS: readonly Aspect[] = [];

/**
 * The aspects of the method that instances of `prototype` have under this name. They are kept by
 * name, because another library's decorator may replace the function and drop its metadata.
 */
export function aspectsOf(prototype: object, name: string | symbol): readonly Aspect[] {
  let owner: object | null = prototype;
  while (owner && !Object.hasOwn(owner, name)) owner = Reflect.getPrototypeOf(owner);
  return (
    (owner && (Reflect.getOwnMetadata(ASPECTS, owner, name) as Aspect[] | undefined)) ?? NO_ASPECTS
  );
}

/** What `skip` says of the request. */
export function isSkipped(
  skip: ((request: never) => unknown) | undefined,
  request: unknown,
  log: Log,
): boolean {
  const answer = skip && tolerate('`skip`', log, () => skip(request as never), false);
  refusePromise(answer, 'skip');
  return Boolean(answer);
}

/** A promise would always pass for true. */
export function refusePromise(answer: unknown, option: string): void {
  if (!(answer instanceof Promise)) return;
  answer.catch(ignore);
  throw new ConfigurationError(
    `\`${option}\` returned a promise. Make it synchronous, and do the waiting in a guard or in the method.`,
  );
}

export function checkFunctions(options: Record<string, unknown>): void {
  for (const [name, option] of Object.entries(options))
    if (option !== undefined) toFunction(option, name);
}

export function checkKeyOption(key: unknown, runtime: Runtime): void {
  if (typeof key === 'string') checkKey(key, runtime.maxKeyLength);
  else if (key !== undefined && typeof key !== 'function')
    throw invalid('key', 'a string or a function of the arguments', key);
}

/** Refuses options that only a request can give meaning to. */
export function refuseOptions(options: Record<string, unknown>, where: string): void {
  const name = Object.keys(options).find((option) => options[option] !== undefined);
  if (name)
    throw new ConfigurationError(
      `\`${name}\` needs a request, so it works only on ${where}. Use \`key\` to tell calls apart.`,
    );
}

/**
 * Calls one of the options' functions. On a handler it may trip over what a visitor has sent, and
 * then `fallback` stands in. An `HttpException` passes, since the app throws one to refuse a request.
 */
export function tolerate<T>(option: string, log: Log, call: () => T, fallback: T): T {
  try {
    return call();
  } catch (error) {
    tolerateError(option, log, error);
    return fallback;
  }
}

/** As `tolerate`, for what the function has thrown. */
export function tolerateError(option: string, log: Log, error: unknown): void {
  if (error instanceof HttpException || error instanceof HybridCacheError) throw error;
  // The message may hold the visitor's text, which would make each warning a new one.
  log.warnOnce(
    `${option} threw a ${(Object(error) as Error).name}, and was left out for that request. Make it safe for any input.`,
  );
}
