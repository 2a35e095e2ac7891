import type { L1Lease } from '../../remote/l1-lease.js';
import type { BoundedMap } from '../../support/bounded-map.js';
import type { NodeContext } from '../../support/context.js';
import type { EntryBuilder } from '../entry/entry-builder.js';
import type { Tracing } from '../entry/types.js';
import type { L1Tier } from '../l1/l1-tier.js';
import type { L2Tier } from '../l2/l2-tier.js';
import type { Propagator } from '../l2/propagator.js';
import type { ReplicaLag } from '../l2/replica-lag.js';
import type { OptionsResolver } from '../options/options-resolver.js';
import type { Tenants } from '../options/tenants.js';
import type { StaleServing } from './stale-serving.js';

/** The parts of one cache that all of its reads share. They last as long as the cache. */
export interface ReadParts {
  readonly node: NodeContext;
  readonly l1: L1Tier;
  readonly l2: L2Tier | undefined;
  readonly l1Lease: L1Lease | undefined;
  readonly lag: ReplicaLag | undefined;
  readonly builder: EntryBuilder;
  readonly resolver: OptionsResolver;
  readonly tenants: Tenants;
  readonly propagator: Propagator;
  readonly stale: StaleServing;
  readonly tracing: Tracing;
  /** By key, the owner of another node's load that outlasted a wait here. The next caller takes over at once. */
  readonly overdueOwners: BoundedMap<string, number>;
  /** Whether the end of another node's load would come as a notice. */
  hearsNotices(): boolean;
}
