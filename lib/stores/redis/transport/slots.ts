export const SLOT_COUNT = 16_384;

/** CRC-16/XMODEM, as the Redis Cluster specification has it. */
const CRC = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 8;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? (crc << 1) ^ 0x1021 : crc << 1;
  return crc;
});

const step = (crc: number, byte: number): number => ((crc << 8) & 0xffff) ^ CRC[(crc >> 8) ^ byte];

/** The Cluster slot of a key or a channel. If it has a `{hash tag}`, only that counts. */
export function slotOf(name: string): number {
  const open = name.indexOf('{');
  const close = open < 0 ? -1 : name.indexOf('}', open);
  const hashed = close > open + 1 ? name.slice(open + 1, close) : name;
  let crc = 0;
  for (let i = 0; i < hashed.length; i++) {
    const code = hashed.charCodeAt(i);
    if (code > 0x7f) return Buffer.from(hashed).reduce(step, 0) % SLOT_COUNT;
    crc = step(crc, code);
  }
  return crc % SLOT_COUNT;
}

const DIGITS = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_';

/**
 * A name that starts with `stem` and is in a slot that `fits`. Undefined if there is none, as when
 * the stem has a hash tag. Four more characters reach every slot.
 */
export function nameInSlot(stem: string, fits: (slot: number) => boolean): string | undefined {
  const open = stem.indexOf('{');
  if (open >= 0 && stem.indexOf('}', open) > open + 1) return fits(slotOf(stem)) ? stem : undefined;
  const start = Buffer.from(stem).reduce(step, 0);
  for (let count = 0; count < 64 ** 4; count++) {
    let crc = start;
    for (let shift = 18; shift >= 0; shift -= 6)
      crc = step(crc, DIGITS.charCodeAt((count >> shift) & 63));
    if (fits(crc % SLOT_COUNT))
      return stem + [18, 12, 6, 0].map((shift) => DIGITS[(count >> shift) & 63]).join('');
  }
  return undefined;
}
