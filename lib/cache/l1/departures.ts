import { KeyNotes } from '../../memory/key-notes.js';
import type { MissReason } from '../../node/events.js';
import type { Entry } from '../entry/entry.js';

/** Why a key has no fresh entry. `tag` is the stored tag that has invalidated it, and `isByKey` says that a write has. */
export interface Loss {
  readonly reason: MissReason;
  readonly tag?: string | undefined;
  readonly isByKey?: boolean;
}

export const BY_KEY: Loss = { reason: 'invalidated', isByKey: true };
export const EXPIRED: Loss = { reason: 'expired' };

/** Why the entries that left L1 last have gone, so that a miss can give its reason. */
export class Departures {
  /** For an entry that made room, the moment at which it would have expired. */
  private readonly byKey = new KeyNotes<Loss | number>();

  note(key: string, loss: Loss): void {
    this.byKey.set(key, loss);
  }

  noteEviction({ key, staleAt }: Entry): void {
    // A whole number needs no object of its own.
    this.byKey.set(key, Math.ceil(staleAt));
  }

  /** A write to a key that L1 does not hold. It is worth a record only if L2 may still have had the entry. */
  noteWrite(key: string): void {
    if (typeof this.byKey.get(key) === 'number') this.note(key, BY_KEY);
  }

  forget(key: string): void {
    this.byKey.delete(key);
  }

  clear(): void {
    this.byKey.clear();
  }

  of(key: string, now: number): Loss | undefined {
    const found = this.byKey.get(key);
    if (typeof found !== 'number') return found;
    return now < found ? { reason: 'evicted' } : EXPIRED;
  }
}
