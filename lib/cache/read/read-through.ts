import type { Clock } from '../../support/clock.js';
import type { ReadResult } from '../entry/entry.js';
import { isDueForRefresh } from '../entry/lifetime.js';
import type { L1Tier } from '../l1/l1-tier.js';
import type { L2Tier } from '../l2/l2-tier.js';
import { readsL1, readsL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Loader } from './loader.js';
import type { LoadSource, ReadRequest } from './read-request.js';
import type { StaleServing } from './stale-serving.js';

/** Turns a result into what the caller asked for. */
export type Presenter<R> = (result: ReadResult, options: ResolvedEntryOptions) => R;

/** Every read that is more than a plain L1 hit. */
export class ReadThrough {
  constructor(
    private readonly clock: Clock,
    private readonly l1: L1Tier,
    private readonly l2: L2Tier | undefined,
    private readonly loader: Loader,
    private readonly stale: StaleServing,
  ) {}

  async getOrLoad<R>(request: ReadRequest, source: LoadSource, present: Presenter<R>): Promise<R> {
    const { options } = request;
    for (;;) {
      options.signal?.throwIfAborted();
      const held = this.fromL1(request);
      const serves = held && (!held.stale || this.stale.servesAtOnce(held.entry, options));
      const result = serves ? held : await this.loader.joinOrStart(request, source);
      if (!result) continue;
      request.count(result);
      if ((serves || !result.stale) && this.needsRefresh(result, options))
        this.loader.refresh(result.entry, options, source);
      options.signal?.throwIfAborted();
      return present(result, options);
    }
  }

  async get(request: ReadRequest): Promise<ReadResult | undefined> {
    const result = await this.find(request);
    const usable = result && !result.entry.isError && (!result.stale || request.options.allowStale);
    return usable ? result : undefined;
  }

  private async find(request: ReadRequest): Promise<ReadResult | undefined> {
    const { key, options } = request;
    const held = this.fromL1(request);
    if (!this.l2 || !readsL2(options) || (held && (!held.stale || !options.l2.readWhenStale)))
      return held;
    const watch = this.l1.watch(key);
    try {
      const entry = (await this.l2.read(watch, options))?.entry;
      if (entry) return { entry, source: 'l2', stale: this.clock.now() >= entry.staleAt };
      // If L2 answered, what it no longer has is gone from L1 by now. If not, a suspect entry will do.
      const left = readsL1(options) ? this.l1.find(key, options) : undefined;
      return left && { entry: left, source: 'l1', stale: this.clock.now() >= left.staleAt };
    } finally {
      watch.close();
    }
  }

  /** L1's entry, fresh or stale, unless it is suspect and L2 can be asked about it. */
  private fromL1({ key, options }: ReadRequest): ReadResult | undefined {
    const { l1, l2 } = this;
    const entry = readsL1(options) ? l1.use(key, options) : undefined;
    if (!entry) return undefined;
    const now = this.clock.now();
    if (!readsL2(options)) return { entry, source: 'l1', stale: now >= entry.freshUntil };
    const canAsk = l2 !== undefined && (l2.isAvailable(key) || options.l2.rethrow);
    if (canAsk && l1.isSuspect(entry, now)) return undefined;
    return { entry, source: 'l1', stale: now >= entry.staleAt };
  }

  private needsRefresh(
    { entry, source, stale }: ReadResult,
    { eagerRefresh }: ResolvedEntryOptions,
  ): boolean {
    if (source === 'factory') return false;
    if (stale) return true;
    return (
      eagerRefresh !== undefined &&
      !entry.isError &&
      isDueForRefresh(entry, eagerRefresh, this.clock.now())
    );
  }
}
