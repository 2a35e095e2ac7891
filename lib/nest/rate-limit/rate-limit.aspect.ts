import type { Receipt } from '../../limits/rate-limit.service.js';
import type { Rule } from '../../limits/rule.js';
import type { Runtime } from '../../runtime/runtime.js';
import { CheckRun } from '../../scopes/bypass.js';
import { checkNames, toInteger } from '../../support/checks.js';
import { labelled, RateLimitExceededError, type RateLimitStatus } from '../../support/errors.js';
import { OptionsSource } from '../../support/misreadings.js';
import { handlerCalledBy } from '../core/handler.js';
import { checkKeyOption } from '../core/methods/aspects.js';
import { ABANDONED } from '../core/methods/observables.js';
import { DEFAULT_NAME, type CacheRegistry } from '../core/registry.js';
import type {
  HandlerContext,
  Invocation,
  LimitDecision,
  LimitPolicy,
  MethodInfo,
  Aspect,
  RequestCheck,
} from '../core/types.js';
import { JoinPoint } from '../core/types.js';
import { andThen, ask, askCost, askMessage, askTolerantly } from './callbacks.js';
import { checkModuleRule, checkPlacement, DECORATOR_OPTIONS, ruleOf } from './check-options.js';
import { CounterKey, type LimitedCall } from './counter-key.js';
import { Count } from './counts.js';
import { policyOf, setLimitHeaders } from './limit-headers.js';
import type { RateLimitOptions, RouteRateLimitRule } from './rate-limit-options.js';
import { afterResponse, afterReturn, giveBackAll, oweTo, type GiveBack } from './success.js';

interface Attempt extends LimitedCall {
  /** Set once it has been counted, if only failures count. */
  giveBack?: GiveBack;
  /** Set once it has been counted, if limits of `super` may share that. */
  count?: Count | undefined;
}

/** One `@RateLimit`, or one of the module's `rateLimit` rules. */
export class RateLimitAspect implements Aspect, RequestCheck {
  readonly decorator = 'RateLimit';
  readonly needs: 'nothing' | 'end';
  readonly delaysStart = true;
  readonly cache: string;
  /** Each client has its own counter, and so every request is counted, cached or not. */
  readonly isPerClient: boolean;
  readonly needsArguments: boolean;
  readonly readsRequest: boolean;
  readonly countsFailures: boolean;
  private parsed: { rule: Rule; counterKey: CounterKey } | undefined;
  private lastPolicy: LimitPolicy | undefined;

  constructor(
    readonly options: RateLimitOptions,
    /** The aspects that stand below it on its method. */
    private readonly below: readonly Aspect[],
    readonly isModuleRule = false,
  ) {
    const { key, cost, by, skip, limit, cache = DEFAULT_NAME } = options;
    this.cache = cache;
    this.readsRequest = [by, skip, limit].some((option) => typeof option === 'function');
    this.countsFailures = options.count === 'failures';
    this.needs = this.countsFailures ? 'end' : 'nothing';
    this.isPerClient = key === undefined || by !== undefined || isModuleRule;
    this.needsArguments = typeof key === 'function' || typeof cost === 'function';
  }

  static ofModule(cache: string, rules: readonly RouteRateLimitRule[]): RateLimitAspect[] {
    const limits: RateLimitAspect[] = [];
    for (const rule of rules) {
      checkModuleRule(rule);
      const sameKey = limits.filter(({ options }) => options.key === rule.key);
      const limit = new RateLimitAspect({ ...rule, cache }, sameKey, true);
      limit.parse();
      limits.push(limit);
    }
    return limits;
  }

  get requestCheck(): RequestCheck | undefined {
    return this.isPerClient ? this : undefined;
  }

  check({ role }: MethodInfo, runtime: Runtime): void {
    checkNames(this.options, DECORATOR_OPTIONS, 'the options');
    checkKeyOption(this.options.key, runtime);
    this.register(runtime);
    checkPlacement(this.options, role);
  }

  /** Makes the rule known to its cache, at boot. */
  register(runtime: Runtime): void {
    this.parse().counterKey.declare(runtime);
    runtime.engine.node.noteRule(this.options.name);
  }

  run(point: JoinPoint): Promise<unknown> {
    const { context, method } = point.invocation;
    if (context?.enforced.includes(this) || CheckRun.yieldToCallers()) return point.proceed();
    if (context || !method.isHandler || !(this.isPerClient || this.readsRequest))
      return this.countAndRun(point);
    // On one counter, any client could use up the limit of all.
    point.warn(
      ' was called without its request, so @RateLimit cannot tell the client, and does not count such calls. ' +
        'Limit the handler that calls it.',
    );
    return point.proceed();
  }

  enforce(
    context: HandlerContext,
    registry: CacheRegistry,
    invocation: Invocation | undefined,
  ): Promise<void> | undefined {
    const runtime = registry.get(this.cache);
    const handler = invocation ? handlerCalledBy(invocation) : context.handler;
    const attempt: Attempt = { handler, invocation, context, runtime, registry };
    if (!this.countsFailures) return this.count(attempt);
    return andThen(this.count(attempt), () => {
      const { giveBack } = attempt;
      if (!giveBack) return undefined;
      // The module's rules also cover handlers that we do not wrap, and so do not see return.
      if (this.isModuleRule && context.response) afterResponse(context.response, giveBack);
      else (context.onSuccess ??= []).push(() => afterReturn(context, giveBack));
      return undefined;
    });
  }

