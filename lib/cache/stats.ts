import type { CircuitBreaker } from '../remote/circuit-breaker.js';
import type { Remote } from '../remote/remote.js';
import type { Counters } from '../node/context.js';
import type { CacheStats, LinkStatus } from './entry/types.js';
import type { Tiers } from './l2/guard.js';

export function statsOf({ node, l1, propagator }: Tiers, { l2, backplane }: Remote): CacheStats {
  const counters: Record<keyof Counters, number> = node.counters;
  const { tracking } = node;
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
    entries: l1.memory.count,
    size: l1.memory.bytes,
    pendingInvalidations: propagator.pending.size,
    l2: l2 && statusOf(l2.breaker, !l2.breaker.failing),
    backplane: backplane && statusOf(backplane.breaker, backplane.live),
    tracker: tracking.tracker && { healthy: tracking.isHealthy },
    // Last, because fields behind a spread make the whole many times slower.
    ...counters,
  };
}
