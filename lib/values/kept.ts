import { detached } from '../support/timers.js';
import { flatten, type FlattenSettings } from './flatten.js';
import { revive } from './revive.js';
import { copyPlain, type Snapshot } from './tree.js';

/**
 * A value as L1 keeps it. Plain data, the usual case, is kept bare to save memory; the rest is
 * kept in a `Box`.
 */
export type Kept = unknown;

export class Box {
  /** The one reference that `clone: false` callers share, with a promise of it to hand out. */
  shared: { value: unknown; promise: Promise<unknown> | undefined } | undefined;

  constructor(
    /** Undefined for a value that is kept by reference alone. */
    readonly snapshot: Snapshot | undefined,
    /** The value is an error that `cacheError` accepted. */
    readonly isError: boolean,
  ) {}

  /** Handing every hit the same promise saves an allocation. */
  sharedPromise(): Promise<unknown> {
    const shared = this.share();
    return (shared.promise ??= detached(() => Promise.resolve(shared.value)));
  }

  share(): NonNullable<Box['shared']> {
    return (this.shared ??= { value: revive(this.snapshot!), promise: undefined });
  }
}

export function keepSnapshot({ tree, types }: Snapshot, isError: boolean): Kept {
  return types || isError ? new Box({ tree, types }, isError) : tree;
}

export function keepReference(value: unknown, isError: boolean): Box {
  const box = new Box(undefined, isError);
  box.shared = { value, promise: undefined };
  return box;
}

/** Boxes bare data, so that it can be shared without exposing the tree. */
export function boxed(kept: Kept): Box {
  return kept instanceof Box ? kept : new Box({ tree: kept, types: undefined }, false);
}

/** A caller's own copy. A value that was kept by reference and cannot be copied is shared. */
export function copyOf(kept: Kept, settings: FlattenSettings): unknown {
  if (!(kept instanceof Box)) return copyPlain(kept);
  if (kept.snapshot) return revive(kept.snapshot);
  const { value } = kept.share();
  try {
    return revive(flatten(value, settings));
  } catch {
    return value;
  }
}
