import { applyToCounter } from '../protocol/counter.js';
import type { HitRequest } from '../protocol/hit-log.js';
import type { LimitStore, StoreCall } from '../protocol/ports.js';
import {
  emptyWindow,
  isOutsidePeriod,
  type WindowReading,
  type WindowRequest,
} from '../protocol/window.js';
import type { ModeSwitch } from '../remote/mode-switch.js';
import type { Remote } from '../remote/remote.js';
import type { L2Connection } from '../remote/shard-breakers.js';
import { checkKey, checkNames, invalid, toText } from '../support/checks.js';
import type { NodeContext } from '../node/context.js';
import { ownMode, type Mode, type ModeChange } from '../node/modes.js';
import { ignore, type RateLimitStatus } from '../support/errors.js';
import { fit } from '../values/argument-key.js';
import { CounterKeys, nameOfId, textOfId } from './counter-keys.js';
import { LimitListing, type LocalRecord } from './limit-listing.js';
import type { LimitInfo, UnblockOptions } from './limit-records.js';
import { LocalHitLogs } from './local-hit-logs.js';
import { LocalWindows } from './local-windows.js';
import { ruleAt, RuleCache, type RateLimitRule, type Rule } from './rule.js';
import { statusOf, statusOfHit } from './status.js';

/** What `'deny'` tells a caller, who has no window to wait for. */
const RETRY_WHILE_DOWN = 1000;

/** Where a call was counted, so that it is given back there. Nowhere, if L2 failed and nothing stood in. */
export interface Receipt {
  countedIn: 'l2' | 'process' | undefined;
}

/** Counts calls against limits: in L2 when there is one, and otherwise in this process. */
export class RateLimitService {
  /** @internal */
  readonly counterKeys: CounterKeys;
  private readonly local: LocalWindows;
  private localHits: LocalHitLogs | undefined;
  private readonly listing: LimitListing;
  private readonly rules: RuleCache;
  private readonly modes: ModeSwitch;
  private readonly node: NodeContext;
  private readonly l2: L2Connection | undefined;

  /** @internal */
  constructor(node: NodeContext, { l2, backplane, modes }: Remote, hashesClients: boolean) {
    this.modes = modes;
    this.counterKeys = new CounterKeys(node.limits.maxKeyLength, hashesClients);
    this.rules = new RuleCache(node.log);
    this.node = node;
    this.l2 = l2;
    this.local = new LocalWindows(node);
    const local = { now: this.local.now, records: () => this.localRecords() };
    this.listing = new LimitListing(l2, backplane, local);
  }

