import { digest } from '../support/ids.js';
import { builtinName, isBare, LEAVES } from './builtins.js';
import { classOf } from './classes.js';
import type { Fields } from './tree.js';
import type { TypeRegistry } from './type-registry.js';

/** An argument that has no faithful text. */
export class UnfitArgumentError extends Error {
  constructor(
    readonly index: number,
    what: string,
  ) {
    super(`argument ${index} (${what}) cannot be part of a cache key`);
  }
}

const MAX_DEPTH = 100;
const MAX_OBJECTS = 100_000;
/** Text that needs no escaping, and cannot spell `[object Object]`. */
const SIMPLE = /^[\w .:@/-]*$/;

/**
 * Text that is equal for equal arguments, whatever the order of their properties, and different
 * for different ones. Each kind of value has its own opening, and strings are quoted.
 */
export function encodeArguments(args: readonly unknown[], registry: TypeRegistry): string {
  let count = args.length;
  // An omitted argument and an undefined one are the same call.
  while (count > 0 && args[count - 1] === undefined) count--;
  let text = '';
  for (let index = 0; index < count; index++) {
    const arg = args[index];
    if (index > 0) text += ',';
    text += encodePrimitive(arg) ?? new Encoder(index, registry).encode(arg);
  }
  return text;
}

/** `text`, or its hash if it is longer than `room`. No encoded argument starts with `#`. */
export function fit(text: string, room: number): string {
  return text.length <= room ? text : `#${digest(text)}`;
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
  ) {}

  encode(value: unknown): string {
    const primitive = encodePrimitive(value);
    if (primitive !== undefined) return primitive;
    if (typeof value !== 'object') throw this.unfit(`a ${typeof value}`);
    const cycle = this.ancestors.indexOf(value!);
    if (cycle >= 0) return `^${cycle}`;
    if (this.ancestors.push(value!) > MAX_DEPTH) throw this.unfit('nested too deeply');
    const text = this.encodeObject(value!);
    this.ancestors.pop();
    return text;
  }

  private encodeObject(value: object): string {
    if (++this.visited > MAX_OBJECTS) throw this.unfit('too large');
    const prototype = Object.getPrototypeOf(value) as object | null;
    const builtin = isBare(prototype) ? 'Object' : builtinName(value, prototype!);
    switch (builtin) {
      case undefined:
        return this.encodeInstance(value, prototype!);
      case 'Object':
        return this.encodeFields(value, Object.keys(value));
      case 'Array':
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

  private encodeInstance(value: object, prototype: object): string {
    const type = classOf(value, prototype);
    const known = type && this.registry.of(type);
    if (!known || known.problem) throw this.unfit(type?.name ?? 'an object of no class');
    const name = `new${quote(known.id)}`;
    if (known.codec) return `${name}(${this.encode(known.codec.encode(value))})`;
    const names = Object.getOwnPropertyNames(value).filter(
      (field) => field !== 'constructor' || value.constructor !== type,
    );
    return name + this.encodeFields(value, names);
  }

  private encodeItems(items: Iterable<unknown>): string {
    return Array.from(items, (item) => this.encode(item)).join(',');
  }

  private encodeFields(value: object, names: string[]): string {
    // ORMs put their operators under symbols: dropping those would merge different queries.
    const symbols = Object.getOwnPropertySymbols(value);
    if (symbols.some((symbol) => Object.prototype.propertyIsEnumerable.call(value, symbol))) {
      throw this.unfit('an object with symbol properties');
    }
    const fields = names
      .sort()
      .map((name) => `${quote(name)}:${this.encode((value as Fields)[name])}`);
    return `{${fields.join(',')}}`;
  }

  private unfit(what: string): UnfitArgumentError {
    return new UnfitArgumentError(this.index, what);
  }
}
