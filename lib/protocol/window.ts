/** A rate limit's counter. `redis/lua/limits.ts` has the same rules for Redis. */
export interface WindowState {
  /** `floor(now / window)` when `count` began. */
  bucket: number;
  count: number;
  /** The count of the bucket before. */
  previous: number;
  blockedUntil: number;
}

export const WINDOW_ACTIONS = ['consume', 'peek', 'refund', 'reset'] as const;

export interface WindowRequest {
  readonly action: (typeof WINDOW_ACTIONS)[number];
  readonly limit: number;
  readonly window: number;
  readonly sliding: boolean;
  readonly cost: number;
  readonly blockFor: number;
}

/** A decision, with the counter as the decision left it. */
export interface WindowReading extends WindowState {
  readonly allowed: boolean;
  readonly now: number;
}

export function emptyWindow(): WindowState {
  return { bucket: 0, count: 0, previous: 0, blockedUntil: 0 };
}

/** Applies the request to `state` in place, and says whether its cost fits. */
export function applyToWindow(state: WindowState, request: WindowRequest, now: number): boolean {
  const bucket = Math.floor(now / request.window);
  // A clock just behind the one that opened the bucket must not reopen the bucket before.
  if (state.bucket !== bucket && state.bucket !== bucket + 1) {
    state.previous = state.bucket === bucket - 1 ? state.count : 0;
    state.count = 0;
    state.bucket = bucket;
  }
  if (request.action === 'reset') state.count = state.previous = state.blockedUntil = 0;
  if (request.action === 'refund') state.count = Math.max(0, state.count - request.cost);

  const left = request.limit - usedOf(state, request, now);
  const blocked = now < state.blockedUntil;
  const allowed = !blocked && request.cost <= left;
  if (request.action !== 'consume') return allowed;
  // A call that is refused for costing more than what is left does not use up what is left.
  if (left <= 0 || request.cost <= left) state.count += request.cost;
  if (left <= 0 && !allowed && !blocked && request.blockFor > 0)
    state.blockedUntil = now + request.blockFor;
  return allowed;
}

/** A sliding window counts the part of the bucket before that it still overlaps. */
export function usedOf(
  state: WindowState,
  { sliding, window }: WindowRequest,
  now: number,
): number {
  if (!sliding) return state.count;
  const overlap = Math.min(window, (state.bucket + 1) * window - now);
  return state.count + Math.ceil((state.previous * overlap) / window);
}

/** When the counter stops mattering. */
export function windowExpiry(state: WindowState, { sliding, window }: WindowRequest): number {
  return Math.max((state.bucket + (sliding ? 2 : 1)) * window, state.blockedUntil);
}
