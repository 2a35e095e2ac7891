import type { ResolvedEntryOptions } from '../../cache/options/resolved-options.js';
import type { Load, Loadable } from '../../cache/read/load.js';
import { Place } from '../../locks/call-order.js';
import { HeldLocks } from '../../locks/current-lock.js';
import { scopesOf } from '../../scopes/scope.js';
import { ignore, LockLostError } from '../../support/errors.js';
import { tolerate } from '../core/methods/aspects.js';
import { hasMutableArguments } from '../core/methods/deferred-call.js';
import { Iteration } from '../core/methods/generators.js';
import type { Watched } from '../core/methods/inputs.js';
import type { JoinPoint } from '../core/types.js';
import type { CachedOptions } from './cache-options.js';
import { optionsForResult, toEntryValue } from './results.js';
import { watchSession } from './session.js';
import { withSignal } from './signals.js';

/** The rest of a `@Cached` call as the cache's factory. */
export class CachedLoad implements Loadable {
  readonly label: string;
  /** The call's own run, if its result is for no other call, and so must reach this one as it is. */
  own: Promise<unknown> | undefined;

  /** `key` is what must still name the call when the method starts, and when it ends. */
  constructor(
    private readonly point: JoinPoint,
    private readonly key: Watched,
    private readonly hasSignals: boolean,
  ) {
    const { invocation } = point;
    this.label = invocation.method.label;
    key.namesEntry = true;
    if (hasMutableArguments(invocation)) invocation.method.inputsOf(invocation).watch(key, ignore);
  }

  keyFits(at: 'start' | 'end'): boolean {
    const { stage, inputs } = this.point.invocation;
    if (at === 'end') return !this.key.isSpoiled && this.key.holds;
    return stage === 'called' || (inputs?.restore(this.key) ?? this.key.holds);
  }

  /** The other load may need this call's lock, so the call gives up its place for that, or takes none. */
  onWait(): void {
    (this.point.invocation.place ??= Place.none()).leave();
  }

  async factory(load: Load): Promise<unknown> {
    const { point } = this;
    const { invocation } = point;
    const { method, context, subscription } = invocation;
    let writeBack: (() => void) | undefined;
    if (this.hasSignals && !load.call.bypass)
      [invocation.args, writeBack] = method
        .inputsOf(invocation)
        .asAtCall(() => withSignal(invocation.args, load.signal));
    // As on a route, a resolver's run that uses the session is neither stored nor shared.
    const endWatch =
      context?.transport === 'graphql' && watchSession(Object(context.request) as object, []);
    let running = this.runUnderLocks(load);
    if (writeBack && !load.isDetached)
      running = running.finally(() => load.isLeftBehind || writeBack());
    if (endWatch) running = running.finally(() => endWatch() && load.restrict('personal'));
    if (subscription)
      running = running.catch((error: unknown) => {
        // An error can be shared or stored, but not the values that came before it.
        if (subscription.held.length > 0) load.restrict('personal');
        throw error;
      });
    // The load must not last as long as an iteration, which its caller may hold up.
    const iteration =
      method.returns === 'Promise' ? undefined : (invocation.iteration ??= new Iteration());
    const result = await (iteration ? Promise.race([running, iteration.started]) : running);
    if (method.returns === 'AsyncGenerator') load.restrict('personal');
    const value = toEntryValue(result, load, point);
    const { unless, tagsFromResult, ttlFromResult } = point.aspect.options as CachedOptions;
    if (load.restriction === 'personal') this.own = running;
    else if (unless ?? tagsFromResult ?? ttlFromResult) this.adjust(load, result);
    return value;
  }

  /**
   * Runs the rest of the call. A load goes on when its caller aborts or times out, so it holds the
   * locks of a `@WithLock` above to its end, and does not begin once they are gone.
   */
  private runUnderLocks(load: Load): Promise<unknown> {
    const above = load.isDetached ? [] : scopesOf(this.point.invocation, load.call.scopes);
    const locks = above.filter((scope) => scope instanceof HeldLocks);
    const gone = locks.find(({ isOpen }) => !isOpen);
    if (gone && load.isLeftBehind) throw new LockLostError(gone.shown.key);
    const running = this.point.proceed();
    for (const lock of locks) if (lock.isOpen) lock.holdFor(running);
    return running;
  }

  /** Decides whether the result is stored, and with which tags and TTL. */
  private adjust(load: Load, result: unknown): void {
    const { point } = this;
    const ask = (): ResolvedEntryOptions | undefined =>
      optionsForResult(result, load.options, point);
    const option = `${this.label}: \`unless\`, \`tagsFromResult\` or \`ttlFromResult\``;
    const options = point.invocation.context
      ? tolerate(option, point.runtime.log, ask, undefined)
      : ask();
    if (options) load.options = options;
    else load.restrict('skipped');
  }
}
