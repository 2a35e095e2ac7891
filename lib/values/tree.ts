import type { KnownType } from './type-registry.js';

/**
 * A value as plain data: null, booleans, finite numbers, well-formed strings, arrays and objects.
 * Anything else is a node, `{ $: kind, v: content }`. Every tier keeps the tree and every caller
 * gets a value rebuilt from it, so the tiers cannot disagree.
 */
export type Tree = unknown;

export interface TreeNode {
  $: string;
  v?: Tree;
  /** For an instance, its type's index in `Snapshot.types`. */
  t?: number;
  /** For an instance, its properties that are not enumerable, as names and values in turn. */
  h?: Tree[];
}

export interface Snapshot {
  tree: Tree;
  /** The types that its nodes name. Undefined if it has no nodes, so the tree equals the value. */
  types: readonly KnownType[] | undefined;
}

export type Fields = Record<string, unknown>;

/** Copies a tree that has no nodes. `copiers.ts` has a faster way for one that is copied often. */
export function copyPlain(tree: Tree): unknown {
  return typeof tree === 'object' && tree !== null ? copyContainer(tree) : tree;
}

function copyContainer(container: object): object {
  if (Array.isArray(container)) {
    const items: unknown[] = container.slice();
    for (let i = 0; i < items.length; i++) {
      const item = items[i];
      if (typeof item === 'object' && item !== null) items[i] = copyContainer(item);
    }
    return items;
  }
  const fields: Fields = { ...container };
  for (const name in fields) {
    const field = fields[name];
    if (typeof field === 'object' && field !== null) fields[name] = copyContainer(field);
  }
  return fields;
}
