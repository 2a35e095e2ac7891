import type { CircuitBreaker } from '../remote/circuit-breaker.js';
import type { Remote } from '../remote/remote.js';
import type { Counters } from '../support/context.js';
import type { Tracking } from '../support/tracking.js';
import type { CacheStats, LinkStatus } from './entry/types.js';
import type { L1Tier } from './l1/l1-tier.js';
import type { Propagator } from './l2/propagator.js';

export function statsOf(
  { counters, tracking }: { counters: Record<keyof Counters, number>; tracking: Tracking },
  { memory }: L1Tier,
  { pendingCount }: Propagator,
  { l2, backplane }: Remote,
): CacheStats {
  const hits = counters.l1Hits + counters.l2Hits;
  const statusOf = (
    breaker: Pick<CircuitBreaker, 'available' | 'state'>,
    healthy: boolean,
  ): LinkStatus => ({
    healthy: healthy && breaker.available,
    breaker: breaker.state,
  });
  return {
    hits,
    hitRatio: hits === 0 ? 0 : hits / (hits + counters.misses),
    entries: memory.count,
    size: memory.bytes,
    pendingInvalidations: pendingCount,
    l2: l2 && statusOf(l2.breaker, !l2.breaker.failing),
    backplane: backplane && statusOf(backplane.breaker, backplane.live),
    tracker: tracking.tracker && { healthy: tracking.isCurrent },
    // Last, because fields behind a spread make the whole many times slower.
    ...counters,
  };
}
