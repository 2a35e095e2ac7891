import { sizeOfText } from './strings.js';

const MAX_VISITS = 10_000;

/** Rough bytes of a value that is kept by reference. It runs no getter and gives up on huge graphs. */
export function estimateSize(root: unknown): number {
  const seen = new Set<unknown>();
  const waiting = [root];
  let size = 0;
  for (let visits = 0; waiting.length > 0; visits++) {
    // What is left is taken to be like what has been seen.
    if (visits === MAX_VISITS) return Math.round(size * (1 + waiting.length / visits));
    const value = waiting.pop();
    size +=
      typeof value === 'string'
        ? 32 + sizeOfText(value)
        : typeof value === 'number' && (value | 0) !== value
          ? 24
          : 8;
    if (typeof value !== 'object' || value === null || seen.has(value)) continue;
    seen.add(value);
    size += value instanceof Date ? 112 : 48;
    if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer) size += value.byteLength;
    else for (const child of childrenOf(value)) waiting.push(child);
  }
  return size;
}

function childrenOf(value: object): Iterable<unknown> {
  if (Array.isArray(value) || value instanceof Set) return value as Iterable<unknown>;
  if (value instanceof Map) return [...value].flat();
  return Object.keys(value).map(
    (name): unknown => Object.getOwnPropertyDescriptor(value, name)?.value,
  );
}
