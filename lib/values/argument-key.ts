import { ignore } from '../support/errors.js';
import { digest } from '../support/ids.js';
import type { ListedClass } from './argument-keys.js';
import { builtinName, isBare, LEAVES, type Fields } from './builtins.js';
import { classOf, keepsStateElsewhere } from './classes.js';
import { libraryKeyOf } from './library-types.js';
import type { TypeRegistry } from './type-registry.js';

/** An argument that has no faithful text. */
export class UnfitArgumentError extends Error {
  constructor(
    readonly index: number,
    what: string,
    /** The outermost class in it, which `argumentKeys` could list. */
    readonly className: string | undefined,
  ) {
    super(`argument ${index} (${what}) cannot be part of a cache key`);
  }
}

const MAX_DEPTH = 100;
const MAX_OBJECTS = 100_000;
/** Text that needs no escaping, and cannot spell `[object Object]`. */
const SIMPLE = /^[\w .:@/-]*$/;

/** The order of an object's properties can decide a result, as in `{ price: 'ASC', year: 'ASC' }`. */
type PropertyOrder = 'as given' | 'sorted';

/**
 * Text that is equal for equal arguments and different for different ones. Each kind of value has
 * its own opening, and strings are quoted. Abort signals are left out.
 */
export function encodeArguments(
  args: readonly unknown[],
  registry: TypeRegistry,
  orderOf?: (index: number) => PropertyOrder,
): string {
  let count = args.length;
  // An omitted argument and an undefined one are the same call.
  while (count > 0 && isLeftOut(args[count - 1])) count--;
  let text = '';
  for (let index = 0; index < count; index++) {
    const arg = args[index];
    if (index > 0) text += ',';
    text +=
      encodePrimitive(arg) ??
      new Encoder(index, registry, orderOf?.(index) ?? 'as given').encode(arg);
  }
  return text;
}

/** `text`, or its hash if it is longer than `room`. No encoded argument starts with `#`. */
export function fit(text: string, room: number): string {
  return text.length <= room ? text : `#${digest(text)}`;
}

function isLeftOut(value: unknown): boolean {
  return value === undefined || (typeof value === 'object' && value instanceof AbortSignal);
}

function quote(text: string): string {
  return SIMPLE.test(text) ? `"${text}"` : JSON.stringify(text).replaceAll('[', '\\u005b');
}

function encodePrimitive(value: unknown): string | undefined {
  switch (typeof value) {
    case 'string':
      return quote(value);
    case 'number':
      return Object.is(value, -0) ? '-0' : String(value);
    case 'bigint':
      return `${value}n`;
    case 'boolean':
    case 'undefined':
      return String(value);
    default:
      return value === null ? 'null' : undefined;
  }
}

class Encoder {
  private readonly ancestors: object[] = [];
  private visited = 0;

  constructor(
    private readonly index: number,
    private readonly registry: TypeRegistry,
    private readonly order: PropertyOrder,
  ) {}

  encode(value: unknown): string {
    const primitive = encodePrimitive(value);
    if (primitive !== undefined) return primitive;
    if (typeof value === 'symbol') return this.encodeSymbol(value, 'a symbol');
    if (typeof value !== 'object')
      throw this.unfit(
        this.ancestors.length > 0 ? 'an object that holds a function' : 'a function',
      );
    if (value instanceof AbortSignal) return 'undefined';
    const cycle = this.ancestors.indexOf(value!);
    // What `argumentKeys` leaves out of an instance cannot be pointed to.
    if (cycle >= 0 && this.registry.argumentKeys?.of(value!))
      throw this.unfit('its `key` in `argumentKeys` gave the instance itself');
    if (cycle >= 0) return `^${cycle}`;
    if (this.ancestors.push(value!) > MAX_DEPTH) throw this.unfit('nested too deeply');
    const text = this.encodeObject(value!);
    this.ancestors.pop();
    return text;
  }

