// An override and its `super` are one method of one class, so their limits may share a counter. A call counts on it once.
import type { Rule } from '../../limits/rule.js';
import { openScopes, Scope } from '../../scopes/scope.js';
import type { Class } from '../../values/classes.js';
import { handlerNamed } from '../core/handler.js';
import type { Aspect, CallTarget, Handler, HandlerContext } from '../core/types.js';

/** One rule's count of a call whose method overrides a decorated one. Without a request, it is a scope around that method. */
export class Count extends Scope {
  private static readonly ofRequests = new WeakMap<HandlerContext, Count[]>();

  private constructor(
    private readonly aspect: Aspect,
    private readonly key: string,
    private readonly rule: Rule,
    /** What the counter has come to. */
    private readonly total: number,
  ) {
    super();
  }

  /** Notes a count that the limits of `super` may ask for. Gives the scope to run the method in, if it needs one. */
  static note(
    call: CountedCall,
    aspect: Aspect,
    key: string,
    rule: Rule,
    total: number,
  ): Count | undefined {
    const inherited = inheritedBy(call);
    if (inherited.length === 0) return undefined;
    const count = new Count(aspect, key, rule, total);
    if (!call.context) return count;
    Count.ofRequests.set(call.context, [...(Count.ofRequests.get(call.context) ?? []), count]);
    return undefined;
  }

  /** Whether an override has counted this call on the rule's counter, and found it within this rule's limit too. */
  static covers(call: CountedCall, aspect: Aspect, key: string, rule: Rule): boolean {
    if (!inheritedBy(call).includes(aspect)) return false;
    const order = handlerOf(call).aspectsWithInherited;
    const isAbove = (other: Aspect): boolean =>
      order.slice(0, order.indexOf(aspect)).includes(other);
    const counts = call.context ? Count.ofRequests.get(call.context) : openScopes();
    return (counts ?? []).some(
      (count) =>
        count instanceof Count &&
        count.key === key &&
        count.rule.scope === rule.scope &&
        count.rule.cost >= rule.cost &&
        count.total <= rule.limit &&
        count.aspect.cache === aspect.cache &&
        count.aspect.countsFailures === aspect.countsFailures &&
        isAbove(count.aspect),
    );
  }
}

interface CountedCall {
  readonly target: CallTarget;
  readonly context: HandlerContext | undefined;
}

const handlerOf = ({ target }: CountedCall): Handler =>
  handlerNamed(target.type as Class<object>, target.name);

/** The aspects of the methods that the called one overrides. */
function inheritedBy(call: CountedCall): readonly Aspect[] {
  const { aspects, aspectsWithInherited } = handlerOf(call);
  return aspectsWithInherited.slice(aspects.length);
}
