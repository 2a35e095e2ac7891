import { types } from 'node:util';
import { hasMethods } from '../support/checks.js';
import { builtinName, isBare, LEAVES, type Leaf } from './builtins.js';
import { classOf, hiddenStateOf, keepsStateElsewhere, sourcesOf, type Class } from './classes.js';
import { entriesOf, valuesIn, type Content } from './content.js';

/** How the content of one kind of object is read and written. It runs no getter. */
export interface Container {
  /** Undefined if the object holds more than `room` values. */
  read(object: never, room: number): Content | undefined;
  /** Gives the object this content in place of its own, as far as it can. */
  write(object: never, content: Content): void;
  /** A new object like this one, with this content. Undefined for a kind that cannot be copied. */
  readonly copy: ((like: never, content: Content) => object) | undefined;
  /**
   * What may be the working state of a service, and so must never be put back: the objects that its
   * fields hold (`contents`), or those fields too.
   */
  readonly owns?: 'contents' | 'fields';
}

const BYTES_PER_VALUE = 8;

/** The keys to remove, so that setting the wanted ones in turn leaves them in their order. */
function keysToRemove<K>(keys: Iterable<K>, wanted: Map<unknown, unknown>): K[] {
  const order = [...wanted.keys()];
  let kept = 0;
  return [...keys].filter((key) => !(kept < order.length && Object.is(key, order[kept]) && ++kept));
}

const FIELDS: Container = {
  read(object: object, room) {
    const keys = Reflect.ownKeys(object);
    if (keys.length > room) return undefined;
    const content: Content = [];
    for (const key of keys) content.push(key, Reflect.getOwnPropertyDescriptor(object, key)!.value);
    return content;
  },
  write(object: object, content) {
    const entries = entriesOf(content) as Map<PropertyKey, unknown>;
    const fields = Object.getOwnPropertyDescriptors(object) as Record<
      PropertyKey,
      PropertyDescriptor
    >;
    const keys = Object.isExtensible(object) ? Reflect.ownKeys(object) : [];
    // A getter or a hidden field stays, since it could not be given back as it was.
    for (const key of keysToRemove(keys, entries))
      if (entries.has(key) || (fields[key].enumerable && fields[key].writable))
        Reflect.deleteProperty(object, key);
    const usual = { writable: true, enumerable: true, configurable: true, value: undefined };
    for (const [key, value] of entries) {
      const field = Object.hasOwn(fields, key) ? fields[key] : usual;
      Reflect.defineProperty(object, key, 'value' in field ? { ...field, value } : field);
    }
  },
  copy(like: object, content) {
    const fields = Object.getOwnPropertyDescriptors(like);
    const copy = Object.create(Reflect.getPrototypeOf(like), fields) as object;
    FIELDS.write(copy as never, content);
    return copy;
  },
};

/** An instance with state that a copy would lack. */
const SEALED: Container = { ...FIELDS, copy: undefined };

const ARRAY: Container = {
  read(items: unknown[], room) {
    if (items.length > room) return undefined;
    const content: Content = [];
    for (let index = 0; index < items.length; index++) content.push(index, items[index]);
    return content;
  },
  write(items: unknown[], content) {
    Reflect.set(items, 'length', content.length / 2);
    for (const [index, value] of valuesIn(content).entries()) Reflect.set(items, index, value);
  },
  copy: (_like, content) => valuesIn(content),
};

const MAP: Container = {
  read: (map: Map<unknown, unknown>, room) => (map.size > room ? undefined : [...map].flat()),
  write(map: Map<unknown, unknown>, content) {
    // Clearing it would make an iteration that is under way start over.
    const entries = entriesOf(content);
    for (const key of keysToRemove(map.keys(), entries)) map.delete(key);
    for (const [key, value] of entries) map.set(key, value);
  },
  copy: (_like, content) => entriesOf(content),
};

const SET: Container = {
  read: (set: Set<unknown>, room) => (set.size > room ? undefined : [...set.entries()].flat()),
  write(set: Set<unknown>, content) {
    const entries = entriesOf(content);
    for (const item of keysToRemove(set, entries)) set.delete(item);
    for (const item of entries.keys()) set.add(item);
  },
  copy: (_like, content) => new Set(valuesIn(content)),
};

