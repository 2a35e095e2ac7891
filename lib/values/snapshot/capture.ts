import { types as nodeTypes } from 'node:util';
import type { SizeLimits } from '../../node/context.js';
import { builtinName, isBare } from '../builtins.js';
import { detachAll, SHORTEST_VIEW, STRING_OVERHEAD } from '../strings.js';
import { noteFields, type KnownType, type TypeRegistry } from '../type-registry.js';
import type { Kind, Snapshot } from './kind.js';
import {
  BUILT_IN_KINDS,
  CodecKind,
  DATE,
  LIST,
  MAP,
  PRIMITIVES,
  SET,
  Shared,
  type LeafKind,
} from './kinds.js';
import {
  checkBare,
  checkBuiltin,
  checkPlain,
  checkSymbols,
  checkTypedArray,
  cycleInCodec,
  explainRefusal,
  hasOwnToJson,
  notData,
  ownToJson,
  tooDeep,
  tooLarge,
} from './refusals.js';
import { MAX_DESCRIPTOR, ShapeBill, type ShapeTable } from './shape-table.js';
import type { Form, Shape } from './shape.js';

export interface ValueSettings {
  readonly registry: TypeRegistry;
  readonly shapes: ShapeTable;
  readonly limits: SizeLimits;
}

export interface SizedSnapshot {
  readonly slots: Snapshot;
  /** An estimate of the bytes that it takes in memory. */
  readonly size: number;
}

export const SLOT_SIZE = 8;
export const BOXED_NUMBER_SIZE = 16;
export const ARRAY_OVERHEAD = 48;
export const BYTES_OVERHEAD = 200;
export const SHARED_SIZE = 160;
/** However low `maxValueSize` is, a value may have this many bytes of shapes. */
const FEW_SHAPES = 1024 * 1024;

/** A snapshot that still has the value's own strings. */
export interface LooseSnapshot extends SizedSnapshot {
  /** Makes it fit to be kept. */
  detached(): SizedSnapshot;
}

/** Takes a snapshot of a value. Throws `SerializationError` if it cannot be kept faithfully. */
export function capture(value: unknown, settings: ValueSettings): LooseSnapshot {
  const walk = new Capture(settings);
  try {
    return walk.run(value);
  } catch (error) {
    throw explainRefusal(error, walk.open, walk.steps.reverse());
  }
}

class Capture implements LooseSnapshot {
  /** The objects that are being captured, outermost first. */
  readonly open: object[] = [];
  /** After a refusal, the way to it, innermost first. */
  readonly steps: (string | number)[] = [];
  readonly slots: unknown[] = [null];
  /** Where each object's kind is. */
  private readonly seen = new Map<object, number>();
  private readonly longStrings: number[] = [];
  /** Characters and bytes. With the slots, they count towards `maxValueSize`. */
  private content = 0;
  private overhead = ARRAY_OVERHEAD;
  private sharedCount = 0;
  private bill: ShapeBill | undefined;
  /** The shape that the next object is likely to have. */
  private guess: Shape | undefined;

  constructor(private readonly settings: ValueSettings) {
    this.guess = settings.shapes.hint;
  }

  get size(): number {
    return SLOT_SIZE * this.slots.length + this.content + this.overhead + (this.bill?.bytes ?? 0);
  }

  run(value: unknown): this {
    this.visit(value, 0);
    this.checkSize(0);
    this.settings.shapes.hint = this.guess?.table && this.guess;
    return this;
  }

  detached(): SizedSnapshot {
    const { slots, longStrings } = this;
    let { size } = this;
    if (longStrings.length > 0) {
      size += detachAll(slots, longStrings);
      for (const place of longStrings) size -= (slots[place] as string).length;
    }
    // A list that has grown has room to spare.
    return { slots: slots.slice(), size };
  }

  /** Fills the slot. True if the value is an object. */
  private visit(value: unknown, at: number): boolean {
    if (typeof value === 'string') {
      this.content += value.length;
      this.overhead += STRING_OVERHEAD;
      if (value.length >= SHORTEST_VIEW) this.longStrings.push(at);
    } else if (typeof value === 'number') {
      if ((value | 0) !== value) this.overhead += BOXED_NUMBER_SIZE;
    } else if (typeof value === 'object') {
      if (value !== null) return this.visitObject(value, at);
    } else if (typeof value === 'bigint') {
      this.content += value.toString(16).length;
      this.overhead += BOXED_NUMBER_SIZE;
    } else if (typeof value === 'function' || typeof value === 'symbol') {
      throw notData(value);
    }
    this.slots[at] = value;
    return false;
  }

