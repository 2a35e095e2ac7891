import type { Channel } from '../stores/channel.js';
import type { BoundedMap } from '../support/bounded-map.js';
import type { NodeContext } from '../support/context.js';
import type { Roster } from '../support/roster.js';
import type { Backoff } from './backoff.js';
import type { Debts } from './debts.js';
import type { Drafts } from './drafts.js';
import type { EntryCodec } from './entry-codec.js';
import type { Fences } from './fences.js';
import type { Flight } from './flight.js';
import type { Load } from './load.js';
import type { LocalTier } from './local-tier.js';
import type { Policies } from './policies.js';
import type { Propagator } from './propagator.js';
import type { Recovery } from './recovery.js';
import type { SharedTier } from './shared-tier.js';
import type { CacheTracer } from './types.js';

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
