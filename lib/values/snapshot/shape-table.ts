import { BoundedMap } from '../../support/bounded-map.js';
import { sizeOfText } from '../strings.js';
import type { KnownType } from '../type-registry.js';
import { CodecKind } from './kinds.js';
import { Shape, type ShapeParts } from './shape.js';

const MAX_NEW = 1000;
const MAX_COMPILED = 2000;
/** An object with more names than fit in this is a dictionary, whose like will hardly come again. */
const MAX_DESCRIPTOR = 4000;

/**
 * The kinds that one cache has met. New shapes wait in one bounded map and move to another when they
 * are compiled, so a stream of dictionaries cannot push out the shapes that are in use.
 */
export class ShapeTable {
  /** The shape of the last value as a whole. */
  hint: Shape | undefined;
  private readonly waiting = new BoundedMap<string, Shape>(MAX_NEW, (shape) => shape.retire());
  private readonly compiled = new BoundedMap<string, Shape>(MAX_COMPILED, (shape) =>
    shape.retire(),
  );
  private readonly codecs = new WeakMap<KnownType, CodecKind>();

  /** Adds the shape if it is new. */
  find(parts: ShapeParts): Shape {
    const descriptor = JSON.stringify([parts.form, parts.visible, ...parts.names]);
    if (descriptor.length > MAX_DESCRIPTOR) return new Shape(parts, descriptor);
    const key = keyOf(parts.type, descriptor);
    let shape = this.compiled.get(key) ?? this.waiting.get(key);
    if (!shape) {
      this.waiting.set(key, (shape = new Shape(parts, descriptor)));
      shape.table = this;
    }
    return shape;
  }

  promote(shape: Shape): void {
    const key = keyOf(shape.type, shape.descriptor);
    this.waiting.delete(key);
    this.compiled.set(key, shape);
  }

  codecOf(type: KnownType): CodecKind {
    if (!this.codecs.has(type)) this.codecs.set(type, new CodecKind(type));
    return this.codecs.get(type)!;
  }
}

function keyOf(type: KnownType | undefined, descriptor: string): string {
  return type ? type.serial + descriptor : descriptor;
}

/** The bytes that a shape takes. */
export function sizeOfShape({ names, descriptor }: Shape): number {
  return 400 + 56 * names.length + 2 * sizeOfText(descriptor);
}

/** Each entry that holds a shape pays for all of it, except for this many bytes of shapes in the process. */
const COMMON_BYTES = 2 * 1024 * 1024;
let commonBytes = 0;
const commonShapes = new FinalizationRegistry<number>((size) => (commonBytes -= size));
let lastBill = 0;

/** What the shapes of one value add to its size. Any entry may be the last to keep a shape alive. */
export class ShapeBill {
  bytes = 0;
  private readonly serial = ++lastBill;

  /** For each object whose shape is not common. */
  add(shape: Shape): void {
    if (shape.lastBill === this.serial) return;
    const size = sizeOfShape(shape);
    if (shape.lastBill !== 0 && shape.table && commonBytes + size <= COMMON_BYTES) {
      shape.isCommon = true;
      commonBytes += size;
      commonShapes.register(shape, size);
    } else {
      shape.lastBill = this.serial;
      this.bytes += size;
    }
  }
}
