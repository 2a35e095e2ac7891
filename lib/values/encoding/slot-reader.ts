import type { SizeLimits } from '../../node/context.js';
import {
  ARRAY_OVERHEAD,
  BOXED_NUMBER_SIZE,
  BYTES_OVERHEAD,
  SHARED_SIZE,
  SLOT_SIZE,
  type SizedSnapshot,
} from '../snapshot/capture.js';
import { Container, copyFrom, COUNTED, Kind } from '../snapshot/kind.js';
import { DATE, LeafKind, MAP, PRIMITIVES, Reference, Shared } from '../snapshot/kinds.js';
import { ShapeBill } from '../snapshot/shape-table.js';
import { Shape } from '../snapshot/shape.js';
import { STRING_OVERHEAD } from '../strings.js';
import { damaged, type KindLists } from './kind-lists.js';
import { SLOTS_HEADER, Tag } from './slot-format.js';

/**
 * Reads a snapshot, and checks all that building a copy takes on trust: counts, depth and
 * references. Throws on bytes that are not one. Each slot takes a byte at least, which bounds the work.
 */
export function decodeSlots(
  bytes: Buffer,
  start: number,
  classes: readonly string[],
  lists: Pick<KindLists, 'read'>,
  limits: SizeLimits,
): SizedSnapshot {
  const count = bytes.readUInt32BE(start);
  const narrowAt = start + SLOTS_HEADER + bytes.readUInt32BE(start + 4);
  const wideAt = narrowAt + bytes.readUInt32BE(start + 8);
  const kindsLength = bytes.readUInt32BE(start + 12);
  if (wideAt > bytes.length || count === 0 || count > narrowAt - start - SLOTS_HEADER)
    damaged('its parts do not add up');
  const narrow = bytes.toString('latin1', narrowAt, wideAt);
  const wide = wideAt < bytes.length ? bytes.toString('utf16le', wideAt) : '';
  const { kinds, isFallible } = lists.read(narrow.slice(0, kindsLength), classes);

  const reader = new SlotReader(
    bytes,
    start + SLOTS_HEADER,
    narrow,
    kindsLength,
    wide,
    kinds,
    count,
    limits.maxDepth,
  );
  reader.readBlock(1, undefined, 0);
  if (!reader.endsAt(narrowAt)) damaged('its parts do not add up');
  // What cannot be built must be a miss now, and not an error on every later hit.
  if (isFallible) copyFrom(reader.slots);
  return {
    slots: reader.slots,
    size:
      SLOT_SIZE * count +
      narrow.length +
      2 * wide.length +
      reader.overhead +
      (reader.bill?.bytes ?? 0),
  };
}

class SlotReader {
  readonly slots: unknown[];
  overhead = ARRAY_OVERHEAD;
  bill: ShapeBill | undefined;
  private filled = 0;
  private wideAt = 0;
  /** The shared objects that a copy will have made by this point. */
  private shared: Map<number, Shared> | undefined;

  constructor(
    private readonly bytes: Buffer,
    private at: number,
    private readonly narrow: string,
    private narrowAt: number,
    private readonly wide: string,
    private readonly kinds: readonly Kind[],
    count: number,
    private readonly maxDepth: number,
  ) {
    // oxlint-disable-next-line unicorn/no-new-array
    this.slots = new Array<unknown>(count).fill(null);
  }

  endsAt(end: number): boolean {
    const { slots, narrow, wide } = this;
    return (
      this.at === end &&
      this.filled === slots.length &&
      this.narrowAt === narrow.length &&
      this.wideAt === wide.length
    );
  }

  /** Reads one object's slots, and then those of its children. True if it has children. */
  readBlock(count: number, shape: Shape | undefined, depth: number): boolean {
    const { slots } = this;
    const start = this.filled;
    if (!this.readSlots(count)) return false;
    if (depth > this.maxDepth) damaged('it is nested too deeply');
    for (let i = 0; i < count; i++) {
      const slot = slots[start + i];
      if (typeof slot !== 'object' || slot === null) continue;
      if (shape && !shape.nests[i]) shape.noteNested(i);
      this.readObject(slot as Kind, start + i, depth + 1);
    }
    return true;
  }

