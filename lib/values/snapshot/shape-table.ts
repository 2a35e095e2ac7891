import { BoundedMap } from '../../support/bounded-map.js';
import { detach, sizeOfText } from '../strings.js';
import type { KnownType } from '../type-registry.js';
import { CodecKind } from './kinds.js';
import { MANY_NAMES, Shape, type ShapeParts } from './shape.js';

const MAX_NEW = 1000;
const MAX_COMPILED = 2000;
/** A shape whose text is longer than this is never listed. */
export const MAX_DESCRIPTOR = 4000;
/** How many shapes with the same last name are found without their text. */
const MAX_ALIKE = 8;

/**
 * The kinds that one cache has met. New shapes wait in one bounded map and move to another when they
 * are compiled, so a stream of dictionaries cannot push out the shapes that are in use. A shape with
 * many names is listed only once it has come twice.
 */
export class ShapeTable {
  /** The shape of the last value as a whole. */
  hint: Shape | undefined;
  private readonly waiting = new BoundedMap<string, Shape>(MAX_NEW, (shape) => this.drop(shape));
  private readonly compiled = new BoundedMap<string, Shape>(MAX_COMPILED, (shape) =>
    this.drop(shape),
  );
  /** Listed shapes by their last name, which is where optional fields mostly differ. */
  private readonly byLastName = new Map<string | undefined, Shape[]>();
  /** The count, the first and the last name of recent objects with many names. */
  private readonly met = new BoundedMap<string, true>(MAX_NEW);
  private readonly codecs = new WeakMap<KnownType, CodecKind>();

  /** Adds the shape if it is new. */
  find(parts: ShapeParts): Shape {
    const { form, type, names, visible } = parts;
    const alike = this.byLastName.get(names.at(-1)) ?? [];
    for (const shape of alike) if (shape.matches(form, type, names, visible)) return shape;

    const descriptor = JSON.stringify(([form, visible] as unknown[]).concat(names));
    if (descriptor.length > MAX_DESCRIPTOR || (!type && this.isFirstOfMany(names)))
      return new Shape(parts, descriptor);
    const key = keyOf(type, descriptor);
    const known = this.compiled.get(key) ?? this.waiting.get(key);
    if (known) return known;
    const shape = new Shape(parts, descriptor);
    shape.table = this;
    this.byLastName.set(names.at(-1), [shape, ...alike.slice(0, MAX_ALIKE - 1)]);
    this.waiting.set(key, shape);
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

  private isFirstOfMany(names: readonly string[]): boolean {
    if (names.length < MANY_NAMES) return false;
    const sample = detach(`${names.length} ${names[0]} ${names.at(-1)}`);
    if (this.met.get(sample)) return false;
    this.met.set(sample, true);
    return true;
  }

  private drop(shape: Shape): void {
    const lastName = shape.names.at(-1);
    const others = this.byLastName.get(lastName)?.filter((other) => other !== shape);
    if (others?.length) this.byLastName.set(lastName, others);
    else this.byLastName.delete(lastName);
    shape.retire();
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

  /** Counts the shape of one object. Call it for each whose shape is not common. */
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
