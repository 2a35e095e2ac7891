import type { Link } from '../remote/link.js';
import type { CacheParts } from './parts.js';
import type { CacheStats, LinkStatus } from './entry/types.js';

export function statsOf({ node, local, debts, shared, channel }: CacheParts): CacheStats {
  const counters: Record<keyof typeof node.counters, number> = node.counters;
  const hits = counters.l1Hits + counters.l2Hits;
  const statusOf = (link: Link, healthy: boolean): LinkStatus => ({
    healthy: healthy && link.available,
    breaker: link.state,
  });
  return {
    ...counters,
    hits,
    hitRatio: hits === 0 ? 0 : hits / (hits + counters.misses),
    entries: local.memory.count,
    size: local.memory.bytes,
    pendingInvalidations: debts.size,
    l2: shared && statusOf(shared.l2.link, !shared.l2.link.troubled),
    backplane: channel && statusOf(channel.link, channel.live),
  };
}
