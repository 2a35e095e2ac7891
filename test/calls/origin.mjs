// The rows behind a generated app, and the record of all that its methods and callers did.
import { AsyncLocalStorage } from 'node:async_hooks';

/** The caller's `tenant` and `transaction`, and the `path` that names the call in both apps. */
export const here = new AsyncLocalStorage();

export class Origin {
  /** Each start of a method: its call's `path`, and what it was `given`. */
  runs = [];
  /** Each call by a caller, with its `outcome`. */
  calls = [];
  /** Objects to which the holders of a lock add, with the calls that were given each. */
  tallies = new Map();
  /** Each hold that found all permits of its lock taken, with the `others` that had them. */
  overlaps = [];
  /** Each row's versions in the order of their commits. */
  committed = new Map();
  /** How many of each row's commits have been evicted, as far as their callers know. */
  settled = new Map();
  /** How often each method has been called: from anywhere, and as `name:user` by each user. */
  entries = new Map();
  /** The calls whose subscriber has left, and what was done for them after that. */
  left = new Set();
  afterLeaving = [];
  /** The calls whose method has returned an Observable that nobody has subscribed to. */
  unsubscribed = new Set();
  /** By path: what a method has seen of a `job`, or what its caller has found in it at the end. */
  jobs = new Map();
  warnings = [];
  /** Each hold of a lock, with its `method` and the `path` of its call. */
  holders = [];
  /** Counts the starts and ends of calls, which gives their order within one moment. */
  ticks = 0;
  serial = 0;

  constructor(clock) {
    this.clock = clock;
  }

  /** With no delay it waits for one microtask. */
  pause(delay) {
    return delay > 0 ? new Promise((resolve) => this.clock.setTimer(resolve, delay)) : undefined;
  }

  noteEntry(name) {
    for (const key of [name, `${name}:${here.getStore().user}`])
      this.entries.set(key, (this.entries.get(key) ?? 0) + 1);
  }

  /** `step` is `start` for a method's body, and `work` for what its Observable does. */
  noteStep(method, step) {
    const { path } = here.getStore();
    if (this.left.has(path)) this.afterLeaving.push({ path, method, step });
  }

  versionsOf(row) {
    if (!this.committed.has(row)) this.committed.set(row, [0]);
    return this.committed.get(row);
  }

  read(row) {
    return here.getStore().transaction?.get(row) ?? this.versionsOf(row).at(-1);
  }

  write(row) {
    const { transaction, written } = here.getStore();
    if (transaction) transaction.set(row, ++this.serial);
    else written.push(this.commit(row, ++this.serial));
  }

  commit(row, version) {
    return [row, this.versionsOf(row).push(version) - 1];
  }

  /** Call it when the call that made these commits has resolved. */
  settle(commits) {
    for (const [row, rank] of commits)
      this.settled.set(row, Math.max(rank, this.settled.get(row) ?? 0));
  }

  /** Returns the function that ends the hold. */
  hold(locks, method, permits = 1) {
    const holds = [...new Set(locks)].map((lock) => ({ lock, method, path: here.getStore().path }));
    for (const hold of holds) {
      const others = this.holders.filter(({ lock }) => lock === hold.lock);
      if (others.length >= permits) this.overlaps.push({ hold, others });
    }
    this.holders.push(...holds);
    return () => (this.holders = this.holders.filter((one) => !holds.includes(one)));
  }
}
