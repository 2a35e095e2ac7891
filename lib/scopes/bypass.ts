import { invalid } from '../support/checks.js';
import type { BypassReason } from '../node/events.js';
import { Scope, type ScopedRead } from './scope.js';

/** A scope in which every load runs its factory, and nothing is served, stored or shared. */
export class Uncached extends Scope {
  constructor(private readonly reason: BypassReason) {
    super();
  }

  override concerns(): boolean {
    return true;
  }

  override bypass(_read: ScopedRead): BypassReason | undefined {
    return this.reason;
  }
}

/**
 * Runs `work` with no cached results: inside it, `getOrSet` and `@Cached` run their factory, and
 * nothing is served, stored or shared. Other calls work as usual. Use it to read a row that you are
 * about to change and save.
 *
 * @example
 * ```ts
 * import { withoutCache } from 'nestjs-hybrid-cache';
 *
 * const product = await withoutCache(() => cache.getOrSet('product:7', () => db.findProduct(7)));
 * ```
 */
export async function withoutCache<T>(work: () => T | PromiseLike<T>): Promise<T> {
  if (typeof work !== 'function')
    throw invalid('work', 'a function, as in `withoutCache(() => service.find(id))`', work);
  return new Uncached('withoutCache').run(work);
}

/**
 * One run of a factory for `verify`. It is no caller's, so it must not use up their limits or hold their locks.
 * It looks past the cache beneath its factory too, or one outdated entry would vouch for another.
 */
export class CheckRun extends Uncached {
  isAbandoned = false;
  /** Once this is false, limits and locks treat it as any caller. */
  private isExempt = true;

  constructor(private readonly isStrict: boolean) {
    super('verify');
  }

  /** Whether a limit is to let this call chain pass uncounted. It ends a sampled run, and a test's run goes on. */
  static yieldToCallers(): boolean {
    return CheckRun.current()?.giveWay() ?? false;
  }

  /** `verify: false` keeps a check from running that factory. Its miss is a real load, which other callers may join. */
  override bypass(read: ScopedRead): BypassReason | undefined {
    this.isExempt &&= read.options.verify !== false;
    return read.options.verify === false ? undefined : super.bypass(read);
  }

  giveWay(): boolean {
    if (!this.isExempt || this.isStrict) return this.isExempt;
    this.isAbandoned = true;
    throw new Error('A sampled check does not pass a rate limit or a lock.');
  }
}
