import { openScopes, type Scope } from '../../scopes/scope.js';
import { isKeptIn, isSame } from '../content.js';
import { Copies } from './copies.js';
import type { Holder } from './object-history.js';
import { pendingCalls, type PendingCall } from './pending-calls.js';
import { contentOf, type Change, type Pin, type Pins } from './pin.js';
import { rewind } from './rewind.js';
import { holdsAny, MAX_WATCHED_VALUES, pinAll } from './search.js';

/** How many calls have their arguments rewound now, one inside the other. */
let depth = 0;
/** The pins of the innermost call that is running with its arguments as they were. */
let running: Pins | undefined;

/**
 * The arguments of a method that starts late. Undecorated, it would have run up to its first `await`
 * before its caller could change them. So the caller's changes are taken back for that long, in the
 * very objects: the method's own writes reach the caller, and the next holder of its lock.
 * Wherever the outcome may still differ from the undecorated one, `isIntact` says so.
 */
export class PinnedArguments implements PendingCall {
  /** False once a change could not be undone, or a write of the method's may be lost or out of place. */
  isIntact = true;
  readonly pins: Pins;
  private readonly scopes = openScopes();
  /** Undefined until the caller's next `await`. */
  private changes: Change[] | undefined;
  /** What is to run when the present rewind has been undone. Undefined while there is none. */
  private afterwards: (() => void)[] | undefined;
  private readonly copied = new Copies();
  /** The call as its objects know it, while its method runs under a lock. */
  private holder: Holder | undefined;

  constructor(
    private readonly args: readonly unknown[],
    private readonly takesLock: boolean,
  ) {
    this.pins = pinAll(args, pendingCalls.values, running);
    pendingCalls.add(this);
  }

  get isRewound(): boolean {
    return this.afterwards !== undefined;
  }

  /** For a call that its caller starts later. The function runs that start. */
  deferred(): <R>(start: () => R) => R {
    pendingCalls.addUnstarted(this);
    return (start) => {
      pendingCalls.noteStart(this);
      this.catchUp();
      const checked = (): ReturnType<typeof start> => {
        this.isIntact &&= !this.hasLateChange(this.args);
        return start();
      };
      return this.rewound(checked, true);
    };
  }

  /**
   * Notes what has changed since the caller's next `await`. That is taken back too, unless an earlier
   * method or a lock's holder may have done it. Call it after each wait on the way to the method.
   */
  catchUp(): void {
    this.look();
    if (!this.changes || this.takesLock || running) return;
    for (const pin of this.pins.values()) {
      const { now } = pin;
      const { counts } = pin.history;
      if (counts === pin.noted || pin.isWrittenByMethod) continue;
      if (!now || pin.isOnlyWatched) continue;
      pin.noted = counts;
      this.changes = [...this.changes.filter(([other]) => other !== pin), [pin, now, true]];
    }
  }

  /** Whether copies among these arguments have taken the place of an object that an earlier method has written to since the call. */
  lacksWriteOfMethod(args: readonly unknown[]): boolean {
    const callers = new Set(this.changedByCaller());
    const written = this.pinsThat((pin) => !callers.has(pin) && pin.isWrittenByMethod);
    return written.some((pin) => !holdsAny(args, [pin]));
  }

  /** Whether these arguments hold a change of other code's that is not being taken back. */
  hasLateChange(args: readonly unknown[]): boolean {
    const isChanged = (pin: Pin): boolean => pin.isWrittenByOthers && pin.isChanged;
    return !!this.changes && holdsAny(args, this.pinsThat(isChanged));
  }

  /**
   * Whether the value is or holds an argument that the method's caller is known to have changed: before its next `await`, or
   * for a later call. Any other change is taken for the method's own, as when an ORM fills in the entity that it saves.
   */
  hasChangedIn(value: unknown): boolean {
    const callers = new Set(this.changedByCaller());
    const isChanged = (pin: Pin): boolean =>
      (callers.has(pin) || pin.isWrittenByOthers) &&
      !isSame(pin.atFirstAwait ?? pin.atCall, contentOf(pin));
    return holdsAny([value], this.pinsThat(isChanged));
  }

  /**
   * Runs synchronous work while the arguments are as they were at the call.
   * `isStart`: the work follows `catchUp`, and leads to the method.
   */
  rewound<R>(work: () => R, isStart = false): R {
    if (!isStart && (this.isRewound || this.changes?.length === 0)) return work();
    if (!isStart) this.look();
    const changes = this.isRewound ? [] : (this.changes ?? this.findChanges([]));
    const run = (): R => this.watching(work, isStart, changes);
    if (changes.length === 0) return run();
    const undoings = changes.map((change) => rewind(change, () => (this.isIntact = false)));
    const afterwards: (() => void)[] = (this.afterwards = []);
    depth++;
    try {
      return run();
    } finally {
      this.afterwards = undefined;
      for (const undo of undoings) undo?.();
      if (!running) for (const [pin] of changes) pin.history.see(pin.now, 'method');
      // To the calls that the work has made, these are their caller's changes, and the last ones.
      if (--depth === 0) pendingCalls.settle(true);
      for (const next of afterwards) next();
    }
  }

