import type { Scope } from '../../scopes/scope.js';
import { isSame, type Content } from '../content.js';

/** How often an object has been found changed: by a method that a call has waited for, and by other code. */
export interface ChangeCounts {
  readonly byMethods: number;
  readonly byOthers: number;
}

/** One call's use of an object. `isFollowed`: a later call has been given the object too. */
export interface Use {
  isFollowed: boolean;
}

/** A call whose method was given the object, and is running under a lock. */
export interface Holder {
  lock: Scope;
  /** Whether its own caller has changed the object since the call. */
  isReused(object: object): boolean;
}

const histories = new WeakMap<object, ObjectHistory>();

/**
 * Who has changed an object that decorated calls were given. A call that starts late must see what
 * earlier methods have written, but not what its caller has done since. Only the moment of a change
 * tells the two apart, so the object is looked at whenever it changes hands.
 */
export class ObjectHistory {
  counts: ChangeCounts = { byMethods: 0, byOthers: 0 };
  /** The methods that were given the object and are running under a lock. */
  readonly holders: Holder[] = [];
  /** The object's use by the latest call that has pinned it. */
  private latestUse: Use | undefined;
  /** A call has found it changed while a holder was at work, so until none is, any change may be a caller's too. */
  private isReused = false;

  /** `content` is what it held when it was last seen. */
  private constructor(private content: Content | undefined) {}

  static of(object: object, content: Content): ObjectHistory {
    let history = histories.get(object);
    if (!history) histories.set(object, (history = new ObjectHistory(content)));
    return history;
  }

  /** Notes the object's content: at a new call, after the synchronous part of a late one, or at any other time. */
  see(content: Content | undefined, at?: 'call' | 'method'): void {
    if (content && isSame(content, this.content)) return;
    const isHeld = this.holders.length > 0;
    if (at === 'call' && isHeld) this.isReused = true;
    this.content = content;
    this.counts = {
      byMethods: this.counts.byMethods + Number(at === 'method' || isHeld),
      byOthers: this.counts.byOthers + Number(at !== 'method' && (!isHeld || this.isReused)),
    };
  }

  addUse(use: Use): void {
    if (this.latestUse) this.latestUse.isFollowed = true;
    this.latestUse = use;
  }

  addHolder(holder: Holder): void {
    this.holders.push(holder);
  }

  removeHolder(holder: Holder): void {
    this.holders.splice(this.holders.indexOf(holder), 1);
    if (this.holders.length === 0) this.isReused = false;
  }
}
