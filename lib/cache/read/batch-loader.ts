import { onAbort } from '../../support/abortable.js';
import { invalid } from '../../support/checks.js';
import type { BatchFactory, BatchFactoryContext, FactoryContext } from '../entry/types.js';
import type { BatchBarrier } from './call.js';

interface Member<T> {
  readonly context: FactoryContext<T>;
  resolve(value: T | undefined): void;
  reject(error: unknown): void;
}

/**
 * Turns the loads of several keys into one call of a batch factory.
 *
 * Each key takes the same way as a single `getOrSet`, so batches and single calls share loads.
 * The factory runs once no key is still waiting to hear from L2. It never waits for a key that
 * someone else is loading, so two overlapping batches cannot hold each other up.
 */
export class BatchLoader<T> implements BatchBarrier {
  private holds = 0;
  private members: Member<T>[] = [];

  constructor(private readonly batchFactory: BatchFactory<T>) {}

  readonly factory = (context: FactoryContext<T>): Promise<T | undefined> =>
    new Promise((resolve, reject) => {
      this.members.push({ context, resolve, reject });
      if (this.holds > 0) return;
      // The load that this key waited for has failed. Others from that load are close behind.
      this.hold();
      void Promise.resolve().then(() => this.release());
    });

  hold(): void {
    this.holds++;
  }

  release(): void {
    if (--this.holds === 0 && this.members.length > 0) void this.run(this.members.splice(0));
  }

  private async run(members: Member<T>[]): Promise<void> {
    const contexts = members.map(({ context }) => context);
    const context = new BatchContext(contexts);
    try {
      const values = await this.batchFactory(
        contexts.map(({ key }) => key),
        context,
      );
      if (typeof (values as Partial<Map<string, T>> | undefined)?.get !== 'function') {
        throw invalid('the result of a batch factory', 'a Map from keys to values', values);
      }
      context.share();
      for (const member of members) member.resolve(values.get(member.context.key));
    } catch (error) {
      context.share();
      for (const member of members) member.reject(error);
    }
  }
}

class BatchContext<T> implements BatchFactoryContext<T> {
  #options: FactoryContext<T>['options'] | undefined;
  #signal: AbortSignal | undefined;
  #stale: Map<string, T> | undefined;
  readonly #contexts: FactoryContext<T>[];

  constructor(contexts: FactoryContext<T>[]) {
    this.#contexts = contexts;
  }

  get signal(): AbortSignal {
    if (this.#signal) return this.#signal;
    const controller = new AbortController();
    for (const { signal } of this.#contexts) onAbort(signal, () => controller.abort(signal.reason));
    return (this.#signal = controller.signal);
  }

  get stale(): Map<string, T> {
    return (this.#stale ??= new Map(
      this.#contexts.flatMap(({ key, stale }) => (stale ? [[key, stale.value]] : [])),
    ));
  }

  get options(): FactoryContext<T>['options'] {
    return (this.#options ??= this.#contexts[0].options);
  }

  set options(options: FactoryContext<T>['options']) {
    this.#options = options;
  }

  readonly skipStore = (): void => {
    for (const context of this.#contexts) context.skipStore();
  };

  /** Gives every key's load the options that the factory has left. */
  share(): void {
    if (this.#options) for (const context of this.#contexts) context.options = this.#options;
  }
}
