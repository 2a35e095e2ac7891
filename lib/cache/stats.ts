import type { CircuitBreaker } from '../remote/circuit-breaker.js';
import type { Remote } from '../remote/remote.js';
import type { Counters } from '../node/context.js';
import { UNLABELLED, type MethodStats } from '../node/labels.js';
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
    modes: node.modes,
    // Last, because fields behind a spread make the whole many times slower.
    ...counters,
  };
}

/** It walks L1, which spares each write a count for its label. */
export function methodStatsOf({ node, l1 }: Tiers): MethodStats[] {
  const byLabel = new Map(node.labels.all().map((label) => [label.name, label.stats()]));
  const entries = l1.memory.values();
  for (let next = entries.next(); !next.done; next = entries.next()) {
    // A custom L1 may be shared with another cache.
    const stats = byLabel.get(next.value.label);
    if (!stats) continue;
    stats.entries++;
    stats.size += next.value.size;
  }
  const { hits, misses, bypasses, entries: count } = byLabel.get(UNLABELLED)!;
  if (hits + misses + bypasses + count === 0) byLabel.delete(UNLABELLED);
  return [...byLabel.values()];
}

/** The names of what is failing. */
export function faultsIn(stats: CacheStats): string[] {
  const links = ['l2', 'backplane', 'tracker'] as const;
  const failing = links.filter((link) => stats[link]?.healthy === false);
  return stats.pendingInvalidations > 0 ? [...failing, 'pending writes'] : failing;
}
