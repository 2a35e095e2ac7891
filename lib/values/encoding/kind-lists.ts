import type { ValueSettings } from '../snapshot/capture.js';
import { COUNTED, type Kind } from '../snapshot/kind.js';
import { BUILT_IN_KINDS, DATE } from '../snapshot/kinds.js';
import { sizeOfShape } from '../snapshot/shape-table.js';
import { FORMS, Shape, type Form } from '../snapshot/shape.js';
import { detach } from '../strings.js';
import { unknownClass, type KnownType } from '../type-registry.js';

/** The kinds that a stored value names. */
export interface KindList {
  readonly kinds: readonly Kind[];
  /** Building a value may throw, on content that does not suit its kind. */
  readonly isFallible: boolean;
}

interface KnownList extends KindList {
  readonly text: string;
}

/** A list keeps its shapes alive after the table has dropped them, so they count. */
const MAX_BYTES = 4 * 1024 * 1024;
const LIST_OVERHEAD = 200;
const MAX_TEXT = 20_000;

/** Reads the list of kinds at the head of a stored value. Values of one sort have the same list. */
export class KindLists {
  private readonly known = new Map<string, KnownList>();
  /** The list that was read last. Most values are like the one before, and comparing a text costs less than hashing it. */
  private last: KnownList | undefined;
  private bytes = 0;

  constructor(private readonly settings: ValueSettings) {}

  /** `classes` has an id for each kind that has a class. Throws if the list cannot be read here. */
  read(text: string, classes: readonly string[]): KindList {
    const known = text === this.last?.text ? this.last : this.known.get(text);
    if (known && this.isCurrent(known, classes)) return (this.last = known);
    const list = this.parse(text, classes);
    if (text.length <= MAX_TEXT && this.isCurrent(list, classes)) this.remember(text, list);
    return list;
  }

  /** When it is full it starts again, and the lists that are in use are soon back. */
  private remember(text: string, list: KindList): void {
    let bytes = LIST_OVERHEAD + text.length;
    for (const kind of list.kinds) if (kind instanceof Shape) bytes += sizeOfShape(kind);
    if ((this.bytes += bytes) > MAX_BYTES) {
      this.known.clear();
      this.bytes = bytes;
    }
    this.last = { ...list, text: detach(text) };
    this.known.set(this.last.text, this.last);
  }

  private isCurrent({ kinds }: KindList, classes: readonly string[]): boolean {
    let next = 0;
    for (const kind of kinds) {
      if (kind.type && kind.type !== this.settings.registry.findExactly(classes[next++]))
        return false;
      if (kind instanceof Shape && !kind.table) return false;
    }
    return true;
  }

  private parse(text: string, classes: readonly string[]): KindList {
    const { registry, shapes } = this.settings;
    let next = 0;
    const nextType = (): KnownType => {
      const id = classes[next++] ?? damaged('a kind has no class');
      return registry.findExactly(id) ?? unknownClass(id);
    };
    const descriptors: unknown = JSON.parse(text);
    if (!Array.isArray(descriptors)) return damaged('its kinds are no list');
    const kinds = descriptors.map((descriptor: unknown): Kind => {
      if (Array.isArray(descriptor)) return this.shapeOf(descriptor, nextType);
      if (descriptor !== 'Codec')
        return BUILT_IN_KINDS.get(descriptor as string) ?? damaged('a kind is unknown');
      const type = nextType();
      return type.codec ? shapes.codecOf(type) : unknownClass(type.id);
    });
    const isFallible = (kind: Kind): boolean =>
      kind instanceof Shape ? kind.form === 'Array' : kind.width !== COUNTED && kind !== DATE;
    return { kinds, isFallible: kinds.some(isFallible) };
  }

  private shapeOf(descriptor: unknown[], nextType: () => KnownType): Shape {
    const [form, visible] = descriptor;
    const names = descriptor.slice(2);
    const isSound =
      FORMS.includes(form as Form) &&
      Number.isInteger(visible) &&
      (visible as number) >= 0 &&
      (visible as number) <= names.length &&
      names.every((name) => typeof name === 'string');
    if (!isSound) return damaged('a shape is malformed');
    if (form === 'Array' && names.at(-1) !== 'length') return damaged('an array has no length');
    const type =
      form === 'Instance' || form === 'SelfTyped' || form === 'Error' ? nextType() : undefined;
    const { seenFields } = type ?? {};
    if (type && (type.codec || (seenFields && !names.every((name) => seenFields.has(name)))))
      unknownClass(type.id);
    return this.settings.shapes.find({
      form: form as Form,
      type,
      names,
      visible: visible as number,
    });
  }
}

export function damaged(problem: string): never {
  throw new TypeError(`it is damaged: ${problem}`);
}
