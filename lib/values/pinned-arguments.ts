import { openScopes, type Scope } from '../scopes/scope.js';
import { containerOf, type Container, type Content } from './object-state.js';

/** Of one call's arguments, this many objects and values are pinned, those nearest the top first. */
const MAX_OBJECTS = 1000;
const MAX_VALUES = 10_000;

/** One object among the arguments, as it was at the call. */
interface Pin {
  readonly object: object;
  readonly container: Container;
  readonly content: Content;
  /** The pinned objects that hold it. */
  readonly parents: Pin[];
}

/** The calls whose caller has not yet reached its next `await`. */
const pending: PinnedArguments[] = [];
/** The calls whose method is running under a lock, with that lock's scope. */
const holders = new Map<PinnedArguments, Scope | undefined>();

/**
 * The arguments of a method that starts late. Undecorated, it would have run before its caller could
 * reuse them, so it must not see what the caller changes up to its next `await`.
 *
 * Nothing is copied at the call, and what stays the same is never copied: the method gets the very objects.
 */
export class PinnedArguments {
  private readonly pins = new Map<object, Pin>();
  private readonly scopes = openScopes();

  /** `onSettled` is called at the caller's next `await`, with undefined if nothing has changed. */
  constructor(
    private readonly args: readonly unknown[],
    private readonly takesLock: boolean,
    private readonly onSettled: (restored: Restored | undefined) => void,
  ) {
    let room = MAX_VALUES;
    const add = (object: unknown, parent: Pin | undefined): void => {
      if (typeof object !== 'object' || object === null) return;
      const known = this.pins.get(object);
      if (known && parent) known.parents.push(parent);
      const container = known || this.pins.size === MAX_OBJECTS ? undefined : containerOf(object);
      const content = container?.read(object as never, room);
      if (!content) return;
      room -= content.length / 2;
      this.pins.set(object, {
        object,
        container: container!,
        content,
        parents: parent ? [parent] : [],
      });
    };
    for (const arg of args) add(arg, undefined);
    for (const pin of this.pins.values())
      for (let at = 1; at < pin.content.length && pin.container.put; at += 2)
        add(pin.content[at], pin);
    if (pending.push(this) === 1) void Promise.resolve().then(PinnedArguments.settle);
  }

  /** Ends the wait of all calls. Call it from any later microtask before that changes an argument. */
  static readonly settle = (): void => {
    for (const call of pending) call.onSettled(call.restore((pin) => call.isCallersChange(pin)));
    pending.length = 0;
  };

  /** The arguments as they were at the call. Undefined if they still are. */
  restore(undoes = (_pin: Pin): boolean => true): Restored | undefined {
    const changed = [...this.pins.values()].filter(
      ({ object, container, content }) =>
        !isSame(content, container.read(object as never, MAX_VALUES)),
    );
    if (changed.length === 0) return undefined;
    const undone = changed.filter((pin) => pin.container.create && undoes(pin));
    return new Restored(this.args, undone, undone.length === changed.length);
  }

  /** Its method runs under this lock from now until `release`. */
  holdUnder(lock: Scope | undefined): void {
    holders.set(this, lock);
  }

  release(): void {
    holders.delete(this);
  }

  /**
   * Other microtasks may have run before the caller's next `await` was noticed. If one of them could be
   * the lock's holder at work on this object, undoing the change might lose its write. A later call
   * that found the object changed already shows that a caller is reusing it.
   */
  private isCallersChange({ object, content }: Pin): boolean {
    const isAtWork = ([holder, lock]: [PinnedArguments, Scope | undefined]): boolean =>
      holder.pins.has(object) && !this.scopes.includes(lock!);
    if (!this.takesLock || ![...holders].some(isAtWork)) return true;
    const last = pending.findLast(({ pins }) => pins.has(object))!;
    return !isSame(content, last.pins.get(object)!.content);
  }
}

/** A copy that stands in for a changed object, or for one that holds such a copy. */
interface Copy {
  readonly pin: Pin;
  readonly object: object;
  /** What both had when they were last in step. */
  readonly base: Map<unknown, unknown>;
  /** The keys in which the two are meant to differ. */
  readonly undone: Set<unknown>;
}

/**
 * Arguments with their caller's changes undone. In all else a copy is kept in step with its original,
 * so that the method's writes still reach the caller, and the next holder of its lock.
 */
export class Restored {
  readonly args: unknown[];
  private readonly copies: Copy[] = [];

  /** `isComplete` is false if a change has been seen and left. */
  constructor(
    given: readonly unknown[],
    changed: readonly Pin[],
    readonly isComplete: boolean,
  ) {
    const pins = new Set(changed);
    for (const { parents } of pins) for (const parent of parents) pins.add(parent);
    const objects = new Map<unknown, object>();
    for (const { object, container, content } of pins)
      objects.set(object, container.create!(object, content));
    for (const pin of pins) {
      const { container, content } = pin;
      const object = objects.get(pin.object)!;
      if (!container.put) continue;
      for (const [key, value] of entriesOf(content))
        container.put(object as never, key as never, objects.get(value) ?? value, pin.object);
      const [base, now] = [object, pin.object].map((one) => entriesIn(container, one));
      const keys = [...base.keys(), ...now.keys()];
      const undone = new Set(keys.filter((key) => !agree(base, now, key)));
      this.copies.push({ pin, object, base, undone });
    }
    this.args = given.map((arg) => objects.get(arg) ?? arg);
  }

  /** Takes in what others have written to the originals. Call it as the method starts. */
  pull(): void {
    for (const copy of this.copies)
      if (!Array.isArray(copy.object)) carry(copy, copy.pin.object, copy.object);
  }

  /** Passes on what the method has written to the copies. */
  push(): void {
    for (const copy of this.copies) carry(copy, copy.object, copy.pin.object);
  }
}

function carry({ pin: { container }, base, undone }: Copy, from: object, to: object): void {
  const entries = entriesIn(container, from);
  for (const [key, value] of entries) {
    const isAppended = Array.isArray(to) && !base.has(key);
    if (agree(base, entries, key) || (undone.has(key) && !isAppended)) continue;
    container.put!(to as never, (isAppended ? to.length : key) as never, value, from);
    base.set(key, value);
    // It has another place in the original.
    if (isAppended) undone.add(key);
  }
}

const entriesIn = (container: Container, object: object): Map<unknown, unknown> =>
  entriesOf(container.read(object as never, MAX_VALUES) ?? []);

function entriesOf(content: Content): Map<unknown, unknown> {
  const entries = new Map<unknown, unknown>();
  for (let at = 0; at < content.length; at += 2) entries.set(content[at], content[at + 1]);
  return entries;
}

const agree = (a: Map<unknown, unknown>, b: Map<unknown, unknown>, key: unknown): boolean =>
  a.has(key) === b.has(key) && Object.is(a.get(key), b.get(key));

function isSame(a: Content, b: Content | undefined): boolean {
  return a.length === b?.length && a.every((value, at) => Object.is(value, b[at]));
}
