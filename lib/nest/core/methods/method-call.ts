// The two ends of a call through its aspects: what a handler does ahead of them, and the method itself behind them.
import { types } from 'node:util';
import { from, isObservable } from 'rxjs';
import { isThenable } from '../../../support/checks.js';
import { HybridCacheError } from '../../../support/errors.js';
import { pendingCalls } from '../../../values/pinned/pending-calls.js';
import { hasInterceptors } from '../enhancer.js';
import { executionOf, withHandlerContext } from '../handler-context.js';
import { enforceAll } from '../handler.js';
import { translate } from '../transport-errors.js';
import type { Invocation } from '../types.js';
import { notAsync } from './check-method.js';
import { isGenerator, Iteration } from './generators.js';
import { CHANGED_ARGUMENT } from './inputs.js';
import { ABANDONED, collect, Emissions, PASSED_ON } from './observables.js';
import { WritingCall } from './writing-call.js';

/** Our errors that came out of a method's own code, and so are no refusal of its decorators. */
const fromMethods = new WeakSet<object>();

export function enterHandler(call: Invocation): Promise<unknown> {
  const { context, registry } = call;
  if (!context || !registry || !hasInterceptors(context.handler, registry)) return runHandler(call);
  // An interceptor knows the transport's errors, and would take a refusal of ours for a fault.
  return new Promise((resolve) => resolve(runHandler(call))).catch(async (error: unknown) => {
    const isRefusal = error instanceof HybridCacheError && !fromMethods.has(error);
    throw isRefusal ? await translate(error, executionOf(context), registry.config) : error;
  });
}

function runHandler(call: Invocation): Promise<unknown> {
  const { method, context, registry } = call;
  const checks = context?.handler.requestChecks;
  const counting = checks && registry && enforceAll(checks, context!, registry, call);
  const first = (): Promise<unknown> => method.step(0, call);
  let result = counting ? counting.then(() => call.inputs?.resume(first) ?? first()) : first();
  // Behind another library's wrapper or `super`, this is not the end of the handler.
  if (context?.aspects[0] === method.aspects[0] && context.handler.awaitsSuccess)
    result = result.then((value) =>
      value === ABANDONED ? value : context.succeed().then(() => value),
    );
  if (method.returns !== 'Promise' || !method.usesResult) return result;
  return result.then((value) => (value instanceof Emissions ? from(value.values) : value));
}

/** Calls the method, and follows its promise, its Observable or its generator to the end. */
export async function callMethod(call: Invocation): Promise<unknown> {
  const { method, self, context, inputs, subscription } = call;
  const succeed = (result: unknown): unknown => {
    WritingCall.noteResult(call, result);
    return result;
  };
  call.stage = 'started';
  // Its arguments are pinned once it has begun, and what it writes after an `await` is no caller's change.
  if (method.readsArgumentsAtEnd) pendingCalls.expect();
  try {
    const start = (): unknown =>
      inputs ? inputs.start(method.original, self) : method.original.apply(self, call.args);
    // Aspects behind another library's wrapper or `super` need the request too, also in a background refresh.
    const hasMore = context && context.handler.aspectsWithInherited.length > method.aspects.length;
    const returned = hasMore ? withHandlerContext(context, start) : start();
    const mustWait = isThenable(returned);
    const result = mustWait ? await returned : returned;
    if (method.returns !== 'Promise' && !subscription) {
      if (method.returns === 'Generator' || (isGenerator(returned) && isGenerator(result)))
        return succeed(await followGenerator(call, result as AsyncGenerator));
      if (method.returns === 'unknown' && mustWait)
        method.returns = returned instanceof Promise ? 'Promise' : 'thenable';
    }
    // A method that gives promises may return early with a plain value. Only one of unknown type is taken to be synchronous.
    if (method.returns === 'unknown' && !mustWait && result !== undefined && result !== null) {
      succeed(result);
      throw notAsync(method, method.aspects[0]);
    }
    if (subscription && isObservable(result)) return succeed(await subscription.follow(result));
    // Nest subscribes to what a handler returns, whether or not its type was declared.
    if (method.isHandler && method.usesResult && isObservable(result)) {
      method.hasEmitted = true;
      return succeed(await collect(result));
    }
    if (method.usesResult) warnOfLaterWork(call, result);
    return succeed(result);
  } catch (error) {
    if (error instanceof HybridCacheError) fromMethods.add(error);
    throw error;
  } finally {
    inputs?.end();
    if (inputs?.pinned?.isIntact === false) method.warn(call, CHANGED_ARGUMENT);
  }
}

function followGenerator(call: Invocation, source: AsyncGenerator): unknown {
  const { method } = call;
  const caching = method.aspects.find(({ needs }) => needs === 'value');
  if (caching)
    method.warn(
      call,
      ` returns a generator, whose values @${caching.decorator} cannot store or look at. They are passed ` +
        'through, and any eviction follows the last. Return a list to have it cached.',
    );
  if (method.returns === 'Generator') return PASSED_ON;
  method.returns = 'AsyncGenerator';
  return (call.iteration ??= new Iteration()).follow(source, call.inputs);
}

/** A result that is work still to be done cannot be followed: it may never be started, or never end. */
function warnOfLaterWork(call: Invocation, result: unknown): void {
  const { method } = call;
  const isStream = isObservable(result) || isGenerator(result) || types.isGeneratorObject(result);
  if (!isStream && !(method.role === 'route' && isDeferredWork(result))) return;
  // @Cached says itself that it cannot store either, and so does @CachePut of a stream.
  const storing = isStream ? ['Cached', 'CachePut'] : ['Cached'];
  const idle = method.aspects.find(
    (one) => one.needs !== 'nothing' && !storing.includes(one.decorator),
  );
  if (!idle) return;
  const ends = `so @${idle.decorator} ends before the work begins.`;
  method.warn(
    call,
    isStream
      ? ` returns a promise of an Observable or a generator, ${ends} Remove \`async\` and declare that it returns an Observable, or make it \`async *\`.`
      : ` returns a function that is run later, as with ts-rest, ${ends} Put the decorator on a service method that the function calls.`,
  );
}

/** A function, or an object of nothing but functions. */
function isDeferredWork(result: unknown): boolean {
  if (typeof result === 'function') return true;
  if ((result as object | undefined)?.constructor !== Object) return false;
  let isEmpty = true;
  for (const name in result as object) {
    if (typeof Object.getOwnPropertyDescriptor(result, name)?.value !== 'function') return false;
    isEmpty = false;
  }
  return !isEmpty;
}
