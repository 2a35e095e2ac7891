import { LEAVES, type Leaf } from '../builtins.js';
import type { KnownType } from '../type-registry.js';
import { Container, COUNTED, isKind, Kind, valueOf, type Cursor } from './kind.js';

/** Moves the cursor past the slots of a counted kind, and says where they start. */
function take(cursor: Cursor): number {
  const start = cursor.at + 1;
  cursor.at = start + (cursor.slots[start - 1] as number);
  return start;
}

class List extends Container {
  create(): object {
    return [];
  }

  fill(list: unknown[], cursor: Cursor): void {
    for (let at = take(cursor), end = cursor.at; at < end; at++)
      list.push(valueOf(cursor.slots[at], cursor));
  }

  override build(cursor: Cursor): unknown {
    const list = cursor.slots.slice(take(cursor), cursor.at);
    for (let i = 0; i < list.length; i++) {
      const slot = list[i];
      if (isKind(slot)) list[i] = slot.build(cursor);
    }
    return list;
  }
}

class Primitives extends Kind {
  build(cursor: Cursor): unknown {
    const { slots } = cursor;
    const at = take(cursor);
    // A literal is allocated in place, and `slice` is a call.
    switch (cursor.at - at) {
      case 0:
        return [];
      case 1:
        return [slots[at]];
      case 2:
        return [slots[at], slots[at + 1]];
      case 3:
        return [slots[at], slots[at + 1], slots[at + 2]];
      default:
        return slots.slice(at, cursor.at);
    }
  }
}

/** Keys and values in turn. */
class MapKind extends Container {
  create(): object {
    return new Map();
  }

  fill(map: Map<unknown, unknown>, cursor: Cursor): void {
    const { slots } = cursor;
    for (let at = take(cursor), end = cursor.at; at + 1 < end; at += 2)
      map.set(valueOf(slots[at], cursor), valueOf(slots[at + 1], cursor));
  }
}

class SetKind extends Container {
  create(): object {
    return new Set();
  }

  fill(set: Set<unknown>, cursor: Cursor): void {
    for (let at = take(cursor), end = cursor.at; at < end; at++)
      set.add(valueOf(cursor.slots[at], cursor));
  }
}

/** A built-in whose one slot is its content: text, a number or bytes. */
export class LeafKind extends Kind {
  constructor(
    name: string,
    readonly leaf: Leaf,
  ) {
    super(name, 1);
  }

  build(cursor: Cursor): unknown {
    return this.leaf.build(cursor.slots[cursor.at++] as never);
  }
}

/** Common enough to have a `build` that V8 can inline. */
class DateKind extends LeafKind {
  override build(cursor: Cursor): unknown {
    return new Date((cursor.slots[cursor.at++] as number | null) ?? NaN);
  }
}

/** Its one slot is what the type's codec has made of it. */
export class CodecKind extends Kind {
  constructor(type: KnownType) {
    super('Codec', 1, type);
  }

  build(cursor: Cursor): unknown {
    return this.type!.codec!.decode(valueOf(cursor.slots[cursor.at++], cursor));
  }
}

/** Stands for `inner` where an object that the value holds more than once is first met. */
export class Shared extends Kind {
  /** Its own contents lead back to it. */
  isCyclic = false;
  /** Stands where it is met again. */
  readonly reference: Reference;

  constructor(
    readonly inner: Kind,
    readonly id: number,
  ) {
    super('Shared', inner.width);
    this.reference = new Reference(id);
  }

  build(cursor: Cursor): unknown {
    const shared = (cursor.shared ??= []);
    if (!this.isCyclic) return (shared[this.id] = this.inner.build(cursor));
    const inner = this.inner as Container;
    const target = (shared[this.id] = inner.create());
    inner.fill(target, cursor);
    return target;
  }
}

export class Reference extends Kind {
  constructor(readonly id: number) {
    super('Ref', 0);
  }

  build(cursor: Cursor): unknown {
    return cursor.shared![this.id];
  }
}

export const LIST = new List('List', COUNTED);
export const PRIMITIVES = new Primitives('Primitives', COUNTED);
export const MAP = new MapKind('Map', COUNTED);
export const SET = new SetKind('Set', COUNTED);
export const DATE = new DateKind('Date', LEAVES.get('Date')!);

const leaves = [...LEAVES].map(([name, leaf]) =>
  name === 'Date' ? DATE : new LeafKind(name, leaf),
);

/** The kinds that need no more than a name. */
export const BUILT_IN_KINDS = new Map(
  [LIST, PRIMITIVES, MAP, SET, ...leaves].map((kind): [string, Kind] => [kind.name, kind]),
);
