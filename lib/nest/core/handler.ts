import type { ExecutionContext } from '@nestjs/common';
import type { Class } from '../../values/classes.js';
import { methodsOf } from './metadata.js';
import { layersOf, type Layer } from './methods/layer.js';

/** The method that a request is on its way to. */
export interface Handler {
  readonly type: Class;
  readonly method: string;
  readonly layers: readonly Layer[];
  /** Those, and the layers of the methods that it overrides and may call through `super`. */
  readonly reachable: readonly Layer[];
}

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
    [...methodsOf(type.prototype)].find(([, method]) => method === callback)?.[0] ?? callback.name;
  const reachable = new Set<Layer>();
  for (let from: object | null = type.prototype; from; from = Reflect.getPrototypeOf(from)) {
    for (const layer of layersOf(from, name)) reachable.add(layer);
  }
  return {
    type,
    method: String(name),
    layers: layersOf(type.prototype, name),
    reachable: [...reachable],
  };
}
