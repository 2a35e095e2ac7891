// A call whose method runs when somebody subscribes to its Observable, or takes the first step of its generator.
import { Logger } from '@nestjs/common';
import { Observable } from 'rxjs';
import type { Runtime } from '../../../runtime/runtime.js';
import { ignore, messageOf } from '../../../support/errors.js';
import { Uncached, withoutCache } from '../../../scopes/bypass.js';
import { captureAppContext, openScopes } from '../../../scopes/scope.js';
import { PinnedArguments } from '../../../values/pinned/pinned-arguments.js';
import type { Invocation, Method } from '../types.js';
import { notAsync } from './check-method.js';
import { Iteration } from './generators.js';
import { CHANGED_ARGUMENT, Watched } from './inputs.js';
import { Subscription, type Delivery } from './subscription.js';

/** Starts one run of the call. `more` is what is the run's own. */
type StartRun = (more: Pick<Invocation, 'subscription' | 'iteration'>) => Promise<unknown>;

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

export function observe(call: Invocation): Observable<unknown> {
  const start = defer(call);
  return new Observable((subscriber) => {
    const subscription = new Subscription(subscriber, deliveryOf(call.method));
    subscription.run(() => start({ subscription }));
  });
}

function deliveryOf({ aspects }: Method): Delivery {
  return aspects.some(({ needs }) => needs === 'value') ? 'held' : 'live';
}

export function iterate(call: Invocation): AsyncGenerator | Generator {
  const [{ method }, start, iteration] = [call, defer(call), new Iteration()];
  if (method.returns === 'AsyncGenerator') return iteration.lazily(() => start({ iteration }));
  const waiting = method.aspects.find(({ needs }) => needs !== 'value');
  if (waiting) throw notAsync(method, waiting);
  // Nothing can wait here, so the decorators come after the iteration, around a run that takes no step.
  return (function* (source) {
    try {
      return yield* source;
    } finally {
      start({}).catch((error: unknown) => new Logger('HybridCache').error(messageOf(error)));
    }
  })(method.original.apply(call.self, call.args) as Generator);
}

/**
 * Undecorated, the method would run at its call, with the arguments and the async context of that moment,
 * and its Observable in the subscriber's. So each part is given its own context.
 */
function defer(call: Invocation): StartRun {
  const { method } = call;
  const atCall = contextOf(call);
  const asCaller = captureAppContext();
  const uncached = Uncached.current();
  // The body of an `async *` method first sees its arguments at the first step.
  const isLazy = method.original.constructor.name === 'AsyncGeneratorFunction';
  const pinned =
    hasMutableArguments(call) && !isLazy && new PinnedArguments(call.args, method.takesLock);
  const asAtCall = pinned && pinned.deferred();
  return (more) => {
    const run: Invocation = { ...call, ...more };
    const start = (): Promise<unknown> => {
      if (pinned && pinned.isRewound && run.subscription) subscribeAfterRewind(run, pinned);
      return method.enter(run, atCall && new Watched(() => atCall.now, atCall.expected));
    };
    const enter = (): Promise<unknown> => {
      const result = asAtCall ? asAtCall(start) : start();
      if (pinned && !pinned.isIntact) method.warn(call, CHANGED_ARGUMENT);
      return result;
    };
    if (atCall && !atCall.holds) run.asSubscriber = captureAppContext();
    if (run.asSubscriber && more.subscription && deliveryOf(method) !== 'live')
      method.warn(
        call,
        ': its Observable has a subscriber with another tenant or `keyContext` than its caller, so the result is not stored. ' +
          'Subscribe where you call the method.',
      );
    const hasLeftUncached = uncached && !openScopes().includes(uncached);
    return asCaller(hasLeftUncached ? () => withoutCache(enter) : enter);
  };
}

/**
 * For a run whose arguments changed between the call and the subscription. Undecorated, the method would see them
 * as at the first, and its Observable and the subscriber as at the second.
 */
function subscribeAfterRewind(run: Invocation, atCall: PinnedArguments): void {
  const { args, method } = run;
  let atSubscription: PinnedArguments | undefined;
  atCall.afterRewind(() => {
    if (run.stage === 'waiting') atSubscription = new PinnedArguments(args, method.takesLock);
  });
  run.subscription!.schedule = (subscribe) => {
    const asAtSubscription = (): void =>
      atSubscription ? atSubscription.rewound(subscribe) : subscribe();
    (run.inputs?.pinned ?? atCall).afterRewind(asAtSubscription);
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
