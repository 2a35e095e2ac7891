import { applyToBucket, bucketExpiry } from './token-bucket.js';
import { applyToWindow, windowExpiry, type WindowRequest, type WindowState } from './window.js';

/** Applies the request by its own algorithm, and says whether its cost fits. */
export function applyToCounter(state: WindowState, request: WindowRequest, now: number): boolean {
  return request.burst === undefined
    ? applyToWindow(state, request, now)
    : applyToBucket(state, request, now);
}

/** When the counter stops mattering. */
export function counterExpiry(state: WindowState, request: WindowRequest): number {
  return request.burst === undefined ? windowExpiry(state, request) : bucketExpiry(state, request);
}
