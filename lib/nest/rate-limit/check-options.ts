import { parseRule, RULE_OPTIONS, type Rule } from '../../limits/rule.js';
import { checkNames, toBoolean, toChoice, toInteger, toText } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { isHandler, type Role } from '../core/metadata.js';
import { checkFunctions, refuseOptions } from '../core/methods/aspects.js';
import type { RateLimitOptions, RouteRateLimitRule } from './rate-limit-options.js';

const MODULE_OPTIONS = [...RULE_OPTIONS, 'by', 'skip', 'key', 'count', 'message', 'headers'];

export const DECORATOR_OPTIONS = [...MODULE_OPTIONS, 'stage', 'cache'];

export function checkModuleRule(rule: RouteRateLimitRule): void {
  checkNames(rule, MODULE_OPTIONS, 'rateLimit');
  if (rule.key !== undefined) toText(rule.key, 'rateLimit.key');
  toInteger(rule.cost ?? 1, 'rateLimit.cost', 0);
}

/** The rule in the options. A `limit` or a `cost` that is a function is filled in for each call. */
export function ruleOf(options: RateLimitOptions): Rule {
  const { key: _key, stage: _stage, cache: _cache, ...counting } = options;
  const { by, skip, limit, cost, count = 'all', message, headers = true, ...rest } = counting;
  checkFunctions({ by, skip });
  toChoice(count, 'count', ['all', 'failures']);
  toBoolean(headers, 'headers');
  if (message !== undefined && typeof message !== 'function') toText(message, 'message');
  const rule = parseRule({
    ...rest,
    limit: typeof limit === 'function' ? 0 : limit,
    cost: typeof cost === 'function' ? 1 : cost,
  });
  if (count === 'all') return rule;
  if (options.countRefused)
    throw new ConfigurationError(
      "A refused call is no failure, so `count: 'failures'` cannot have `countRefused`. Remove one of them.",
    );
  // Nothing would give a refused call back.
  return { ...rule, sparesRefusals: true };
}

/** Refuses the options that cannot work on this kind of method. */
export function checkPlacement(options: RateLimitOptions, role: Role): void {
  const { key, cost, by, skip, limit, stage } = options;
  toChoice(stage ?? 'interceptor', 'stage', ['interceptor', 'guard']);
  if (!isHandler(role)) {
    const perRequest = typeof limit === 'function' ? limit : undefined;
    refuseOptions({ by, skip, stage, limit: perRequest }, 'routes, resolvers and message handlers');
  }
  if (stage !== 'guard') return;
  if (role !== 'route' && role !== 'resolver') {
    throw new ConfigurationError(
      "`stage: 'guard'` works on routes, queries and mutations. Remove it to count after the guards.",
    );
  }
  if (typeof key === 'function' || typeof cost === 'function') {
    throw new ConfigurationError(
      "`stage: 'guard'` counts before the arguments exist, so `key` and `cost` cannot be functions. Use `by`, which gets the request.",
    );
  }
}
