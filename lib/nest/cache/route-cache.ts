import { setImmediate } from 'node:timers/promises';
import { StreamableFile } from '@nestjs/common';
import type { ResolvedEntryOptions } from '../../cache/options/resolved-options.js';
import type { Load, Loadable } from '../../cache/read/load.js';
import type { Runtime } from '../../runtime/runtime.js';
import { hasMethods } from '../../support/checks.js';
import { ignore } from '../../support/errors.js';
import { fingerprintOf, whenSent } from '../core/response.js';
import type { HandlerContext } from '../core/types.js';
import { markBypass, markResult } from './cache-status.js';
import { isJsonBody } from './json-body.js';
import { watchSession, type SessionHolder } from './session.js';
import { recordHeaders, unpackResponse } from './stored-headers.js';
import { learnVary, varyOf, watchFirstVary } from './vary.js';

/** Where and how a route's result is stored. */
export interface RouteEntry {
  /** A stored name. */
  readonly key: string;
  readonly options: ResolvedEntryOptions;
  /** The response headers that are stored with it, in lower case. */
  readonly headers: readonly string[];
  /** The key comes from the request, and so must hold all that the response depends on. */
  readonly isDerived: boolean;
  /** The handler's arguments, if they are known. */
  readonly args: readonly unknown[];
  /** The result is sent as its JSON, so one that cannot be kept as it is can be kept as that. */
  readonly isJson: boolean;
  /** Whether a result that cannot be kept at all is worth a warning. */
  readonly warns: boolean;
  /** Whether the request still has this key once the handler has run. */
  keyHeld?(): Promise<boolean>;
}

/**
 * Serves a route through the cache. Only what the handler returns is kept, so a run that streams, uses
 * the session, or sets a status, a cookie or a header that is not listed, is neither stored nor shared.
 * `load` is the one that has made the value, unless that came from a tier.
 */
export async function serveRoute(
  runtime: Runtime,
  context: HandlerContext,
  entry: RouteEntry,
  handler: Loadable,
): Promise<{ value: unknown; load: Load | undefined }> {
  const { key, options, headers, isDerived } = entry;
  const { reader, writer, resolver } = runtime.engine;
  const response = context.response!;
  const fingerprint = (): string => fingerprintOf(response, headers);
  const initial = headers.map((name) => response.getHeader(name));
  /** The response as it was when the cache answered. */
  let answered: string | undefined;
  let own: Load | undefined;
  const factory = async (load: Load): Promise<unknown> => {
    own = load;
    // A background refresh waits until the response has gone, so that the handler cannot change it.
    if (load.previous) await setImmediate();
    const isInBackground = answered !== undefined;
    if (isInBackground) await whenSent(response);
    const before = fingerprint();
    const endRecording = recordHeaders(response, headers, initial, () => answered !== undefined);
    const knownVary = varyOf(context);
    const endWatch = watchSession(context.request as SessionHolder, entry.args);
    const outcome = handler.factory(load) as Promise<unknown>;
    await outcome.catch(ignore);
    const [usedSession, set] = [endWatch(), endRecording()];
    // After an answer at a soft timeout, the changes to the response are the platform's.
    const after = (isInBackground ? undefined : answered) ?? fingerprint();
    if (usedSession || after !== before || (entry.keyHeld && !(await entry.keyHeld())))
      load.restrict('personal');
    const value = toStorable(await outcome, load, entry, runtime);
    if (isDerived && load.restriction !== 'personal') void dropIfVaries(knownVary);
    return headers.length > 0 ? { headers: set, body: value } : value;
  };
  /** An interceptor or a hook further out may add to `Vary`. Later keys then have that header. */
  const dropIfVaries = async (known: readonly string[]): Promise<void> => {
    await whenSent(response);
    if (learnVary(context, known))
      await writer.invalidate('key', [key], 'delete', resolver.base).catch(ignore);
  };

  const loadable: Loadable = {
    label: handler.label,
    factory,
    keyFits: (at) => handler.keyFits!(at),
  };
  const answer = reader.getOrSet(key, options, loadable, (result, _options, call) => ({
    ...result,
    call: call!,
    value: reader.asValue(result, options),
  }));
  const result = await answer.catch(ignore);
  answered = own ? fingerprint() : '';
  if (own?.restriction === 'personal' && (!result || result.load === own))
    markBypass(context, runtime, 'personal');
  else if (result) markResult(context, runtime, result.call, result);
  const { value, load } = result ?? (await answer);
  if (isDerived && !load) watchFirstVary(context);
  return { value: headers.length > 0 ? unpackResponse(value, response) : value, load };
}

/** The result, or its JSON as plain data. One that cannot be kept as either is its request's own. */
function toStorable(result: unknown, load: Load, entry: RouteEntry, runtime: Runtime): unknown {
  const { builder } = runtime.engine;
  if (isStream(result)) load.restrict('personal');
  const refusal = load.restriction !== 'personal' && builder.refusalOf(result, entry.options);
  if (!refusal) return result;
  const plain = entry.isJson && isJsonBody(result) ? throughJson(result) : undefined;
  if (isJsonBody(plain) && !builder.refusalOf(plain, entry.options)) return plain;
  const why = refusal.message.replace(/\[\d+\]/g, '[…]');
  if (entry.warns) runtime.log.warnOnce(`${load.call.loadable.label} is not cached. ${why}`);
  load.restrict('personal');
  return result;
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