const SETTERS: Record<string, ((object: never, value: never) => unknown) | undefined> = {
  Date: (date: Date, time: number | null) => date.setTime(time ?? NaN),
  URL: (url: URL, href: string) => (url.href = href),
  URLSearchParams(query: URLSearchParams, text: string) {
    for (const name of new Set(query.keys())) query.delete(name);
    for (const [name, value] of new URLSearchParams(text)) query.append(name, value);
  },
};

/** A date, a URL or bytes, whose whole content is one value. */
function wholeValue(name: string, leaf: Leaf): Container {
  const given = ([, value]: Content): never =>
    (leaf.binary ? Buffer.from(value as string, 'latin1') : value) as never;
  return {
    read(object, room) {
      const value = leaf.read(object);
      if (!ArrayBuffer.isView(value)) return [0, value];
      const fits = value.length <= room * BYTES_PER_VALUE;
      return fits ? [0, Buffer.from(value).toString('latin1')] : undefined;
    },
    write(object, content) {
      if (leaf.binary) (leaf.read(object) as Uint8Array).set(given(content));
      else SETTERS[name]?.(object, given(content));
    },
    copy: (_like, content) => leaf.build(given(content)),
  };
}

const BUILTINS = new Map<string | undefined, Container>([
  ['Object', FIELDS],
  ['Array', ARRAY],
  ['Map', MAP],
  ['Set', SET],
  ...[...LEAVES].map(([name, leaf]) => [name, wholeValue(name, leaf)] as const),
]);

/** What TypeScript, swc and Babel leave of an `async` method, for any target. */
const ASYNC_METHOD =
  /\basync\b[\s*]*[#\w$.[\]]*\s*(?:\(|=>)|__awaiter|[aA]sync_?[tT]o_?[gG]enerator/;
/** An assignment to a field of `this`, or a use of `this` that may hide one. */
const WRITES_ITSELF =
  /\bthis\.[#\w$]+\s*(?:\+\+|--|[-+*/%|&^?]{0,2}=(?!=))|(?:\+\+|--|delete |assign\()\s*this\b|\bthis\[|=\s*this\s*[;,]/;
const byClass = new WeakMap<Class, Container | undefined>();

/** Undefined for an object that is no data, and changes as it is used: a connection, a request, a promise, a proxy or a provider. */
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
  const prototype = type.prototype as object;
  if ('$isMongooseDocumentPrototype' in prototype) return { ...SEALED, owns: 'fields' };
  const isLive = ['emit', 'then', 'getReader', 'addEventListener'].some((name) =>
    hasMethods(prototype, name),
  );
  // Fastify's request and reply wrap Node's.
  const isWrapper = hasMethods(Reflect.getOwnPropertyDescriptor(sample, 'raw')?.value, 'emit');
  if (isLive || isWrapper) return undefined;
  const values = FIELDS.read(sample as never, Infinity)!;
  // An arrow function in a field would go on using the original.
  const isBound = values.some((value) => typeof value === 'function' && !value.prototype);
  const container =
    isBound || hiddenStateOf(type) || keepsStateElsewhere(type, sample) ? SEALED : FIELDS;
  if (!sourcesOf(type).some((source) => ASYNC_METHOD.test(source))) return container;

  // With an `async` method it is a service or an entity. Fields that no method assigns are its user's either way.
  if (Reflect.hasMetadata('__injectable__', type)) return undefined;
  const methods = methodSourcesOf(sample);
  // A decorator's wrapper hides its method's source.
  const isReadable = methods.some((source) => ASYNC_METHOD.test(source));
  const isPassive = isReadable && !methods.some((source) => WRITES_ITSELF.test(source));
  return isPassive ? { ...container, owns: 'contents' } : { ...SEALED, owns: 'fields' };
}

/** The sources of an instance's methods, inherited ones too. */
function methodSourcesOf(instance: object | null): string[] {
  if (instance === null || instance === Object.prototype) return [];
  const own = Object.entries(Object.getOwnPropertyDescriptors(instance))
    .filter(([name, { value }]) => name !== 'constructor' && typeof value === 'function')
    .map(([, { value }]) => Function.prototype.toString.call(value));
  return [...own, ...methodSourcesOf(Reflect.getPrototypeOf(instance))];
}
