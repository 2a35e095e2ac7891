/**
 * A limit as @nestjs/throttler means it: each hit counts for `ttl` from its own time.
 * `redis/lua/limits.ts` has the same rules for Redis.
 */
export interface HitLog {
  /** The end of the window that the client is told of. It starts at the client's first call. */
  resetAt: number;
  /** 0 unless a block has begun and no call has yet seen it end. */
  blockedUntil: number;
  total: number;
  /** In order of `until`. */
  hits: { until: number; count: number }[];
}

export interface HitRequest {
  readonly limit: number;
  readonly ttl: number;
  /** With 0, a call over the limit is refused and leaves no trace. */
  readonly blockFor: number;
}

export interface HitReading {
  readonly allowed: boolean;
  readonly now: number;
  /** The hits that count, and this call if it is the one that passes the limit. */
  readonly total: number;
  readonly resetAt: number;
  /** When a refused client may call again. 0 if the call was allowed. */
  readonly retryAt: number;
}

/** Above this limit, hits that are close in time share an item, which keeps the log this short. */
export const MAX_HITS = 1000;

export function emptyHitLog(): HitLog {
  return { resetAt: 0, blockedUntil: 0, total: 0, hits: [] };
}

export function applyHit(log: HitLog, request: HitRequest, now: number): HitReading {
  const { limit, ttl, blockFor } = request;
  while (log.hits.length > 0 && log.hits[0].until <= now) log.total -= log.hits.shift()!.count;
  if (log.resetAt <= now) log.resetAt = now + ttl;
  const { resetAt } = log;

  if (blockFor === 0) {
    if (log.total >= limit) {
      const retryAt = log.hits.length > 0 ? log.hits[0].until : resetAt;
      return { allowed: false, now, total: log.total + 1, resetAt, retryAt };
    }
    addHit(log, request, now);
    return { allowed: true, now, total: log.total, resetAt, retryAt: 0 };
  }
  if (log.blockedUntil > 0 && log.blockedUntil <= now)
    Object.assign(log, emptyHitLog(), { resetAt });
  if (log.blockedUntil === 0) {
    addHit(log, request, now);
    if (log.total > limit) log.blockedUntil = now + blockFor;
  }
  const retryAt = log.blockedUntil;
  return { allowed: retryAt === 0, now, total: log.total, resetAt, retryAt };
}

/** When the log stops mattering. */
export function hitLogExpiry({ resetAt, blockedUntil, hits }: HitLog): number {
  return Math.max(resetAt, blockedUntil, hits.at(-1)?.until ?? 0);
}

function addHit(log: HitLog, { limit, ttl }: HitRequest, now: number): void {
  const step = limit > MAX_HITS ? Math.max(1, Math.ceil(ttl / MAX_HITS)) : 1;
  const until = Math.ceil((now + ttl) / step) * step;
  const before = log.hits.findLastIndex((hit) => hit.until <= until);
  if (before >= 0 && log.hits[before].until === until) log.hits[before].count++;
  else log.hits.splice(before + 1, 0, { until, count: 1 });
  log.total++;
}
