import { inspect, types } from 'node:util';
import { builtinName, isBare, LEAVES, type Fields } from './builtins.js';
import { classOf } from './classes.js';
import type { TypeRegistry } from './type-registry.js';

/** A value that a factory has just given, and the wall clock before and after its run. */
export interface FreshValue {
  readonly value: unknown;
  readonly from: number;
  readonly to: number;
}

/** An object, taken apart for comparing. */
interface Parts {
  /** What two objects must share for their parts to be comparable: a class, or a leaf's content. */
  readonly kind: unknown;
  /** By the step that leads to each, such as `.name` or `[0]`. */
  readonly children: ReadonlyMap<string, unknown>;
  readonly isList: boolean;
}

const ABSENT = Symbol('absent');
const PLAIN_NAME = /^[A-Za-z_$][\w$]*$/;
const ISO_TIME = /^\d{4}-\d\d-\d\dT/;

/**
 * The path of the first place where `cached` differs from what the fresh values agree on, such as
 * `author.name`. Undefined if there is none. A place on which they disagree, or that shows the time
 * of their run, changes with each call and says nothing about the cached value.
 */
export function firstDifference(
  cached: unknown,
  fresh: readonly FreshValue[],
  registry: TypeRegistry,
): string | undefined {
  const visited = new Map<unknown, Set<unknown>>();
  const isNew = (old: unknown, value: unknown): boolean => {
    const seen = visited.get(old) ?? new Set();
    visited.set(old, seen);
    return !seen.has(value) && Boolean(seen.add(value));
  };

  const compare = (old: unknown, values: readonly unknown[], path: string): string | undefined => {
    if (Object.is(old, values[0])) return undefined;
    const [parts, ...others] = values.map((value) => partsOf(value, registry));
    if (!others.every(({ kind }) => Object.is(kind, parts.kind))) return undefined;
    const before = partsOf(old, registry);
    if (!Object.is(before.kind, parts.kind))
      return values.every((value, run) => isTimeOf(value, fresh[run])) ? undefined : path;
    // A value may hold itself.
    if (parts.children.size + before.children.size === 0 || !isNew(old, values[0]))
      return undefined;
    if (parts.isList && others.some((other) => isShuffled(parts, other))) return undefined;

    for (const step of new Set([...parts.children.keys(), ...before.children.keys()])) {
      const childOf = ({ children }: Parts): unknown =>
        children.has(step) ? children.get(step) : ABSENT;
      const found = compare(childOf(before), [parts, ...others].map(childOf), path + step);
      if (found !== undefined) return found;
    }
    return undefined;
  };
  const values = fresh.map(({ value }) => value);
  return compare(cached, values, '')?.replace(/^\./, '');
}

const NO_CHILDREN: Parts['children'] = new Map();

function partsOf(value: unknown, registry: TypeRegistry): Parts {
  if (typeof value !== 'object' || value === null) {
    // Text has a mark, so that it never equals the kind of an object.
    return {
      kind: typeof value === 'string' ? `"${value}` : value,
      children: NO_CHILDREN,
      isList: false,
    };
  }
  const prototype = Reflect.getPrototypeOf(value);
  const builtin = isBare(prototype) ? 'Object' : builtinName(value, prototype!);
  const leaf = builtin === undefined ? undefined : LEAVES.get(builtin);
  if (leaf) {
    const content = leaf.read(value as never);
    const text = content instanceof Object ? Buffer.from(content).toString('base64') : content;
    return { kind: `${builtin} ${text}`, children: NO_CHILDREN, isList: false };
  }
  // A map's keys are data, which must stay out of the path.
  if (builtin === 'Array' || builtin === 'Map' || builtin === 'Set') {
    const items = Array.from(
      value as Iterable<unknown>,
      (item, index) => [`[${index}]`, item] as const,
    );
    return { kind: builtin, children: new Map(items), isList: true };
  }
  const type = builtin ? undefined : classOf(value, prototype!);
  const codec = type && registry.of(type).codec;
  if (codec) return { kind: type, children: new Map([['', codec.encode(value)]]), isList: false };
  const fields = Object.entries(value as Fields).map(
    ([name, field]) =>
      [PLAIN_NAME.test(name) ? `.${name}` : `[${JSON.stringify(name)}]`, field] as const,
  );
  return { kind: type ?? 'Object', children: new Map(fields), isList: false };
}

/** Whether the value is a reading of the clock from that run. Two runs can share a millisecond. */
function isTimeOf(value: unknown, { from, to }: FreshValue): boolean {
  const isText = typeof value === 'string' && ISO_TIME.test(value);
  const time = isText ? Date.parse(value) : types.isDate(value) ? value.getTime() : value;
  return typeof time === 'number' && time >= from && time <= to;
}

/** Whether two lists have the same items in different orders. */
function isShuffled(first: Parts, second: Parts): boolean {
  const [one, other] = [first, second].map(({ children }) =>
    Array.from(children.values(), (item) => inspect(item, { depth: 4 })),
  );
  return one.join('\0') !== other.join('\0') && one.sort().join('\0') === other.sort().join('\0');
}
