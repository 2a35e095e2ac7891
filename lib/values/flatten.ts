import { types as nodeTypes } from 'node:util';
import type { SizeLimits } from '../support/context.js';
import { messageOf, SerializationError } from '../support/errors.js';
import { builtinName, isBare, LEAVES } from './builtins.js';
import { classOf } from './classes.js';
import type { Fields, Snapshot, Tree, TreeNode } from './tree.js';
import type { KnownType, TypeRegistry } from './type-registry.js';

export interface FlattenSettings {
  readonly registry: TypeRegistry;
  readonly limits: SizeLimits;
  /** Whether bytes may stay bytes. Otherwise they become base64. */
  readonly binary: boolean;
}

/** A value's tree, and an estimate of the bytes that it takes in memory. */
export function flatten(value: unknown, settings: FlattenSettings): Snapshot & { size: number } {
  const walk = new Flattener(settings);
  try {
    const tree = walk.visit(value);
    walk.grow(0);
    return { tree, types: walk.types, size: walk.size };
  } catch (error) {
    const path = walk.describePath();
    if (error instanceof Refusal) throw new SerializationError(path, error.message);
    throw new SerializationError(path, `reading it threw (${messageOf(error)}).`, { cause: error });
  }
}

class Refusal extends Error {}

const OPAQUE = new Set(['Map', 'Set', 'Date', 'RegExp']);
const WORD = 8;
const OBJECT = 32;
const MAX_SEEN_FIELDS = 1000;

/** Names that mark a node, or that serializers treat in ways of their own. */
function isReserved(name: string): boolean {
  return (
    name === '$' ||
    name === '__proto__' ||
    name === 'constructor' ||
    name === 'toJSON' ||
    name === 'hasOwnProperty' ||
    !name.isWellFormed()
  );
}

/** Whether it has no holes and no properties but its items. `Object.keys` would spell each index. */
function isDense(array: unknown[]): boolean {
  if (Object.values(array).length !== array.length) return false;
  for (let i = 0; i < array.length; i++) if (!(i in array)) return false;
  return true;
}

/** Numbers objects in the order that it meets them; `revive` must meet them in the same order. */
class Flattener {
  size = 0;
  types: KnownType[] | undefined;
  private readonly seen = new Map<object, number>();
  private readonly path: (string | number)[] = [];
  /** Objects that a codec is encoding. They do not exist until it has decoded them. */
  private encoding: Set<object> | undefined;

  constructor(private readonly settings: FlattenSettings) {}

  visit(value: unknown): Tree {
    this.size += WORD;
    switch (typeof value) {
      case 'string':
        this.size += 2 * WORD + value.length;
        return value.isWellFormed() ? value : this.node('String', JSON.stringify(value));
      case 'number':
        if (Object.is(value, -0)) return this.node('Number', '-0');
        return Number.isFinite(value) ? value : this.node('Number', String(value));
      case 'boolean':
        return value;
      case 'object':
        return value === null ? null : this.visitObject(value);
      case 'undefined':
        return this.node('Undefined', null);
      case 'bigint':
        return this.node('BigInt', this.visit(String(value)));
      default:
        throw new Refusal(
          `it is a ${typeof value}. Leave it out, or pass \`clone: false\` and \`l2: false\` to ` +
            'share the value by reference in this process.',
        );
    }
  }

  grow(bytes: number): void {
    const { maxValueSize } = this.settings.limits;
    this.size += bytes;
    if (this.size <= maxValueSize) return;
    this.path.length = 0;
    throw new Refusal(
      `it takes more than ${maxValueSize} bytes. Cache less, or raise \`limits.maxValueSize\`.`,
    );
  }

  describePath(): string {
    const steps = this.path.slice(0, 12).map((step) => {
      if (typeof step === 'number') return `[${step}]`;
      return /^[A-Za-z_$][\w$]*$/.test(step) ? `.${step}` : `[${JSON.stringify(step)}]`;
    });
    return `value${steps.join('')}${this.path.length > steps.length ? '…' : ''}`;
  }

  private child(step: string | number, value: unknown): Tree {
    this.path.push(step);
    const tree = this.visit(value);
    this.path.pop();
    return tree;
  }

  private node(kind: string, content: Tree): TreeNode {
    this.types ??= [];
    this.size += OBJECT;
    return { $: kind, v: content };
  }

