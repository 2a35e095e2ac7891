import { openScopes, type Scope } from '../scopes/scope.js';
import { containerOf, entriesOf, valuesIn, type Container, type Content } from './object-state.js';

/** Of one call's arguments, this many objects and values are pinned, those nearest the top first. */
const MAX_OBJECTS = 1000;
const MAX_VALUES = 10_000;
/** Once the calls of one run of code have pinned this many values, each further call pins only a few. */
const MAX_VALUES_AT_ONCE = 100_000;
const FEW_VALUES = 100;

/** One object among the arguments. */
interface Pin {
  readonly object: object;
  readonly container: Container;
  readonly atCall: Content;
  /** The pinned objects that hold it. */
  readonly parents: Pin[];
}

/** What a caller has made of an object by its next `await`. `isShared`: it may be a running method's doing. */
type Change = [pin: Pin, changed: Content, isShared: boolean];

/** The calls whose caller has not yet reached its next `await`, and how many values they have pinned. */
let pending: PinnedArguments[] = [];
let pendingValues = 0;
/** The calls whose method is running, with the lock that it holds. */
const running = new Map<PinnedArguments, Scope | undefined>();

/**
 * The arguments of a method that starts late. Undecorated, it would have run up to its first `await`
 * before its caller could change them. So the caller's changes are taken back for that long, in the
 * very objects: the method's own writes reach the caller, and the next holder of its lock.
 */
export class PinnedArguments {
  /** False once a change has been seen that could not be undone. */
  isIntact = true;
  private readonly pins = new Map<object, Pin>();
  private readonly scopes = openScopes();
  /** Undefined until the caller's next `await`. */
  private changes: Change[] | undefined;
  private isRewound = false;

  constructor(
    private readonly args: readonly unknown[],
    private readonly takesLock: boolean,
  ) {
    let room = pendingValues < MAX_VALUES_AT_ONCE ? MAX_VALUES : FEW_VALUES;
    const add = (object: unknown, parent: Pin | undefined): void => {
      if (typeof object !== 'object' || object === null) return;
      const known = this.pins.get(object);
      if (known && parent) known.parents.push(parent);
      const container = known || this.pins.size === MAX_OBJECTS ? undefined : containerOf(object);
      const atCall = container && contentOf({ object, container }, room);
      if (!atCall) return;
      room -= atCall.length / 2;
      pendingValues += atCall.length / 2;
      this.pins.set(object, { object, container, atCall, parents: parent ? [parent] : [] });
    };
    for (const arg of args) add(arg, undefined);
    for (const pin of this.pins.values())
      for (let at = 1; at < pin.atCall.length; at += 2) add(pin.atCall[at], pin);
    if (pending.push(this) === 1) void Promise.resolve().then(() => PinnedArguments.settle());
  }

  /**
   * Notes what the callers have changed. Call it from any later microtask before that changes an argument.
   * `isExact`: no other code has run since the calls.
   */
  static settle(isExact = false): void {
    if (pending.length === 0) return;
    const calls = pending;
    [pending, pendingValues] = [[], 0];
    for (const call of calls) call.changes = call.findChanges(isExact ? [] : calls);
  }

  /** Runs synchronous work while the arguments are as they were at the call. */
  rewound<R>(work: () => R): R {
    const changes = this.isRewound ? [] : (this.changes ?? this.findChanges([]));
    if (changes.length === 0) return work();
    const undoings = changes.map((change) => this.rewind(change));
    this.isRewound = true;
    try {
      return work();
    } finally {
      this.isRewound = false;
      for (const undo of undoings) undo?.();
      PinnedArguments.settle(true);
    }
  }

  /** The arguments with a copy, as it was at the call, in place of each object that has changed or holds such a one. */
  copies(): unknown[] {
    const changed = new Set(this.changedPins().map(([pin]) => pin));
    for (const { parents } of changed) for (const parent of parents) changed.add(parent);
    const copies = new Map<unknown, object | undefined>();
    for (const { object, container, atCall } of changed)
      copies.set(object, container.copy?.(object as never, atCall));
    const copyOf = (value: unknown): unknown => copies.get(value) ?? value;
    for (const { object, container, atCall } of changed)
      if (copies.get(object)) container.write(copies.get(object) as never, atCall.map(copyOf));
    return this.args.map(copyOf);
  }

  /** Its method runs from now until `end`, under this lock if it has one. */
  begin(lock: Scope | undefined): void {
    running.set(this, lock);
  }