  private visitObject(value: object, at: number): true {
    const { seen, open } = this;
    const first = seen.get(value);
    if (first !== undefined) {
      this.slots[at] = this.share(value, first).reference;
      return true;
    }
    if (open.length >= this.settings.limits.maxDepth) throw tooDeep(this.settings.limits);
    seen.set(value, at);
    open.push(value);
    const prototype = Object.getPrototypeOf(value) as object | null;
    if (prototype === Object.prototype) this.visitPlain(value, at, 'Object');
    else if (prototype === Array.prototype && Array.isArray(value)) this.visitArray(value, at);
    else if (prototype === Date.prototype) this.visitLeaf(value, at, DATE);
    else if (
      prototype !== null &&
      prototype === this.guess?.type?.type.prototype &&
      this.guess.form === 'Instance' &&
      this.guess.type.isTried
    )
      this.visitInstance(value, at, this.guess.type);
    else this.visitOther(value, at, prototype);
    open.pop();
    return true;
  }

  private visitOther(value: object, at: number, prototype: object | null): void {
    if (prototype === null || isBare(prototype)) {
      checkBare(value);
      return this.visitPlain(value, at, 'Bare');
    }
    const builtin = builtinName(value, prototype);
    if (builtin === 'Object') return this.visitPlain(value, at, builtin);
    if (builtin === 'Array') return this.visitArray(value as unknown[], at);
    if (builtin === 'Map' || builtin === 'Set') {
      checkBuiltin(value, builtin);
      const items =
        builtin === 'Map'
          ? [...(value as Map<unknown, unknown>)].flat()
          : [...(value as Set<unknown>)];
      return void this.visitItems(items, at, builtin === 'Map' ? MAP : SET);
    }
    if (builtin) return this.visitLeaf(value, at, BUILT_IN_KINDS.get(builtin) as LeafKind);
    const known = this.settings.registry.ofInstance(value, prototype);
    if (!known.codec) return this.visitInstance(value, at, known);
    this.slots[at] = this.settings.shapes.codecOf(known);
    this.visitChild(known.codec.encode(value), this.reserve(1), '(encoded)');
  }

  private visitPlain(value: object, at: number, form: Form): void {
    checkPlain(value);
    const names = Object.keys(value);
    this.visitFields(value, this.shapeOf(form, undefined, names, names.length), at);
  }

  private visitInstance(value: object, at: number, known: KnownType): void {
    if (hasOwnToJson(value)) throw ownToJson();
    checkSymbols(value, known);
    let names = Object.keys(value);
    const all = Object.getOwnPropertyNames(value);
    const isError = known.isError && nodeTypes.isNativeError(value);
    const ownsClass = all.includes('constructor') && value.constructor === known.type;
    if (!isError && !ownsClass && all.length === names.length)
      return this.visitFields(value, this.shapeOf('Instance', known, names, names.length), at);

    const hidden = all.filter((name) => !Object.prototype.propertyIsEnumerable.call(value, name));
    if (ownsClass) names = names.filter((name) => name !== 'constructor');
    const form = isError ? 'Error' : ownsClass ? 'SelfTyped' : 'Instance';
    this.visitNamed(value, at, form, known, names, hidden);
  }

  private visitArray(array: unknown[], at: number): void {
    if (hasOwnToJson(array)) throw ownToJson();
    if (!isDense(array))
      return this.visitNamed(array, at, 'Array', undefined, Object.keys(array), ['length']);
    // Only a list with an object in it can be in a cycle, so its kind has not been wrapped.
    if (!this.visitItems(array, at, LIST)) this.slots[at] = PRIMITIVES;
  }

  private visitLeaf(value: object, at: number, kind: LeafKind): void {
    if (kind.leaf.binary && nodeTypes.isTypedArray(value)) checkTypedArray(value, kind.name);
    else checkBuiltin(value, kind.name);
    const content = kind === DATE ? timeOf(value as Date) : kind.leaf.read(value as never);
    const place = this.reserve(1);
    this.slots[at] = kind;
    if (typeof content !== 'object' || content === null) return void this.visit(content, place);
    this.content += content.length;
    this.overhead += BYTES_OVERHEAD;
    this.checkSize(0);
    this.slots[place] = new Uint8Array(content);
  }

