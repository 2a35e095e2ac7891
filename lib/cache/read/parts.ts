import type { L1Lease } from '../../remote/l1-lease.js';
import type { Tracing } from '../entry/tracing.js';
import type { Tiers } from '../l2/guard.js';
import type { OptionsResolver } from '../options/options-resolver.js';
import type { Tenants } from '../options/tenants.js';
import type { StaleServing } from './stale-serving.js';

/** The parts of one cache that all of its reads share. */
export interface ReadParts extends Tiers {
  readonly l1Lease: L1Lease | undefined;
  readonly resolver: OptionsResolver;
  readonly tenants: Tenants;
  readonly stale: StaleServing;
  readonly tracing: Tracing;
  /** Whether the end of another node's load would come as a notice. */
  hearsNotices(): boolean;
}
