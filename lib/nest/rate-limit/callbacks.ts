import type { ExecutionContext } from '@nestjs/common';
import { isThenable, toInteger } from '../../support/checks.js';
import { ignore, type RateLimitStatus } from '../../support/errors.js';
import type { Log } from '../../support/log.js';
import { executionOf } from '../core/handler-context.js';
import { tolerate, tolerateError } from '../core/methods/aspects.js';
import { looseText } from '../core/methods/names.js';
import type { HandlerContext, JoinPoint } from '../core/types.js';
import type { RateLimitOptions } from './rate-limit-options.js';

// Calls the functions among a limit's options.

export type Callback = (request: never, execution: ExecutionContext) => unknown;

/** Calls `by`, `limit` or `skip`. The answer is a promise only if the callback has to wait. */
export function ask(callback: Callback, context: HandlerContext): unknown {
  const answer = callback(context.request as never, executionOf(context));
  // A query builder is a thenable and no promise.
  return isThenable(answer) ? Promise.resolve(answer) : answer;
}

/** As `ask`, but a callback that trips over the request, at once or later, gives undefined. */
export function askTolerantly(
  callback: Callback,
  context: HandlerContext,
  option: string,
  log: Log,
): unknown {
  const answer = tolerate(option, log, () => ask(callback, context), undefined);
  if (!(answer instanceof Promise)) return answer;
  return answer.catch((error: unknown) => tolerateError(option, log, error));
}

/** Goes on with the value: at once, unless it is a promise. */
export function andThen<T>(
  value: T | Promise<T>,
  next: (value: T) => Promise<void> | undefined,
): Promise<void> | undefined {
  return value instanceof Promise ? value.then(next) : next(value);
}

/** A cost that a visitor has made into nonsense is rounded up, or else counts as 1. */
export function askCost({ cost }: RateLimitOptions, point: JoinPoint): number {
  const read = (): unknown => point.fromArguments(cost);
  if (!point.invocation.method.isHandler) return toInteger(read(), 'the result of cost', 0);
  const given = tolerate('`cost`', point.runtime.log, read, 1);
  const whole = Math.ceil(typeof given === 'number' ? given : parseFloat(looseText(given)));
  return whole >= 0 && !Object.is(whole, -0) ? Math.min(whole, Number.MAX_SAFE_INTEGER) : 1;
}

/** A refusal stays a refusal whatever the function does. */
export function askMessage(
  { message }: RateLimitOptions,
  status: RateLimitStatus,
  log: Log,
): string | undefined {
  if (typeof message !== 'function') return message;
  const text: unknown = tolerate('`message`', log, () => message(status), undefined);
  if (typeof text === 'string') return text;
  if (text instanceof Promise) text.catch(ignore);
  log.warnOnce(
    '`message` gave no text, so the default was sent. Return a string, and not a promise.',
  );
  return undefined;
}
