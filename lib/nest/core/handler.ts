import type { ExecutionContext } from '@nestjs/common';
import type { Class } from '../../values/classes.js';
import { methodsOf } from './metadata.js';
import { aspectsOf } from './methods/aspects.js';
import type { CacheRegistry } from './registry.js';
import type { Handler, HandlerContext, Invocation, Aspect, RequestCheck } from './types.js';

/** By class, and then by the method's name or the method itself. */
const handlers = new WeakMap<object, Map<unknown, Handler>>();

export function handlerOf(context: ExecutionContext): Handler {
  const type = context.getClass<object>();
  const callback = context.getHandler();
  const known = handlers.get(type)?.get(callback);
  if (known) return known;
  // Another library's wrapper need not have the method's name.
  const name = [...methodsOf(type.prototype)].find(([, method]) => method === callback)?.[0];
  const handler = handlerNamed(type, name ?? callback.name);
  if (name !== undefined) handlers.get(type)!.set(callback, handler);
  return handler;
}

/** The same object each time for one method of one class. */
export function handlerNamed(type: Class<object>, name: string | symbol): Handler {
  let ofClass = handlers.get(type);
  if (!ofClass) handlers.set(type, (ofClass = new Map()));
  let handler = ofClass.get(name);
  if (!handler) ofClass.set(name, (handler = describe(type, name)));
  return handler;
}

/** The aspects of a method, and of the methods that it overrides and may call through `super`. */
export function aspectsWithInheritedOf(prototype: object, name: string | symbol): Aspect[] {
  const found = new Set<Aspect>();
  for (let from: object | null = prototype; from; from = Reflect.getPrototypeOf(from)) {
    for (const aspect of aspectsOf(from, name)) found.add(aspect);
  }
  return [...found];
}

function describe(type: Class<object>, name: string | symbol): Handler {
  const aspects = aspectsOf(type.prototype, name);
  const requestChecks = aspects.flatMap(({ requestCheck }) => requestCheck ?? []);
  const late = requestChecks.findIndex(({ needsArguments }) => needsArguments);
  return {
    type,
    name: String(name),
    label: `${type.name}.${String(name)}`,
    aspects,
    requestChecks,
    checksBeforePipes: late < 0 ? requestChecks : requestChecks.slice(0, late),
    awaitsSuccess: aspects.some(({ countsFailures }) => countsFailures),
    aspectsWithInherited: aspectsWithInheritedOf(type.prototype, name),
  };
}

/** Runs the checks in order, so that a call which one limit refuses does not drain the next. */
export function enforceAll(
  checks: readonly RequestCheck[],
  context: HandlerContext,
  registry: CacheRegistry,
  invocation?: Invocation,
  from = 0,
): Promise<void> | undefined {
  for (let index = from; index < checks.length; index++) {
    if (context.enforced.includes(checks[index])) continue;
    const waiting = checks[index].enforce(context, registry, invocation);
    if (waiting)
      return waiting.then(() => enforceAll(checks, context, registry, invocation, index + 1));
  }
  return undefined;
}

/** The method that has been called, as the class of its instance has it. */
export function handlerCalledBy({ self, method }: Invocation): Handler {
  return handlerNamed(self.constructor, String(method.name));
}
