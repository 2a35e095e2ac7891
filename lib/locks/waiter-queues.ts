import type { Remote } from '../remote/remote.js';
import type { Alarm } from '../support/alarm.js';
import { ignore } from '../support/errors.js';

/**
 * How many of one node's waiters for a lock stand in the store's line. It bounds the work that they
 * cause the store, and how many of them another node's waiter can find in front of it.
 */
export const PLACES_PER_NODE = 50;

export interface LockWaiter {
  readonly alarm: Alarm;
  /** Whether it may ask the store. */
  isAdmitted: boolean;
  /** The store has failed a waiter in front of it. */
  failure: Error | undefined;
}

interface Queue {
  admitted: number;
  /** `next` is kept, because a new iterator would step over all that have been deleted. */
  rest: { waiters: Set<LockWaiter>; next: Iterator<LockWaiter, undefined> } | undefined;
}

/** A caller that disagrees on the permits has a queue of its own, so that it need not wait to hear of it. */
export const queueName = (key: string, permits: number): string => `${permits} ${key}`;

/** This node's waiters for each lock. The first few ask the store, and the rest cost it nothing. */
export class WaiterQueues {
  private readonly queues = new Map<string, Queue>();

  /** How many waiters have no place in the store's line yet. */
  unplaced(name: string): number {
    return this.queues.get(name)?.rest?.waiters.size ?? 0;
  }

  join(name: string, alarm: Alarm): LockWaiter {
    let queue = this.queues.get(name);
    if (!queue) this.queues.set(name, (queue = { admitted: 0, rest: undefined }));
    const waiter = { alarm, isAdmitted: queue.admitted < PLACES_PER_NODE, failure: undefined };
    if (waiter.isAdmitted) {
      queue.admitted++;
    } else {
      const waiters = queue.rest?.waiters ?? new Set();
      waiters.add(waiter);
      queue.rest ??= { waiters, next: waiters.values() };
    }
    return waiter;
  }

  /** Hands the waiter's place, if it has one, to the next. */
  leave(name: string, waiter: LockWaiter): void {
    const queue = this.queues.get(name);
    if (!waiter.isAdmitted) return void queue?.rest?.waiters.delete(waiter);
    const { rest } = queue!;
    if (rest?.waiters.size) {
      const next = rest.next.next().value!;
      rest.waiters.delete(next);
      next.isAdmitted = true;
      next.alarm.ring();
    } else if (--queue!.admitted === 0) {
      this.queues.delete(name);
    }
  }

  /** Ends the waits of those that have no place, or each would wait for a timeout of its own. */
  fail(name: string, failure: Error): void {
    const queue = this.queues.get(name)!;
    for (const waiter of queue.rest?.waiters ?? []) {
      waiter.failure = failure;
      waiter.alarm.ring();
    }
    queue.rest = undefined;
  }
}

/** Often enough to keep a place in line, which lasts 1.5 s. */
const POLL_WITH_NOTICES = 500;
/** Often enough to use a turn, which lasts 300 ms. */
const POLL_WITHOUT = 25;

/** Wakes the waiter whose turn has come, on this node or another. */
export class WaiterSignals {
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
