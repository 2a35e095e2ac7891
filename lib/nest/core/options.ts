import type { Observable } from 'rxjs';
/** A method that a decorator can stand on. */
export type AnyMethod = (...args: never[]) => unknown;

/** A method decorator whose callbacks are typed by the method that it stands on. */
export type DecoratorFor<This, Method> = (
  target: This,
  name?: string | symbol,
  descriptor?: { value?: Method },
) => void;

/** A value, or a function that gets the method's `this` and its arguments, after pipes. */
export type FromArguments<T, This, Method extends AnyMethod> =
  T | ((this: This, ...args: Parameters<Method>) => T);

/** What Express's and Fastify's requests have in common. Annotate a callback to get your own type. */
export interface RouteRequest {
  readonly method: string;
  readonly url: string;
  readonly headers: Record<string, string | string[] | undefined>;
  readonly ip?: string;
  readonly user?: unknown;
  readonly body?: unknown;
  readonly query?: unknown;
  readonly params?: unknown;
}

/** A function of the request. Written as a method, so that its parameter may be a narrower type. */
export type OfRequest<T, Request> = { read(request: Request): T }['read'];
export type CallerId = string | number | bigint | string[] | null | undefined;

export interface CacheNameOption {
  /** The name of the cache to use. Default `'default'`. */
  cache?: string;
}

/** What a method gives its caller: the value of its promise, or each value of its Observable. */
export type ResultOf<Method extends AnyMethod> =
  Awaited<ReturnType<Method>> extends infer Result
    ? Result extends Observable<infer Value>
      ? Value
      : Result
    : never;

/** A function that gets the method's `this`, its result and then its arguments. */
export type FromResult<T, This, Method extends AnyMethod> = (
  this: This,
  result: ResultOf<Method>,
  ...args: Parameters<Method>
) => T;
