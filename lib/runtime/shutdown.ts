import type { Maintenance } from '../cache/maintenance.js';
import type { TrackerLink } from '../cache/tracker-link.js';
import type { LockService } from '../locks/lock.service.js';
import type { Remote } from '../remote/remote.js';
import type { Timer } from '../support/clock.js';
import type { NodeContext } from '../node/context.js';
import { ignore } from '../support/errors.js';
import { realTimer } from '../support/timers.js';

/** The end of one cache, with its limits and locks. */
export class Shutdown {
  private graceLeft: number;
  private closed: Promise<void> | undefined;

  /** @internal */
  constructor(
    private readonly node: NodeContext,
    private readonly remote: Remote,
    private readonly maintenance: Maintenance,
    private readonly trackerLink: TrackerLink,
    private readonly locks: LockService,
    grace: number,
  ) {
    this.graceLeft = grace;
  }

  /** Waits for the locked sections that are running, and interrupts them when the grace is used up. */
  async awaitSections(): Promise<void> {
    const ended = this.locks.sectionsEnded();
    if (!ended) return;
    const { clock } = this.node;
    const began = clock.now();
    const timers: Timer[] = [];
    const isOver = new Promise<true>((resolve) => {
      const end = (): void => resolve(true);
      // A test may close its app without advancing its manual clock.
      timers.push(this.node.timers.wait(this.graceLeft, end), realTimer(this.graceLeft, end));
    });
    const timedOut = (await Promise.race([ended, isOver])) === true;
    for (const timer of timers) timer.cancel();
    this.graceLeft = timedOut ? 0 : Math.max(0, this.graceLeft - (clock.now() - began));
    if (timedOut) this.locks.interrupt();
  }

  /** Closes the connections when their calls have ended. A later call opens them again. */
  gracefully(): Promise<void> {
    return (this.closed ??= Promise.resolve().then(async () => {
      const { l2, backplane } = this.remote;
      // A job that is draining may begin a section while an earlier one is waited for.
      while (this.graceLeft > 0 && this.locks.sectionsEnded()) await this.awaitSections();
      await this.stopWork();
      // A heartbeat may be under way.
      backplane?.breaker.abandonCalls();
      await backplane?.disconnect().catch(ignore);
      this.maintenance.onDisconnect();
      await l2?.store.closeWhenIdle(
        () => l2.breaker.callsInFlight > 0 || Boolean(backplane?.breaker.callsInFlight),
      );
    }));
  }

  /** Closes the cache at once, with no wait for running work. */
  atOnce(): Promise<void> {
    return (this.closed ??= this.stopWork().then(async () => {
      const { l2, backplane } = this.remote;
      l2?.breaker.close();
      backplane?.breaker.close();
      this.maintenance.onDisconnect();
      await backplane?.disconnect().catch(ignore);
      await l2?.store.close();
    }));
  }

  private async stopWork(): Promise<void> {
    this.locks.interrupt();
    await this.trackerLink.detach();
    const { lease, fleet } = this.remote;
    await Promise.all([this.maintenance.shutDown(), lease?.close(), fleet?.leave()]);
    this.node.timers.close();
  }
}
