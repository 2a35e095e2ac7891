import { AsyncLocalStorage } from 'node:async_hooks';

/** How many scopes of any kind are running. The hit path looks at nothing else while it is 0. */
export const scopes = { running: 0 };

const storages: AsyncLocalStorage<unknown>[] = [];

/** A storage for the library's own state. Make it once, at the top of a module. */
export function ownStorage<T>(): AsyncLocalStorage<T> {
  const storage = new AsyncLocalStorage<T>();
  storages.push(storage);
  return storage;
}

/** Runs work in some other async context. */
export type InContext = <R>(work: () => R) => R;

/**
 * The app's async context as it is now. Work that is run in it later takes the library's own state
 * along, and so stays inside its locks, its transaction and its load.
 */
export function captureAppContext(): InContext {
  const enter = AsyncLocalStorage.snapshot();
  return (work) =>
    enter(
      storages.reduce((inner, storage) => {
        const value = storage.getStore();
        return value === undefined ? inner : () => storage.run(value, inner);
      }, work),
    );
}

/**
 * A value that follows a chain of asynchronous calls. While no chain has one, asking for it costs
 * one comparison, and Node does not track promises for it, which before Node 24 slows every `await`.
 */
export class AsyncScope<T> {
  private running = 0;
  private readonly storage = ownStorage<T>();

  /** Work that outlives `run` may still find the value, so a value must know when it has ended. */
  get current(): T | undefined {
    return this.running === 0 ? undefined : this.storage.getStore();
  }

  async run<R>(value: T, work: () => R | PromiseLike<R>): Promise<R> {
    this.running++;
    scopes.running++;
    try {
      // Awaited inside: a lazy query, such as Prisma's, starts only when its `then` is called.
      return await this.storage.run(value, async () => await work());
    } finally {
      if (--this.running === 0) this.storage.disable();
      scopes.running--;
    }
  }
}
