import { emptyError, LEAVES, sparseArray, type Fields } from '../builtins.js';
import { defineProperty } from '../snapshot/shape.js';
import { UnknownClassError, type KnownType } from '../type-registry.js';
import type { Tree, TreeNode, TypedTree } from './serializer.js';

/** The value that a tree stands for. Throws on a broken tree. */
export function fromTree({ tree, types }: TypedTree): unknown {
  return types ? new TreeReader(types).visit(tree) : tree;
}

function define(target: object, name: string, value: unknown, enumerable = true): void {
  if (enumerable && !(name in target)) (target as Fields)[name] = value;
  else defineProperty(target, name, value, enumerable);
}

function listOf(content: Tree): Tree[] {
  if (!Array.isArray(content)) throw new TypeError('a node holds no list');
  return content;
}

class TreeReader {
  /** Every object so far, in the order that `toTree` numbered them. */
  private readonly objects: unknown[] = [];

  constructor(private readonly types: readonly KnownType[]) {}

  visit(tree: Tree): unknown {
    if (typeof tree !== 'object' || tree === null) return tree;
    if (Array.isArray(tree)) {
      const items = this.keep<unknown[]>([]);
      for (const item of tree) items.push(this.visit(item));
      return items;
    }
    if ((tree as TreeNode).$ !== undefined) return this.visitNode(tree as TreeNode);
    const fields = this.keep<Fields>({ ...tree });
    for (const name in fields) {
      if (typeof fields[name] === 'object') fields[name] = this.visit(fields[name]);
    }
    return fields;
  }

  private keep<T>(object: T): T {
    this.objects.push(object);
    return object;
  }

  private visitNode(node: TreeNode): unknown {
    const content = node.v;
    switch (node.$) {
      case 'Undefined':
        return undefined;
      case 'Number':
        return Number(content);
      case 'BigInt':
        return BigInt(content as string);
      case 'String':
        return JSON.parse(content as string);
      case 'Ref':
        return this.objects[content as number];
      case 'Object':
        return this.assignPairs(this.keep({}), listOf(content));
      case 'Bare':
        return this.assignPairs(this.keep(Object.create(null) as object), listOf(content));
      case 'Array': {
        const [length, ...pairs] = listOf(content);
        return Object.assign(this.assignPairs(this.keep(sparseArray()), pairs), { length });
      }
      case 'Map':
        return this.visitMap(listOf(content));
      case 'Set': {
        const set = this.keep(new Set());
        for (const item of listOf(content)) set.add(this.visit(item));
        return set;
      }
      case 'Codec': {
        const index = this.objects.push(undefined) - 1;
        return (this.objects[index] = this.types[node.t!].codec!.decode(this.visit(content)));
      }
      case 'Instance':
      case 'SelfTyped':
      case 'Error':
        return this.visitInstance(node);
      default:
        return this.visitLeaf(node);
    }
  }

  private visitMap(pairs: Tree[]): Map<unknown, unknown> {
    const map = this.keep(new Map());
    for (let i = 0; i < pairs.length; i += 2)
      map.set(this.visit(pairs[i]), this.visit(pairs[i + 1]));
    return map;
  }

  private visitLeaf({ $: kind, v: content }: TreeNode): object {
    const leaf = LEAVES.get(kind);
    if (!leaf) throw new TypeError('a node is of an unknown kind');
    if (!leaf.binary) return this.keep(leaf.build(this.visit(content) as never));
    const bytes = typeof content === 'string' ? Buffer.from(content, 'base64') : content;
    if (!ArrayBuffer.isView(bytes)) throw new TypeError('a node holds no bytes');
    return this.keep(leaf.build(bytes as never));
  }

  private visitInstance(node: TreeNode): object {
    const { id, type, codec, seenFields } = this.types[node.t!];
    if (codec) throw new UnknownClassError(id);
    const prototype = type.prototype as object;
    const instance = this.keep(
      node.$ === 'Error' ? emptyError(prototype) : (Object.create(prototype) as object),
    );
    if (node.$ === 'SelfTyped') define(instance, 'constructor', type);
    if (Array.isArray(node.v)) {
      this.assignPairs(instance, node.v);
    } else {
      const fields = node.v as Fields;
      for (const name in fields) {
        if (seenFields?.has(name) === false) throw new UnknownClassError(id);
        define(instance, name, this.visit(fields[name]));
      }
    }
    return node.h ? this.assignPairs(instance, listOf(node.h), false) : instance;
  }

  private assignPairs<T extends object>(target: T, pairs: Tree[], enumerable = true): T {
    for (let i = 0; i < pairs.length; i += 2) {
      define(target, this.visit(pairs[i]) as string, this.visit(pairs[i + 1]), enumerable);
    }
    return target;
  }
}
