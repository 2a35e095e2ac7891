import { invalid } from '../../support/checks.js';
import { givenName } from '../../node/tenant-names.js';
import { Computation } from '../entry/computation.js';
import type { BatchFactory } from '../entry/types.js';
import type { EntryOptions } from '../options/entry-options.js';
import { BatchContext } from './factory-context.js';
import type { Load, Loadable } from './load.js';

/** One run of a batch's factory. What it reads counts for each of its loads. */
class BatchRun extends Computation {
  override readonly isDetached: boolean;
  private readonly keys: ReadonlySet<string>;

  constructor(loads: readonly Load[]) {
    const shared = loads.filter(({ call }) => !call.bypass);
    const { parts, inheritance } = shared[0] ?? loads[0];
    super(parts.node, inheritance);
    this.isDetached = loads.every(({ isDetached }) => isDetached);
    this.keys = new Set(shared.map(({ call }) => call.key));
  }

  protected override makes(key: string): boolean {
    return this.keys.has(key);
  }
}

/**
 * Turns the loads of several keys into one call of a batch factory.
 *
 * Each key takes the same way as a single `getOrSet`, so batches and single calls share loads.
 * The factory runs once no key is still waiting to hear from L2. It never waits for a key that
 * someone else is loading, so two overlapping batches cannot hold each other up.
 */
export class BatchLoader implements Loadable {
  readonly label = 'getOrSetMany';
  readonly batch = this;
  private holders = 0;
  private members: { load: Load; resolve: (value: Promise<unknown>) => void }[] = [];

  constructor(
    private readonly batchFactory: BatchFactory<unknown>,
    readonly given: EntryOptions | undefined,
  ) {}

  factory(load: Load): Promise<unknown> {
    return new Promise((resolve) => {
      this.members.push({ load, resolve });
      if (this.holders > 0) return;
      // The load that this key waited for has failed. Others from that load are close behind.
      this.hold();
      void Promise.resolve().then(() => this.release());
    });
  }

  hold(): void {
    this.holders++;
  }

  release(): void {
    if (--this.holders > 0 || this.members.length === 0) return;
    const members = this.members.splice(0);
    const keys = members.map(({ load }) => givenName(load.call.key));
    const loads = members.map(({ load }) => load);
    const loading = this.run([...keys], loads);
    members.forEach(({ resolve }, at) => resolve(loading.then((values) => values.get(keys[at]))));
  }

  private async run(keys: string[], loads: readonly Load[]): Promise<Map<string, unknown>> {
    const batch = new BatchRun(loads);
    const values = await batch
      .run(() => this.batchFactory(keys, new BatchContext(loads)))
      .finally(() => loads.forEach((load) => load.absorb(batch)));
    if (typeof (values as Partial<typeof values> | undefined)?.get === 'function') return values;
    throw invalid('the result of a batch factory', 'a Map from keys to values', values);
  }
}
