import type { BypassReason } from '../../node/events.js';
import type { Runtime } from '../../runtime/runtime.js';
import { UnfitArgumentError } from '../../values/argument-key.js';
import type { HandlerContext } from '../core/types.js';
import { markBypass } from './cache-status.js';

/** Thrown on the way to a call's key, if the call is not to be cached. It is no `Error`, since nobody reads its stack. */
export class Bypass {
  constructor(
    readonly reason: BypassReason,
    /** For a warning: what cannot be known, and what to do about it. */
    readonly problem?: string,
    readonly remedy?: string,
  ) {}

  /** The bypass that an error stands for. Any other error is thrown again. */
  static from(error: unknown, remedyFor: (error: UnfitArgumentError) => string): Bypass {
    if (error instanceof Bypass) return error;
    if (error instanceof UnfitArgumentError)
      return new Bypass('key', error.message, remedyFor(error));
    throw error;
  }

  /** Every decorated call or route that has no key is reported here. `label` is what it counts under. */
  report(
    method: string,
    runtime: Runtime,
    context: HandlerContext | undefined,
    label = method,
  ): void {
    const { reason, problem, remedy } = this;
    const { engine, log } = runtime;
    engine.node.countBypass(label, undefined, reason);
    engine.node.events.emit.bypass?.({ label, reason });
    if (problem) log.warnOnce(`${method}: ${problem}, so such calls are not cached. ${remedy}`);
    if (context?.response) markBypass(context, runtime, reason);
  }
}
