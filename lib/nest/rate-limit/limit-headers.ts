import { setHeader, type HttpResponse } from '../core/response.js';
import type { HandlerContext } from '../core/types.js';

/** A structured-field string. What is not plain ASCII is percent-encoded, so it stays one header. */
function quote(name: string): string {
  return `"${name.replace(/[^\w .:/-]+/g, encodeURIComponent)}"`;
}

/** `RateLimit` and `RateLimit-Policy` list every rule. The `X-` headers show the tightest. */
export function setLimitHeaders(
  response: HttpResponse,
  decisions: HandlerContext['decisions'],
): void {
  let policies = '';
  let states = '';
  let tightest = decisions[0];
  for (const decision of decisions) {
    const { name, window, status } = decision;
    const item = `${policies && ', '}${quote(name)}`;
    policies += `${item};q=${status.limit};w=${Math.ceil(window / 1000)}`;
    states += `${item};r=${status.remaining};t=${secondsToReset(decision)}`;
    if (!status.allowed || status.remaining < tightest.status.remaining) tightest = decision;
  }
  setHeader(response, 'RateLimit-Policy', policies);
  setHeader(response, 'RateLimit', states);
  setHeader(response, 'X-RateLimit-Limit', String(tightest.status.limit));
  setHeader(response, 'X-RateLimit-Remaining', String(tightest.status.remaining));
  setHeader(response, 'X-RateLimit-Reset', String(secondsToReset(tightest)));
}

function secondsToReset({ status }: HandlerContext['decisions'][number]): number {
  return Math.ceil((status.allowed ? status.resetInMs : status.retryAfterMs) / 1000);
}
