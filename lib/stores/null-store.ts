import type { SharedStore } from '../protocol/ports.js';

/** Turns caching off in both tiers. Limits and locks still work, within the process. */
export function nullStore(): SharedStore {
  return { name: 'null', open: () => undefined };
}
