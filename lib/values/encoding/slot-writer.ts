import { Kind, type Snapshot } from '../snapshot/kind.js';
import { Reference, Shared } from '../snapshot/kinds.js';
import { Shape } from '../snapshot/shape.js';
import { isWide } from '../strings.js';
import { INLINE_INTEGERS, INLINE_KINDS, INLINE_LENGTHS, SLOTS_HEADER, Tag } from './slot-format.js';

/** A snapshot's bytes, and the ids of the classes that its kinds name, in their order. */
export interface Encoded {
  readonly classes: readonly string[];
  readonly length: number;
  /** Call it at once: the next encoding uses the same memory. */
  writeTo(target: Buffer, at: number): void;
}

/** A tag and two numbers. */
const MAX_SLOT_BYTES = 10;
const reused = Buffer.allocUnsafeSlow(128 * 1024);
const reusedView = new DataView(reused.buffer);
let visits = 0;
/** Whether the last value had text with two bytes for each character. */
let wasWide = false;

export function encodeSlots(slots: Snapshot): Encoded & Pick<SlotWriter, 'kinds' | 'wide'> {
  // Asking each string whether it is wide costs more than trying without, unless that fails often.
  let writer = new SlotWriter(slots, wasWide);
  if (!wasWide && isWide(writer.narrow)) writer = new SlotWriter(slots, true);
  wasWide = writer.wide !== '';
  return writer;
}

class SlotWriter implements Encoded {
  readonly classes: string[] = [];
  narrow = '';
  wide = '';
  readonly kinds: Kind[] = [];
  private kindText = '';
  private readonly visit = ++visits;
  private readonly tags: Buffer;
  private readonly view: DataView;
  private readonly count: number;
  private at = 0;

  constructor(slots: Snapshot, mayBeWide: boolean) {
    const room = MAX_SLOT_BYTES * (this.count = slots.length);
    const tags = (this.tags = room <= reused.length ? reused : Buffer.allocUnsafeSlow(room));
    const view = (this.view = tags === reused ? reusedView : new DataView(tags.buffer));
    let narrow = '';
    let at = 0;
    for (let i = 0; i < slots.length; i++) {
      const slot = slots[i];
      if (
        typeof slot === 'string' &&
        slot.length < INLINE_LENGTHS &&
        !(mayBeWide && isWide(slot))
      ) {
        tags[at++] = Tag.firstLength + slot.length;
        narrow += slot;
      } else if (typeof slot === 'number') {
        if ((slot | 0) !== slot || Object.is(slot, -0)) {
          tags[at] = Tag.float64;
          view.setFloat64(at + 1, slot);
          at += 9;
        } else if (slot >= 0 && slot < INLINE_INTEGERS) {
          tags[at++] = Tag.firstInteger + slot;
        } else {
          tags[at] = Tag.int32;
          view.setInt32(at + 1, slot);
          at += 5;
        }
      } else if (slot === null) {
        tags[at++] = Tag.null;
      } else if (
        typeof slot === 'object' &&
        (slot as Kind).visit === this.visit &&
        (slot as Kind).index < INLINE_KINDS
      ) {
        tags[at++] = Tag.firstKind + (slot as Kind).index;
      } else {
        this.at = at;
        narrow += this.writeOther(slot, mayBeWide);
        at = this.at;
      }
    }
    this.at = at;
    this.kindText = `[${this.kindText.slice(1)}]`;
    this.narrow = this.kindText + narrow;
  }

  get length(): number {
    return SLOTS_HEADER + this.at + this.narrow.length + 2 * this.wide.length;
  }

  writeTo(target: Buffer, start: number): void {
    const { at, narrow, wide } = this;
    target.writeUInt32BE(this.count, start);
    target.writeUInt32BE(at, start + 4);
    target.writeUInt32BE(narrow.length, start + 8);
    target.writeUInt32BE(this.kindText.length, start + 12);
    const tagsAt = start + SLOTS_HEADER;
    if (at > 64) this.tags.copy(target, tagsAt, 0, at);
    else for (let i = 0; i < at; i++) target[tagsAt + i] = this.tags[i];
    target.write(narrow, tagsAt + at, 'latin1');
    if (wide) target.write(wide, tagsAt + at + narrow.length, 'utf16le');
  }

  /** Returns what the slot adds to the narrow text. */
  private writeOther(slot: unknown, mayBeWide: boolean): string {
    if (slot === undefined) this.tags[this.at++] = Tag.undefined;
    else if (typeof slot === 'boolean') this.tags[this.at++] = slot ? Tag.true : Tag.false;
    else if (typeof slot === 'bigint') return this.writeText(Tag.bigint, slot.toString(16));
    else if (typeof slot !== 'string' && !(slot instanceof Kind))
      return this.writeText(Tag.bytes, latin1Of(slot as Uint8Array));
    else if (typeof slot !== 'string') this.writeKind(slot);
    else if (mayBeWide && isWide(slot)) this.wide += this.writeText(Tag.wide, slot);
    else return this.writeText(Tag.narrow, slot);
    return '';
  }

  private writeKind(kind: Kind): void {
    if (kind instanceof Reference) return this.writeNumber(Tag.reference, kind.id);
    if (kind instanceof Shared) {
      this.writeNumber(kind.isCyclic ? Tag.cyclic : Tag.shared, kind.id);
      return this.writeKind(kind.inner);
    }
    if (kind.visit !== this.visit) {
      kind.visit = this.visit;
      kind.index = this.kinds.push(kind) - 1;
      this.kindText += `,${kind instanceof Shape ? escapeWide(kind.descriptor) : `"${kind.name}"`}`;
      if (kind.type) this.classes.push(kind.type.id + kind.type.traits);
    }
    if (kind.index < INLINE_KINDS) this.tags[this.at++] = Tag.firstKind + kind.index;
    else this.writeNumber(Tag.kind, kind.index);
  }

  private writeText(tag: number, text: string): string {
    this.writeNumber(tag, text.length);
    return text;
  }

  private writeNumber(tag: number, number: number): void {
    this.tags[this.at] = tag;
    this.view.setUint32(this.at + 1, number);
    this.at += 5;
  }
}

function latin1Of({ buffer, byteOffset, length }: Uint8Array): string {
  return Buffer.from(buffer, byteOffset, length).toString('latin1');
}

function escapeWide(json: string): string {
  if (!isWide(json)) return json;
  return json.replace(
    /[\u0100-\uffff]/g,
    (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
