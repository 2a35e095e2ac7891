import { onAbort } from '../support/abortable.js';
import { Alarm } from '../support/alarm.js';
import type { Timers } from '../support/timers.js';
import type { HeldLock } from './held-lock.js';
import type { LockSettings } from './lock-options.js';

/** The right to run under a lock: the lock itself, or a turn inside a critical section that has it. */
export interface LockGrant {
  readonly lock: HeldLock;
  release(): Promise<unknown>;
}

interface Sibling {
  readonly alarm: Alarm;
  hasTurn: boolean;
}

/**
 * One `withLock` call, or a transaction's keeping of a lock. The calls made inside it take turns,
 * and it gives up its hold when it and all of them have ended.
 */
export class CriticalSection {
  hold: LockGrant | undefined;
  private users = 1;
  private isFinished = false;
  private isTurnTaken = false;
  private turnsPassed = 0;
  private readonly line = new Set<Sibling>();

  /** `outer` is the section that it is inside of. With none, it needs the lock itself. */
  constructor(private outer: CriticalSection | undefined) {}

  /** The nearest section around it that has not ended. */
  get parent(): CriticalSection | undefined {
    while (this.outer?.users === 0) this.outer = this.outer.outer;
    return this.outer;
  }

  /** Whether a call is waiting for its turn in a section around this one. */
  get holdsUpSibling(): boolean {
    const { parent } = this;
    return parent !== undefined && (parent.line.size > 0 || parent.holdsUpSibling);
  }

  isInside(other: CriticalSection): boolean {
    const { parent } = this;
    return parent !== undefined && (parent === other || parent.isInside(other));
  }

  /** Keeps its hold until this work has ended too. */
  holdFor(work: Promise<void>): void {
    this.users++;
    void work.then(() => this.leave());
  }

  /**
   * False if the turn does not move on for as long as `wait`: the line may be long, but nobody in
   * it competes with the caller. After true, call `endTurn`.
   */
  async takeTurn(timers: Timers, { wait, signal, place }: LockSettings): Promise<boolean> {
    signal?.throwIfAborted();
    if (this.isTurnTaken && wait === 0) return false;
    this.users++;
    if (!this.isTurnTaken) return (this.isTurnTaken = true);

    const sibling = { alarm: new Alarm(timers), hasTurn: false };
    this.line.add(sibling);
    place?.leave();
    const stopListening = signal && onAbort(signal, () => sibling.alarm.ring());
    for (let seen = -1; !sibling.hasTurn && !signal?.aborted && seen !== this.turnsPassed;) {
      seen = this.turnsPassed;
      await sibling.alarm.sleep(wait);
    }
    stopListening?.();
    if (sibling.hasTurn) return true;
    this.line.delete(sibling);
    await this.leave();
    signal?.throwIfAborted();
    return false;
  }

  endTurn(): Promise<unknown> {
    const [next] = this.line;
    this.turnsPassed++;
    this.isTurnTaken = next !== undefined;
    if (next) {
      this.line.delete(next);
      next.hasTurn = true;
      next.alarm.ring();
    }
    return this.leave();
  }

  /** Ends the section's own work. The lock is released once the calls inside it have ended too. */
  finish(): Promise<void> {
    this.isFinished = true;
    // A job that starts its own next run would otherwise leave a chain of every earlier section.
    for (
      let { outer } = this;
      this.hold && outer?.isFinished && outer.users === 1;
      { outer } = this
    ) {
      this.hold = outer.hold;
      this.outer = outer.outer;
      outer.users = 0;
    }
    return this.leave();
  }

  /** An inner call that was not awaited can be the last to leave. */
  private async leave(): Promise<void> {
    if (--this.users === 0) await this.hold?.release();
  }
}

export function throwIfLost(sections: readonly CriticalSection[]): void {
  for (const { hold } of sections) if (hold?.lock.loss) throw hold.lock.loss;
}
