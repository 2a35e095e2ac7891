import { setImmediate } from 'node:timers/promises';
import { StreamableFile } from '@nestjs/common';
import type { CacheService } from '../../cache/cache.service.js';
import type { FactoryContext, Origin } from '../../cache/entry/types.js';
import type { EntryOptions } from '../../cache/options/entry-options.js';
import { isFailSafeError } from '../../cache/read/stale-serving.js';
import { hasMethods } from '../../support/checks.js';
import { ignore, type SerializationError } from '../../support/errors.js';
import { randomId } from '../../support/ids.js';
import { fingerprintOf, setHeader, whenSent } from '../core/response.js';
import type { HandlerContext } from '../core/types.js';
import { allowNotModified, wantEtag } from './etag.js';
import { isJsonBody } from './json-body.js';
import { watchSession, type SessionHolder } from './session.js';
import { recordHeaders, unpackResponse } from './stored-headers.js';
import { learnVary, varyOf, watchFirstVary } from './vary.js';

/** Stands for a result that belongs to one request, so that no other request that joined gets it. */
const PRIVATE = `private ${randomId()}`;

/** What a handler has returned or thrown for its own request alone. */
class OwnResult {
  outcome: Promise<unknown> | undefined;

  constructor(
    private readonly cache: CacheService,
    private readonly options: EntryOptions,
  ) {}

  /** Gives what the cache gets in its place. An error stays one where fail-safe may have an old value to serve. */
  async keep(outcome: Promise<unknown>, load: FactoryContext<unknown>): Promise<string> {
    load.skipStore();
    await outcome.catch((error: unknown) => {
      if (load.stale && isFailSafeError(this.cache.resolveOptions(this.options), error))
        throw error;
    });
    this.outcome = outcome;
    return PRIVATE;
  }
}

export function markServed(context: HandlerContext, outcome: 'HIT' | 'MISS' | 'STALE'): void {
  setHeader(context.response!, 'X-Cache', outcome);
  wantEtag(context.response!);
  allowNotModified(context);
}

export function bypass<T>(context: HandlerContext, run: () => T): T {
  setHeader(context.response!, 'X-Cache', 'BYPASS');
  return run();
}

/** Where and how a route's result is stored. */
export interface RouteEntry {
  readonly origin: Origin;
  readonly key: string;
  readonly options: EntryOptions;
  /** The response headers that are stored with it, in lower case. */
  readonly headers: readonly string[];
  /** The key comes from the request, and so must hold all that the response depends on. */
  readonly isDerived: boolean;
  /** The handler's arguments, if they are known. */
  readonly args: readonly unknown[];
  /** The result is sent as its JSON, so one that cannot be kept as it is can be kept as that. */
  readonly isJson: boolean;
  /** Told of a result that cannot be kept at all. */
  onRefusal(error: SerializationError): void;
  /** Whether the request still has this key once the handler has run. */
  keyHeld?(): Promise<boolean>;
}

/**
 * Serves a route through the cache. Only what the handler returns is kept, so a run that streams, uses
 * the session, or sets a status, a cookie or a header that is not listed, is neither stored nor shared.
 * `produce` runs the handler for the cache, and `run` for this request alone.
 */
export async function serveRoute(
  cache: CacheService,
  context: HandlerContext,
  entry: RouteEntry,
  produce: (load: FactoryContext<unknown>) => Promise<unknown>,
  run: () => Promise<unknown>,
): Promise<unknown> {
  const { key, options, headers, isDerived } = entry;
  const response = context.response!;
  const fingerprint = (): string => fingerprintOf(response, headers);
  const initial = headers.map((name) => response.getHeader(name));
  const own = new OwnResult(cache, options);
  /** The response as it was when the cache answered. */
  let answered: string | undefined;
  let running = false;
  const factory = async (load: FactoryContext<unknown>): Promise<unknown> => {
    running = true;
    // A background refresh waits until the response has gone, so that the handler cannot change it.
    if (load.stale) await setImmediate();
    const isInBackground = answered !== undefined;
    if (isInBackground) await whenSent(response);
    const before = fingerprint();
    const endRecording = recordHeaders(response, headers, initial, () => answered !== undefined);
    const knownVary = varyOf(context);
    const endWatch = watchSession(context.request as SessionHolder, entry.args);
    const outcome = produce(load);
    await outcome.catch(ignore);
    const [usedSession, set] = [endWatch(), endRecording()];
    // After an answer at a soft timeout, the changes to the response are the platform's.
    const after = (isInBackground ? undefined : answered) ?? fingerprint();
    const isOwn = usedSession || after !== before || (entry.keyHeld && !(await entry.keyHeld()));
    if (isOwn) return own.keep(outcome, load);
    const result = await outcome;
    const value = isStream(result) ? PRIVATE : toStorable(result, cache, entry);
    if (value === PRIVATE) return own.keep(outcome, load);
    if (isDerived) void dropIfVaries(knownVary);
    return headers.length > 0 ? { headers: set, body: value } : value;
  };
  /** An interceptor or a hook further out may add to `Vary`. Later keys then have that header. */
  const dropIfVaries = async (known: readonly string[]): Promise<void> => {
    await whenSent(response);
    if (learnVary(context, known))
      await cache.delete(key, { tenant: options.tenant }).catch(ignore);
  };

  const { value, source, stale } = await cache.entryFor(entry.origin, key, factory, options);
  answered = running ? fingerprint() : '';
  if (own.outcome || value === PRIVATE) return bypass(context, () => own.outcome ?? run());
  if (isDerived && source !== 'factory') watchFirstVary(context);
  markServed(context, stale ? 'STALE' : source === 'factory' ? 'MISS' : 'HIT');
  return headers.length > 0 ? unpackResponse(value, response) : value;
}

/** For a resolver: as on a route, a run that uses the session is neither stored nor shared. */
export async function serveWithSession(
  cache: CacheService,
  request: SessionHolder,
  { origin, key, options }: Pick<RouteEntry, 'origin' | 'key' | 'options'>,
  produce: (load: FactoryContext<unknown>) => Promise<unknown>,
  run: () => Promise<unknown>,
): Promise<unknown> {
  const own = new OwnResult(cache, options);
  const factory = async (load: FactoryContext<unknown>): Promise<unknown> => {
    const endWatch = watchSession(request, []);
    const outcome = produce(load);
    await outcome.catch(ignore);
    return endWatch() ? own.keep(outcome, load) : outcome;
  };
  const value = await cache.valueFor(origin, key, factory, options);
  return value !== PRIVATE ? value : (own.outcome ?? run());
}

/** The result, or its JSON as plain data, or else `PRIVATE`. */
function toStorable(result: unknown, cache: CacheService, entry: RouteEntry): unknown {
  const refusal = cache.refusalOf(result, entry.options);
  if (!refusal) return result;
  const plain = entry.isJson && isJsonBody(result) ? throughJson(result) : undefined;
  if (isJsonBody(plain) && !cache.refusalOf(plain, entry.options)) return plain;
  entry.onRefusal(refusal);
  return PRIVATE;
}

function throughJson(value: object): unknown {
  try {
    const text = JSON.stringify(value);
    const plain: unknown = JSON.parse(text);
    // Raw JSON can hold a number that parsing would round.
    return JSON.stringify(plain) === text ? plain : undefined;
  } catch {
    return undefined;
  }
}

function isStream(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  const isBody =
    value instanceof StreamableFile || value instanceof Response || Symbol.asyncIterator in value;
  return isBody || hasMethods(value, 'pipe');
}
