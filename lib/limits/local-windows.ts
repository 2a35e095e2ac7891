import { Sweeper } from '../memory/sweeper.js';
import { applyToCounter, counterExpiry } from '../protocol/counter.js';
import type { WindowState } from '../protocol/window.js';
import { BoundedMap } from '../support/bounded-map.js';
import { steadyTime } from '../support/clock.js';
import type { NodeContext } from '../node/context.js';
import type { RateLimitStatus } from '../support/errors.js';
import type { LocalRecord } from './limit-listing.js';
import { ruleAt, type Rule } from './rule.js';
import { statusOf } from './status.js';

/** A key's counters, one for each rule. Finding them by key alone spares a call a new string. */
interface Counter extends WindowState {
  /** The last one to change it, whose limit says how fast a bucket refills. */
  rule: Rule;
  next: Counter | undefined;
}

export const MAX_KEYS = 200_000;
/** A key's further counters are found by their scope too, so that no call walks a long list. */
const MAX_CHAIN = 8;

/** Rate-limit counters in this process. When they are full, the oldest key is forgotten. */
export class LocalWindows {
  readonly now: () => number;
  private readonly counters = new BoundedMap<string, Counter>(MAX_KEYS);
  private overflow: LocalWindows | undefined;

  constructor(private readonly node: NodeContext) {
    this.now = steadyTime(node.clock);
    const startPass = (): Iterator<[string, Counter]> => this.counters.entries();
    new Sweeper(
      { startPass, visit: ([key, first]) => this.sweep(key, first) },
      node.timers,
      1000,
      2000,
    ).start();
  }

  get size(): number {
    return this.counters.size;
  }

  clear(): void {
    this.counters.clear();
    this.overflow?.clear();
  }

  /** It walks a copy of the keys, because a call may move its key to the end. */
  *records(areKeysScoped = false): Generator<LocalRecord> {
    for (const key of Array.from(this.counters.entries(), ([name]) => name)) {
      for (let next = this.counters.get(key); next; next = next.next) {
        const state = next;
        if (counterExpiry(state, state.rule) <= this.now()) continue;
        const forget = (): void => void (state.count = state.previous = state.blockedUntil = 0);
        yield { stored: areKeysScoped ? key : state.rule.scope + key, state, forget };
      }
    }
    if (this.overflow) yield* this.overflow.records(true);
  }

  apply(key: string, rule: Rule): RateLimitStatus {
    const first = this.counters.get(key);
    let counter = first;
    let length = 0;
    for (; counter !== undefined && counter.rule.scope !== rule.scope; length++)
      counter = counter.next;
    if (
      counter === undefined &&
      (length === MAX_CHAIN || this.overflow?.counters.get(rule.scope + key))
    )
      return (this.overflow ??= new LocalWindows(this.node)).apply(rule.scope + key, rule);
    if (counter === undefined) {
      counter = { bucket: 0, count: 0, previous: 0, blockedUntil: 0, rule, next: first };
      if (rule.action === 'consume') this.counters.set(key, counter);
    }
    const now = this.now();
    if (rule.action === 'peek') counter = { ...counter };
    else counter.rule = rule;
    const allowed = applyToCounter(counter, ruleAt(rule, now), now);
    // A client that is being refused is the last one to forget.
    if (!allowed && rule.action === 'consume' && this.counters.size === MAX_KEYS) {
      this.counters.set(key, this.counters.get(key)!);
    }
    return statusOf(counter, rule, allowed, now);
  }

  private sweep(key: string, first: Counter): boolean {
    const now = this.now();
    const isOver = (counter: Counter): boolean => counterExpiry(counter, counter.rule) <= now;
    for (let counter: Counter | undefined = first; counter; counter = counter.next) {
      while (counter.next && isOver(counter.next)) counter.next = counter.next.next;
    }
    return first.next === undefined && isOver(first) && this.counters.delete(key);
  }
}
