import type { ExecutionContext } from '@nestjs/common';
import type { Log } from '../../support/log.js';
import { executionOf } from '../core/execution-context.js';
import { tolerate } from '../core/tolerate.js';
import type { HandlerContext } from '../core/types.js';

export type Callback = (request: never, execution: ExecutionContext) => unknown;

/** Calls `by`, `limit` or `skip`. The answer is a promise only if the callback has to wait. */
export function ask(callback: Callback, context: HandlerContext): unknown {
  const answer = callback(context.request as never, executionOf(context));
  // A query builder is a thenable and no promise.
  const isThenable = typeof (answer as PromiseLike<unknown> | undefined)?.then === 'function';
  return isThenable ? Promise.resolve(answer) : answer;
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
  return answer.catch((error: unknown) => {
    const rethrow = (): never => {
      throw error;
    };
    return tolerate(option, log, rethrow, undefined);
  });
}

/** Goes on with the value: at once, unless it is a promise. */
export function andThen<T>(
  value: T | Promise<T>,
  next: (value: T) => Promise<void> | undefined,
): Promise<void> | undefined {
  return value instanceof Promise ? value.then(next) : next(value);
}
