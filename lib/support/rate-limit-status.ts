/** A limiter's decision, and the state of the window after it. */
export interface RateLimitStatus {
  allowed: boolean;
  limit: number;
  /** What counts against the limit. A fixed window includes all refused calls, and a sliding one only this one. */
  count: number;
  remaining: number;
  /** When the current window ends or the token bucket is full, by the store's clock. */
  resetAt: Date;
  /** How long until `resetAt`, whatever this node's wall clock says. */
  resetInMs: number;
  /** How long until the same call would pass. 0 when it was allowed. */
  retryAfterMs: number;
}
