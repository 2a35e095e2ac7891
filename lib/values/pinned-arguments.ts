import { types } from 'node:util';
import { openScopes, type Scope } from '../scopes/scope.js';
import { isKeptIn, isSame, patch, type Content, type OnConflict } from './content.js';
import { containerOf, type Container } from './object-state.js';

/** Of one call's arguments, this many objects and values are pinned, those nearest the top first. */
const MAX_OBJECTS = 1000;
const MAX_VALUES = 10_000;
/** Once the calls of one run of code have pinned this many values, each further call pins only a few. */
const MAX_VALUES_AT_ONCE = 100_000;
const FEW_VALUES = 100;
/** Of what may be a service's working state, one call watches this many values. No larger object is watched for overwrites. */
const MAX_WATCHED_VALUES = 300;

/** One object among the arguments. */
interface Pin {
  readonly object: object;
  readonly container: Container;
  readonly atCall: Content;
  /** It may be a service's working state, so a change is warned of and never taken back. */
  readonly isOnlyWatched: boolean;
  /** The pinned objects that hold it. */
  readonly parents: Pin[];
  /** Whether a later call has been given the object too. */
  readonly use: { isFollowed: boolean };
}

/** What a caller has made of an object by its next `await`. `isInDoubt`: it may be other code's doing. */
type Change = [pin: Pin, changed: Content, isInDoubt: boolean];

/** The calls whose caller has not yet reached its next `await`, and how many values they have pinned. */
let pending: PinnedArguments[] = [];
let pendingValues = 0;
/** Whether the microtask that settles them is queued. */
let isExpected = false;
/** How many calls have their arguments rewound now, one inside the other. */
let depth = 0;
/** The pins of the innermost call that is running with its arguments as they were. */
let running: ReadonlyMap<object, Pin> | undefined;
/** By object, its use by the latest call that has pinned it. */
const latestUses = new WeakMap<object, Pin['use']>();
/** By object, the pending calls that gave an Observable or a generator, which their caller may start at any time. */
const unstarted = new Map<object, PinnedArguments[]>();
/** The calls whose method is running under a lock, with that lock's scope. */
const holders = new Map<PinnedArguments, Scope>();

/**
 * The arguments of a method that starts late. Undecorated, it would have run up to its first `await`
 * before its caller could change them. So the caller's changes are taken back for that long, in the
 * very objects: the method's own writes reach the caller, and the next holder of its lock.
 * Wherever the outcome may still differ from the undecorated one, `isIntact` says so.
 */
export class PinnedArguments {
  /** False once a change could not be undone, or a write of the method's may be lost or out of place. */
  isIntact = true;
  private readonly pins = new Map<object, Pin>();
  private readonly scopes = openScopes();
  /** Undefined until the caller's next `await`. */
  private changes: Change[] | undefined;
  /** What is to run when the present rewind has been undone. Undefined while there is none. */
  private afterwards: (() => void)[] | undefined;
  /** The copies that have been made of arguments, each with the content that it was given. */
  private readonly copied: Pick<Pin, 'object' | 'container' | 'atCall'>[] = [];

  constructor(
    private readonly args: readonly unknown[],
    private readonly takesLock: boolean,
  ) {
    let room = pendingValues < MAX_VALUES_AT_ONCE ? MAX_VALUES : FEW_VALUES;
    let roomToWatch = MAX_WATCHED_VALUES;
    const add = (object: unknown, parent: Pin | undefined): void => {
      if (typeof object !== 'object' || object === null) return;
      const known = this.pins.get(object);
      if (known && parent) known.parents.push(parent);
      const container = known || this.pins.size === MAX_OBJECTS ? undefined : containerOf(object);
      if (!container) return;
      const isOwned = parent !== undefined && (parent.isOnlyWatched || !!parent.container.owns);
      const isOnlyWatched = isOwned || container.owns === 'fields';
      const atCall = contentOf(
        { object, container },
        isOnlyWatched ? Math.min(room, roomToWatch) : room,
      );
      if (!atCall) return;
      room -= atCall.length / 2;
      if (isOnlyWatched) roomToWatch -= atCall.length / 2;
      pendingValues += atCall.length / 2;
      const parents = parent ? [parent] : [];
      // A call that a late one makes, as through a wrapper, stands where that one does.
      const use = { isFollowed: running?.get(object)?.use.isFollowed ?? false };
      const latest = latestUses.get(object);
      if (latest) latest.isFollowed = true;
      latestUses.set(object, use);
      this.pins.set(object, { object, container, atCall, isOnlyWatched, parents, use });
    };
    for (const arg of args) add(arg, undefined);
    for (const pin of this.pins.values())
      for (let at = 1; at < pin.atCall.length; at += 2) add(pin.atCall[at], pin);
    PinnedArguments.expect();
    pending.push(this);
  }

