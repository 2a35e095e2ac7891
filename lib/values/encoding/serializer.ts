import type { KnownType } from '../type-registry.js';

/**
 * Turns data into bytes for L2, and back. The data is always JSON-safe: the cache has already
 * rewritten dates, maps, instances and the like. A serializer must keep the order of properties.
 */
export interface Serializer {
  /** Turns JSON-safe data into text or bytes. It must keep the order of properties. */
  serialize(data: unknown): Uint8Array | string;
  /** Gives back the data that `serialize` was given. */
  deserialize(bytes: Buffer): unknown;
  /** True if Buffers come back as bytes. Otherwise the cache passes them as base64. */
  readonly binary?: boolean;
}

const json: Serializer = {
  serialize: (data) => JSON.stringify(data),
  deserialize: (bytes): unknown => JSON.parse(bytes.toString()),
};

/** Stores values as readable JSON. Types are kept just as with the default serializer. */
export function jsonSerializer(): Serializer {
  return json;
}

/** Stored with each entry, so that one serializer's bytes are never read by another. */
export const Encoding = { messagePack: 0, json: 1, custom: 2, slots: 3 } as const;

export function encodingOf(serializer: Serializer | undefined): number {
  if (!serializer) return Encoding.slots;
  return serializer === json ? Encoding.json : Encoding.custom;
}

/**
 * A value as plain data: null, booleans, finite numbers, well-formed strings, arrays and objects.
 * Anything else is a node, `{ $: kind, v: content }`. It is what a `Serializer` is given.
 */
export type Tree = unknown;

export interface TreeNode {
  $: string;
  v?: Tree;
  /** For an instance, its type's index in `TypedTree.types`. */
  t?: number;
  /** For an instance, its properties that are not enumerable, as names and values in turn. */
  h?: Tree[];
}

export interface TypedTree {
  tree: Tree;
  /** The types that its nodes name. Undefined if it has no nodes, so the tree equals the value. */
  types: readonly KnownType[] | undefined;
}
