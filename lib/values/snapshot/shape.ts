import { emptyError, sparseArray, type Fields } from '../builtins.js';
import type { KnownType } from '../type-registry.js';
import { compileBuilders, type Builders } from './compile.js';
import { Container, valueOf, type Cursor } from './kind.js';

/**
 * How an object with named properties is made. `Bare` has no prototype, `Array` has holes or extra
 * properties, and `SelfTyped` has its class as a property of its own, as decimal.js does.
 */
export const FORMS = ['Object', 'Bare', 'Array', 'Instance', 'SelfTyped', 'Error'] as const;
export type Form = (typeof FORMS)[number];

export interface ShapeParts {
  readonly form: Form;
  readonly type?: KnownType | undefined;
  readonly names: readonly string[];
  /** How many of the names are enumerable. They come first. */
  readonly visible: number;
}

/** Compiling costs about as much as some hundred copies, so a shape must show that it is in use. */
const BUILDS_BEFORE_COMPILING = 16;
const BUILDS_OF_ONE_OBJECT = 256;
const MAX_COMPILED_FIELDS = 128;
/** An object with this many names may be a dictionary, whose names will not come again. */
export const MANY_NAMES = 32;

/** The class and the property names that many objects have in common. It has one slot for each name. */
export class Shape extends Container implements ShapeParts {
  readonly form: Form;
  readonly names: readonly string[];
  readonly visible: number;
  /** Which properties have ever held an object. The others are copied without a look. */
  readonly nests: boolean[];
  /** For each property, the shape that was last found in it. */
  hints: (Shape | undefined)[] = [];
  /** How many objects have been found to have it. */
  objects = 0;
  /** No entry pays for it. */
  isCommon = false;
  /** The last `ShapeBill` that has paid for it. */
  lastBill = 0;
  /** Set while the table lists it. Only then is it compiled, or does it point to other shapes. */
  table: { promote(shape: Shape): void } | undefined;
  /** The answer of `needsDefining`, kept from its first use. */
  private mustDefine: boolean[] | undefined;
  private builds = 0;
  // Fields, so that compiled code is called directly.
  override build = WARMING_UP.build;
  override promiseOf = WARMING_UP.promiseOf;
  read = WARMING_UP.read;

  /** `descriptor` is its text in the stored format. */
  constructor(
    { form, type, names, visible }: ShapeParts,
    readonly descriptor: string,
  ) {
    super(form, names.length, type);
    this.form = form;
    this.names = names;
    this.visible = visible;
    this.nests = names.map(() => false);
  }

  /** Which properties cannot be assigned: they are hidden, or the prototype has a say. */
  private get needsDefining(): boolean[] {
    const { type, names, visible } = this;
    const prototype = (type?.type.prototype ?? Object.prototype) as object;
    return (this.mustDefine ??= names.map((name, index) => index >= visible || name in prototype));
  }

  matches(
    form: Form,
    type: KnownType | undefined,
    names: readonly string[],
    visible: number,
  ): boolean {
    const own = this.names;
    if (this.type !== type || this.form !== form || this.visible !== visible) return false;
    if (own.length !== names.length) return false;
    for (let i = 0; i < own.length; i++) if (own[i] !== names[i]) return false;
    return true;
  }

  create(): object {
    const { form, type } = this;
    if (form === 'Object') return {};
    if (form === 'Array') return sparseArray();
    const prototype = (type?.type.prototype ?? null) as object | null;
    const target = form === 'Error' ? emptyError(prototype!) : (Object.create(prototype) as object);
    if (form === 'SelfTyped') defineProperty(target, 'constructor', type!.type, true);
    return target;
  }

  fill(target: object, cursor: Cursor): void {
    const { names, needsDefining, visible } = this;
    const { slots, at } = cursor;
    cursor.at += names.length;
    for (let i = 0; i < names.length; i++) {
      const value = valueOf(slots[at + i], cursor);
      if (needsDefining[i]) defineProperty(target, names[i], value, i < visible);
      else (target as Fields)[names[i]] = value;
    }
  }

  noteNested(index: number): void {
    this.nests[index] = true;
    this.use(WARMING_UP);
  }

  /** Entries that have it can still be copied. */
  retire(): void {
    this.table = undefined;
    this.hints = [];
    this.use(WARMING_UP);
  }

  /** Builds one object without compiled code, and compiles some once that is worth it. */
  warmUp(cursor: Cursor): unknown {
    const due = this.objects > 1 ? BUILDS_BEFORE_COMPILING : BUILDS_OF_ONE_OBJECT;
    if (++this.builds >= due && this.table) {
      this.builds = 0;
      this.table.promote(this);
      this.use((this.isCompilable() && compileBuilders(this)) || INTERPRETING);
    }
    return this.interpret(cursor);
  }

  /** Builds one object with a loop. */
  interpret(cursor: Cursor): unknown {
    const { form, names, visible } = this;
    if (form !== 'Object' || names.length < MANY_NAMES || visible < names.length)
      return super.build(cursor);
    // With no prototype it is a hash table from the start, and no name can reach a setter.
    const dictionary = Object.create(null) as Fields;
    const { slots, at } = cursor;
    cursor.at += names.length;
    for (let i = 0; i < names.length; i++) dictionary[names[i]] = valueOf(slots[at + i], cursor);
    return Object.setPrototypeOf(dictionary, Object.prototype);
  }

  private use({ build, promiseOf, read }: Builders): void {
    this.build = build;
    this.promiseOf = promiseOf;
    this.read = read;
  }

  private isCompilable(): boolean {
    const { form, names, needsDefining } = this;
    if (
      form === 'Array' ||
      form === 'Error' ||
      form === 'Bare' ||
      names.length > MAX_COMPILED_FIELDS
    )
      return false;
    // Compiled code assigns its properties.
    return !needsDefining.includes(true);
  }
}

const INTERPRETING: Builders = {
  build(this: Shape, cursor) {
    return this.interpret(cursor);
  },
  promiseOf: (Container.prototype as Pick<Builders, 'promiseOf'>).promiseOf,
  read(this: Shape, object, slots) {
    for (const name of this.names) slots.push((object as Fields)[name]);
  },
};

const WARMING_UP: Builders = {
  ...INTERPRETING,
  build(this: Shape, cursor) {
    return this.warmUp(cursor);
  },
};

/** Runs no setter, and takes `__proto__` for a name like any other. */
export function defineProperty(
  target: object,
  name: string,
  value: unknown,
  enumerable: boolean,
): void {
  if (name === 'length' && Array.isArray(target)) target.length = value as number;
  else
    Object.defineProperty(target, name, { value, enumerable, writable: true, configurable: true });
}