  get isRewound(): boolean {
    return this.afterwards !== undefined;
  }

  /** Queues `settle`, so that it runs ahead of any microtask that is queued from now on. */
  static expect(): void {
    if (isExpected) return;
    isExpected = true;
    void Promise.resolve().then(() => {
      isExpected = false;
      PinnedArguments.settle();
    });
  }

  /**
   * Notes what the callers have changed. Call it from any later microtask before that changes an argument.
   * `isExact`: no other code has run since the calls.
   */
  static settle(isExact = false): void {
    if (pending.length === 0) return;
    const calls = pending;
    [pending, pendingValues] = [[], 0];
    unstarted.clear();
    for (const call of calls) call.changes ??= call.findChanges(isExact ? [] : calls);
  }

  /** For a call that its caller starts later. The function runs that start. */
  deferred(): <R>(start: () => R) => R {
    for (const object of this.pins.keys())
      if (!unstarted.get(object)?.push(this)) unstarted.set(object, [this]);
    return (start) => {
      // What its method writes from here on is no caller's change to the other calls that wait to be started.
      for (const object of this.pins.keys()) {
        for (const call of unstarted.get(object) ?? []) call.changes ??= call.findChanges([]);
        unstarted.delete(object);
      }
      return this.rewound(start);
    };
  }

