import type { CacheRegistry } from './registry.js';
import type { Admission, CallTarget, Handler, HandlerContext, Invocation } from './types.js';

/** Those that can run before the pipes. The order is kept, so they end at the first that cannot. */
export function earlyAdmissions({ admissions }: Pick<Handler, 'admissions'>): readonly Admission[] {
  const late = admissions.findIndex(({ needsArguments }) => needsArguments);
  return late < 0 ? admissions : admissions.slice(0, late);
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
