import type { CacheRegistry } from './registry.js';
import type { CallTarget, HandlerContext, Invocation, RequestCheck } from './types.js';

/** Runs the checks in order, so that a call which one limit refuses does not drain the next. */
export function enforceAll(
  checks: readonly RequestCheck[],
  target: CallTarget,
  context: HandlerContext,
  registry: CacheRegistry,
  from = 0,
): Promise<void> | undefined {
  for (let index = from; index < checks.length; index++) {
    if (context.enforced.includes(checks[index])) continue;
    const waiting = checks[index].enforce(target, context, registry);
    if (waiting)
      return waiting.then(() => enforceAll(checks, target, context, registry, index + 1));
  }
  return undefined;
}

export function targetOf(invocation: Invocation): CallTarget {
  return { type: invocation.self.constructor, name: String(invocation.method.name), invocation };
}
