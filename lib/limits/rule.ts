import { WINDOW_ACTIONS, type WindowRequest } from '../protocol/window.js';
import { checkNames, toChoice, toInteger, toText } from '../support/checks.js';
import { toMilliseconds, toPeriod, type Duration } from '../support/duration.js';

export interface RateLimitRule {
  /** How much may be spent in a window. */
  limit: number;
  window: Duration;
  /** Default `'fixed-window'`. The sliding one also counts a share of the window before. */
  algorithm?: 'fixed-window' | 'sliding-window';
  /** What this call spends. Default 1. */
  cost?: number;
  /** Once the limit is passed, refuse every call for this long. */
  blockFor?: Duration;
  /** Gives the rule its own counter, and labels it in headers and events. */
  name?: string;
  /** What to do while L2 cannot answer. Default `'local'`: count in this process. */
  onStoreError?: 'local' | 'allow' | 'deny';
}

/** A rule checked, as a request to consume. */
export interface Rule extends WindowRequest {
  readonly name: string | undefined;
  readonly onStoreError: 'local' | 'allow' | 'deny';
  /** Keeps its counters apart from other rules'. The limit is left out, so that it can vary. */
  readonly scope: string;
}

export const RULE_OPTIONS = [
  'limit',
  'window',
  'algorithm',
  'cost',
  'blockFor',
  'name',
  'onStoreError',
];

export function parseRule(rule: RateLimitRule): Rule {
  checkNames(rule, RULE_OPTIONS, 'the rate limit rule');
  const window = toPeriod(rule.window, 'window');
  const algorithm = toChoice(rule.algorithm ?? 'fixed-window', 'algorithm', [
    'fixed-window',
    'sliding-window',
  ]);
  const name = rule.name === undefined ? undefined : toText(rule.name, 'name');
  const { blockFor = 0 } = rule;
  return {
    action: WINDOW_ACTIONS[0],
    limit: toInteger(rule.limit, 'limit', 0),
    window,
    sliding: algorithm === 'sliding-window',
    cost: toInteger(rule.cost ?? 1, 'cost', 0),
    blockFor: toMilliseconds(blockFor, 'blockFor') === 0 ? 0 : toPeriod(blockFor, 'blockFor'),
    name,
    onStoreError: toChoice(rule.onStoreError ?? 'local', 'onStoreError', [
      'local',
      'allow',
      'deny',
    ] as const),
    scope: `${algorithm[0]}${window}:${encodeURIComponent(name ?? '')}:`,
  };
}
