import type { Timers } from './timers.js';

/** One waiter's alarm. A ring that comes while it is awake ends its next sleep at once. */
export class Alarm {
  private rung = false;
  private wake: (() => void) | undefined;

  constructor(private readonly timers: Timers) {}

  ring(): void {
    if (this.wake) this.wake();
    else this.rung = true;
  }

  /** Forgets earlier rings. Call it before looking at what is being waited for. */
  reset(): void {
    this.rung = false;
  }

  sleep(atMost: number): Promise<void> {
    if (this.rung) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        this.wake = undefined;
        timer.cancel();
        resolve();
      };
      const timer = this.timers.wait(atMost, wake);
      this.wake = wake;
    });
  }
}
