import { types } from 'node:util';
import { openScopes, type Scope } from '../../scopes/scope.js';
import { isKeptIn, isSame, patch, valuesIn, type Content, type OnConflict } from '../content.js';
import { ObjectHistory, type ChangeCounts } from './object-history.js';
import { containerOf, type Container } from '../object-state.js';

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
  /** Its content when this call last read or wrote it. Reading is costly, so each step shares one reading. */
  now: Content | undefined;
  readonly history: ObjectHistory;
  /** The history's counts when the call's changes were last noted. */
  noted: ChangeCounts;
  /** Its content at the method's first `await`, if the method has started late. */
  atFirstAwait?: Content | undefined;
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
      const history = ObjectHistory.of(object, atCall);
      if (!running?.has(object)) history.see(atCall, 'call');
      const noted = history.counts;
      this.pins.set(object, {
        object,
        container,
        atCall,
        isOnlyWatched,
        parents,
        use,
        history,
        noted,
        now: atCall,
      });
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
    for (const call of calls) call.noteChanges(isExact ? [] : calls);
  }

  /** For a call that its caller starts later. The function runs that start. */
  deferred(): <R>(start: () => R) => R {
    for (const object of this.pins.keys())
      if (!unstarted.get(object)?.push(this)) unstarted.set(object, [this]);
    return (start) => {
      // What its method writes from here on is no caller's change to the other calls that wait to be started.
      for (const object of this.pins.keys()) {
        for (const call of unstarted.get(object) ?? []) call.noteChanges([]);
        unstarted.delete(object);
      }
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
      if (counts === pin.noted || counts.byMethods > pin.noted.byMethods) continue;
      if (!now || pin.isOnlyWatched) continue;
      pin.noted = counts;
      this.changes = [...this.changes.filter(([other]) => other !== pin), [pin, now, true]];
    }
  }

  /** Whether copies among these arguments have taken the place of an object that an earlier method has written to since the call. */
  lacksWriteOfMethod(args: readonly unknown[]): boolean {
    const callers = new Set(this.changes?.map(([pin]) => pin));
    const isWritten = (pin: Pin): boolean =>
      !callers.has(pin) && pin.history.counts.byMethods > pin.noted.byMethods;
    return [...this.pins.values()].some((pin) => isWritten(pin) && !holdsAny(args, [pin]));
  }

  /** Whether these arguments hold a change of other code's that is not being taken back. */
  hasLateChange(args: readonly unknown[]): boolean {
    const isChanged = (pin: Pin): boolean =>
      pin.history.counts.byOthers > pin.noted.byOthers && !isSame(pin.atCall, pin.now);
    return !!this.changes && holdsAny(args, [...this.pins.values()].filter(isChanged));
  }

  /**
   * Whether the value is or holds an argument that the method's caller is known to have changed: before its next `await`, or
   * for a later call. Any other change is taken for the method's own, as when an ORM fills in the entity that it saves.
   */
  hasChangedIn(value: unknown): boolean {
    const callers = new Set(this.changes?.map(([pin]) => pin));
    const isChanged = (pin: Pin): boolean =>
      (callers.has(pin) || pin.history.counts.byOthers > pin.noted.byOthers) &&
      !isSame(pin.atFirstAwait ?? pin.atCall, contentOf(pin));
    return holdsAny([value], [...this.pins.values()].filter(isChanged));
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
    const undoings = changes.map((change) => this.rewind(change));
    const afterwards: (() => void)[] = (this.afterwards = []);
    depth++;
    try {
      return run();
    } finally {
      this.afterwards = undefined;
      for (const undo of undoings) undo?.();
      if (!running) for (const [pin] of changes) pin.history.see(pin.now, 'method');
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
    const callers = by === 'caller' ? this.changes?.map(([pin]) => pin) : undefined;
    if (!callers) this.look();
    const changed = new Set(callers ?? this.changedPins());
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
    if (!holders.has(this)) for (const { history } of this.pins.values()) history.addHolder();
    holders.set(this, lock);
  }

  /** Call it when the method has ended. What that has written to a copy does not reach the caller. */
  release(): void {
    if (holders.delete(this)) {
      this.look();
      for (const { history } of this.pins.values()) history.removeHolder();
    }
    this.isIntact &&= this.copied.splice(0).every((copy) => isSame(copy.atCall, contentOf(copy)));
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
        const now = (pin.now = contentOf(pin));
        if (isStart) pin.atFirstAwait = now;
        if (!outer && !rewound.has(pin)) pin.history.see(now, 'method');
        if (isFollowed && !pin.isOnlyWatched && pin.atCall.length / 2 <= MAX_WATCHED_VALUES)
          this.isIntact &&= isKeptIn(content, now ?? content);
      }
    }
  }

  /** Reads the objects. Their histories hear of it, unless a late call is running and may have rewound them. */
  private look(): void {
    for (const pin of this.pins.values()) {
      pin.now = contentOf(pin);
      if (!running) pin.history.see(pin.now);
    }
  }

  /** Fixes what the caller has changed up to its next `await`. */
  noteChanges(calls: PinnedArguments[]): void {
    if (this.changes) return;
    this.look();
    this.changes = this.findChanges(calls);
    for (const pin of this.pins.values()) pin.noted = pin.history.counts;
  }

  /** As of the last `look`. */
  private changedPins(): Pin[] {
    return [...this.pins.values()].filter(({ atCall, now }) => !isSame(atCall, now));
  }

  /**
   * The changes to take back. Other code may have run before the caller's next `await` was noticed,
   * so a change need not be the caller's. But a later one of the `calls` that found the object changed
   * already shows that it is.
   */
  private findChanges(calls: PinnedArguments[]): Change[] {
    const changes: Change[] = [];
    for (const pin of this.changedPins()) {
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
  private mayBeHolders({ object }: Pin): boolean {
    const isAtWork = ([{ pins, changes }, lock]: [PinnedArguments, Scope]): boolean =>
      pins.has(object) &&
      !this.scopes.includes(lock) &&
      !changes?.some(([pin]) => pin.object === object);
    return this.takesLock && [...holders].some(isAtWork);
  }

  /** Takes a change back. The function makes it again, and keeps what the method has written meanwhile. */
  private rewind([pin, changed, isInDoubt]: Change): (() => void) | undefined {
    const { object, container, atCall, now: before } = pin;
    if (!before) return void (this.isIntact = false);
    // A list or a set is put back whole, unless its caller has only added to it.
    const isList = Array.isArray(object) || types.isSet(object);
    const isWhole = isList ? !isKeptIn(atCall, changed) : changed.length === 0;
    const wanted = isWhole
      ? atCall
      : patch(object, before, changed, atCall, (_now, _from, to) => to);
    container.write(object as never, wanted);
    const lent = (pin.now = contentOf(pin))!;
    // It may have been frozen since.
    this.isIntact &&= isSame(wanted, before) || !isSame(lent, before);
    const onConflict: OnConflict = (now, from, to) => {
      // A number that the method and other code both change is a count, and neither change may be lost.
      const isCount = isInDoubt && [now, from, to].every((one) => typeof one === 'number');
      this.isIntact = false;
      return isCount ? (to as number) + (now as number) - (from as number) : to;
    };
    return () => {
      const after = pin.now ?? contentOf(pin, Infinity);
      if (isWhole) this.isIntact &&= isSame(lent, after);
      if (!after) return;
      // Members and fields are merged by key, but a list's items have none.
      const isMerged = !(isWhole && Array.isArray(object));
      pin.now = isMerged ? patch(object, after, lent, before, onConflict) : before;
      container.write(object as never, pin.now);
    };
  }
}

/** Whether one of the pinned objects is among the values or inside them. Values that are too large to search count as holding one. */
function holdsAny(values: readonly unknown[], pins: readonly Pin[]): boolean {
  if (pins.length === 0) return false;
  const wanted = new Set<unknown>(pins.map(({ object }) => object));
  const found = new Set(values);
  for (const object of found) {
    if (wanted.has(object) || found.size > MAX_VALUES_AT_ONCE) return true;
    const container = typeof object === 'object' && object !== null && containerOf(object);
    const content = container && contentOf({ object, container });
    for (const value of content ? valuesIn(content) : [])
      if (typeof value === 'object') found.add(value);
  }
  return false;
}

/** Undefined if it has grown too large, or cannot be read, as a buffer that has been transferred. */
function contentOf(pin: Pick<Pin, 'object' | 'container'>, room = MAX_VALUES): Content | undefined {
  try {
    return pin.container.read(pin.object as never, room);
  } catch {
    return undefined;
  }
}