  /** Runs work as soon as the arguments are not rewound. */
  afterRewind(work: () => void): void {
    if (this.afterwards) this.afterwards.push(work);
    else work();
  }

  /**
   * The arguments with a copy, as it was at the call, in place of each object that has changed or holds such a one.
   * `by`: whose changes count. The caller's are those up to its next `await`.
   */
  copies(by: 'caller' | 'anyone'): unknown[] {
    const callers = by === 'caller' ? this.changedByCaller() : undefined;
    if (!callers) this.look();
    return this.copied.replace(this.args, callers ?? this.pinsThat(({ isChanged }) => isChanged));
  }

  /** Its method runs under this lock from now until `release`. */
  holdUnder(lock: Scope): void {
    if (this.holder) return void (this.holder.lock = lock);
    const isReused = (object: object): boolean =>
      !!this.changes?.some(([pin]) => pin.object === object);
    this.holder = { lock, isReused };
    for (const { history } of this.pins.values()) history.addHolder(this.holder);
  }

  /** Call it when the method has ended. What that has written to a copy does not reach the caller. */
  release(): void {
    if (this.holder) {
      this.look();
      for (const { history } of this.pins.values()) history.removeHolder(this.holder);
      this.holder = undefined;
    }
    this.isIntact &&= this.copied.release();
  }

  /**
   * Runs work, and notes what it writes. To overwrite a part of an object that a later
   * call has been given is not intact: the caller may have reset that part, and a reset to an equal value cannot be seen.
   */
  private watching<R>(work: () => R, isStart: boolean, changes: readonly Change[]): R {
    const outer = running;
    const rewound = new Set(changes.map(([pin]) => pin));
    running = this.pins;
    const before = [...this.pins.values()].map((pin) => ({
      pin,
      content: pin.now ?? [],
      ...pin.use,
    }));
    try {
      return work();
    } finally {
      running = outer;
      for (const { pin, content, isFollowed } of before) {
        const now = pin.read();
        if (isStart) pin.atFirstAwait = now;
        if (!outer && !rewound.has(pin)) pin.history.see(now, 'method');
        if (isFollowed && !pin.isOnlyWatched && pin.size <= MAX_WATCHED_VALUES)
          this.isIntact &&= isKeptIn(content, now ?? content);
      }
    }
  }

  /** Reads the objects. Their histories hear of it, unless a late call is running and may have rewound them. */
  private look(): void {
    for (const pin of this.pins.values()) {
      const now = pin.read();
      if (!running) pin.history.see(now);
    }
  }

  /** Fixes what the caller has changed up to its next `await`. */
  noteChanges(calls: readonly PendingCall[]): void {
    if (this.changes) return;
    this.look();
    this.changes = this.findChanges(calls);
    for (const pin of this.pins.values()) pin.noted = pin.history.counts;
  }

  private pinsThat(test: (pin: Pin) => boolean): Pin[] {
    return [...this.pins.values()].filter(test);
  }

  /** The pins of the objects that the caller has changed. Undefined until its next `await`. */
  private changedByCaller(): Pin[] | undefined {
    return this.changes?.map(([pin]) => pin);
  }

  /**
   * The changes to take back, as of the last `look`. Other code may have run before the caller's next `await` was noticed,
   * so a change need not be the caller's. But a later one of the `calls` that found the object changed
   * already shows that it is.
   */
  private findChanges(calls: readonly PendingCall[]): Change[] {
    const changes: Change[] = [];
    for (const pin of this.pinsThat(({ isChanged }) => isChanged)) {
      const changed = pin.now;
      const last = calls.findLast(({ pins }) => pins.has(pin.object))?.pins.get(pin.object);
      const isInDoubt = last !== undefined && isSame(pin.atCall, last.atCall);
      if (changed && !pin.isOnlyWatched && !(isInDoubt && this.mayBeHolders(pin)))
        changes.push([pin, changed, isInDoubt]);
      else this.isIntact = false;
    }
    return changes;
  }

  /** Whether the change may be a write of a lock's holder, which the next holder must see. Not if that one's caller reused the object too. */
  private mayBeHolders({ object, history }: Pin): boolean {
    const isAtWork = (holder: Holder): boolean =>
      !this.scopes.includes(holder.lock) && !holder.isReused(object);
    return this.takesLock && history.holders.some(isAtWork);
  }
}
