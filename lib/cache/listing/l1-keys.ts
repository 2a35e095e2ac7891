import { setImmediate } from 'node:timers/promises';
import type { Memory } from '../../memory/memory-tier.js';
import type { Entry } from '../entry/entry.js';

/** The entries that a pass looks at in one turn of the event loop. */
const STEP = 10_000;

/**
 * The first `count` keys after `after`, in order, of the entries that are wanted.
 *
 * L1's own order cannot be resumed from a text, and each write moves its key to the end of it, so a
 * loop that wrote the keys which it listed would never end. This takes one pass over L1 instead.
 */
export async function keysAfter(
  memory: Memory<Entry>,
  after: string,
  count: number,
  isWanted: (entry: Entry) => boolean,
): Promise<string[]> {
  const firstOf = (keys: string[]): string[] =>
    keys
      .sort()
      .filter((key, at) => key !== keys[at - 1])
      .slice(0, count);
  let found: string[] = [];
  let last: string | undefined;
  const entries = memory.values();
  for (let seen = 1, next = entries.next(); !next.done; seen++, next = entries.next()) {
    const { key } = next.value;
    if (key > after && (last === undefined || key < last) && isWanted(next.value)) found.push(key);
    if (found.length === 2 * count) last = (found = firstOf(found)).at(count - 1);
    if (seen % STEP === 0) await setImmediate();
  }
  return firstOf(found);
}
