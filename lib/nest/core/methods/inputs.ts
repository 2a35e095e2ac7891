import { isDeepStrictEqual } from 'node:util';
import { Load } from '../../../cache/read/load.js';
import { HeldLocks } from '../../../locks/current-lock.js';
import { openScopes, type Scope } from '../../../scopes/scope.js';
import { pendingCalls } from '../../../values/pinned/pending-calls.js';
import { PinnedArguments } from '../../../values/pinned/pinned-arguments.js';

/** The warning for a call whose `PinnedArguments` are not intact. */
export const CHANGED_ARGUMENT =
  ': an argument changed between a call and the start of the method, and could not be put back, or the method wrote to one that its caller reuses. Give each call arguments of its own.';

/** Something that names a call, such as its key or its tenant, and that its caller may change before the method is done. */
export class Watched {
  /** It had changed when the method started. */
  isSpoiled = false;
  /** It is the key of a load, which may begin long after its caller has gone on, and must fit whatever has changed. */
  namesEntry = false;

  constructor(
    private readonly read: () => unknown,
    public expected: unknown,
  ) {}

  get holds(): boolean {
    const now = this.now;
    return now === this.expected || isDeepStrictEqual(now, this.expected);
  }

  get now(): unknown {
    try {
      return this.read();
    } catch {
      return Symbol('unknown');
    }
  }
}

/**
 * The arguments and the context of one decorated call. Its method may start later than it would have
 * undecorated: after a round trip to L2, a wait for a lock, or in the background. By then its caller
 * may have changed the async context, or reused an object among the arguments for its next call.
 */
export class Inputs {
  /** Undefined unless the caller has gone on, and can change the arguments. */
  pinned: PinnedArguments | undefined;
  private readonly watched: [Watched, onChange: () => void][] = [];

  constructor(
    private readonly call: { args: unknown[] },
    private readonly takesLock: boolean,
  ) {}

  /** Has the method's start look at it, and call `onChange` if it no longer holds. */
  watch(watched: Watched, onChange: () => void): Watched {
    this.watched.push([watched, onChange]);
    return watched;
  }

  /** Call it before the caller goes on, if that can change the arguments. */
  pin(): void {
    this.pinned = new PinnedArguments(this.call.args, this.takesLock);
  }

  /** Runs the next part of a call that has waited, up to its first `await`, with the arguments as they were. */
  resume<R>(work: () => R): R {
    const { pinned, call } = this;
    if (!pinned) return work();
    // After a wait, all callers have reached their next `await`, though the microtask that notes it may come later.
    pendingCalls.settle();
    pinned.catchUp();
    const isReused = (one: Watched): boolean =>
      one.namesEntry || this.asAtCall(() => one.holds) || pinned.hasLateChange(call.args);
    for (const [one] of this.watched) if (!one.holds && isReused(one)) this.restore(one);
    if (openScopes().some(isOutrunRefresh)) call.args = pinned.copies('anyone');
    return pinned.rewound(work, true);
  }

  /** Runs synchronous work while the caller's changes to the arguments are taken back. */
  asAtCall<R>(work: () => R): R {
    return this.pinned ? this.pinned.rewound(work) : work();
  }

  /**
   * Whether a key names the arguments, if need be after copies have taken the place of those that
   * the caller has reused for another key. The method then works on the key's row to its end.
   */
  restore(key: Watched): boolean {
    if (key.holds) return true;
    const { call, pinned } = this;
    const given = call.args;
    call.args = pinned?.copies('caller') ?? given;
    if (!key.holds) call.args = pinned?.copies('anyone') ?? given;
    if (!key.holds) {
      call.args = given;
      return false;
    }
    for (const [index, copy] of call.args.entries()) {
      call.args[index] = given[index];
      if (!key.holds) call.args[index] = copy;
    }
    if (pinned?.lacksWriteOfMethod(call.args)) pinned.isIntact = false;
    return true;
  }

  /** Calls the method. `end` must follow when it is done. */
  start(method: (...args: unknown[]) => unknown, self: object): unknown {
    if (this.pinned?.hasLateChange(this.call.args)) this.pinned.isIntact = false;
    const lock = this.takesLock && this.pinned && HeldLocks.current();
    if (lock) this.pinned!.holdUnder(lock);
    for (const [one, onChange] of this.watched) if ((one.isSpoiled = !one.holds)) onChange();
    try {
      return method.apply(self, this.call.args);
    } finally {
      // The method has reached its first `await`, and may have filled in its own arguments.
      for (const [one] of this.watched) if (!one.isSpoiled) one.expected = one.now;
    }
  }

  end(): void {
    if (!this.pinned) return;
    pendingCalls.settle();
    this.pinned.release();
  }
}

/** A load in the background whose caller has gone on and reused an argument, which the calls beneath it may have been handed. */
function isOutrunRefresh(scope: Scope): boolean {
  if (!(scope instanceof Load) || scope.call.bypass) return false;
  return !scope.audience?.waiters.all().length && scope.call.loadable.keyFits?.('end') === false;
}
