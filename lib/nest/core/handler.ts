import type { ExecutionContext } from '@nestjs/common';
import type { Class } from '../../values/classes.js';
import { methodsOf } from './metadata.js';
import { middlewareOf } from './methods/middleware.js';
import type { Handler, MethodMiddleware } from './types.js';

const handlers = new WeakMap<object, WeakMap<object, Handler>>();

export function handlerOf(context: ExecutionContext): Handler {
  const type = context.getClass<object>();
  const callback = context.getHandler();
  let ofClass = handlers.get(type);
  if (!ofClass) handlers.set(type, (ofClass = new WeakMap()));
  let handler = ofClass.get(callback);
  if (!handler) ofClass.set(callback, (handler = describe(type, callback)));
  return handler;
}

function describe(type: Class<object>, callback: { name: string }): Handler {
  // Another library's wrapper need not have the method's name.
  const name =
    [...methodsOf(type.prototype)].find(([, name]) => name === callback)?.[0] ?? callback.name;
  const reachable = new Set<MethodMiddleware>();
  for (let from: object | null = type.prototype; from; from = Reflect.getPrototypeOf(from)) {
    for (const middleware of middlewareOf(from, name)) reachable.add(middleware);
  }
  return {
    type,
    name: String(name),
    middleware: middlewareOf(type.prototype, name),
    reachable: [...reachable],
  };
}
