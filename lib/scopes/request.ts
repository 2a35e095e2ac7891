import { systemClock } from '../support/clock.js';
import type { BypassReason } from '../node/events.js';
import { isTrackingTag } from '../node/tracker.js';
import { Scope, type ScopedRead } from './scope.js';

/**
 * One HTTP request of an app that has a tracker. It keeps code that reads a row in order to change it
 * from writing an old row back (G12), with no code in the app.
 */
export class RequestScope extends Scope {
  /** In a request that may write, a tracked hit reflects every commit before this moment. */
  readonly currentAsOf: number;
  /** The connections on which it has a transaction open. A tracker's driver keeps them. */
  readonly transactions = new Set<object>();

  constructor(mayWrite: boolean) {
    super();
    this.currentAsOf = mayWrite ? systemClock.now() : -Infinity;
  }

  override concerns(): boolean {
    return this.currentAsOf > -Infinity || this.transactions.size > 0;
  }

  /** A hit would be no part of the transaction's snapshot, and would not show its writes. */
  override bypass({ options }: ScopedRead, tags: readonly string[]): BypassReason | undefined {
    const isTracked = options.track || tags.some(isTrackingTag);
    return isTracked && this.transactions.size > 0 ? 'transaction' : undefined;
  }
}
