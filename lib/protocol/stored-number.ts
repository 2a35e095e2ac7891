/**
 * Far above any time or count in the record of a limit or a lock. A visitor must not be able to
 * reach it with costs, each of which can be the largest safe integer.
 */
export const MAX_STORED_NUMBER = 1e30;

/** False for what only damage can have put in such a record, where it could refuse or admit for ever. */
export function isPlausible(number: number): boolean {
  return number >= 0 && number < MAX_STORED_NUMBER;
}