  private visitObject(value: object): Tree {
    const index = this.seen.get(value);
    if (index !== undefined) {
      if (this.encoding?.has(value))
        throw new Refusal(
          'it leads back into a value that has a codec. Break the cycle in the codec.',
        );
      return this.node('Ref', index);
    }
    const { maxDepth } = this.settings.limits;
    if (this.path.length >= maxDepth) {
      throw new Refusal(
        `it is nested more than ${maxDepth} levels deep. Flatten it, or raise \`limits.maxDepth\`.`,
      );
    }
    this.seen.set(value, this.seen.size);
    this.grow(OBJECT);

    const prototype = Object.getPrototypeOf(value) as object | null;
    if (prototype === Object.prototype) return this.visitPlain(value);
    if (prototype === null || isBare(prototype))
      return this.node('Bare', this.pairs(value, this.namesOf(value)));
    const builtin = builtinName(value, prototype);
    if (builtin && OPAQUE.has(builtin) && Object.keys(value).length > 0) {
      throw new Refusal(
        `it is a ${builtin} with properties of its own. Put those in an object beside it.`,
      );
    }
    switch (builtin) {
      case undefined:
        return this.visitInstance(value, prototype);
      case 'Object':
        return this.visitPlain(value);
      case 'Array':
        return this.visitArray(value as unknown[]);
      case 'Map':
        return this.node('Map', this.items([...(value as Map<unknown, unknown>)].flat(), 2));
      case 'Set':
        return this.node('Set', this.items([...(value as Set<unknown>)], 1));
      default:
        return this.visitLeaf(builtin, value);
    }
  }

  private visitPlain(value: object): Tree {
    const names = this.namesOf(value);
    if (names.some(isReserved)) return this.node('Object', this.pairs(value, names));
    return this.fields(value, names);
  }

  private visitArray(array: unknown[]): Tree {
    if (isDense(array)) return this.items(array, 1);
    return this.node('Array', [array.length, ...this.pairs(array, Object.keys(array))]);
  }

  private visitLeaf(kind: string, value: object): Tree {
    const content = LEAVES.get(kind)!.read(value as never);
    if (typeof content !== 'object' || content === null)
      return this.node(kind, this.visit(content));
    this.grow(content.length);
    const bytes = Buffer.from(content);
    return this.node(kind, this.settings.binary ? bytes : bytes.toString('base64'));
  }

  private visitInstance(value: object, prototype: object): Tree {
    const type = classOf(value, prototype);
    if (!type) throw new Refusal('its prototype belongs to no class. Copy it to a plain object.');
    const known = this.settings.registry.of(type);
    if (known.problem) throw new Refusal(known.problem);
    const types = (this.types ??= []);
    if (!types.includes(known)) types.push(known);
    const t = types.indexOf(known);

    if (known.codec) {
      (this.encoding ??= new Set()).add(value);
      const content = this.child('(encoded)', known.codec.encode(value));
      this.encoding.delete(value);
      return { ...this.node('Codec', content), t };
    }

    const ownsClass = Object.hasOwn(value, 'constructor') && value.constructor === type;
    const names = this.namesOf(value).filter((name) => !(ownsClass && name === 'constructor'));
    if (known.seenFields && known.seenFields.size < MAX_SEEN_FIELDS) {
      for (const name of names) known.seenFields.add(name);
    }
    const kind = nodeTypes.isNativeError(value) ? 'Error' : ownsClass ? 'SelfTyped' : 'Instance';
    const content = names.some(isReserved) ? this.pairs(value, names) : this.fields(value, names);
    const node: TreeNode = { ...this.node(kind, content), t };
    const hidden = Object.getOwnPropertyNames(value).filter(
      (name) => !Object.prototype.propertyIsEnumerable.call(value, name),
    );
    if (hidden.length > 0) node.h = this.pairs(value, hidden);
    return node;
  }

  private namesOf(value: object): string[] {
    for (const symbol of Object.getOwnPropertySymbols(value)) {
      if (Object.prototype.propertyIsEnumerable.call(value, symbol)) {
        throw new Refusal(
          `it has a property under ${String(symbol)}. Leave that out, or add a codec to \`codecs\`.`,
        );
      }
    }
    return Object.keys(value);
  }

  private fields(value: object, names: string[]): Fields {
    const fields: Fields = {};
    for (const name of names) {
      this.size += name.length;
      fields[name] = this.child(name, (value as Fields)[name]);
    }
    return fields;
  }

  /** Names and values in turn. */
  private pairs(value: object, names: string[]): Tree[] {
    const pairs: Tree[] = [];
    for (const name of names)
      pairs.push(this.visit(name), this.child(name, (value as Fields)[name]));
    return pairs;
  }

  private items(items: unknown[], perIndex: number): Tree[] {
    if (items.length * WORD > this.settings.limits.maxValueSize) this.grow(Infinity);
    const trees: Tree[] = [];
    for (let i = 0; i < items.length; i++)
      trees.push(this.child(Math.floor(i / perIndex), items[i]));
    return trees;
  }
}
