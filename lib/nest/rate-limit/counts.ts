// An override and its `super` are one method of one class, so their limits may share a counter. A call counts on it once.
import type { Rule } from '../../limits/rule.js';
import { openScopes, Scope } from '../../scopes/scope.js';
import type { Aspect, HandlerContext } from '../core/types.js';
import type { LimitedCall } from './counter-key.js';

const ofRequests = new WeakMap<HandlerContext, Count[]>();

/** One rule's count of a call whose method overrides a decorated one. Without a request, it is a scope around that method. */
export class Count extends Scope {
  /** It stands for a rule of `super` that counts successes too, and so must not be given back. */
  isKept = false;
  /** The rules that it has stood for. Each further call of `super` is one more to count. */
  readonly sharers = new Set<Aspect>();

  private constructor(
    readonly aspect: Aspect,
    readonly key: string,
    readonly rule: Rule,
    /** What the counter has come to. */
    readonly total: number,
  ) {
    super();
  }

  /** Undefined if the call has no `super` whose limits could ask for the count. */
  static note(
    call: LimitedCall,
    aspect: Aspect,
    key: string,
    rule: Rule,
    total: number,
  ): Count | undefined {
    const { aspects, aspectsWithInherited } = call.handler;
    if (aspects.length === aspectsWithInherited.length) return undefined;
    const count = new Count(aspect, key, rule, total);
    if (call.context)
      ofRequests.set(call.context, [...(ofRequests.get(call.context) ?? []), count]);
    return count;
  }

  /** Lets an override's count stand for this rule's, if it is on the same counter and within this rule's limit too. */
  static share(call: LimitedCall, aspect: Aspect, key: string, rule: Rule): boolean {
    const { aspects, aspectsWithInherited: order } = call.handler;
    const place = order.indexOf(aspect);
    if (place < aspects.length) return false;
    const counts = (call.context ? ofRequests.get(call.context) : openScopes()) ?? [];
    const shared = counts.find(
      (count): count is Count =>
        count instanceof Count &&
        !count.sharers.has(aspect) &&
        order.slice(0, place).includes(count.aspect) &&
        count.aspect.cache === aspect.cache &&
        count.key === key &&
        count.rule.scope === rule.scope &&
        count.rule.cost >= rule.cost &&
        count.total <= (rule.burst ?? rule.limit),
    );
    shared?.sharers.add(aspect);
    if (shared && !aspect.countsFailures) shared.isKept = true;
    return shared !== undefined;
  }
}
