import type { HitReading } from '../protocol/hit-log.js';
import { capacityOf, refilledAt } from '../protocol/token-bucket.js';
import { usedOf, type WindowRequest, type WindowState } from '../protocol/window.js';
import type { RateLimitStatus } from '../support/errors.js';

export function statusOf(
  state: WindowState,
  rule: WindowRequest,
  allowed: boolean,
  now: number,
): RateLimitStatus {
  const isBucket = rule.burst !== undefined;
  const count = usedOf(state, rule, now);
  const blocked = now < state.blockedUntil;
  const emptyAt = isBucket ? refilledAt(state, rule, 0) : (state.bucket + 1) * rule.window;
  const end = Math.max(emptyAt, state.blockedUntil);
  const retryAt = allowed ? now : (isBucket ? fitsBucketAt : fitsAt)(state, rule, now);
  return {
    allowed,
    limit: rule.limit,
    count: !allowed && showsRefusal(rule, count) ? count + rule.cost : count,
    remaining: blocked ? 0 : Math.max(0, capacityOf(rule) - count),
    resetAt: new Date(end),
    resetInMs: end - now,
    retryAfterMs: allowed ? 0 : Math.max(retryAt, state.blockedUntil, now + 1) - now,
  };
}

/** A sliding window keeps no refusal, but shows one in its own status, as a fixed window would. */
function showsRefusal({ sliding, action, limit, cost }: WindowRequest, count: number): boolean {
  return sliding && action === 'consume' && (count >= limit || count + cost <= limit);
}

export function statusOfHit(reading: HitReading, limit: number): RateLimitStatus {
  const { allowed, now, total, resetAt, retryAt } = reading;
  return {
    allowed,
    limit,
    count: total,
    remaining: allowed ? Math.max(0, limit - total) : 0,
    resetAt: new Date(resetAt),
    resetInMs: resetAt - now,
    retryAfterMs: allowed ? 0 : retryAt - now,
  };
}

/** A cost that will never fit is told to come back after a window. */
function fitsBucketAt(state: WindowState, rule: WindowRequest, now: number): number {
  const room = capacityOf(rule) - rule.cost;
  return room < 0 ? now + rule.window : refilledAt(state, rule, room);
}

/** When the call's cost will fit, if no other call comes first. */
function fitsAt(
  { bucket, count, previous }: WindowState,
  rule: WindowRequest,
  now: number,
): number {
  const { window, sliding } = rule;
  const end = (bucket + 1) * window;
  const room = rule.limit - rule.cost;
  // It never will. The end of the window is as good a time as any to hear that again.
  if (room < 0) return end;
  if (count > room) return sliding ? end + window - Math.floor((room * window) / count) : end;
  return sliding && previous > 0 ? end - Math.floor(((room - count) * window) / previous) : now;
}
