import { hasMethods } from '../../../support/checks.js';
import { ConfigurationError, ignore } from '../../../support/errors.js';
import { captureScopes, type InContext } from '../../../scopes/scope.js';
import { PASSED_ON } from './observables.js';

const STEPS = ['next', 'return', 'throw'] as const;
/** What callers do with a query builder or an Observable, and cannot do with a promise. */
// prettier-ignore
const NOT_OF_PROMISES = [
  'exec', 'lean', 'populate', 'select', 'where', 'sort', 'orderBy', 'limit', 'skip', 'session', 'cursor', 'first', 'subscribe', 'pipe',
];

/** A generator that is dropped half way would otherwise keep its lock for as long as the process runs. */
const dropped = new FinalizationRegistry<Iteration>((iteration) => iteration.finish?.(PASSED_ON));

export function isGenerator(value: unknown): value is AsyncGenerator {
  return hasMethods(value, 'next') && Symbol.asyncIterator in (value as object);
}

/** One call of a method that may give an async generator. Its decorators then end when the iteration does. */
export class Iteration {
  /** Resolves when the method has given one. */
  readonly started = new Promise<void>((resolve) => (this.start = resolve));
  finish: ((outcome: unknown) => void) | undefined;
  declare private start: () => void;
  private source: [AsyncGenerator, InContext] | undefined;

  /** The call as a generator that starts it at its first step. */
  lazily(call: () => Promise<unknown>): AsyncGenerator {
    const generator = (async function* (iteration) {
      const result = iteration.resultOf(call());
      // A lock that skips the method gives nothing.
      return yield* ((result instanceof Promise ? await result : result) ?? []) as AsyncGenerator;
    })(this);
    dropped.register(generator, this);
    return generator;
  }

  /** Resolves when the caller has finished with the method's generator. */
  follow(source: AsyncGenerator): Promise<unknown> {
    this.source = [source, captureScopes()];
    this.start();
    return new Promise((resolve) => (this.finish = resolve));
  }

  /** What the caller gets: the generator as soon as there is one, or else the result of the call. */
  resultOf(call: Promise<unknown>): AsyncGenerator | Promise<unknown> {
    if (!this.source) return Promise.race([call, this.started.then(() => this.resultOf(call))]);
    const [source, inScopes] = this.source;
    const relay = { [Symbol.asyncIterator]: () => relay } as AsyncGenerator;
    for (const name of STEPS) {
      relay[name] = async (value?: unknown) => {
        const stepping = inScopes(
          async () => source[name]?.(value) ?? { done: true as const, value },
        );
        if ((await stepping.catch(ignore))?.done === false) return stepping;
        this.finish!(stepping.then(() => PASSED_ON));
        return call.then(() => stepping);
      };
    }
    return relay;
  }
}

/**
 * The prototype of the promise that a method returns while nothing says what it would have returned
 * undecorated. It can be iterated, in case that was a generator, and says why it is no query builder.
 */
export function standInFor(label: string, decorator: string, onMisuse: () => void): object {
  const prototype = Object.create(Promise.prototype) as Record<string | symbol, unknown>;
  prototype[Symbol.asyncIterator] = function (this: Promise<unknown>) {
    this.catch(ignore);
    return this;
  };
  for (const name of STEPS) {
    prototype[name] = async function (this: Promise<AsyncGenerator | undefined>, value: unknown) {
      return (await this)?.[name](value) ?? { done: true };
    };
  }
  for (const name of NOT_OF_PROMISES) {
    prototype[name] = function (this: Promise<unknown>) {
      this.catch(ignore);
      onMisuse();
      throw new ConfigurationError(
        `${label}: @${decorator} makes the method return a plain promise, which has no \`${name}\`. Finish the query ` +
          'inside the method and await the call, or declare that the method returns an Observable.',
      );
    };
  }
  return prototype;
}