  private visitNamed(
    value: object,
    at: number,
    form: Form,
    type: KnownType | undefined,
    visible: string[],
    hidden: string[],
  ): void {
    const names = visible.concat(hidden);
    this.visitFields(value, this.shapeOf(form, type, names, visible.length), at);
  }

  private visitFields(object: object, shape: Shape, at: number): void {
    const { slots } = this;
    const start = slots.length;
    slots[at] = shape;
    this.checkSize(shape.width);
    shape.read(object, slots);
    /** The shape in the property before. A dictionary's values mostly share one. */
    let previous: Shape | undefined;
    let i = 0;
    try {
      for (; i < shape.width; i++) {
        const value = slots[start + i];
        if (typeof value !== 'object' || value === null) {
          this.visit(value, start + i);
          continue;
        }
        if (!shape.nests[i]) shape.noteNested(i);
        const hint = shape.hints[i];
        this.guess = hint ?? previous;
        this.visitObject(value, start + i);
        previous = this.guess;
        if (previous !== hint && shape.table && previous?.table) shape.hints[i] = previous;
      }
    } catch (error) {
      this.steps.push(shape.names[i]);
      throw error;
    }
    this.guess = shape;
  }

  /** True if an item is an object. */
  private visitItems(items: unknown[], at: number, kind: Kind): boolean {
    const count = items.length;
    this.slots[at] = kind;
    this.slots.push(count);
    const start = this.reserve(count);
    let hasObjects = false;
    let i = 0;
    try {
      for (; i < count; i++) hasObjects = this.visit(items[i], start + i) || hasObjects;
    } catch (error) {
      this.steps.push(kind === MAP ? i >> 1 : i);
      throw error;
    }
    return hasObjects;
  }

  private visitChild(value: unknown, at: number, step: string): void {
    try {
      this.visit(value, at);
    } catch (error) {
      this.steps.push(step);
      throw error;
    }
  }

  private shapeOf(
    form: Form,
    type: KnownType | undefined,
    names: string[],
    visible: number,
  ): Shape {
    const { guess } = this;
    if (guess?.table && guess.matches(form, type, names, visible)) return this.count(guess);
    const shape = this.settings.shapes.find({ form, type, names, visible });
    if (shape.descriptor.length > MAX_DESCRIPTOR) this.content += shape.descriptor.length;
    if (type?.seenFields) noteFields(type.seenFields, names);
    return this.count(shape);
  }

  private count(shape: Shape): Shape {
    shape.objects++;
    if (shape.isCommon) return shape;
    const { limits } = this.settings;
    (this.bill ??= new ShapeBill()).add(shape);
    if (this.bill.bytes > 2 * limits.maxValueSize + FEW_SHAPES) throw tooLarge(limits);
    return shape;
  }

  private share(value: object, first: number): Shared {
    const { slots } = this;
    let shared = slots[first] as Kind;
    if (!(shared instanceof Shared)) {
      slots[first] = shared = new Shared(shared, this.sharedCount++);
      this.overhead += SHARED_SIZE;
    }
    const found = shared as Shared;
    if (this.open.includes(value)) {
      if (found.inner instanceof CodecKind) throw cycleInCodec();
      found.isCyclic = true;
    }
    return found;
  }

  /** Adds empty slots, and says where they start. */
  private reserve(count: number): number {
    const { slots } = this;
    const start = slots.length;
    this.checkSize(count);
    for (let i = 0; i < count; i++) slots.push(null);
    return start;
  }

  private checkSize(moreSlots: number): void {
    const { limits } = this.settings;
    if (SLOT_SIZE * (this.slots.length + moreSlots) + this.content > limits.maxValueSize)
      throw tooLarge(limits);
  }
}

function timeOf(date: Date): number | null {
  const time = date.getTime();
  return Number.isNaN(time) ? null : time;
}

/** Whether it has no holes and no properties but its items. `Object.keys` would spell each index. */
function isDense(array: unknown[]): boolean {
  if (Object.values(array).length !== array.length) return false;
  for (let i = 0; i < array.length; i++) if (array[i] === undefined && !(i in array)) return false;
  return true;
}
