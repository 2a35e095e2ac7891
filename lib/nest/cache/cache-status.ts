// The headers that say how a route was answered: `X-Cache`, and with `cacheStatusHeader` RFC 9211's `Cache-Status`.
import type { Call, Result } from '../../cache/read/call.js';
import type { Runtime } from '../../runtime/runtime.js';
import { setHeader } from '../core/response.js';
import type { HandlerContext } from '../core/types.js';
import { allowNotModified, wantEtag } from './etag.js';

const NAME = 'hybrid-cache';

export function markHit(context: HandlerContext, runtime: Runtime): void {
  markServed(context, runtime, 'HIT', 'hit');
}

export function markBypass({ response }: HandlerContext, runtime: Runtime, reason: string): void {
  setHeader(response!, 'X-Cache', 'BYPASS');
  if (runtime.sendsCacheStatus)
    setHeader(response!, 'Cache-Status', `${NAME}; fwd=bypass; detail=${reason}`);
}

/** For a call that was no plain hit. */
export function markResult(
  context: HandlerContext,
  runtime: Runtime,
  call: Call,
  { stale, load }: Result,
): void {
  if (call.mode !== 'on') return markBypass(context, runtime, call.mode);
  if (stale) return markServed(context, runtime, 'STALE', 'hit; detail=stale');
  if (!load) return markHit(context, runtime);
  const reason = call.bypass ?? call.miss?.reason ?? 'absent';
  const forward = call.bypass ? 'bypass' : reason === 'expired' ? 'stale' : 'miss';
  const collapsed = load.call === call ? '' : '; collapsed';
  markServed(context, runtime, 'MISS', `fwd=${forward}${collapsed}; detail=${reason}`);
}

function markServed(
  context: HandlerContext,
  runtime: Runtime,
  outcome: 'HIT' | 'MISS' | 'STALE',
  status: string,
): void {
  const response = context.response!;
  setHeader(response, 'X-Cache', outcome);
  if (runtime.sendsCacheStatus) setHeader(response, 'Cache-Status', `${NAME}; ${status}`);
  wantEtag(response);
  allowNotModified(context);
}
