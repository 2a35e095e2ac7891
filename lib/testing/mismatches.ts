import { strictMismatches } from '../support/mismatches.js';

/**
 * Throws if `verify: 'strict'` has found a mismatch since the last call, even one that the app has caught.
 *
 * @example
 * ```ts
 * import { assertNoMismatches } from 'nestjs-hybrid-cache/testing';
 * import { afterEach } from 'vitest';
 *
 * afterEach(assertNoMismatches);
 * ```
 */
export function assertNoMismatches(): void {
  const found = strictMismatches().splice(0);
  if (found.length === 1) throw found[0];
  if (found.length > 1)
    throw new AggregateError(found, [...new Set(found.map(({ message }) => message))].join('\n'));
}
