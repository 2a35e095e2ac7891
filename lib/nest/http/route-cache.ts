import { StreamableFile } from '@nestjs/common';
import type { CacheService } from '../../cache/cache.service.js';
import type { EntryOptions } from '../../cache/entry-options.js';
import type { FactoryContext } from '../../cache/types.js';
import { hasMethods } from '../../support/checks.js';
import { randomId } from '../../support/ids.js';
import type { Visit } from '../handlers/visit.js';
import { allowNotModified } from './etag.js';
import { fingerprint, setHeader } from './response.js';

/** Stands for a result that belongs to one request, so that no other request that joined gets it. */
const PRIVATE = `private ${randomId()}`;

export function markServed(visit: Visit, outcome: 'HIT' | 'MISS' | 'STALE'): void {
  setHeader(visit.response!, 'X-Cache', outcome);
  allowNotModified(visit);
}

export function bypass<T>(visit: Visit, run: () => T): T {
  setHeader(visit.response!, 'X-Cache', 'BYPASS');
  return run();
}

/**
 * Serves a route through the cache. Only what the handler returns is kept, so a run that streams,
 * or that sets a status, a header or a cookie, is neither stored nor shared.
 */
export async function serveRoute(
  cache: CacheService,
  visit: Visit,
  key: string,
  options: EntryOptions | undefined,
  run: () => Promise<unknown>,
): Promise<unknown> {
  const response = visit.response!;
  let own: { value: unknown } | undefined;
  let answered = false;
  const factory = async (context: FactoryContext<unknown>): Promise<unknown> => {
    const before = fingerprint(response);
    const value = await run();
    // After a stale answer, the changes to the response are the platform's, sending it.
    if (!isStream(value) && (answered || fingerprint(response) === before)) return value;
    context.skipStore();
    own = { value };
    return PRIVATE;
  };
  const { value, source, stale } = await cache.getOrSetEntry(key, factory, options);
  answered = true;
  if (own || value === PRIVATE) return bypass(visit, () => (own ? own.value : run()));
  markServed(visit, stale ? 'STALE' : source === 'factory' ? 'MISS' : 'HIT');
  return value;
}

function isStream(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  const isBody =
    value instanceof StreamableFile || value instanceof Response || Symbol.asyncIterator in value;
  return isBody || hasMethods(value, 'pipe');
}
