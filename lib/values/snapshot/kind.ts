import type { KnownType } from '../type-registry.js';

/**
 * A value as a flat list, from which each caller's copy is built. A slot holds a primitive, or the
 * `Kind` of an object. An object's own slots stand together, and after them come those of its
 * children, depth first. Slot 0 is the value itself:
 *
 *     [{ id: 1, at: new Date(5) }]   is   LIST,  1, Shape(id, at),  1, DATE,  5
 */
export type Snapshot = readonly unknown[];

/** How far one copy has got. */
export interface Cursor {
  readonly slots: Snapshot;
  at: number;
  /** The objects that the value holds more than once, by their `Shared.id`. */
  shared: unknown[] | undefined;
}

/** As `Kind.width`: the first slot says how many follow. */
export const COUNTED = -1;

/** What an object is, and how to build it from its slots. */
export abstract class Kind {
  /** Where the encoder that has this `visit` number has listed it. */
  visit = 0;
  index = 0;

  constructor(
    /** Its name in the stored format. */
    readonly name: string,
    /** How many slots an object of this kind has, or `COUNTED`. */
    readonly width: number,
    /** For an instance, or a value that a codec stores. */
    readonly type?: KnownType,
  ) {}

  abstract build(cursor: Cursor): unknown;

  /**
   * A copy of a whole value of this kind, in a promise. Where V8 sees the object being made, it
   * need not search it for a `then`.
   */
  promiseOf(slots: Snapshot): Promise<unknown> {
    return Promise.resolve(copyFrom(slots));
  }
}

/** A kind whose object can exist before its contents do, so that they may lead back to it. */
export abstract class Container extends Kind {
  abstract create(): object;
  abstract fill(target: object, cursor: Cursor): void;

  build(cursor: Cursor): unknown {
    const target = this.create();
    this.fill(target, cursor);
    return target;
  }
}

export function isKind(slot: unknown): slot is Kind {
  return typeof slot === 'object' && slot !== null;
}

export function valueOf(slot: unknown, cursor: Cursor): unknown {
  return isKind(slot) ? slot.build(cursor) : slot;
}

/** A new value that shares nothing mutable with the snapshot. */
export function copyFrom(slots: Snapshot): unknown {
  return valueOf(slots[0], { slots, at: 1, shared: undefined });
}
