import { AsyncScope } from './scope.js';
import { invalid } from './checks.js';

/** Says which entries a call chain must not be served. `key` and `tags` are stored names. */
export interface Bypass {
  /** Whether `getOrSet` must run its factory, and neither store nor share the result. */
  reloads(cache: object, key: string, tags: readonly string[]): boolean;
  /** Whether `get` must report a miss. */
  hides(cache: object, key: string, tags: readonly string[]): boolean;
}

interface Frame {
  /** Undefined once its work has ended. What that work has left running is outside it. */
  bypass: Bypass | undefined;
  readonly outer: Frame | undefined;
}

const frames = new AsyncScope<Frame>();
const NONE: readonly Bypass[] = [];

/** Those that this call chain is inside of, from the innermost. */
export function currentBypasses(): readonly Bypass[] {
  let frame = frames.current;
  if (frame === undefined) return NONE;
  const bypasses: Bypass[] = [];
  for (; frame; frame = frame.outer) if (frame.bypass) bypasses.push(frame.bypass);
  return bypasses;
}

export function bypassing<T>(bypass: Bypass, work: () => T | PromiseLike<T>): Promise<T> {
  let outer = frames.current;
  // A job that schedules its own next run would otherwise keep every earlier frame.
  while (outer && !outer.bypass) outer = outer.outer;
  const frame: Frame = { bypass, outer };
  return frames.run(frame, work).finally(() => (frame.bypass = undefined));
}

const EVERY_LOAD: Bypass = { reloads: () => true, hides: () => false };

/**
 * Runs `work` with no cached results: inside it, `getOrSet` and `@Cached` run their factory, and
 * nothing is served, stored or shared. Other calls work as usual. Use it to read a row that you are
 * about to change and save.
 *
 * @example
 * ```ts
 * import { withoutCache } from 'nestjs-hybrid-cache';
 *
 * const product = await withoutCache(() => cache.getOrSet('product:7', () => db.findProduct(7)));
 * ```
 */
export async function withoutCache<T>(work: () => T | PromiseLike<T>): Promise<T> {
  if (typeof work !== 'function')
    throw invalid('work', 'a function, as in `withoutCache(() => service.find(id))`', work);
  return bypassing(EVERY_LOAD, work);
}
