import { usedOf, type WindowRequest, type WindowState } from '../protocol/window.js';
import type { RateLimitStatus } from '../support/rate-limit-status.js';

export function statusOf(
  state: WindowState,
  rule: WindowRequest,
  allowed: boolean,
  now: number,
): RateLimitStatus {
  const count = usedOf(state, rule, now);
  const blocked = now < state.blockedUntil;
  const end = Math.max((state.bucket + 1) * rule.window, state.blockedUntil);
  return {
    allowed,
    limit: rule.limit,
    count,
    remaining: blocked ? 0 : Math.max(0, rule.limit - count),
    resetAt: new Date(end),
    resetInMs: end - now,
    retryAfterMs: allowed
      ? 0
      : Math.max(fitsAt(state, rule, now), state.blockedUntil, now + 1) - now,
  };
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
