import type { RequestScope } from '../scopes/request.js';
import type { Timer } from '../support/clock.js';
import { outsideAsyncContext, realTimer } from '../support/timers.js';

/** How long a scope lasts after its response, at least. It lasts twice that at most, unless it has a transaction open. */
const GRACE = 60_000;

/**
 * The scopes of requests whose work may go on after the response. Nothing tells when such work has
 * ended, so they end by age, in two generations that share one timer.
 */
export class LingeringScopes {
  private young: RequestScope[] = [];
  private old: RequestScope[] = [];
  private timer: Timer | undefined;
  private isClosed = false;

  add(scope: RequestScope): void {
    if (this.isClosed) return scope.end();
    this.young.push(scope);
    if (!this.timer) this.schedule();
  }

  /** Ends every scope, and from now on each one that is added. */
  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
    for (const scope of [...this.old.splice(0), ...this.young.splice(0)]) scope.end();
  }

  private schedule(): void {
    this.timer = outsideAsyncContext(() => realTimer(GRACE, () => this.sweep(), false));
  }

  private sweep(): void {
    const due = this.old;
    [this.old, this.young, this.timer] = [this.young, [], undefined];
    for (const scope of due) {
      if (scope.transactions.size > 0) this.old.push(scope);
      else scope.end();
    }
    if (this.old.length > 0) this.schedule();
  }
}
