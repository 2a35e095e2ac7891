import type { Rule } from '../../limits/rule.js';
import { setUnsentHeader, isSent, type HttpResponse } from '../core/response.js';
import type { LimitDecision, LimitPolicy } from '../core/types.js';

export function policyOf(rule: Rule): LimitPolicy {
  const { name, limit } = rule;
  const window = rule.calendar?.usualLength ?? rule.window;
  const quotedName = quote(name ?? `${limit}-in-${window / 1000}s`);
  return { limit, quotedName, item: `${quotedName};q=${limit};w=${Math.ceil(window / 1000)}` };
}

/** A structured-field string. What is not plain ASCII is percent-encoded, so it stays one header. */
function quote(name: string): string {
  return `"${name.replace(/[^\w .:/-]+/g, encodeURIComponent)}"`;
}

/** `RateLimit` and `RateLimit-Policy` list every rule. The `X-` headers show the tightest. */
export function setLimitHeaders(response: HttpResponse, decisions: readonly LimitDecision[]): void {
  if (isSent(response)) return;
  let [tightest] = decisions;
  let policies = tightest.policy.item;
  let states = stateOf(tightest);
  for (let index = 1; index < decisions.length; index++) {
    const decision = decisions[index];
    const { policy, status } = decision;
    policies += `, ${policy.item}`;
    states += `, ${stateOf(decision)}`;
    if (!status.allowed || status.remaining < tightest.status.remaining) tightest = decision;
  }
  setUnsentHeader(response, 'RateLimit-Policy', policies);
  setUnsentHeader(response, 'RateLimit', states);
  setUnsentHeader(response, 'X-RateLimit-Limit', String(tightest.status.limit));
  setUnsentHeader(response, 'X-RateLimit-Remaining', String(tightest.status.remaining));
  setUnsentHeader(response, 'X-RateLimit-Reset', String(secondsToReset(tightest)));
}

function stateOf(decision: LimitDecision): string {
  const { policy, status } = decision;
  return `${policy.quotedName};r=${status.remaining};t=${secondsToReset(decision)}`;
}

function secondsToReset({ status }: LimitDecision): number {
  return Math.ceil((status.allowed ? status.resetInMs : status.retryAfterMs) / 1000);
}
