import { parseRule, type RateLimitRule, type Rule } from './rule.js';

/** Spares the parsing of a rule that is the same object as the last one, and has not changed. */
export class RuleCache {
  private given: RateLimitRule | undefined;
  private copy: RateLimitRule = { limit: 0, window: 0 };
  private parsed: Rule | undefined;

  parse(rule: RateLimitRule): Rule {
    const { copy } = this;
    const unchanged =
      rule === this.given &&
      rule !== undefined &&
      rule.limit === copy.limit &&
      rule.window === copy.window &&
      rule.timeZone === copy.timeZone &&
      rule.cost === copy.cost &&
      rule.algorithm === copy.algorithm &&
      rule.burst === copy.burst &&
      rule.blockFor === copy.blockFor &&
      rule.name === copy.name &&
      rule.onStoreError === copy.onStoreError;
    if (unchanged) return this.parsed!;
    this.parsed = parseRule(rule);
    this.given = rule;
    this.copy = { ...rule };
    return this.parsed;
  }
}
