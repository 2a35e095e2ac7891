import { WINDOW_ACTIONS, type WindowRequest } from '../protocol/window.js';
import { checkNames, invalid, toBoolean, toChoice, toInteger, toText } from '../support/checks.js';
import { isDuration, toMilliseconds, toPeriod, type Duration } from '../support/duration.js';
import { ConfigurationError } from '../support/errors.js';
import type { Log } from '../support/log.js';
import { OptionsSource } from '../support/misreadings.js';
import { CALENDAR_UNITS, calendarOf, isCalendarUnit, type Calendar } from './calendar.js';
import type { ClientId } from './counter-keys.js';

export interface RateLimitRule {
  /** How much may be spent in a window. Required. */
  limit: number;
  /**
   * The length of a window, such as `'1m'`. Or `'second'`, `'minute'`, `'hour'`, `'day'`, `'week'`, `'month'`
   * or `'year'`, for a fixed window that follows the calendar. A week starts on Monday. Required.
   */
  window: Duration;
  /** The zone of a calendar window, such as `'Europe/Paris'`. Default `'UTC'`. */
  timeZone?: string;
  /**
   * Default `'fixed-window'`. The sliding one also counts a share of the window before. A token
   * bucket refills `limit` evenly over `window`.
   */
  algorithm?: 'fixed-window' | 'sliding-window' | 'token-bucket';
  /** How many tokens a token bucket holds. Default `limit`. */
  burst?: number;
  /** What this call spends. Default 1. */
  cost?: number;
  /** Whether a fixed window counts the calls that it refuses. Default `true`, and `false` for a calendar window, which is a quota. */
  countRefused?: boolean;
  /** Once the limit is passed, refuse every call for this long. Default none. */
  blockFor?: Duration;
  /** Gives the rule its own counter, and labels it in headers and events. Default none. */
  name?: string;
  /** What to do while L2 cannot answer. Default `'local'`: count in this process. */
  onStoreError?: 'local' | 'allow' | 'deny';
  /** Use the counter that `@RateLimit({ key, by })` has for this client. Default none: the key is the whole counter. */
  client?: ClientId;
}

/** A rule checked, as a request to consume. */
export interface Rule extends WindowRequest {
  readonly name: string | undefined;
  /** Where it is set, each call needs its `period` from it. */
  readonly calendar: Calendar | undefined;
  readonly onStoreError: 'local' | 'allow' | 'deny';
  /** Keeps its counters apart from other rules'. The limit is left out, so that it can vary. */
  readonly scope: string;
}

export const RULE_OPTIONS = [
  'limit',
  'window',
  'timeZone',
  'algorithm',
  'burst',
  'cost',
  'countRefused',
  'blockFor',
  'name',
  'onStoreError',
];

const SERVICE_OPTIONS = [...RULE_OPTIONS, 'client'];

/** `client` is left to the caller: it is part of the key. */
export function parseRule(rule: RateLimitRule): Rule {
  checkNames(rule, SERVICE_OPTIONS, 'the rate limit rule');
  const calendar = parseCalendar(rule);
  const window = calendar ? 1 : toPeriod(rule.window, 'window');
  const algorithm = toChoice(rule.algorithm ?? 'fixed-window', 'algorithm', [
    'fixed-window',
    'sliding-window',
    'token-bucket',
  ]);
  const limit = toInteger(rule.limit, 'limit', 0);
  const burst = rule.burst === undefined ? limit : toInteger(rule.burst, 'burst');
  if (rule.burst !== undefined && algorithm !== 'token-bucket') {
    throw new ConfigurationError(
      "`burst` is the size of a token bucket. Add `algorithm: 'token-bucket'`, or remove it.",
    );
  }
  if (rule.countRefused === true && algorithm !== 'fixed-window') {
    throw new ConfigurationError(
      `Only a fixed window can count refused calls. Remove \`countRefused\`, or \`algorithm: '${algorithm}'\`.`,
    );
  }
  const name = rule.name === undefined ? undefined : toText(rule.name, 'name');
  const { blockFor = 0 } = rule;
  return {
    action: WINDOW_ACTIONS[0],
    limit,
    window,
    calendar,
    period: undefined,
    sliding: algorithm === 'sliding-window',
    burst: algorithm === 'token-bucket' ? burst : undefined,
    sparesRefusals: !toBoolean(rule.countRefused ?? !calendar, 'countRefused'),
    countedUntil: 0,
    cost: toInteger(rule.cost ?? 1, 'cost', 0),
    blockFor: toMilliseconds(blockFor, 'blockFor') === 0 ? 0 : toPeriod(blockFor, 'blockFor'),
    name,
    onStoreError: toChoice(rule.onStoreError ?? 'local', 'onStoreError', [
      'local',
      'allow',
      'deny',
    ] as const),
    scope: `${calendar ? `c${calendar.name}` : algorithm[0] + window}:${encodeURIComponent(name ?? '')}:`,
  };
}

function parseCalendar({ window, timeZone, algorithm }: RateLimitRule): Calendar | undefined {
  if (!isCalendarUnit(window)) {
    if (typeof window === 'string' && !isDuration(window)) {
      const expected = `a duration such as '30s' or '5 min', or one of '${CALENDAR_UNITS.join("', '")}'`;
      throw invalid('window', expected, window, isCalendarUnit);
    }
    if (timeZone === undefined) return undefined;
    throw new ConfigurationError(
      "`timeZone` is for a calendar `window`, such as 'day' or 'month'. Use one of those, or remove it.",
    );
  }
  if ((algorithm ?? 'fixed-window') === 'fixed-window') return calendarOf(window, timeZone);
  throw new ConfigurationError(
    `\`window: '${window}'\` is a fixed window. Remove \`algorithm\`, or give a length such as '24h'.`,
  );
}

/** The rule as a request at that moment. */
export function ruleAt(rule: Rule, moment: number): Rule {
  return rule.calendar ? { ...rule, period: rule.calendar.periodAt(moment) } : rule;
}

/** Reads the rules of the service's calls. A rule like the last one is not read again. */
export class RuleCache {
  private readonly calls: OptionsSource;
  private given: RateLimitRule | undefined;
  private copy: RateLimitRule = { limit: 0, window: 0 };
  private parsed: Rule | undefined;

  constructor(log: Log) {
    this.calls = new OptionsSource('a call of RateLimitService', log);
  }

  parse(rule: RateLimitRule): Rule {
    return rule === this.given && this.isUnchanged(rule) ? this.parsed! : this.parseOther(rule);
  }

  private parseOther(rule: RateLimitRule): Rule {
    // The copy lacks what the last rule inherited, so a rule without those fields would seem the same.
    if (this.isUnchanged(rule) && Object.getPrototypeOf(this.given) === Object.prototype) {
      checkNames(rule, SERVICE_OPTIONS, 'the rate limit rule');
      this.given = rule;
      return this.parsed!;
    }
    this.parsed = parseRule(rule);
    this.calls.check(rule);
    this.given = rule;
    this.copy = { ...rule };
    return this.parsed;
  }

  private isUnchanged(rule: RateLimitRule | undefined): boolean {
    const { copy } = this;
    return (
      this.parsed !== undefined &&
      rule?.limit === copy.limit &&
      rule.window === copy.window &&
      rule.timeZone === copy.timeZone &&
      rule.cost === copy.cost &&
      rule.countRefused === copy.countRefused &&
      rule.algorithm === copy.algorithm &&
      rule.burst === copy.burst &&
      rule.blockFor === copy.blockFor &&
      rule.name === copy.name &&
      rule.onStoreError === copy.onStoreError
    );
  }
}
