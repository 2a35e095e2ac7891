import type { BackplaneClient } from '../remote/backplane-client.js';
import type { BoundedMap } from '../support/bounded-map.js';
import type { NodeContext } from '../support/context.js';
import type { IndexedSet } from '../support/indexed-set.js';
import type { Backoff } from './read/backoff.js';
import type { PendingWrites } from './l2/pending-writes.js';
import type { EntryBuilder } from './entry/entry-builder.js';
import type { EntryCodec } from './entry/entry-codec.js';
import type { Fences } from './l1/fences.js';
import type { Flight } from './read/flight.js';
import type { Load } from './read/load.js';
import type { L1Tier } from './l1/l1-tier.js';
import type { OptionsResolver } from './options/options-resolver.js';
import type { Propagator } from './l2/propagator.js';
import type { Recovery } from './l2/recovery.js';
import type { L2Tier } from './l2/l2-tier.js';
import type { CacheTracer } from './entry/types.js';

/** The pieces of one cache, as `assemble` has put them together. */
export interface CacheParts {
  readonly node: NodeContext;
  readonly resolver: OptionsResolver;
  readonly codec: EntryCodec;
  readonly builder: EntryBuilder;
  readonly l1: L1Tier;
  readonly fences: Fences<Flight>;
  readonly backoff: Backoff;
  /** By key, another node's load that outlasted a wait here. The next caller takes over at once. */
  readonly overdue: BoundedMap<string, number>;
  /** The loads that may still store. */
  readonly loads: IndexedSet<Load>;
  readonly shared: L2Tier | undefined;
  readonly backplane: BackplaneClient | undefined;
  readonly ignoresNotices: boolean;
  readonly pending: PendingWrites;
  readonly propagator: Propagator;
  readonly recovery: Recovery;
  tracer: CacheTracer | undefined;
}
