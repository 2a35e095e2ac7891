import type { NodeContext } from '../../support/context.js';
import type { Lifetime } from '../entry/entry.js';
import { lifetimeOf } from '../entry/lifetime.js';
import type { L1Tier } from '../l1/l1-tier.js';
import type { L2Tier } from '../l2/l2-tier.js';
import type { Propagator } from '../l2/propagator.js';
import type { ReplicaLag } from '../l2/replica-lag.js';
import { writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';

/** Past this many other writes between its read and its change, a touch counts as having come before them. */
const TRIES = 3;

/** `touch`: a new lifetime for a fresh entry, with the same value and tags. */
export class Toucher {
  constructor(
    private readonly node: NodeContext,
    private readonly l1: L1Tier,
    private readonly l2: L2Tier | undefined,
    private readonly propagator: Propagator,
    private readonly lag: ReplicaLag | undefined,
    private readonly defaultTrust: number,
  ) {}

  /** Says whether there was such an entry. */
  async touch(key: string, options: ResolvedEntryOptions): Promise<boolean> {
    const l2 = writesL2(options) ? this.l2 : undefined;
    const isLocal = !l2 || this.l1.find(key, options)?.isLocal;
    const found = await (isLocal ? this.inL1Only(key, options) : this.inL2(l2, key, options));
    if (found) this.node.events.emit.touch?.({ key });
    return found;
  }

  private async inL1Only(key: string, options: ResolvedEntryOptions): Promise<boolean> {
    const held = this.lag && this.l1.find(key, options);
    if (held && (await this.lag!.mayHaveLimited(held, options))) return !held.isError;
    const found = this.inL1(key, options, false);
    if (found) await this.propagator.announceWrite(['drop', key], options, 'publish');
    return found;
  }

  private inL1(key: string, options: ResolvedEntryOptions, isInL2: boolean): boolean {
    const entry = this.l1.use(key, options);
    const now = this.node.clock.now();
    if (!entry || entry.isError || now >= entry.staleAt) return false;
    const lifetime = this.lifetimeOf(options, isInL2, entry.keepUntil - entry.staleAt);
    this.l1.write(entry.renewed(lifetime, now), options);
    return true;
  }

  private async inL2(l2: L2Tier, key: string, options: ResolvedEntryOptions): Promise<boolean> {
    const { l1, propagator } = this;
    for (let tries = 0; tries < TRIES; tries++) {
      const watch = l1.watch(key);
      const found = await l2.read(watch, options).finally(() => watch.close());
      if (!found) {
        // The TTL may have been shortened, so L2's entry must not live on as it was.
        propagator.postpone(key, 'expire');
        return this.inL1(key, options, true);
      }
      const stored = found.state.entry;
      // One that this node cannot rebuild can still be renewed.
      const isLive = found.entry
        ? !found.entry.isError && found.entry.staleAt > this.node.clock.now()
        : stored &&
          stored.freshFor > 0 &&
          l2.decoder.inspectLive(key, stored, options)?.unknownClass;
      if (!stored || !isLive) return false;
      if (found.entry && this.lag && (await this.lag.mayHaveLimited(found.entry, options)))
        return true;

      const { freshFor, keepFor } = this.lifetimeOf(
        options,
        true,
        stored.keepFor - stored.freshFor,
      );
      l1.invalidate(key, 'delete');
      const touching = l2.touch(key, { version: stored.version, freshFor, keepFor }, options);
      const synced = await propagator.track(key, 'expire', touching, options);
      if (!synced || (await touching)) return true;
    }
    return true;
  }

  /** `stalePart`: how long the entry was to be kept past its freshness. It keeps that at least. */
  private lifetimeOf(options: ResolvedEntryOptions, isInL2: boolean, stalePart: number): Lifetime {
    const lifetime = lifetimeOf(options, 'value', isInL2, this.defaultTrust);
    return {
      ...lifetime,
      keepFor: Math.max(lifetime.keepFor, lifetime.freshFor + (stalePart || 0)),
    };
  }
}
