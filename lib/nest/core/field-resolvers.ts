import { createParamDecorator, type ExecutionContext } from '@nestjs/common';
import { fieldContextOf } from './handler-context.js';
import { impersonate, metadata, MIDDLEWARE, NestKey, type AnyFunction } from './metadata.js';
import { middlewareOf } from './methods/middleware.js';
import { bodyOf, toGraphqlError } from './transport-errors.js';
import type { HandlerContext, MethodMiddleware } from './types.js';

// Nest runs no interceptors on GraphQL field resolvers unless the app asks for that. So the request
// comes as one more argument, and errors are translated by a wrapper.

class Carrier {
  constructor(readonly args: () => readonly unknown[]) {}
}

const CarryRequest = createParamDecorator(
  (_data: unknown, context: ExecutionContext) => new Carrier(() => context.getArgs()),
);
const prepared = new WeakSet<object>();

export function prepareFieldResolver(
  prototype: object,
  name: string | symbol,
  method: AnyFunction,
): void {
  if (prepared.has(method)) return;
  const parameters = Object.values(
    metadata<Record<string, { index: number }>>(NestKey.parameters, prototype.constructor, name) ??
      {},
  );
  if (middlewareOf(prototype, name).length > 0 && parameters.length > 0) {
    CarryRequest()(
      prototype,
      name,
      Math.max(method.length, ...parameters.map(({ index }) => index + 1)),
    );
  }
  const rethrow = (error: unknown): never => {
    const body = bodyOf(error);
    throw body ? toGraphqlError(body, error) : error;
  };
  const wrapper = impersonate(function (this: unknown, ...args: unknown[]): unknown {
    const result = method.apply(this, args);
    return result instanceof Promise ? result.catch(rethrow) : result;
  }, method);
  prepared.add(wrapper);
  Reflect.defineMetadata(MIDDLEWARE, middlewareOf(prototype, name), prototype, name);
  Object.defineProperty(prototype, name, { value: wrapper, writable: true, configurable: true });
}

/** Takes the added argument off again. A resolver that declares no parameters gets GraphQL's own. */
export function takeFieldContext(
  args: unknown[],
  middleware: readonly MethodMiddleware[],
): HandlerContext | undefined {
  if (args.at(-1) instanceof Carrier)
    return fieldContextOf((args.pop() as Carrier).args(), middleware);
  return args.length === 4 && 'fieldNodes' in Object(args[3])
    ? fieldContextOf(args, middleware)
    : undefined;
}
