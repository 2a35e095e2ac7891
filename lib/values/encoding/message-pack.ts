import { Unpackr } from 'msgpackr';
import { damaged } from './kind-lists.js';

const unpackr = new Unpackr({ useRecords: false, mapsAsObjects: true, copyBuffers: true });

/** By tag: the bytes that follow null, a boolean or a number. */
// prettier-ignore
const FIXED: Record<number, number | undefined> = {
  0xc0: 0, 0xc2: 0, 0xc3: 0, 0xca: 4, 0xcb: 8,
  0xcc: 1, 0xcd: 2, 0xce: 4, 0xcf: 8, 0xd0: 1, 0xd1: 2, 0xd2: 4, 0xd3: 8,
};

/** By tag: the width of its length, and how many items each unit of that stands for. None means bytes. */
// prettier-ignore
const COUNTED: Record<number, [width: number, items: number] | undefined> = {
  0xc4: [1, 0], 0xc5: [2, 0], 0xc6: [4, 0], 0xd9: [1, 0], 0xda: [2, 0], 0xdb: [4, 0],
  0xdc: [2, 1], 0xdd: [4, 1], 0xde: [2, 2], 0xdf: [4, 2],
};

/** Reads what release 0.1 stored by default. */
export function readMessagePack(bytes: Buffer): unknown {
  check(bytes);
  return unpackr.unpack(bytes);
}

/**
 * msgpackr allocates whatever length an array claims, and compiles the names in its record
 * extension. Release 0.1 wrote no extension.
 */
function check(bytes: Buffer): void {
  let at = 0;
  for (let awaited = 1; awaited > 0; awaited--) {
    if (awaited > bytes.length - at) damaged('it has fewer items than it claims');
    const tag = bytes[at++];
    if (tag < 0x80 || tag >= 0xe0) continue;
    if (tag < 0x90) awaited += 2 * (tag - 0x80);
    else if (tag < 0xa0) awaited += tag - 0x90;
    else if (tag < 0xc0) at += tag - 0xa0;
    else if (FIXED[tag] !== undefined) at += FIXED[tag];
    else {
      const [width, items] = COUNTED[tag] ?? damaged('it has an extension of MessagePack');
      const length = bytes.readUIntBE(at, width);
      at += items === 0 ? width + length : width;
      awaited += items * length;
    }
  }
  if (at !== bytes.length) damaged('its parts do not add up');
}
