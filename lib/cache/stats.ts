import type { CircuitBreaker } from '../remote/circuit-breaker.js';
import type { CacheParts } from './parts.js';
import type { CacheStats, LinkStatus } from './entry/types.js';

export function statsOf({ node, l1, pending, shared, backplane }: CacheParts): CacheStats {
  const counters: Record<keyof typeof node.counters, number> = node.counters;
  const hits = counters.l1Hits + counters.l2Hits;
  const statusOf = (link: CircuitBreaker, healthy: boolean): LinkStatus => ({
    healthy: healthy && link.available,
    breaker: link.state,
  });
  return {
    ...counters,
    hits,
    hitRatio: hits === 0 ? 0 : hits / (hits + counters.misses),
    entries: l1.memory.count,
    size: l1.memory.bytes,
    pendingInvalidations: pending.size,
    l2: shared && statusOf(shared.l2.breaker, !shared.l2.breaker.failing),
    backplane: backplane && statusOf(backplane.breaker, backplane.live),
  };
}
