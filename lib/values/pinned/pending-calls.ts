import type { Pins } from './pin.js';

/** A call whose arguments are pinned. */
export interface PendingCall {
  readonly pins: Pins;
  /** Fixes what its caller has changed. `calls` are all that were pending with it, if other code may have run since. */
  noteChanges(calls: readonly PendingCall[]): void;
}

/** The calls whose caller has not yet reached its next `await`. What has changed by then is the caller's doing. */
class PendingCalls {
  /** How many values they have pinned. */
  values = 0;
  private calls: PendingCall[] = [];
  /** Whether the microtask that settles them is queued. */
  private isExpected = false;
  /** By object, the pending calls that gave an Observable or a generator, which their caller may start at any time. */
  private readonly unstarted = new Map<object, PendingCall[]>();

  add(call: PendingCall): void {
    this.expect();
    this.calls.push(call);
    for (const { size } of call.pins.values()) this.values += size;
  }

  /** Queues `settle`, so that it runs ahead of any microtask that is queued from now on. */
  expect(): void {
    if (this.isExpected) return;
    this.isExpected = true;
    void Promise.resolve().then(() => {
      this.isExpected = false;
      this.settle();
    });
  }

  /**
   * Notes what the callers have changed. Call it from any later microtask before that changes an argument.
   * `isExact`: no other code has run since the calls.
   */
  settle(isExact = false): void {
    const { calls } = this;
    if (calls.length === 0) return;
    this.calls = [];
    this.values = 0;
    this.unstarted.clear();
    for (const call of calls) call.noteChanges(isExact ? [] : calls);
  }

  /** Notes a call that its caller starts later. */
  addUnstarted(call: PendingCall): void {
    for (const object of call.pins.keys())
      if (!this.unstarted.get(object)?.push(call)) this.unstarted.set(object, [call]);
  }

  /** Notes such a call's start. What its method writes from here on is no caller's change to the other calls that wait to be started. */
  noteStart({ pins }: PendingCall): void {
    for (const object of pins.keys()) {
      for (const call of this.unstarted.get(object) ?? []) call.noteChanges([]);
      this.unstarted.delete(object);
    }
  }
}

/** One for the process, since one run of code may call the methods of several apps. */
export const pendingCalls = new PendingCalls();