  end(): void {
    running.delete(this);
  }

  private changedPins(): [Pin, Content | undefined][] {
    const now = [...this.pins.values()].map((pin): [Pin, Content?] => [pin, contentOf(pin)]);
    return now.filter(([pin, content]) => !isSame(pin.atCall, content)) as [Pin, Content][];
  }

  /**
   * Other microtasks may have run before the caller's next `await` was noticed, so a change may be the
   * work of a running method that has the object too. But a later one of the `calls` that found it
   * changed already shows that a caller is reusing it.
   */
  private findChanges(calls: PinnedArguments[]): Change[] {
    const changes: Change[] = [];
    for (const [pin, changed] of this.changedPins()) {
      const last = calls.findLast(({ pins }) => pins.has(pin.object))?.pins.get(pin.object);
      const mayBeOthers = last !== undefined && isSame(pin.atCall, last.atCall);
      const others = mayBeOthers ? [...running].filter(([{ pins }]) => pins.has(pin.object)) : [];
      // The next holder of a lock must see what the last one wrote.
      const isHeld = others.some(([, lock]) => lock && !this.scopes.includes(lock));
      if (changed && !(isHeld && this.takesLock)) changes.push([pin, changed, others.length > 0]);
      else this.isIntact = false;
    }
    return changes;
  }

  /** Takes a change back. The function makes it again, and keeps what the method has written meanwhile. */
  private rewind([pin, changed, isShared]: Change): (() => void) | undefined {
    const before = contentOf(pin);
    if (!before) return void (this.isIntact = false);
    const wanted = patch(pin, before, changed, pin.atCall, (_theirs, _from, to) => to);
    pin.container.write(pin.object as never, wanted);
    const lent = contentOf(pin)!;
    // It may have been frozen since.
    this.isIntact &&= isSame(wanted, before) || !isSame(lent, before);
    const onConflict: OnConflict = (methods, from, to) => {
      // A number that running methods change too is a count, and neither change may be lost.
      const isCount = isShared && [methods, from, to].every((one) => typeof one === 'number');
      this.isIntact &&= isCount;
      return isCount ? (to as number) + (methods as number) - (from as number) : to;
    };
    return () => {
      const after = contentOf(pin, Infinity);
      if (after)
        pin.container.write(pin.object as never, patch(pin, after, lent, before, onConflict));
    };
  }
}

/** Gives the value of a key that is to go from `from` to `to`, and has a third value. */
type OnConflict = (third: unknown, from: unknown, to: unknown) => unknown;

const MISSING = Symbol('missing');

/** The content with the same changes that lead from `from` to `to`. */
function patch(
  { object }: Pin,
  content: Content,
  from: Content,
  to: Content,
  onConflict: OnConflict,
): Content {
  if (isSame(content, from)) return to;
  if (Array.isArray(object)) return patchList(valuesIn(content), valuesIn(from), valuesIn(to));
  const [entries, old, wanted] = [content, from, to].map(entriesOf);
  for (const key of new Set([...old.keys(), ...wanted.keys()])) {
    const [now, was, next] = [entries, old, wanted].map((one) =>
      one.has(key) ? one.get(key) : MISSING,
    );
    if (Object.is(was, next)) continue;
    const value = Object.is(now, was) ? next : onConflict(now, was, next);
    if (value === MISSING) entries.delete(key);
    else entries.set(key, value);
  }
  return [...entries].flat();
}

/** Items move, so what lies behind the lists' common start is taken out and put in by value. */
function patchList(items: unknown[], from: unknown[], to: unknown[]): Content {
  let common = 0;
  while (common < Math.min(from.length, to.length) && Object.is(from[common], to[common])) common++;
  for (const gone of from.slice(common)) {
    const at = items.lastIndexOf(gone);
    if (at >= 0) items.splice(at, 1);
  }
  return [...[...items, ...to.slice(common)].entries()].flat();
}

/** Undefined if it has grown too large, or cannot be read, as a buffer that has been transferred. */
function contentOf(pin: Pick<Pin, 'object' | 'container'>, room = MAX_VALUES): Content | undefined {
  try {
    return pin.container.read(pin.object as never, room);
  } catch {
    return undefined;
  }
}

function isSame(a: Content, b: Content | undefined): boolean {
  return a.length === b?.length && a.every((value, at) => Object.is(value, b[at]));
}
