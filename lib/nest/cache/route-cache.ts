import { setImmediate } from 'node:timers/promises';
import { StreamableFile } from '@nestjs/common';
import type { CacheService } from '../../cache/cache.service.js';
import type { FactoryContext } from '../../cache/entry/types.js';
import type { EntryOptions } from '../../cache/options/entry-options.js';
import { hasMethods } from '../../support/checks.js';
import { randomId } from '../../support/ids.js';
import { fingerprint, setHeader, whenSent } from '../core/response.js';
import type { HandlerContext } from '../core/types.js';
import { allowNotModified } from './etag.js';

/** Stands for a result that belongs to one request, so that no other request that joined gets it. */
const PRIVATE = `private ${randomId()}`;

export function markServed(context: HandlerContext, outcome: 'HIT' | 'MISS' | 'STALE'): void {
  setHeader(context.response!, 'X-Cache', outcome);
  allowNotModified(context);
}

export function bypass<T>(context: HandlerContext, run: () => T): T {
  setHeader(context.response!, 'X-Cache', 'BYPASS');
  return run();
}

/**
 * Serves a route through the cache. Only what the handler returns is kept, so a run that streams,
 * or that sets a status, a header or a cookie, is neither stored nor shared.
 */
export async function serveRoute(
  cache: CacheService,
  context: HandlerContext,
  key: string,
  options: EntryOptions | undefined,
  run: () => Promise<unknown>,
  keyHeld?: () => Promise<boolean>,
): Promise<unknown> {
  const response = context.response!;
  let own: { value: unknown } | undefined;
  /** The response as it was when the cache answered. */
  let answered: string | undefined;
  let running = false;
  const factory = async (load: FactoryContext<unknown>): Promise<unknown> => {
    running = true;
    // A background refresh waits until the response has gone, so that the handler cannot change it.
    if (load.stale) await setImmediate();
    const isInBackground = answered !== undefined;
    if (isInBackground) await whenSent(response);
    const before = fingerprint(response);
    const value = await run();
    // After an answer at a soft timeout, the changes to the response are the platform's.
    const after = (isInBackground ? undefined : answered) ?? fingerprint(response);
    if (!isStream(value) && after === before && (!keyHeld || (await keyHeld()))) return value;
    load.skipStore();
    own = { value };
    return PRIVATE;
  };
  const { value, source, stale } = await cache.getOrSetEntry(key, factory, options);
  answered = running ? fingerprint(response) : '';
  if (own || value === PRIVATE) return bypass(context, () => (own ? own.value : run()));
  markServed(context, stale ? 'STALE' : source === 'factory' ? 'MISS' : 'HIT');
  return value;
}

function isStream(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  const isBody =
    value instanceof StreamableFile || value instanceof Response || Symbol.asyncIterator in value;
  return isBody || hasMethods(value, 'pipe');
}
