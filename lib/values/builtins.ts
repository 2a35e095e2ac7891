import { types } from 'node:util';

export type Fields = Record<string, unknown>;

/** A built-in type whose whole content is one string, number or run of bytes. */
export interface Leaf {
  read(value: never): string | number | null | Uint8Array;
  build(content: never): object;
  binary?: true;
}

type ViewConstructor = new (buffer: ArrayBuffer) => object;

const viewBytes = (view: ArrayBufferView): Uint8Array =>
  new Uint8Array(view.buffer, view.byteOffset, view.byteLength);

const view = (View: ViewConstructor): Leaf => ({
  binary: true,
  read: viewBytes,
  build: (bytes: Uint8Array) => new View(new Uint8Array(bytes).buffer),
});

// prettier-ignore
const VIEWS: ViewConstructor[] = [
  Uint8Array, Uint8ClampedArray, Int8Array, Uint16Array, Int16Array, Uint32Array, Int32Array,
  Float32Array, Float64Array, BigInt64Array, BigUint64Array, DataView,
];

/** By class name, which also holds for values from another realm, as under Jest. */
export const LEAVES = new Map<string, Leaf>([
  [
    'Date',
    {
      read: (date: Date) => (Number.isNaN(date.getTime()) ? null : date.getTime()),
      build: (time: number | null) => new Date(time ?? NaN),
    },
  ],
  [
    'RegExp',
    {
      read: (pattern: RegExp) => `${pattern.flags}/${pattern.source}`,
      build: (text: string) => {
        const slash = text.indexOf('/');
        return new RegExp(text.slice(slash + 1), text.slice(0, slash));
      },
    },
  ],
  ['URL', { read: (url: URL) => url.href, build: (href: string) => new URL(href) }],
  ['URLSearchParams', { read: String, build: (query: string) => new URLSearchParams(query) }],
  ['Buffer', { binary: true, read: viewBytes, build: (bytes: Uint8Array) => Buffer.from(bytes) }],
  [
    'ArrayBuffer',
    {
      binary: true,
      read: (buffer: ArrayBuffer) => new Uint8Array(buffer),
      build: (bytes: Uint8Array) => new Uint8Array(bytes).buffer,
    },
  ],
  ...VIEWS.map((View): [string, Leaf] => [View.name, view(View)]),
]);

export const BUILTIN_ERRORS: readonly ErrorConstructor[] = [
  Error,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
];

/** A native error with no property, not even the stack of this call. */
export function emptyError(prototype: object): object {
  const error = new Error();
  delete error.stack;
  return Object.setPrototypeOf(error, prototype) as object;
}

/** Its length is to be set last. The longest one keeps V8 from allocating room for the holes. */
export function sparseArray(): unknown[] {
  return Object.assign([], { length: 2 ** 32 - 1 });
}

/** An object with no prototype, or with an empty one, as Fastify's parsed query and params have. */
export function isBare(prototype: object | null): boolean {
  return (
    prototype === null || (!('constructor' in prototype) && Reflect.ownKeys(prototype).length === 0)
  );
}

/** The name of the built-in class that `value` is a direct instance of, if there is one. */
export function builtinName(value: object, prototype: object): string | undefined {
  const name = (prototype as { constructor?: { name?: string } }).constructor?.name ?? '';
  return isOfBuiltin(value, prototype, name) && !extendsNamesake(prototype, name)
    ? name
    : undefined;
}

function extendsNamesake(prototype: object, name: string): boolean {
  for (let at = Reflect.getPrototypeOf(prototype); at; at = Reflect.getPrototypeOf(at))
    if (Object.hasOwn(at, 'constructor') && at.constructor?.name === name) return true;
  return false;
}

function isOfBuiltin(value: object, prototype: object, name: string): boolean {
  switch (name) {
    case 'Object':
      return Object.hasOwn(prototype, 'isPrototypeOf');
    case 'Array':
      return Array.isArray(value);
    case 'Date':
      return types.isDate(value);
    case 'Map':
      return types.isMap(value);
    case 'Set':
      return types.isSet(value);
    case 'Buffer':
      return Buffer.isBuffer(value);
    default:
      return LEAVES.has(name) && Object.prototype.toString.call(value) === `[object ${name}]`;
  }
}
