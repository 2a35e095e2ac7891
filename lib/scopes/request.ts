import { systemClock } from '../support/clock.js';
import type { BypassReason } from '../node/events.js';
import { isTrackingTag } from '../node/tracker.js';
import { Scope, type ScopedRead } from './scope.js';

/**
 * One HTTP request of an app that has a tracker. It keeps code that reads a row in order to change it
 * from writing an old row back (G12), with no code in the app.
 */
export class RequestScope extends Scope {
  /** Its start, if it may write. */
  override readonly currentAsOf: number;
  /** The connections on which it has a transaction open. A tracker's driver keeps them. */
  readonly transactions = new Set<object>();

  constructor(mayWrite: boolean) {
    super();
    this.currentAsOf = mayWrite ? systemClock.now() : -Infinity;
  }

  override concerns(): boolean {
    return this.currentAsOf > -Infinity || this.transactions.size > 0;
  }

  override bypass(read: ScopedRead, tags: readonly string[]): BypassReason | undefined {
    return this.hides(read, tags) ? 'transaction' : undefined;
  }

  /** A hit would be no part of the transaction's snapshot, and would not show its writes. */
  override hides({ options }: ScopedRead, tags: readonly string[]): boolean {
    return this.transactions.size > 0 && (Boolean(options.track) || tags.some(isTrackingTag));
  }
}

export const hasTransaction = (scope: Scope): boolean =>
  scope instanceof RequestScope && scope.transactions.size > 0;
