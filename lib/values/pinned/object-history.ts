import { isSame, type Content } from '../content.js';

/** How often an object has been found changed: by a method that a call has waited for, and by other code. */
export interface ChangeCounts {
  readonly byMethods: number;
  readonly byOthers: number;
}

const histories = new WeakMap<object, ObjectHistory>();

/**
 * Who has changed an object that decorated calls were given. A call that starts late must see what
 * earlier methods have written, but not what its caller has done since. Only the moment of a change
 * tells the two apart, so the object is looked at whenever it changes hands.
 */
export class ObjectHistory {
  counts: ChangeCounts = { byMethods: 0, byOthers: 0 };
  /** How many methods that were given the object are running under a lock. */
  private holders = 0;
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
    const isHeld = this.holders > 0;
    if (at === 'call' && isHeld) this.isReused = true;
    this.content = content;
    this.counts = {
      byMethods: this.counts.byMethods + Number(at === 'method' || isHeld),
      byOthers: this.counts.byOthers + Number(at !== 'method' && (!isHeld || this.isReused)),
    };
  }

  addHolder(): void {
    this.holders++;
  }

  removeHolder(): void {
    if (--this.holders === 0) this.isReused = false;
  }
}