  /** Runs synchronous work while the arguments are as they were at the call. */
  rewound<R>(work: () => R): R {
    const changes = this.isRewound ? [] : (this.changes ?? this.findChanges([]));
    if (changes.length === 0) return this.watching(work);
    const undoings = changes.map((change) => this.rewind(change));
    const afterwards: (() => void)[] = (this.afterwards = []);
    depth++;
    try {
      return this.watching(work);
    } finally {
      this.afterwards = undefined;
      for (const undo of undoings) undo?.();
      // To the calls that the work has made, these are their caller's changes, and the last ones.
      if (--depth === 0) PinnedArguments.settle(true);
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
    const changes = (by === 'caller' && this.changes) || this.changedPins();
    const changed = new Set(changes.map(([pin]) => pin));
    for (const pin of changed) {
      if (pin.isOnlyWatched) changed.delete(pin);
      else for (const parent of pin.parents) if (!parent.isOnlyWatched) changed.add(parent);
    }
    const copies = new Map<unknown, object | undefined>();
    for (const { object, container, atCall } of changed)
      copies.set(object, container.copy?.(object as never, atCall));
    const copyOf = (value: unknown): unknown => copies.get(value) ?? value;
    for (const { object, container, atCall } of changed) {
      const copy = copies.get(object);
      if (!copy) continue;
      container.write(copy as never, atCall.map(copyOf));
      this.copied.push({
        object: copy,
        container,
        atCall: contentOf({ object: copy, container })!,
      });
    }
    return this.args.map(copyOf);
  }

  /** Its method runs under this lock from now until `release`. */
  holdUnder(lock: Scope): void {
    holders.set(this, lock);
  }

  /** Call it when the method has ended. What that has written to a copy does not reach the caller. */
  release(): void {
    holders.delete(this);
    this.isIntact &&= this.copied.splice(0).every((copy) => isSame(copy.atCall, contentOf(copy)));
  }

  /**
   * Runs work, and notes if it overwrites a part of an object that a later call has been given. The caller
   * may have reset that part for the later call, and a reset to an equal value cannot be seen.
   */
  private watching<R>(work: () => R): R {
    const outer = running;
    const followed = [...this.pins.values()].filter(
      ({ use, isOnlyWatched, atCall }) =>
        use.isFollowed && !isOnlyWatched && atCall.length / 2 <= MAX_WATCHED_VALUES,
    );
    const before = followed.map((pin) => contentOf(pin) ?? []);
    running = this.pins;
    try {
      return work();
    } finally {
      running = outer;
      this.isIntact &&= followed.every((pin, at) =>
        isKeptIn(before[at], contentOf(pin) ?? before[at]),
      );
    }
  }

  private changedPins(): [Pin, Content | undefined][] {
    const now = [...this.pins.values()].map((pin): [Pin, Content?] => [pin, contentOf(pin)]);
    return now.filter(([pin, content]) => !isSame(pin.atCall, content)) as [Pin, Content][];
  }

  /**
   * The changes to take back. Other code may have run before the caller's next `await` was noticed,
   * so a change need not be the caller's. But a later one of the `calls` that found the object changed
   * already shows that it is.
   */
  private findChanges(calls: PinnedArguments[]): Change[] {
    const changes: Change[] = [];
    for (const [pin, changed] of this.changedPins()) {
      const last = calls.findLast(({ pins }) => pins.has(pin.object))?.pins.get(pin.object);
      const isInDoubt = last !== undefined && isSame(pin.atCall, last.atCall);
      if (changed && !pin.isOnlyWatched && !(isInDoubt && this.mayBeHolders(pin)))
        changes.push([pin, changed, isInDoubt]);
      else this.isIntact = false;
    }
    return changes;
  }

  /** Whether the change may be a write of a lock's holder, which the next holder must see. Not if that one's caller reused the object too. */
  private mayBeHolders({ object }: Pin): boolean {
    const isAtWork = ([{ pins, changes }, lock]: [PinnedArguments, Scope]): boolean =>
      pins.has(object) &&
      !this.scopes.includes(lock) &&
      !changes?.some(([pin]) => pin.object === object);
    return this.takesLock && [...holders].some(isAtWork);
  }

  /** Takes a change back. The function makes it again, and keeps what the method has written meanwhile. */
  private rewind([pin, changed, isInDoubt]: Change): (() => void) | undefined {
    const { object, container, atCall } = pin;
    const before = contentOf(pin);
    if (!before) return void (this.isIntact = false);
    // A list or a set is put back whole, unless its caller has only added to it.
    const isList = Array.isArray(object) || types.isSet(object);
    const isWhole = isList ? !isKeptIn(atCall, changed) : changed.length === 0;
    const wanted = isWhole
      ? atCall
      : patch(object, before, changed, atCall, (_now, _from, to) => to);
    container.write(object as never, wanted);
    const lent = contentOf(pin)!;
    // It may have been frozen since.
    this.isIntact &&= isSame(wanted, before) || !isSame(lent, before);
    const onConflict: OnConflict = (now, from, to) => {
      // A number that the method and other code both change is a count, and neither change may be lost.
      const isCount = isInDoubt && [now, from, to].every((one) => typeof one === 'number');
      this.isIntact = false;
      return isCount ? (to as number) + (now as number) - (from as number) : to;
    };
    return () => {
      const after = contentOf(pin, Infinity);
      if (isWhole) this.isIntact &&= isSame(lent, after);
      // Members and fields are merged by key, but a list's items have none.
      const isMerged = !(isWhole && Array.isArray(object));
      if (after)
        container.write(
          object as never,
          isMerged ? patch(object, after, lent, before, onConflict) : before,
        );
    };
  }
}

/** Undefined if it has grown too large, or cannot be read, as a buffer that has been transferred. */
function contentOf(pin: Pick<Pin, 'object' | 'container'>, room = MAX_VALUES): Content | undefined {
  try {
    return pin.container.read(pin.object as never, room);
  } catch {
    return undefined;
  }
}
