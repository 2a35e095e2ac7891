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

/** From one moment up to another, which is not part of it. */
export interface Period {
  readonly from: number;
  readonly to: number;
}

export interface WindowRequest {
  readonly action: (typeof WINDOW_ACTIONS)[number];
  readonly limit: number;
  readonly window: number;
  readonly sliding: boolean;
  readonly cost: number;
  readonly blockFor: number;
  /** Makes it a token bucket that holds this many tokens. */
  readonly burst?: number | undefined;
  /** Keeps a fixed window from counting refused calls. The other algorithms never count them. */
  readonly sparesRefusals?: boolean;
  /** For the refund of one particular call: when its window ends, or its bucket would be full. */
  readonly countedUntil?: number;
  /**
   * Makes it a fixed window with these bounds. `window` is then 1, and the bucket is the period's last
   * millisecond. A store whose clock is outside the period changes nothing, and only tells its time.
   */
  readonly period?: Period | undefined;
}

/** A decision, with the counter as the decision left it. */
export interface WindowReading extends WindowState {
  readonly allowed: boolean;
  readonly now: number;
}

export function emptyWindow(): WindowState {
  return { bucket: 0, count: 0, previous: 0, blockedUntil: 0 };
}

export function isOutsidePeriod({ period }: WindowRequest, now: number): boolean {
  return period !== undefined && (now < period.from || now >= period.to);
}

/** Applies the request to `state` in place, and says whether its cost fits. */
export function applyToWindow(state: WindowState, request: WindowRequest, now: number): boolean {
  const { period } = request;
  const bucket = period ? period.to - 1 : Math.floor(now / request.window);
  const nextBucket = period ? period.to + 2 * (period.to - period.from) : bucket + 1;
  // A clock just behind the one that opened the bucket must not reopen the bucket before.
  if (state.bucket < bucket || state.bucket > nextBucket) {
    state.previous = state.bucket === bucket - 1 ? state.count : 0;
    state.count = 0;
    state.bucket = bucket;
  }
  if (request.action === 'reset') state.count = state.previous = state.blockedUntil = 0;
  if (request.action === 'refund') refund(state, request);

  // A sliding window that counted refusals would never again admit a client that is a little too fast.
  const countsRefusals = !request.sliding && !request.sparesRefusals;
  return judge(state, request, request.limit - usedOf(state, request, now), countsRefusals, now);
}

/** Says whether the cost fits in what is `left`. For `consume`, it counts the call and may start a block. */
export function judge(
  state: WindowState,
  { action, cost, blockFor, limit, burst = limit }: WindowRequest,
  left: number,
  countsRefusals: boolean,
  now: number,
): boolean {
  const blocked = now < state.blockedUntil;
  const allowed = !blocked && cost <= left;
  if (action !== 'consume') return allowed;
  // A call that is refused for costing more than what is left does not use up what is left.
  if (allowed || (countsRefusals && (left <= 0 || cost <= left))) state.count += cost;
  // One that could never fit says nothing of how much its client has spent.
  const hasPassedLimit = !allowed && (left <= 0 || cost <= burst);
  if (hasPassedLimit && !blocked && blockFor > 0) state.blockedUntil = now + blockFor;
  return allowed;
}

/** A call from an earlier window must not make room in this one. */
function refund(state: WindowState, { cost, window, countedUntil = 0 }: WindowRequest): void {
  if (countedUntil === 0 || countedUntil === (state.bucket + 1) * window)
    state.count = Math.max(0, state.count - cost);
  else if (countedUntil === state.bucket * window)
    state.previous = Math.max(0, state.previous - cost);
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
