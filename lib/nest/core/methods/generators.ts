import { hasMethods } from '../../../support/checks.js';
import { ConfigurationError, ignore } from '../../../support/errors.js';
import { captureScopes, type InContext } from '../../../scopes/scope.js';
import type { Inputs } from './inputs.js';
import { PASSED_ON } from './observables.js';

const STEPS = ['next', 'return', 'throw'] as const;
/** What callers do with a query builder, and cannot do with a promise. */
// prettier-ignore
const NOT_OF_PROMISES = [
  'exec', 'lean', 'populate', 'select', 'where', 'sort', 'orderBy', 'limit', 'skip', 'session', 'cursor', 'first',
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
    return (async function* (iteration) {
      const result = iteration.resultOf(call());
      // A lock that skips the method gives nothing.
      return yield* ((result instanceof Promise ? await result : result) ?? []) as AsyncGenerator;
    })(this);
  }

  /** Resolves when the caller has finished with the method's generator. Its body begins in the first step. */
  follow(source: AsyncGenerator, inputs: Inputs | undefined): Promise<unknown> {
    const inScopes = captureScopes();
    // A method that has started at once has its first step in its caller's turn.
    let unstarted = inputs?.pinned ? inputs : undefined;
    const inContext: InContext = (step) => {
      const first = unstarted;
      unstarted = undefined;
      return inScopes(() => (first ? first.resume(step) : step()));
    };
    this.source = [source, inContext];
    this.start();
    return new Promise((resolve) => (this.finish = resolve));
  }

  /** What the caller gets: the generator as soon as there is one, or else the result of the call. */
  resultOf(call: Promise<unknown>): AsyncGenerator | Promise<unknown> {
    if (!this.source) return this.whenKnown(call);
    const [source, inContext] = this.source;
    const relay = { [Symbol.asyncIterator]: () => relay } as AsyncGenerator;
    for (const name of STEPS) {
      relay[name] = async (value?: unknown) => {
        const stepping = inContext(
          async () => source[name]?.(value) ?? { done: true as const, value },
        );
        if ((await stepping.catch(ignore))?.done === false) return stepping;
        this.finish!(stepping.then(() => PASSED_ON));
        return call.then(() => stepping);
      };
    }
    dropped.register(relay, this);
    return relay;
  }

  /** Unlike `Promise.race`, it lets go of the generator, which the running call would otherwise keep from being dropped. */
  private whenKnown(call: Promise<unknown>): Promise<unknown> {
    let resolve: ((result: unknown) => void) | undefined;
    const answer = (): void => {
      resolve?.(this.source ? this.resultOf(call) : call);
      resolve = undefined;
    };
    void this.started.then(answer);
    call.then(answer, answer);
    return new Promise((settle) => (resolve = settle));
  }
}

/** The prototypes of the promise of a method that is not known to return one. */
export interface StandIns {
  /** Says why it is no query builder. */
  readonly query: object;
  /** Until the method has run. It can be iterated too, in case the method gives a generator. */
  readonly unknown: object;
}

export function standInsFor(label: string, decorator: string, onMisuse: () => void): StandIns {
  const query = Object.create(Promise.prototype) as Record<string, unknown>;
  const prototype = Object.create(query) as Record<string | symbol, unknown>;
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
    query[name] = function (this: Promise<unknown>) {
      this.catch(ignore);
      onMisuse();
      throw new ConfigurationError(
        `${label}: @${decorator} makes the method return a plain promise, which has no \`${name}\`. Finish the query ` +
          'inside the method, and await the call.',
      );
    };
  }
  return { query, unknown: prototype };
}
