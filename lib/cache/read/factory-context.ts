import { onAbort } from '../../support/abortable.js';
import { givenName } from '../../node/tenant-names.js';
import type { BaseFactoryContext, BatchFactoryContext, FactoryContext } from '../entry/types.js';
import { mergeOptions } from '../options/parse-options.js';
import type { Load } from './load.js';

/** What a factory is given, for its one load or a batch's many. Most use none of it, so each part is made when it is first read. */
class Context implements BaseFactoryContext {
  #signal: AbortSignal | undefined;
  readonly #loads: readonly Load[];

  constructor(loads: readonly Load[]) {
    this.#loads = loads;
  }

  get signal(): AbortSignal {
    if (this.#signal) return this.#signal;
    const controller = new AbortController();
    for (const { signal } of this.#loads) onAbort(signal, () => controller.abort(signal.reason));
    return (this.#signal = controller.signal);
  }

  get options(): BaseFactoryContext['options'] {
    const [{ ownOptions, parts, call }] = this.#loads;
    if (ownOptions) return ownOptions;
    const merged = mergeOptions(parts.resolver.defaults, call.loadable.given);
    return (this.options = { ...merged, tags: [...call.options.tags] });
  }

  set options(options: BaseFactoryContext['options']) {
    for (const load of this.#loads) load.ownOptions = options;
  }

  get skipStore(): () => void {
    return () => this.#loads.forEach((load) => load.restrict('skipped'));
  }
}

export class SingleContext extends Context implements FactoryContext<unknown> {
  readonly key: string;
  #stale: { value: unknown } | undefined;
  readonly #load: Load;

  constructor(load: Load) {
    super([load]);
    this.key = givenName(load.call.key);
    this.#load = load;
  }

  get stale(): { value: unknown } | undefined {
    const { previous, parts, call } = this.#load;
    return previous && (this.#stale ??= { value: parts.builder.open(previous, call.options) });
  }
}

export class BatchContext extends Context implements BatchFactoryContext<unknown> {
  #stale: Map<string, unknown> | undefined;
  readonly #loads: readonly Load[];

  constructor(loads: readonly Load[]) {
    super(loads);
    this.#loads = loads;
  }

  get stale(): Map<string, unknown> {
    const contexts = (): SingleContext[] => this.#loads.map((load) => new SingleContext(load));
    return (this.#stale ??= new Map(
      contexts().flatMap(({ key, stale }) => (stale ? [[key, stale.value]] : [])),
    ));
  }
}
