import { isSame, type Content } from '../content.js';
import type { Container } from '../object-state.js';
import { ObjectHistory, type ChangeCounts, type Use } from './object-history.js';

/** Of one call's arguments, this many values are pinned. No larger object is read. */
export const MAX_VALUES = 10_000;

/** A call's pins, by their objects. */
export type Pins = ReadonlyMap<object, Pin>;

/** What a caller has made of an object by its next `await`. `isInDoubt`: it may be other code's doing. */
export type Change = [pin: Pin, changed: Content, isInDoubt: boolean];

/** One object among one call's arguments. */
export class Pin {
  /** The pinned objects that hold it. */
  readonly parents: Pin[] = [];
  /** Whether a later call has been given the object too. */
  readonly use: Use;
  readonly history: ObjectHistory;
  /** Its content when this call last read or wrote it. Reading is costly, so each step shares one reading. */
  now: Content | undefined;
  /** The history's counts when the call's changes were last noted. */
  noted: ChangeCounts;
  /** Its content at the method's first `await`, if the method has started late. */
  atFirstAwait: Content | undefined;

  /** `outer` is the object's pin in the late call that makes this one, if there is one. */
  constructor(
    readonly object: object,
    readonly container: Container,
    readonly atCall: Content,
    /** It may be a service's working state, so a change is warned of and never taken back. */
    readonly isOnlyWatched: boolean,
    outer: Pin | undefined,
  ) {
    this.now = atCall;
    this.history = ObjectHistory.of(object, atCall);
    // A call that a late one makes, as through a wrapper, stands where that one does.
    this.use = { isFollowed: outer?.use.isFollowed ?? false };
    this.history.addUse(this.use);
    if (!outer) this.history.see(atCall, 'call');
    this.noted = this.history.counts;
  }

  /** How many values it held at the call. */
  get size(): number {
    return this.atCall.length / 2;
  }

  /** Whether it differed from what it was at the call when it was last read. */
  get isChanged(): boolean {
    return !isSame(this.atCall, this.now);
  }

  /** Whether a method has written to it since the call's changes were last noted. */
  get isWrittenByMethod(): boolean {
    return this.history.counts.byMethods > this.noted.byMethods;
  }

  /** Whether other code has. */
  get isWrittenByOthers(): boolean {
    return this.history.counts.byOthers > this.noted.byOthers;
  }

  /** Reads the object, and keeps that as `now`. */
  read(): Content | undefined {
    return (this.now = contentOf(this));
  }
}

/** An object's content. Undefined if it has grown too large, or cannot be read, as a buffer that has been transferred. */
export function contentOf(
  { object, container }: Pick<Pin, 'object' | 'container'>,
  room = MAX_VALUES,
): Content | undefined {
  try {
    return container.read(object as never, room);
  } catch {
    return undefined;
  }
}
