import type { KnownType } from '../type-registry.js';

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
