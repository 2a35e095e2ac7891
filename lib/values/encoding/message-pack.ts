// Reads what release 0.1 stored by default: MessagePack with no extensions. Nothing writes it now.
import { damaged } from './kind-lists.js';

export function readMessagePack(bytes: Buffer): unknown {
  const reader = new Reader(bytes);
  const value = reader.value();
  return reader.at === bytes.length ? value : damaged('its parts do not add up');
}

class Reader {
  at = 0;

  constructor(private readonly bytes: Buffer) {}

  value(): unknown {
    const { bytes } = this;
    const tag = this.unsigned(1);
    if (tag < 0x80) return tag;
    if (tag < 0x90) return this.map(tag - 0x80);
    if (tag < 0xa0) return this.list(tag - 0x90);
    if (tag < 0xc0) return this.text(tag - 0xa0);
    if (tag >= 0xe0) return tag - 0x100;
    if (tag === 0xc0) return null;
    if (tag === 0xc2 || tag === 0xc3) return tag === 0xc3;
    if (tag === 0xca) return bytes.readFloatBE(this.take(4));
    if (tag === 0xcb) return bytes.readDoubleBE(this.take(8));
    if (tag === 0xcf) return bytes.readBigUInt64BE(this.take(8));
    if (tag === 0xd3) return bytes.readBigInt64BE(this.take(8));
    // In each range of tags, a number or a length takes 1, 2 or 4 bytes.
    const width = (first: number): number => 2 ** (tag - first);
    if (tag >= 0xc4 && tag <= 0xc6)
      return Buffer.from(bytes.subarray(this.take(this.unsigned(width(0xc4))), this.at));
    if (tag >= 0xcc && tag <= 0xce) return this.unsigned(width(0xcc));
    if (tag >= 0xd0 && tag <= 0xd2) return bytes.readIntBE(this.take(width(0xd0)), width(0xd0));
    if (tag >= 0xd9 && tag <= 0xdb) return this.text(this.unsigned(width(0xd9)));
    if (tag === 0xdc || tag === 0xdd) return this.list(this.unsigned(width(0xdb)));
    if (tag === 0xde || tag === 0xdf) return this.map(this.unsigned(width(0xdd)));
    return damaged('it has an extension of MessagePack');
  }

  /** It grows item by item, so a false count allocates nothing. */
  private list(count: number): unknown[] {
    const items: unknown[] = [];
    while (items.length < count) items.push(this.value());
    return items;
  }

  private map(count: number): object {
    const pairs: [string, unknown][] = [];
    while (pairs.length < count) {
      const name = this.value();
      if (typeof name !== 'string') damaged('a name is no text');
      pairs.push([name, this.value()]);
    }
    return Object.fromEntries(pairs);
  }

  private text(length: number): string {
    return this.bytes.toString('utf8', this.take(length), this.at);
  }

  private unsigned(width: number): number {
    return this.bytes.readUIntBE(this.take(width), width);
  }

  /** Moves past that many bytes, and says where they start. */
  private take(length: number): number {
    if (length > this.bytes.length - this.at) damaged('it has fewer items than it claims');
    return (this.at += length) - length;
  }
}
