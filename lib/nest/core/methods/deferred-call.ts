// A call whose method runs when somebody subscribes to its Observable, or takes the first step of its generator.
import type { Runtime } from '../../../runtime/runtime.js';
import { ignore } from '../../../support/errors.js';
import { captureAppContext } from '../../../support/scope.js';
import { PinnedArguments, type Restored } from '../../../values/pinned-arguments.js';
import type { Invocation } from '../types.js';
import { Inputs, Watched } from './inputs.js';

/** Starts one run of the call. `more` is what is the run's own. */
export type StartRun = (more: Pick<Invocation, 'follow' | 'iteration'>) => Promise<unknown>;

/** Whether the caller can change an argument after the call. A request's are its own, but a message may be a direct call. */
export function hasMutableArguments({ context, args }: Invocation): boolean {
  if (context !== undefined && context.transport !== 'rpc') return false;
  for (const arg of args) if (typeof arg === 'object' && arg !== null) return true;
  return false;
}

/** The tenant and the `keyContext` of a service's call, if the app has either. A handler's belong to its request alone. */
export function contextOf({ context, registry }: Invocation): Watched | undefined {
  if (context || !registry?.withContext.length) return undefined;
  const read = (): unknown => registry.withContext.map(contextIn);
  return new Watched(read, read());
}

/**
 * Undecorated, the method would run at its call, with the arguments and the async context of that moment,
 * and its Observable in the subscriber's. Where the two contexts differ, each part is given its own.
 */
export function defer(call: Invocation, takesLock: boolean): StartRun {
  const atCall = contextOf(call);
  const asCaller = atCall && captureAppContext();
  let restored: Restored | undefined;
  let pending = hasMutableArguments(call)
    ? new PinnedArguments(
        call.args,
        takesLock,
        (settled) => ([restored, pending] = [settled, undefined]),
      )
    : undefined;
  return (more) => {
    const earlier = pending ? pending.restore() : restored;
    const run: Invocation = { ...call, ...more, args: [...(earlier?.args ?? call.args)] };
    run.inputs = new Inputs(run, takesLock, earlier);
    const enter = (): Promise<unknown> =>
      call.method.enter(run, atCall && new Watched(() => atCall.now, atCall.expected));
    if (!asCaller || atCall.holds) return enter();
    run.asSubscriber = captureAppContext();
    const stores = call.method.aspects.find(({ needs }) => needs === 'value');
    if (stores && more.follow)
      call
        .registry!.find(stores.cache)
        ?.log.warnOnce(
          `${call.method.label}: its Observable has a subscriber with another tenant or \`keyContext\` than its caller, so the result is not stored. ` +
            'Subscribe where you call the method.',
        );
    return asCaller(enter);
  };
}

function contextIn({ engine, keyContext }: Runtime): unknown[] {
  try {
    const context = keyContext?.();
    if (!(context instanceof Promise)) return [engine.tenants.current, context];
    context.catch(ignore);
  } catch {
    // @Cached warns of a `keyContext` that is of no use. The other decorators work without it.
  }
  return [engine.tenants.current];
}
