import { EventEmitter } from 'node:events';
import { Module } from 'node:module';
import { isDeepStrictEqual } from 'node:util';
import { BUILTIN_ERRORS } from './builtins.js';

/** Any class, abstract or with a private constructor too. */
export interface Class<T = unknown> {
  readonly name: string;
  readonly prototype: T;
}

/** The class of an instance. decimal.js keeps it on each instance and not on the prototype. */
export function classOf(value: object, prototype: object): Class | undefined {
  for (const holder of [value, prototype]) {
    const type: unknown = (holder as { constructor?: unknown }).constructor;
    if (typeof type === 'function' && type.prototype === prototype) return type;
  }
  return undefined;
}

/** The source of a class and of the classes that it extends. */
export function sourcesOf(type: Class): string[] {
  const sources: string[] = [];
  let current: unknown = type;
  while (typeof current === 'function' && current !== Function.prototype) {
    sources.push(Function.prototype.toString.call(current));
    current = Object.getPrototypeOf(current);
  }
  return sources;
}

const PRIVATE_ACCESS = /[\w$)\]?]\.#([A-Za-z_$][\w$]*)/g;
/** What TypeScript, esbuild, swc and Babel turn `this.#field` into for older targets. */
const COMPILED_PRIVATE_ACCESS =
  /(?:classPrivateField|class_private_field_|__private)[gG]et\w*\)?\(this/;
const NATIVE = /^function (\w*)\(\) \{\s*\[native code\]\s*\}$/;

/** Why an instance's own properties are not all of its state, with the remedy. */
export function hiddenStateOf(type: Class): string | undefined {
  const prototype = type.prototype as object;
  if ('$isMongooseDocumentPrototype' in prototype) {
    return 'it is a Mongoose document. Cache the result of `.lean()` or `.toObject()`.';
  }
  if ('__helper' in prototype && '__meta' in prototype) {
    return 'it is a MikroORM entity. Cache the result of `wrap(entity).toObject()` or `.toJSON()`.';
  }
  if (isLive(type)) {
    return `it is a live ${type.name}, not data. Cache what you read from it.`;
  }
  if ('then' in prototype) return 'it is a promise. Await it first.';

  if (prototype instanceof DOMException || type === DOMException) {
    return 'a DOMException keeps its state inside the engine. Use an Error, or add a codec to `codecs`.';
  }
  for (const source of sourcesOf(type)) {
    const native = NATIVE.exec(source)?.[1];
    if (native !== undefined && !BUILTIN_ERRORS.some(({ name }) => name === native)) {
      return `${type.name} keeps its state inside the engine. Add a codec for it to \`codecs\`.`;
    }
    if (usesPrivateState(source)) {
      return `${type.name} has #private state. Add a codec for it to \`codecs\`.`;
    }
  }
  return undefined;
}

/** A request, a stream or a connection. */
function isLive({ prototype }: Class): boolean {
  return prototype instanceof EventEmitter || 'getReader' in (prototype as object);
}

const LOOKS_ITSELF_UP = /\.(?:get|has)\(\s*this\s*\)/;
const PASSES_ITSELF = /[(,]\s*this\s*[,)]/;

interface StateUse {
  readonly looksItselfUp: boolean;
  readonly passesItself: boolean;
}

const stateUse = new WeakMap<Class, StateUse>();

/**
 * Whether the instance seems to keep state in a WeakMap: its methods look `this` up, or it has no
 * property of its own and they hand `this` to some function.
 */
export function keepsStateElsewhere(type: Class, instance: object): boolean {
  const use = stateUseOf(type);
  return use.looksItselfUp || (use.passesItself && Reflect.ownKeys(instance).length === 0);
}

/**
 * Whether one instance may have an entry in a WeakMap where another has none. bson's ObjectId, which
 * is too common to try each time, only remembers its own text there.
 */
export function mayDifferByInstance(type: Class): boolean {
  return stateUseOf(type).looksItselfUp && !('_bsontype' in (type.prototype as object));
}

function stateUseOf(type: Class): StateUse {
  let use = stateUse.get(type);
  if (!use) {
    const source = [...sourcesOf(type), ...memberSourcesOf(type)].join('\n');
    use = { looksItselfUp: LOOKS_ITSELF_UP.test(source), passesItself: PASSES_ITSELF.test(source) };
    stateUse.set(type, use);
  }
  return use;
}

/**
 * Whether a copy of the instance's own properties behaves otherwise than the instance. It is tried
 * only where the class seems to keep state elsewhere, since its getters may have effects.
 */
export function losesStateWhenCopied(type: Class, instance: object): boolean {
  if (!keepsStateElsewhere(type, instance)) return false;
  if (Reflect.ownKeys(instance).length === 0) return true;
  const copy = Object.create(
    type.prototype as object,
    Object.getOwnPropertyDescriptors(instance),
  ) as object;
  const getters: string[] = [];
  for (
    let from = type.prototype as object | null;
    from && Reflect.getPrototypeOf(from);
    from = Reflect.getPrototypeOf(from)
  ) {
    for (const [name, member] of Object.entries(Object.getOwnPropertyDescriptors(from)))
      if ('get' in member) getters.push(name);
  }
  const observe = (subject: object): unknown[] =>
    [
      () => JSON.stringify(subject),
      ...getters.map((name) => (): unknown => Reflect.get(subject, name)),
    ].map((read) => {
      try {
        return read();
      } catch {
        return 'throws';
      }
    });
  return !isDeepStrictEqual(observe(instance), observe(copy));
}

/** The source of a class that was written as a function does not hold its methods. */
function memberSourcesOf(type: Class): string[] {
  const members = Object.values(Object.getOwnPropertyDescriptors(type.prototype));
  return members
    .flatMap((member): unknown[] => [member.value, Reflect.get(member, 'get')])
    .filter((member) => typeof member === 'function')
    .map((member) => Function.prototype.toString.call(member));
}

function usesPrivateState(source: string): boolean {
  if (COMPILED_PRIVATE_ACCESS.test(source)) return true;
  const statics = new Set(
    Array.from(
      source.matchAll(/static\s+(?:async\s+|get\s+|set\s+)?#([\w$]+)/g),
      (match) => match[1],
    ),
  );
  return [...source.matchAll(PRIVATE_ACCESS)].some((match) => !statics.has(match[1]));
}

/** The maps of class-transformer's `MetadataStorage`, each by class and then by property. */
const MAPS = ['_excludeMetadatas', '_exposeMetadatas', '_transformMetadatas'];
const STORAGE = /class-transformer[\\/]cjs[\\/]storage\.js$/;

type Storage = Record<string, Map<unknown, Map<unknown, unknown>> | undefined>;

/**
 * What class-transformer's decorators say of a class and its parents, as text. Decorators are not in
 * a class's source, so two classes can look alike and still hide different fields. The library has
 * no public way to ask, and is read only if the app has loaded it.
 */
export function traitsOf(type: Class): string {
  const loaded = Reflect.get(Module, '_cache') as NodeJS.Dict<{ exports: unknown }> | undefined;
  const traits: string[] = [];
  for (const path of Object.keys(loaded ?? {}).filter((name) => STORAGE.test(name))) {
    const storage = (loaded![path]?.exports as { defaultMetadataStorage?: Storage } | undefined)
      ?.defaultMetadataStorage;
    for (
      let current: unknown = type;
      typeof current === 'function';
      current = Reflect.getPrototypeOf(current)
    ) {
      for (const map of MAPS) {
        for (const [property, rule] of storage?.[map]?.get(current) ?? [])
          traits.push(JSON.stringify([map, property, rule], describe));
      }
    }
  }
  return traits.sort().join();
}

function describe(name: string, value: unknown): unknown {
  return name === 'target' ? undefined : typeof value === 'function' ? String(value) : value;
}
