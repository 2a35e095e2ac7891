import type { Remote } from '../remote/remote.js';
import type { Alarm } from '../support/alarm.js';
import { ignore } from '../support/errors.js';

/** Often enough to keep a place in line, which lasts 1.5 s. */
const POLL_WITH_NOTICES = 500;
/** Often enough to use a turn, which lasts 300 ms. */
const POLL_WITHOUT = 25;

/** Wakes the waiter whose turn has come, on this node or another. */
export class Turns {
  readonly waiting = new Map<number, Alarm>();

  constructor(private readonly remote: Remote) {
    remote.backplane?.listen({
      onNotice: (notice) => {
        if (notice[0] === 'turn') this.waiting.get(notice[1])?.ring();
      },
    });
  }

  get pollInterval(): number {
    const { l2, backplane } = this.remote;
    return !l2 || backplane?.live ? POLL_WITH_NOTICES : POLL_WITHOUT;
  }

  pass(token: number): void {
    if (token === 0) return;
    const alarm = this.waiting.get(token);
    if (alarm) alarm.ring();
    else if (this.remote.l2) this.remote.backplane?.announce(['turn', token])?.catch(ignore);
  }
}
