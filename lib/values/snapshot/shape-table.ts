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

/** The bytes that a shape takes, for the entry that brings it. */
export function sizeOfShape({ names, descriptor }: Shape): number {
  return 400 + 56 * names.length + 2 * sizeOfText(descriptor);
}
