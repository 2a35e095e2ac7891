import { COUNTED, isKind, type Kind, type Snapshot } from '../snapshot/kind.js';
import { LIST, PRIMITIVES, Reference, Shared } from '../snapshot/kinds.js';
import { Shape } from '../snapshot/shape.js';
import type { KnownType } from '../type-registry.js';
import type { Tree, TreeNode, TypedTree } from './serializer.js';

/** A snapshot as JSON-safe data. With `binary`, bytes stay bytes; otherwise they become base64. */
export function toTree(slots: Snapshot, binary: boolean): TypedTree & { size: number } {
  const writer = new TreeWriter(slots, binary);
  const tree = writer.visit(slots[0]);
  return { tree, types: writer.types, size: writer.size };
}

/** Names that mark a node, or that serializers treat in ways of their own. */
const RESERVED = new Set(['$', '__proto__', 'constructor', 'toJSON', 'hasOwnProperty']);

const WORD = 8;
const OBJECT = 32;

function isReserved(name: string): boolean {
  return RESERVED.has(name) || !name.isWellFormed();
}

/** Numbers objects in the order that it meets them; `fromTree` must meet them in the same order. */
class TreeWriter {
  types: KnownType[] | undefined;
  /** The bytes that the tree takes in memory. Release 0.1 keeps the tree, and goes by this figure. */
  size = 0;
  private at = 1;
  private objects = 0;
  /** The number of each shared object, by its id. */
  private readonly numbers: number[] = [];

  constructor(
    private readonly slots: Snapshot,
    private readonly binary: boolean,
  ) {}

  visit(slot: unknown): Tree {
    this.size += WORD;
    switch (typeof slot) {
      case 'string':
        this.size += 2 * WORD + slot.length;
        return slot.isWellFormed() ? slot : this.node('String', JSON.stringify(slot));
      case 'number':
        if (Object.is(slot, -0)) return this.node('Number', '-0');
        return Number.isFinite(slot) ? slot : this.node('Number', String(slot));
      case 'undefined':
        return this.node('Undefined', null);
      case 'bigint':
        return this.node('BigInt', this.visit(String(slot)));
      default:
        return isKind(slot) ? this.visitObject(slot) : slot;
    }
  }

  private visitObject(kind: Kind): Tree {
    if (kind instanceof Reference) return this.node('Ref', this.numbers[kind.id]);
    if (kind instanceof Shared) {
      this.numbers[kind.id] = this.objects;
      return this.visitObject(kind.inner);
    }
    this.objects++;
    this.size += OBJECT;
    const t = kind.type && this.indexOf(kind.type);
    const count = kind.width === COUNTED ? (this.slots[this.at++] as number) : kind.width;
    const own = this.slots.slice(this.at, (this.at += count));
    if (own[0] instanceof Uint8Array) {
      const bytes = Buffer.from(own[0]);
      this.size += bytes.length;
      return this.node(kind.name, this.binary ? bytes : bytes.toString('base64'));
    }
    const trees = own.map((slot) => this.visit(slot));
    if (kind instanceof Shape) return this.ofShape(kind, trees, t);
    if (kind === LIST || kind === PRIMITIVES) return trees;
    if (kind.width === COUNTED) return this.node(kind.name, trees);
    return t === undefined
      ? this.node(kind.name, trees[0])
      : { ...this.node(kind.name, trees[0]), t };
  }

  private ofShape({ form, names, visible }: Shape, trees: Tree[], t: number | undefined): Tree {
    const pairs = (from: number, to: number): Tree[] =>
      names.slice(from, to).flatMap((name, i) => [this.visit(name), trees[from + i]]);
    if (form === 'Array') return this.node(form, [trees[visible], ...pairs(0, visible)]);
    if (form === 'Bare') return this.node(form, pairs(0, visible));
    const shown = names.slice(0, visible);
    const usesPairs = shown.some(isReserved);
    const content = usesPairs
      ? pairs(0, visible)
      : Object.fromEntries(shown.map((name, i) => [name, trees[i]]));
    if (!usesPairs) this.size += shown.join('').length;
    if (form === 'Object') return usesPairs ? this.node(form, content) : content;
    const node: TreeNode = { ...this.node(form, content), t };
    if (visible < names.length) node.h = pairs(visible, names.length);
    return node;
  }

  private indexOf(type: KnownType): number {
    const types = (this.types ??= []);
    return types.includes(type) ? types.indexOf(type) : types.push(type) - 1;
  }

  private node(kind: string, content: Tree): TreeNode {
    this.types ??= [];
    this.size += OBJECT;
    return { $: kind, v: content };
  }
}
