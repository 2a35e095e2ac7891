import { flatten, type FlattenSettings } from './flatten.js';
import { revive } from './revive.js';
import { copyPlain, type Snapshot } from './tree.js';

/**
 * A value as L1 keeps it. Plain data, the usual case, is kept bare to save memory; the rest is
 * kept in a `Box`.
 */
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
    return (this.reference ??= this.snapshot ? revive(this.snapshot) : this.reference);
  }
}

export function keepSnapshot({ tree, types }: Snapshot, isError: boolean): Kept {
  return types || isError ? new Box({ tree, types }, isError, undefined) : tree;
}

export function keepReference(value: unknown, isError: boolean): Box {
  return new Box(undefined, isError, value);
}

/** Boxes bare data, so that it can be shared without exposing the tree. */
export function boxed(kept: Kept): Box {
  return kept instanceof Box ? kept : new Box({ tree: kept, types: undefined }, false, undefined);
}

/** A caller's own copy. A value that was kept by reference and cannot be copied is shared. */
export function copyOf(kept: Kept, settings: FlattenSettings): unknown {
  if (!(kept instanceof Box)) return copyPlain(kept);
  if (kept.snapshot) return revive(kept.snapshot);
  const value = kept.share();
  try {
    return revive(flatten(value, settings));
  } catch {
    return value;
  }
}
