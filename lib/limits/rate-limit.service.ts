import { emptyWindow, type WindowRequest } from '../protocol/window.js';
import type { L2Connection } from '../remote/remote.js';
import { checkKey } from '../support/checks.js';
import type { NodeContext } from '../support/context.js';
import type { RateLimitStatus } from '../support/rate-limit-status.js';
import { LocalWindows } from './local-windows.js';
import { RuleCache } from './rule-cache.js';
import { parseRule, type RateLimitRule, type Rule } from './rule.js';
import { statusOf } from './status.js';

/** What `'deny'` tells a caller, who has no window to wait for. */
const RETRY_WHILE_DOWN = 1000;

/** Counts calls against limits: in L2 when there is one, and otherwise in this process. */
export class RateLimitService {
  private readonly local: LocalWindows;
  private readonly rules = new RuleCache();
  private readonly node: NodeContext;
  private readonly l2: L2Connection | undefined;

  /** @internal */
  constructor(node: NodeContext, l2: L2Connection | undefined) {
    this.node = node;
    this.l2 = l2;
    this.local = new LocalWindows(node);
  }

  /** Counts a call. Being over the limit is a status, not an error. */
  consume(key: string, rule: RateLimitRule): Promise<RateLimitStatus> {
    try {
      return Promise.resolve(this.decide(key, this.rules.parse(rule)));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Whether a call would pass, without counting one. */
  peek(key: string, rule: RateLimitRule): Promise<RateLimitStatus> {
    return this.adjust('peek', key, rule);
  }

  /** Gives `cost` back to the current window. */
  refund(key: string, rule: RateLimitRule): Promise<RateLimitStatus> {
    return this.adjust('refund', key, rule);
  }

  /** Empties the counter and lifts a block. */
  reset(key: string, rule: RateLimitRule): Promise<RateLimitStatus> {
    return this.adjust('reset', key, rule);
  }

  /**
   * `consume` for a parsed rule, with no promise unless L2 is asked. The rules of one request
   * share `outage`, so that only the first of them waits for an L2 that hangs.
   * @internal
   */
  decide(
    key: string,
    rule: Rule,
    outage?: { seen: boolean },
  ): RateLimitStatus | Promise<RateLimitStatus> {
    checkKey(key, this.node.limits.maxKeyLength);
    if (!this.l2) return this.record(key, rule, this.local.apply(key, rule));
    return this.ask(this.l2, key, rule, outage).then((status) => this.record(key, rule, status));
  }

  private async adjust(
    action: WindowRequest['action'],
    key: string,
    given: RateLimitRule,
  ): Promise<RateLimitStatus> {
    checkKey(key, this.node.limits.maxKeyLength);
    const rule = { ...parseRule(given), action };
    if (!this.l2) return this.local.apply(key, rule);
    // What was counted here during an outage would come back in the next one.
    if (action === 'reset') this.local.apply(key, rule);
    return this.ask(this.l2, key, rule);
  }

  private async ask(
    l2: L2Connection,
    key: string,
    rule: Rule,
    outage = { seen: false },
  ): Promise<RateLimitStatus> {
    const { store } = l2;
    const breaker = l2.breaker.of('limits', rule.scope + key);
    if (breaker.available && !outage.seen) {
      try {
        const reading = await breaker.call((call) =>
          store.limits.apply(rule.scope + key, rule, call),
        );
        return statusOf(reading, rule, reading.allowed, reading.now);
      } catch {
        outage.seen = true;
      }
    }
    // The caller must learn that the shared counter was left as it was.
    if (rule.action === 'reset') throw breaker.unavailable();
    if (rule.onStoreError === 'local') return this.local.apply(key, rule);

    const now = this.local.now();
    const unknown = { ...emptyWindow(), bucket: Math.floor(now / rule.window) };
    if (rule.onStoreError === 'allow') return statusOf(unknown, rule, true, now);
    return { ...statusOf(unknown, rule, false, now), remaining: 0, retryAfterMs: RETRY_WHILE_DOWN };
  }

  private record(key: string, rule: Rule, status: RateLimitStatus): RateLimitStatus {
    const { counters, events } = this.node;
    if (status.allowed) {
      counters.limitsAllowed++;
    } else {
      counters.limitsRefused++;
      events.emit.rateLimited?.({ key, rule: rule.name, status });
    }
    return status;
  }
}