  private async countAndRun(point: JoinPoint): Promise<unknown> {
    const { invocation, runtime } = point;
    const { context, registry } = invocation;
    const handler = handlerCalledBy(invocation);
    const attempt: Attempt = { handler, invocation, context, runtime, registry: registry! };
    try {
      await this.count(attempt);
    } catch (error) {
      point.noteRefusal();
      throw error;
    }
    const scope = context ? undefined : attempt.count;
    const running = scope ? scope.run(() => point.proceed()) : point.proceed();
    if (!attempt.giveBack) return running;
    const result = await running;
    if (result !== ABANDONED) await afterReturn(context, attempt.giveBack);
    return result;
  }

  /** Throws `RateLimitExceededError`. It returns a promise only if a callback or L2 has to be waited for. */
  private count(attempt: Attempt): Promise<void> | undefined {
    const { context, runtime } = attempt;
    const { skip, limit, by, stage } = this.options;
    if (this.isPerClient || stage === 'guard') context?.enforced.push(this);
    if (!this.readsRequest && !this.needsArguments) {
      const { rule, counterKey } = this.parse();
      return this.decide(attempt, counterKey.of(attempt, undefined), rule);
    }
    if (!context) return this.countWith(attempt, limit, undefined);

    return andThen(skip && askTolerantly(skip, context, '`skip`', runtime.log), (isSkipped) => {
      if (isSkipped) return undefined;
      return andThen(typeof limit === 'function' ? ask(limit, context) : limit, (allowance) =>
        andThen(by && askTolerantly(by, context, '`by`', runtime.log), (id) =>
          this.countWith(attempt, allowance, id),
        ),
      );
    });
  }

  /** `limit` and `id` are what the options' functions have given. */
  private countWith(attempt: Attempt, limit: unknown, id: unknown): Promise<void> | undefined {
    const { handler, invocation, runtime } = attempt;
    const { options } = this;
    const parsed = this.parse();
    let { rule } = parsed;
    const { label } = handler;
    if (typeof limit === 'string') new OptionsSource(label, runtime.log).check({ limit });
    const key = labelled(label, this.decorator, () => {
      if (typeof options.limit === 'function') rule = this.withLimit(rule, limit);
      if (typeof options.cost === 'function')
        rule = { ...rule, cost: askCost(options, new JoinPoint(invocation!, this, runtime)) };
      return parsed.counterKey.of(attempt, id);
    });
    return this.decide(attempt, key, rule);
  }

  private decide(attempt: Attempt, key: string, rule: Rule): Promise<void> | undefined {
    const { context, runtime } = attempt;
    if (Count.share(attempt, this, key, rule)) return undefined;
    const receipt: Receipt | undefined = this.countsFailures ? { countedIn: undefined } : undefined;
    return andThen(runtime.limiter.decide(key, rule, context?.outage, receipt), (status) => {
      // A client that heeds the headers would hold back for a rule that is only being tried.
      const isEnforced = runtime.limiter.modeOf(rule.name) === 'on';
      const decision = isEnforced ? this.addToHeaders(context, rule, status) : undefined;
      const call = context ?? attempt.invocation!;
      if (!status.allowed) {
        return andThen(giveBackAll(call), () => {
          const message = askMessage(this.options, status, runtime.log);
          throw new RateLimitExceededError(key, status, message);
        });
      }
      attempt.count = Count.note(attempt, this, key, rule, status.count);
      if (!receipt) return undefined;
      attempt.giveBack = oweTo(call, async () => {
        if (attempt.count?.isKept) return;
        const after = await runtime.limiter.giveBack(key, rule, status, receipt);
        if (!after || !decision) return;
        decision.status = { ...after, allowed: true };
        setLimitHeaders(context!.response!, context!.decisions);
      });
      return undefined;
    });
  }

  private addToHeaders(
    context: HandlerContext | undefined,
    rule: Rule,
    status: RateLimitStatus,
  ): LimitDecision | undefined {
    if (!context?.response || this.options.headers === false) return undefined;
    if (this.lastPolicy?.limit !== rule.limit) this.lastPolicy = policyOf(rule);
    const decision = { policy: this.lastPolicy, status };
    context.decisions.push(decision);
    setLimitHeaders(context.response, context.decisions);
    return decision;
  }

  private withLimit(rule: Rule, given: unknown): Rule {
    const limit = toInteger(given, 'the result of limit', 0);
    const followsLimit = rule.burst !== undefined && this.options.burst === undefined;
    return { ...rule, limit, burst: followsLimit ? limit : rule.burst };
  }

  /** Not in the constructor, so that a mistake is thrown at boot, with the method's name. */
  private parse(): { rule: Rule; counterKey: CounterKey } {
    if (this.parsed) return this.parsed;
    const rule = ruleOf(this.options);
    const sameScope = this.below.filter(
      (other): other is RateLimitAspect =>
        other instanceof RateLimitAspect && other.parse().rule.scope === rule.scope,
    );
    return (this.parsed = { rule, counterKey: new CounterKey(this, rule.scope, sameScope) });
  }
}
