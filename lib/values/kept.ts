import type { SizeLimits } from '../node/context.js';
import { decodeSlots } from './encoding/slot-reader.js';
import { capture, type ValueSettings } from './snapshot/capture.js';
import { copyFrom, isKind, type Kind, type Snapshot } from './snapshot/kind.js';

/** A value as L1 keeps it: a primitive as it is, a `Snapshot`, `Packed`, or in the rare cases a `Box`. */
export type Kept = unknown;

export class Box {
  constructor(
    /** Undefined for a value that is kept by reference alone. */
    readonly snapshot: Snapshot | undefined,
    /** The value is an error that `cacheError` accepted. */
    readonly isError: boolean,
    /** The one reference that `clone: false` callers share. */
    private reference: unknown,
  ) {}

  share(): unknown {
    return (this.reference ??= this.snapshot ? copyFrom(this.snapshot) : this.reference);
  }
}

export function keepSnapshot(snapshot: Snapshot, isError: boolean): Kept {
  if (isError) return new Box(snapshot, isError, undefined);
  return isKind(snapshot[0]) ? snapshot : snapshot[0];
}

export function keepReference(value: unknown, isError: boolean): Box {
  return new Box(undefined, isError, value);
}

/** Gives the value a place for the reference that callers share. */
export function boxed(kept: Kept): Box {
  if (kept instanceof Box) return kept;
  return Array.isArray(kept) ? new Box(kept, false, undefined) : keepReference(kept, false);
}

/** A caller's own copy. A value that was kept by reference and cannot be copied is shared. */
export function copyOf(kept: Kept, settings: ValueSettings): unknown {
  if (Array.isArray(kept)) return copyFrom(kept);
  if (!(kept instanceof Box)) return kept;
  if (kept.snapshot) return copyFrom(kept.snapshot);
  const value = kept.share();
  try {
    return copyFrom(capture(value, settings).slots);
  } catch {
    return value;
  }
}

/**
 * A large value that was encoded for L2, as L1 keeps it until its first hit. Many entries are never
 * read again on the node that loaded them, and one buffer costs the garbage collector far less than
 * a snapshot's hundreds of strings.
 */
export class Packed {
  /** Set once the entry's body has been written. */
  bytes: Buffer | undefined;

  constructor(
    private readonly kinds: readonly Kind[],
    private readonly limits: SizeLimits,
    /** For the one copy that the load's own caller needs. Its strings may hold on to anything. */
    private captured: Snapshot | undefined,
  ) {}

  takeCaptured(): Snapshot | undefined {
    const { captured } = this;
    this.captured = undefined;
    return captured;
  }

  unpack(): Snapshot {
    const list = { kinds: this.kinds, isFallible: false };
    return decodeSlots(this.bytes!, 0, [], { read: () => list }, this.limits).slots;
  }
}
