import type { Clock, Timer } from '../support/clock.js';
import { IndexedSet, type Indexed } from '../support/indexed-set.js';
import { outsideAsyncContext } from '../support/timers.js';

export interface Watched extends Indexed {
  deadline: number;
  timeOut(): void;
}

const TICK = 50;
/** A tick that is later than this was held up by the event loop. */
const USUAL_LATENESS = 15;

/**
 * Times out any number of calls with one timer.
 *
 * It counts only the time in which this process could have heard an answer. After the event loop
 * has been blocked, timers fire before sockets are read, so a plain timeout would blame a healthy
 * store. Here a late tick moves every deadline back by its lateness.
 */
export class Watchdog {
  private readonly watched = new IndexedSet<Watched>();
  private timer: Timer | undefined;
  private tickAt = Infinity;

  constructor(private readonly clock: Clock) {}

  get size(): number {
    return this.watched.size;
  }

  watch(call: Watched, timeout: number): void {
    const now = this.clock.now();
    // A tick that is overdue will move this deadline too, for a block that came before the call.
    const isOverdue = this.timer !== undefined && now - this.tickAt > USUAL_LATENESS;
    call.deadline = (isOverdue ? this.tickAt : now) + timeout;
    this.watched.add(call);
    if (call.deadline < this.tickAt || this.timer === undefined) {
      this.schedule(now, Math.min(timeout, TICK));
    }
  }

  /** False if the call has timed out already. */
  forget(call: Watched): boolean {
    return this.watched.delete(call);
  }

  /** Times out everything now. */
  close(): void {
    this.timer?.cancel();
    this.timer = undefined;
    for (const call of this.watched.all()) if (this.watched.delete(call)) call.timeOut();
  }

  private schedule(now: number, delay: number): void {
    this.timer?.cancel();
    this.tickAt = now + delay;
    this.timer = outsideAsyncContext(() => this.clock.setTimer(() => this.tick(), delay, true));
  }

  private tick(): void {
    const now = this.clock.now();
    const lateness = now - this.tickAt;
    const blocked = lateness > USUAL_LATENESS ? lateness : 0;
    const overdue: Watched[] = [];
    let next = TICK;
    for (const call of this.watched.all()) {
      call.deadline += blocked;
      if (call.deadline <= now) overdue.push(call);
      else next = Math.min(next, call.deadline - now);
    }
    this.timer = undefined;
    for (const call of overdue) this.watched.delete(call);
    if (this.watched.size > 0) this.schedule(now, Math.max(next, 1));
    for (const call of overdue) call.timeOut();
  }
}
