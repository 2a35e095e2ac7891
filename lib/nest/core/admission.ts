import type { CacheRegistry } from './registry.js';
import type {
  Admission,
  CallTarget,
  HandlerContext,
  Invocation,
  MethodMiddleware,
} from './types.js';

/** The checks that a request must pass ahead of this middleware. */
export function admissionsOf(middleware: readonly MethodMiddleware[]): Admission[] {
  return middleware.flatMap(({ admission }) => admission ?? []);
}

/** Runs the checks in order, so that a call which one limit refuses does not drain the next. */
export function admitAll(
  admissions: readonly Admission[],
  target: CallTarget,
  context: HandlerContext,
  registry: CacheRegistry,
): Promise<void> | undefined {
  for (const [index, admission] of admissions.entries()) {
    if (context.admittedBy.includes(admission)) continue;
    const asking = admission.admit(target, context, registry);
    if (asking)
      return asking.then(() => admitAll(admissions.slice(index + 1), target, context, registry));
  }
  return undefined;
}

export function targetOf(invocation: Invocation): CallTarget {
  return { type: invocation.self.constructor, name: String(invocation.method.name), invocation };
}
