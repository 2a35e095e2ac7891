import { types } from 'node:util';
import { hasMethods } from '../support/checks.js';
import { builtinName, isBare, LEAVES, type Leaf } from './builtins.js';
import { classOf, hiddenStateOf, keepsStateElsewhere, sourcesOf, type Class } from './classes.js';

/** An object's own keys and values, one after the other. */
export type Content = unknown[];

/** How the content of one kind of object is read and written. It runs no getter. */
export interface Container {
  /** Undefined if the object holds more than `room` values. */
  read(object: never, room: number): Content | undefined;
  /** A new object like this one, with nothing in it that `put` would add. Undefined for a kind that cannot be copied. */
  readonly create: ((like: object, content: Content) => object) | undefined;
  readonly put: ((object: never, key: never, value: unknown, like: object) => unknown) | undefined;
}

const BYTES_PER_VALUE = 8;

const FIELDS: Container = {
  read(object: object, room) {
    const keys = Reflect.ownKeys(object);
    if (keys.length > room) return undefined;
    const content: Content = [];
    for (const key of keys) content.push(key, Reflect.getOwnPropertyDescriptor(object, key)!.value);
    return content;
  },
  create: (like) => Object.create(Reflect.getPrototypeOf(like)) as object,
  put(object: object, key: PropertyKey, value, like) {
    const usual = { writable: true, enumerable: true, configurable: true, value };
    const field = Reflect.getOwnPropertyDescriptor(like, key) ?? usual;
    return Reflect.defineProperty(object, key, 'value' in field ? { ...field, value } : field);
  },
};

/** An instance with state that a copy would lack. A change of its fields can be seen, but not undone. */
const SEALED: Container = { ...FIELDS, create: undefined, put: undefined };

const ARRAY: Container = {
  read(items: unknown[], room) {
    if (items.length > room) return undefined;
    const content: Content = [];
    for (let index = 0; index < items.length; index++) content.push(index, items[index]);
    return content;
  },
  create: () => [],
  put: (items: unknown[], index: number, value) => Reflect.set(items, index, value),
};

const MAP: Container = {
  read: (map: Map<unknown, unknown>, room) => (map.size > room ? undefined : [...map].flat()),
  create: () => new Map(),
  put: (map: Map<unknown, unknown>, key, value) => map.set(key, value),
};

const SET: Container = {
  read: (set: Set<unknown>, room) => (set.size > room ? undefined : [...set.entries()].flat()),
  create: () => new Set(),
  put: (set: Set<unknown>, _key, value) => set.add(value),
};

/** A date, a URL or bytes, whose whole content is one value. */
function wholeValue(leaf: Leaf): Container {
  return {
    read(object, room) {
      const value = leaf.read(object);
      if (!ArrayBuffer.isView(value)) return [0, value];
      const fits = value.length <= room * BYTES_PER_VALUE;
      return fits ? [0, Buffer.from(value).toString('latin1')] : undefined;
    },
    create: (_like, [, value]) =>
      leaf.build((leaf.binary ? Buffer.from(value as string, 'latin1') : value) as never),
    put: undefined,
  };
}

const BUILTINS = new Map<string | undefined, Container>([
  ['Object', FIELDS],
  ['Array', ARRAY],
  ['Map', MAP],
  ['Set', SET],
  ...[...LEAVES].map(([name, leaf]) => [name, wholeValue(leaf)] as const),
]);

/** What TypeScript, swc and Babel leave of an `async` method, for any target. */
const HAS_ASYNC_METHOD = /\basync\b|__awaiter|[aA]sync_?[tT]o_?[gG]enerator/;
const byClass = new WeakMap<Class, Container | undefined>();

/**
 * Undefined for an object that is no data: a connection, a request, a promise, a proxy, or a service,
 * which is taken to be any instance with an `async` method. Such an object changes as it is used.
 */
export function containerOf(object: object): Container | undefined {
  if (types.isProxy(object)) return undefined;
  const prototype = Reflect.getPrototypeOf(object);
  if (prototype === Object.prototype || isBare(prototype)) return FIELDS;
  const builtin = BUILTINS.get(builtinName(object, prototype!));
  const type = builtin ? undefined : classOf(object, prototype!);
  if (!type) return builtin;
  if (!byClass.has(type)) byClass.set(type, containerOfInstances(type, object));
  return byClass.get(type);
}

function containerOfInstances(type: Class, sample: object): Container | undefined {
  const isLive = ['emit', 'then', 'getReader', 'addEventListener'].some((name) =>
    hasMethods(type.prototype, name),
  );
  const values = FIELDS.read(sample as never, Infinity)!;
  // Fastify's request and reply wrap Node's.
  const isWrapper = hasMethods(Reflect.getOwnPropertyDescriptor(sample, 'raw')?.value, 'emit');
  if (isLive || isWrapper || sourcesOf(type).some((source) => HAS_ASYNC_METHOD.test(source)))
    return undefined;
  // An arrow function in a field would go on using the original.
  const isBound = values.some((value) => typeof value === 'function' && !value.prototype);
  return isBound || hiddenStateOf(type) || keepsStateElsewhere(type, sample) ? SEALED : FIELDS;
}