  private readObject(kind: Kind, place: number, depth: number): void {
    if (kind instanceof Shape) {
      kind.objects++;
      if (!kind.isCommon) (this.bill ??= new ShapeBill()).add(kind);
      this.readBlock(kind.width, kind, depth);
    } else if (kind === DATE) {
      if (this.readSlots(1) || typeof this.slots[this.filled - 1] === 'bigint')
        damaged('a date holds no time');
    } else if (kind === PRIMITIVES) {
      if (this.readSlots(this.readCount())) damaged('a list of primitives holds an object');
    } else if (kind instanceof Reference) {
      this.slots[place] = (
        this.shared?.get(kind.id) ?? damaged('a reference leads nowhere')
      ).reference;
    } else if (kind instanceof Shared) {
      this.readShared(kind, place, depth);
    } else if (kind instanceof LeafKind) {
      this.readSlots(1);
      const content = this.slots[this.filled - 1];
      if (kind.leaf.binary ? !(content instanceof Uint8Array) : typeof content !== 'string')
        damaged('a built-in has the wrong content');
    } else if (kind instanceof Kind) {
      const count = kind.width === COUNTED ? this.readCount() : kind.width;
      if (kind === MAP && count % 2 === 1) damaged('a key has no value');
      this.readBlock(count, undefined, depth);
    } else {
      damaged('bytes stand by themselves');
    }
  }

  private readShared(kind: Shared, place: number, depth: number): void {
    const shared = (this.shared ??= new Map());
    if (kind.id >= this.slots.length || (kind.isCyclic && !(kind.inner instanceof Container)))
      damaged('a shared object is malformed');
    this.overhead += SHARED_SIZE;
    if (kind.isCyclic) shared.set(kind.id, kind);
    this.readObject(kind.inner, place, depth);
    shared.set(kind.id, kind);
  }

  private readCount(): number {
    this.readSlots(1);
    const count = this.slots[this.filled - 1];
    return Number.isInteger(count) && (count as number) >= 0
      ? (count as number)
      : damaged('a list has no length');
  }

  /** True if one of them is no primitive. */
  private readSlots(count: number): boolean {
    const { bytes, narrow, slots } = this;
    let { at, narrowAt, filled, overhead } = this;
    const end = filled + count;
    if (end > slots.length) damaged('it has too many slots');
    let hasObjects = false;
    for (; filled < end; filled++) {
      const tag = bytes[at++];
      if (tag >= Tag.firstLength) {
        slots[filled] = narrow.slice(narrowAt, (narrowAt += tag - Tag.firstLength));
        overhead += STRING_OVERHEAD;
      } else if (tag >= Tag.firstInteger) {
        slots[filled] = tag - Tag.firstInteger;
      } else if (tag >= Tag.firstKind) {
        slots[filled] = this.kindAt(tag - Tag.firstKind);
        hasObjects = true;
      } else if (tag === Tag.int32) {
        slots[filled] =
          (bytes[at] << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3];
        at += 4;
      } else if (tag === Tag.float64) {
        slots[filled] = bytes.readDoubleBE(at);
        overhead += BOXED_NUMBER_SIZE;
        at += 8;
      } else if (tag !== Tag.null) {
        this.at = at;
        this.narrowAt = narrowAt;
        const slot = (slots[filled] = this.readOther(tag));
        ({ at, narrowAt } = this);
        if (typeof slot === 'object') hasObjects = true;
        if (tag > Tag.true)
          overhead +=
            tag === Tag.bytes ? BYTES_OVERHEAD + (slot as Uint8Array).length : STRING_OVERHEAD;
      }
    }
    this.at = at;
    this.narrowAt = narrowAt;
    this.filled = filled;
    this.overhead = overhead;
    return hasObjects;
  }

  private readOther(tag: number): unknown {
    switch (tag) {
      case Tag.undefined:
        return undefined;
      case Tag.false:
        return false;
      case Tag.true:
        return true;
      case Tag.narrow:
        return this.readNarrow();
      case Tag.wide:
        return this.wide.slice(this.wideAt, (this.wideAt += this.readNumber()));
      case Tag.bigint: {
        const digits = this.readNarrow();
        return digits.startsWith('-') ? -BigInt(`0x${digits.slice(1)}`) : BigInt(`0x${digits}`);
      }
      case Tag.bytes:
        return new Uint8Array(Buffer.from(this.readNarrow(), 'latin1'));
      case Tag.kind:
        return this.kindAt(this.readNumber());
      case Tag.reference:
        return new Reference(this.readNumber());
      case Tag.shared:
      case Tag.cyclic: {
        const id = this.readNumber();
        const inner = this.bytes[this.at++];
        const shared = new Shared(
          this.kindAt(inner === Tag.kind ? this.readNumber() : inner - Tag.firstKind),
          id,
        );
        shared.isCyclic = tag === Tag.cyclic;
        return shared;
      }
      default:
        return damaged('a slot has an unknown tag');
    }
  }

  private kindAt(index: number): Kind {
    return this.kinds[index] ?? damaged('a kind is not in its list');
  }

  private readNarrow(): string {
    return this.narrow.slice(this.narrowAt, (this.narrowAt += this.readNumber()));
  }

  private readNumber(): number {
    this.at += 4;
    return this.bytes.readUInt32BE(this.at - 4);
  }
}
