import type { CacheMismatchError } from './errors.js';

const MAX_KEPT = 100;
const KEPT = Symbol.for('nestjs-hybrid-cache: mismatches');

/** What `verify: 'strict'` has found and no test has heard of. It is global, since a suite's set-up may load another build than its app. */
export function strictMismatches(): CacheMismatchError[] {
  const kept = ((globalThis as { [KEPT]?: CacheMismatchError[] })[KEPT] ??= []);
  kept.splice(MAX_KEPT);
  return kept;
}
