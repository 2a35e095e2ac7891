import { copyPlain, type Fields, type Tree } from './tree.js';

/** Does what `copyPlain` does, for trees of one shape. */
export type Copier = (tree: Tree) => unknown;

interface Shape {
  readonly id: number;
  copy: Copier;
}

/** A shape that a tree has brought, and how to make its copier once those of its parts are made. */
interface PendingShape {
  readonly shape: Shape;
  readonly make: () => Copier;
}

const ANY: Shape = { id: 0, copy: copyPlain };
const PRIMITIVE: Shape = { id: 1, copy: (tree) => tree };
const PRIMITIVES: Shape = { id: 2, copy: (tree) => (tree as Tree[]).slice() };

// Past these, a tree is more likely a dictionary than a record, and `copyPlain` serves it.
const MAX_SHAPES = 1000;
const MAX_PENDING = 32;
const MAX_SIGNATURE = 1500;
const MAX_FIELDS = 64;
const MAX_DEPTH = 8;

/**
 * Makes a copier for each shape of tree. An object literal is several times as fast as a spread and
 * a loop, so a record's copier is compiled. Its source holds only numbers: the names of the fields
 * are passed to it as arguments.
 */
export class Copiers {
  private readonly shapes = new Map<string, Shape>();
  private readonly pending = new Map<string, PendingShape>();

  /** For a tree that has no nodes, and that never changes. */
  for(tree: Tree): Copier {
    this.pending.clear();
    const root = this.shapeOf(tree, 0);
    if (this.pending.size > MAX_PENDING) return copyPlain;
    for (const [signature, { shape, make }] of this.pending) {
      shape.copy = make();
      this.shapes.set(signature, shape);
    }
    return root.copy;
  }

  private shapeOf(tree: Tree, depth: number): Shape {
    if (typeof tree !== 'object' || tree === null) return PRIMITIVE;
    if (depth === MAX_DEPTH || this.pending.size > MAX_PENDING) return ANY;
    return Array.isArray(tree)
      ? this.ofList(tree, depth + 1)
      : this.ofRecord(tree as Fields, depth + 1);
  }

  private ofList(list: Tree[], depth: number): Shape {
    const item = this.shapeOf(list[0], depth);
    if (item === ANY || list.some((other, i) => i > 0 && this.shapeOf(other, depth) !== item))
      return ANY;
    if (item === PRIMITIVE) return PRIMITIVES;
    return this.intern(String(item.id), () => (tree) => (tree as Tree[]).map(item.copy));
  }

  private ofRecord(record: Fields, depth: number): Shape {
    const names = Object.keys(record);
    if (names.length > MAX_FIELDS) return ANY;
    const fields = names.map((name) => this.shapeOf(record[name], depth));
    const signature = JSON.stringify([names, fields.map(({ id }) => id)]);
    return this.intern(signature, () => compile(names, fields));
  }

  private intern(signature: string, make: () => Copier): Shape {
    const known = this.shapes.get(signature) ?? this.pending.get(signature)?.shape;
    if (known) return known;
    const count = this.shapes.size + this.pending.size;
    if (count === MAX_SHAPES || signature.length > MAX_SIGNATURE) return ANY;
    const shape = { id: PRIMITIVES.id + 1 + count, copy: copyPlain };
    this.pending.set(signature, { shape, make });
    return shape;
  }
}

let compiled = 0;

function compile(names: string[], fields: Shape[]): Copier {
  const parameters = names.flatMap((_, i) => [`name${i}`, `copy${i}`]);
  const literal = fields.map((field, i) =>
    field === PRIMITIVE ? `[name${i}]: tree[name${i}]` : `[name${i}]: copy${i}(tree[name${i}])`,
  );
  // V8 shares what it learns among functions with one source, so each has a name of its own.
  const source = `return function shape${++compiled}(tree) { return { ${literal.join(', ')} }; }`;
  try {
    // oxlint-disable-next-line typescript/no-implied-eval
    const bind = new Function(...parameters, source) as (...values: unknown[]) => Copier;
    return bind(...names.flatMap((name, i) => [name, fields[i].copy]));
  } catch {
    // The process runs with --disallow-code-generation-from-strings.
    return copyPlain;
  }
}
