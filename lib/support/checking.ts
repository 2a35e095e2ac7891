import { AsyncScope } from './scope.js';

/** One run of a factory for `verify`. It is no caller's, so it must not use up their limits or hold their locks. */
export class CheckRun {
  isAbandoned = false;
  isExempt = true;

  constructor(private readonly isStrict: boolean) {}

  /** From now on, limits and locks treat it as any caller. */
  endExemption(): void {
    this.isExempt = false;
  }

  /** Ends a sampled run that has met a limit or a lock. A test's run goes on. */
  yieldToCallers(): void {
    if (this.isStrict) return;
    this.isAbandoned = true;
    throw new Error('A sampled check does not pass a rate limit or a lock.');
  }
}

const runs = new AsyncScope<CheckRun>();

export function runAsCheck<T>(run: CheckRun, work: () => Promise<T>): Promise<T> {
  return runs.run(run, work).finally(() => run.endExemption());
}

export function currentCheck(): CheckRun | undefined {
  const run = runs.current;
  return run?.isExempt ? run : undefined;
}
