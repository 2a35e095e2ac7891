/** A limiter's decision, and the state of the window after it. */
export interface RateLimitStatus {
  allowed: boolean;
  limit: number;
  /** What has been counted in the window, refused calls included. */
  count: number;
  remaining: number;
  /** When the current window ends, by the store's clock. */
  resetAt: Date;
  /** How long until `resetAt`, whatever this node's wall clock says. */
  resetInMs: number;
  /** How long until the same call would pass. 0 when it was allowed. */
  retryAfterMs: number;
}