  /**
   * Counts a call. Being over the limit is a status, not an error.
   *
   * @example
   * ```ts
   * const { allowed, retryAfterMs } = await limiter.consume('sms:7', { limit: 3, window: '1h' });
   * ```
   */
  consume(key: string, rule: RateLimitRule): Promise<RateLimitStatus> {
    try {
      const parsed = this.rules.parse(rule);
      return Promise.resolve(this.decide(this.keyFor(key, parsed, rule.client), parsed));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Whether a call would pass, without counting one. */
  async peek(key: string, rule: RateLimitRule): Promise<RateLimitStatus> {
    const status = await this.adjust('peek', key, rule);
    return this.modeOf(rule.name) === 'on' ? status : letThrough(status);
  }

  /** Gives `cost` back to the current window, or to the bucket. */
  refund(key: string, rule: RateLimitRule): Promise<RateLimitStatus> {
    return this.adjust('refund', key, rule);
  }

  /** Empties the counter and lifts a block. */
  reset(key: string, rule: RateLimitRule): Promise<RateLimitStatus> {
    return this.adjust('reset', key, rule);
  }

  /** The clients that are counted or blocked, once for each rule. Throws on a store that keeps only digests of keys. */
  list(): AsyncIterable<LimitInfo> {
    return this.listing.list();
  }

  /**
   * Removes a client's counts and blocks under every rule, and says how many there were. `key` is one that
   * `list` gives, or a decorator's client such as `'ip:203.0.113.9'` or `'id:7'`. It searches the store, as `list` does.
   */
  unblock(key: string, options?: UnblockOptions): Promise<number> {
    return this.listing.unblock(key, options);
  }

  /**
   * Sets the mode of all limits, or of the rules with this `name`, on every node. `'shadow'` counts and
   * reports, and refuses nobody. `'off'` does neither. Throws `StoreUnavailableError` if L2 cannot answer.
   */
  async setMode(
    mode: Mode,
    options: {
      /** The name of the rules to set it for. Default: all rules. */
      name?: string;
    } = {},
  ): Promise<ModeChange> {
    checkNames(options, ['name'], 'setMode()');
    const { name } = options;
    return this.modes.set('limits', mode, name === undefined ? name : toText(name, 'name'));
  }

  /** @internal */
  modeOf(name: string | undefined): Mode {
    const { limits } = this.node.modes;
    this.node.noteRule(name);
    return ownMode(limits, name) ?? limits.mode;
  }

  /**
   * Forgets all counts and blocks of this cache, as a test suite needs between tests. Throws
   * `StoreUnavailableError` if L2 cannot answer.
   */
  async clear(): Promise<void> {
    const { l2 } = this;
    this.local.clear();
    this.localHits?.clear();
    let cursor: unknown;
    do cursor = await l2?.breaker.log.call((call) => l2.store.limits.clear(cursor, call));
    while (cursor !== undefined);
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
    receipt?: Receipt,
  ): RateLimitStatus | Promise<RateLimitStatus> {
    checkKey(key, this.node.limits.maxKeyLength);
    if (this.modeOf(rule.name) === 'off') return this.unknownStatus(rule, true);
    if (!this.l2) return this.record(key, rule.name, this.countHere(key, rule, receipt), receipt);
    return this.ask(this.l2, key, rule, outage, receipt).then((status) =>
      this.record(key, rule.name, status, receipt),
    );
  }

  /**
   * Takes back the call that `decide` allowed with `status`. Undefined if that could not be done.
   * @internal
   */
  async giveBack(
    key: string,
    rule: Rule,
    status: RateLimitStatus,
    { countedIn }: Receipt,
  ): Promise<RateLimitStatus | undefined> {
    const refund: Rule = { ...rule, action: 'refund', countedUntil: status.resetAt.getTime() };
    if (countedIn === 'process') return this.local.apply(key, refund);
    if (!countedIn) return undefined;
    const receipt: Receipt = { countedIn: undefined };
    const after = await this.ask(
      this.l2!,
      key,
      { ...refund, onStoreError: 'allow' },
      undefined,
      receipt,
    );
    return receipt.countedIn && after;
  }

  /**
   * Counts a call in a hit log, and while L2 cannot answer in this process.
   * @internal
   */
  async hit(key: string, name: string, request: HitRequest): Promise<RateLimitStatus> {
    const { l2, node } = this;
    if (this.modeOf(name) === 'off') {
      const now = this.local.now();
      const nothing = { allowed: true, now, total: 0, resetAt: now + request.ttl, retryAt: now };
      return statusOfHit(nothing, request.limit);
    }
    // As JSON, any two texts are well-formed and stay apart.
    const stored = `h:${fit(JSON.stringify([name, key]), node.limits.maxKeyLength)}`;
    const reading =
      (await l2?.breaker
        .of('limits', stored)
        .call((call) => l2.store.limits.hit(stored, request, call))
        .catch(ignore)) ??
      (this.localHits ??= new LocalHitLogs(node, this.local.now)).apply(stored, request);
    return this.record(key, name, statusOfHit(reading, request.limit));
  }

  private *localRecords(): Generator<LocalRecord> {
    yield* this.local.records();
    if (this.localHits) yield* this.localHits.records();
  }

  private keyFor(key: string, { scope, limit }: Rule, client: unknown): string {
    if (client === undefined) return key;
    checkKey(key, this.node.limits.maxKeyLength);
    const text = textOfId(client);
    if (!text) throw invalid('client', 'a non-empty string or a number, as `by` returns', client);
    return this.counterKeys.ofClient(this.counterKeys.ownerOf(scope, key, limit), nameOfId(text));
  }

  private async adjust(
    action: WindowRequest['action'],
    owner: string,
    given: RateLimitRule,
  ): Promise<RateLimitStatus> {
    checkKey(owner, this.node.limits.maxKeyLength);
    const rule = { ...this.rules.parse(given), action };
    const key = this.keyFor(owner, rule, given.client);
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
    receipt?: Receipt,
  ): Promise<RateLimitStatus> {
    const { store } = l2;
    const breaker = l2.breaker.of('limits', rule.scope + key);
    if (breaker.available && !outage.seen) {
      try {
        const reading = await breaker.call((call) =>
          rule.calendar
            ? applyInPeriod(store.limits, rule.scope + key, rule, this.local.now(), call)
            : store.limits.apply(rule.scope + key, rule, call),
        );
        if (receipt) receipt.countedIn = 'l2';
        return statusOf(reading, rule, reading.allowed, reading.now);
      } catch (error) {
        if (rule.action === 'reset') throw error;
        outage.seen = true;
      }
    }
    // The caller must learn that the shared counter was left as it was.
    if (rule.action === 'reset') throw breaker.unavailable();
    if (rule.onStoreError === 'local') return this.countHere(key, rule, receipt);
    if (rule.onStoreError === 'allow') return this.unknownStatus(rule, true);
    const refused = this.unknownStatus(rule, false);
    return { ...refused, count: 0, remaining: 0, retryAfterMs: RETRY_WHILE_DOWN };
  }

  /** The status of a call that was not counted. */
  private unknownStatus(rule: Rule, allowed: boolean): RateLimitStatus {
    const now = this.local.now();
    const unknown = emptyWindow();
    applyToCounter(unknown, { ...ruleAt(rule, now), action: 'peek' }, now);
    return statusOf(unknown, rule, allowed, now);
  }

  private countHere(key: string, rule: Rule, receipt: Receipt | undefined): RateLimitStatus {
    if (receipt) receipt.countedIn = 'process';
    return this.local.apply(key, rule);
  }

  private record(
    key: string,
    name: string | undefined,
    status: RateLimitStatus,
    receipt?: Receipt,
  ): RateLimitStatus {
    if (!status.allowed) return this.recordRefusal(key, name, status, receipt);
    this.node.counters.limitsAllowed++;
    return status;
  }

  private recordRefusal(
    key: string,
    name: string | undefined,
    status: RateLimitStatus,
    receipt: Receipt | undefined,
  ): RateLimitStatus {
    const { counters, events, recentRefusals, clock } = this.node;
    const shadow = this.modeOf(name) !== 'on';
    const { limit, retryAfterMs } = status;
    counters.limitsRefused++;
    recentRefusals.add({ at: clock.wallTime(), key, name, limit, retryAfterMs, shadow });
    events.emit.rateLimited?.({ key, rule: name, status, ...(shadow && { shadow }) });
    if (!shadow) return status;
    // A refused call is given nothing back.
    if (receipt) receipt.countedIn = undefined;
    return letThrough(status);
  }
}

const letThrough = (status: RateLimitStatus): RateLimitStatus => ({
  ...status,
  allowed: true,
  retryAfterMs: 0,
});

/** The store's clock decides on the period. `moment` is a guess at what it reads. */
async function applyInPeriod(
  limits: LimitStore,
  key: string,
  rule: Rule,
  moment: number,
  call: StoreCall,
): Promise<WindowReading> {
  const request = ruleAt(rule, moment);
  const reading = await limits.apply(key, request, call);
  const isDone = !isOutsidePeriod(request, reading.now) || call.abandoned;
  return isDone ? reading : applyInPeriod(limits, key, rule, reading.now, call);
}
