import { judge, type WindowRequest, type WindowState } from './window.js';

// A token bucket has the four numbers of a window, so that stores keep both alike. `bucket` is the
// time of the last refill, `count` the tokens that are missing, and `previous` how much of the next
// one has come back, in parts of which `window` make a token. Whole numbers never drift.
// `redis/lua/limits.ts` has the same rules for Redis.

/** The end of time for a `Date`. */
export const LATEST = 8.64e15;

/** Applies the request to `state` in place, and says whether its cost fits. */
export function applyToBucket(state: WindowState, request: WindowRequest, now: number): boolean {
  const { action, limit, window, cost, countedUntil = 0 } = request;
  let parts = state.previous + Math.max(0, now - state.bucket) * limit;
  // A clock just behind the last one must not be paid for the same time again.
  if (now > state.bucket || now < state.bucket - window) state.bucket = now;
  if (action === 'reset') state.count = state.blockedUntil = 0;
  if (action === 'refund') {
    // What the refill has made up for since the call is not given a second time.
    const owed = countedUntil === 0 ? Infinity : Math.max(0, countedUntil - now) * limit;
    if (owed >= cost * window) state.count -= cost;
    else parts += owed;
  }
  const tokens = Math.floor(parts / window);
  state.count = Math.max(0, state.count - tokens);
  // Beyond the safe integers, the division may have rounded up.
  state.previous = state.count === 0 ? 0 : Math.max(0, parts - tokens * window);
  return judge(state, request, capacityOf(request) - state.count, false, now);
}

/** A limit of 0 refuses everything, as it does in a window. */
export function capacityOf({ limit, burst = limit }: WindowRequest): number {
  return limit === 0 ? 0 : burst;
}

/** When no more than `missing` tokens will be missing. */
export function refilledAt(state: WindowState, request: WindowRequest, missing: number): number {
  const parts = Math.max(0, (state.count - missing) * request.window - state.previous);
  return Math.min(LATEST, state.bucket + Math.ceil(parts / Math.max(1, request.limit)));
}

/** When the bucket stops mattering. Whole seconds spare Redis an expiry for each call. */
export function bucketExpiry(state: WindowState, request: WindowRequest): number {
  return Math.max(Math.ceil(refilledAt(state, request, 0) / 1000) * 1000, state.blockedUntil);
}
