import type { Channel } from '../remote/channel.js';
import type { BoundedMap } from '../support/bounded-map.js';
import type { NodeContext } from '../support/context.js';
import type { Roster } from '../support/roster.js';
import type { Backoff } from './read/backoff.js';
import type { Debts } from './l2/debts.js';
import type { Drafts } from './entry/drafts.js';
import type { EntryCodec } from './entry/entry-codec.js';
import type { Fences } from './l1/fences.js';
import type { Flight } from './read/flight.js';
import type { Load } from './read/load.js';
import type { LocalTier } from './l1/local-tier.js';
import type { Policies } from './options/policies.js';
import type { Propagator } from './l2/propagator.js';
import type { Recovery } from './l2/recovery.js';
import type { SharedTier } from './l2/shared-tier.js';
import type { CacheTracer } from './entry/types.js';

/** The pieces of one cache, as `assemble` has put them together. */
export interface CacheParts {
  readonly node: NodeContext;
  readonly policies: Policies;
  readonly codec: EntryCodec;
  readonly drafts: Drafts;
  readonly local: LocalTier;
  readonly fences: Fences<Flight>;
  readonly backoff: Backoff;
  /** By key, another node's load that outlasted a wait here. The next caller takes over at once. */
  readonly overdue: BoundedMap<string, number>;
  /** The loads that may still store. */
  readonly loads: Roster<Load>;
  readonly shared: SharedTier | undefined;
  readonly channel: Channel | undefined;
  readonly ignoresNotices: boolean;
  readonly debts: Debts;
  readonly propagator: Propagator;
  readonly recovery: Recovery;
  tracer: CacheTracer | undefined;
}
