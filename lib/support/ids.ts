import { hash, randomBytes } from 'node:crypto';

let token = Number(randomBytes(8).readBigUInt64BE() >> 12n);
let version = randomBytes(4).readUInt32BE() >>> 2;

/** Names one lease or lock holder. Each process counts up from its own random 52-bit start. */
export function nextToken(): number {
  return ++token;
}

/** Small enough for V8 to keep unboxed. */
export const MAX_VERSION = 0x3fffffff;

/** Tells one stored entry from the next under its key. Never 0. */
export function nextVersion(): number {
  version = (version % MAX_VERSION) + 1;
  return version;
}

export function randomId(): string {
  return randomBytes(9).toString('hex');
}

/** A short stand-in for `text` that nobody can make another text share. */
export function digest(text: string): string {
  return hash('sha256', text, 'base64url');
}