  private encodeObject(value: object): string {
    if (++this.visited > MAX_OBJECTS) throw this.unfit('too large');
    const listed = this.registry.argumentKeys?.of(value);
    if (listed) return `key${quote(listed.name)}(${this.encode(this.keyOf(value, listed))})`;
    const prototype = Object.getPrototypeOf(value) as object | null;
    const builtin = isBare(prototype) ? 'Object' : builtinName(value, prototype!);
    switch (builtin) {
      case undefined:
        return this.encodeInstance(value, prototype!);
      case 'Object':
        return this.encodeFields(value, this.visibleNames(value));
      case 'Array':
        // Other keys come after the indexes.
        if (/\D/.test(Object.keys(value).at(-1) ?? ''))
          throw this.unfit('an array with properties');
        return `[${this.encodeItems(value as unknown[])}]`;
      case 'Map':
      case 'Set':
        return `${builtin}[${this.encodeItems(value as Iterable<unknown>)}]`;
      default: {
        const content = LEAVES.get(builtin)!.read(value as never);
        const isBytes = typeof content === 'object' && content !== null;
        return `${builtin}(${this.encode(isBytes ? Buffer.from(content).toString('base64') : content)})`;
      }
    }
  }

  private keyOf(value: object, { key }: ListedClass): unknown {
    try {
      const given = key(value as never);
      if (given instanceof Promise) given.catch(ignore);
      return given;
    } catch {
      throw this.unfit('its `key` in `argumentKeys` threw');
    }
  }

  private encodeInstance(value: object, prototype: object): string {
    const type = classOf(value, prototype);
    const known = type && this.registry.of(type);
    const content = known?.codec ? undefined : libraryKeyOf(value);
    if (content) return `value(${this.encode(content)})`;
    if (!known) throw this.unfit('an object of no class');
    if (known.problem) throw this.unfit(type.name);
    const name = `new${quote(known.id)}`;
    if (known.codec) return `${name}(${this.encode(known.codec.encode(value))})`;
    if (keepsStateElsewhere(type, value)) throw this.unfit(`a ${type.name}, whose state is hidden`);
    const names = Object.getOwnPropertyNames(value).filter(
      (field) => field !== 'constructor' || value.constructor !== type,
    );
    return name + this.encodeFields(value, names);
  }

  private encodeItems(items: Iterable<unknown>): string {
    return Array.from(items, (item) => this.encode(item)).join(',');
  }

  private visibleNames(value: object): string[] {
    const names = Object.keys(value);
    if (Object.getOwnPropertyNames(value).length === names.length) return names;
    throw this.unfit('an object with hidden properties');
  }

  private encodeFields(value: object, names: string[]): string {
    const fields: string[] = [];
    for (const name of this.order === 'sorted' ? names.sort() : names) {
      const field = (value as Fields)[name];
      if (!(field instanceof AbortSignal)) fields.push(`${quote(name)}:${this.encode(field)}`);
    }
    // ORMs put their operators under symbols: dropping those would merge different queries.
    for (const symbol of Object.getOwnPropertySymbols(value)) {
      if (!Object.prototype.propertyIsEnumerable.call(value, symbol))
        throw this.unfit('an object with hidden properties');
      const name = this.encodeSymbol(symbol, 'an object with symbol properties');
      fields.push(`${name}:${this.encode(Reflect.get(value, symbol))}`);
    }
    return `{${fields.join(',')}}`;
  }

  /** Only one from `Symbol.for` is the same in every process. */
  private encodeSymbol(symbol: symbol, what: string): string {
    const name = Symbol.keyFor(symbol);
    if (name === undefined) throw this.unfit(what);
    return `Symbol(${quote(name)})`;
  }

  private unfit(what: string): UnfitArgumentError {
    const classes = this.ancestors.map((value) => {
      const prototype = Reflect.getPrototypeOf(value);
      return isBare(prototype) || builtinName(value, prototype!)
        ? undefined
        : classOf(value, prototype!);
    });
    return new UnfitArgumentError(this.index, what, classes.find(Boolean)?.name);
  }
}
