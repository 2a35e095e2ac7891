import type { Receipt } from '../../limits/rate-limit.service.js';
import { parseRule, RULE_OPTIONS, type Rule } from '../../limits/rule.js';
import type { Runtime } from '../../runtime/runtime.js';
import {
  checkNames,
  toBoolean,
  toChoice,
  toFunction,
  toInteger,
  toText,
} from '../../support/checks.js';
import { ConfigurationError, RateLimitExceededError } from '../../support/errors.js';
import type { RateLimitStatus } from '../../support/rate-limit-status.js';
import { fit } from '../../values/argument-key.js';
import { targetOf } from '../core/admission.js';
import { addressOf, clientNamed } from '../core/client-id.js';
import { isHandler } from '../core/metadata.js';
import {
  checkKeyOption,
  fromArguments,
  labelErrors,
  refuseOptions,
} from '../core/methods/middleware.js';
import { counterNameOf, looseText, sharedNameFrom } from '../core/methods/names.js';
import { DEFAULT_NAME, type CacheRegistry } from '../core/registry.js';
import { tolerate } from '../core/tolerate.js';
import type {
  Admission,
  CallTarget,
  HandlerContext,
  Invocation,
  MethodInfo,
  MethodMiddleware,
} from '../core/types.js';
import { andThen, ask, askTolerantly } from './ask.js';
import { setLimitHeaders } from './limit-headers.js';
import type { RateLimitOptions, RouteRateLimitRule } from './rate-limit-options.js';
import { afterResponse, afterReturn, type GiveBack } from './success.js';

const CLIENT_OPTIONS = [...RULE_OPTIONS, 'by', 'skip', 'key', 'count', 'message', 'headers'];

/** Marks the counters of the module's rules, which are not those of a decorator on the same route. */
const MODULE = '*';

/** One call on its way to being counted. */
interface Attempt {
  readonly target: CallTarget;
  readonly context: HandlerContext | undefined;
  readonly runtime: Runtime;
  readonly registry: CacheRegistry;
  /** Set once it has been counted, if only failures count. */
  giveBack: GiveBack | undefined;
}

/** One `@RateLimit`, or one of the module's `rateLimit` rules. */
export class RateLimitMiddleware implements MethodMiddleware, Admission {
  readonly decorator = 'RateLimit';
  readonly needs: 'nothing' | 'end';
  readonly unbound = 'throw';
  readonly cache: string;
  /** Each client has its own counter, and so every request is counted, cached or not. */
  readonly isPerClient: boolean;
  readonly needsArguments: boolean;
  readonly readsRequest: boolean;
  readonly countsFailures: boolean;
  private parsed: Rule | undefined;
  private suffix = '';

  constructor(
    readonly options: RateLimitOptions,
    /** The middleware on the same method that were made before it. */
    private readonly siblings: readonly MethodMiddleware[],
    private readonly origin = '',
  ) {
    const { key, cost, by, skip, limit, cache = DEFAULT_NAME } = options;
    this.cache = cache;
    this.readsRequest = [by, skip, limit].some((option) => typeof option === 'function');
    this.countsFailures = options.count === 'failures';
    this.needs = this.countsFailures ? 'end' : 'nothing';
    this.isPerClient = key === undefined || by !== undefined || origin === MODULE;
    this.needsArguments = typeof key === 'function' || typeof cost === 'function';
  }

  static ofModule(cache: string, rules: readonly RouteRateLimitRule[]): RateLimitMiddleware[] {
    const limits: RateLimitMiddleware[] = [];
    for (const rule of rules) {
      checkNames(rule, CLIENT_OPTIONS, 'rateLimit');
      if (rule.key !== undefined) toText(rule.key, 'rateLimit.key');
      const siblings = limits.filter(({ options }) => options.key === rule.key);
      const limit = new RateLimitMiddleware({ ...rule, cache }, siblings, MODULE);
      toInteger(rule.cost ?? 1, 'rateLimit.cost', 0);
      limit.rule();
      limits.push(limit);
    }
    return limits;
  }

  get admission(): Admission | undefined {
    return this.isPerClient ? this : undefined;
  }

  check(info: MethodInfo, runtime: Runtime): void {
    const { key, by, skip, limit, stage } = this.options;
    checkNames(this.options, [...CLIENT_OPTIONS, 'stage', 'cache'], 'the options');
    checkKeyOption(key, runtime);
    this.rule();
    this.register(info.label, runtime);
    toChoice(stage ?? 'interceptor', 'stage', ['interceptor', 'guard']);
    if (!isHandler(info.role)) {
      const perRequest = typeof limit === 'function' ? limit : undefined;
      refuseOptions(
        { by, skip, stage, limit: perRequest },
        'routes, resolvers and message handlers',
      );
    }
    if (stage === 'guard' && info.role !== 'route' && info.role !== 'resolver') {
      throw new ConfigurationError(
        "`stage: 'guard'` works on routes, queries and mutations. Remove it to count after the guards.",
      );
    }
    if (stage === 'guard' && this.needsArguments) {
      throw new ConfigurationError(
        "`stage: 'guard'` counts before the arguments exist, so `key` and `cost` cannot be functions. Use `by`, which gets the request.",
      );
    }
  }

  /** Lets the service find the rule's counters by `client`, and warns of a window in seconds. */
  register(where: string, { limiter, log }: Runtime): void {
    const { key, limit, window } = this.options;
    const { scope } = this.rule();
    if (typeof key === 'string' && this.isPerClient)
      limiter.clientKeys.declare(scope, key, limit, this.suffix);
    // A number that was meant as seconds would all but turn the limit off.
    if (typeof window !== 'number' || window >= 1000) return;
    log.warnOnce(
      `${where}: \`window: ${window}\` is in milliseconds. Write '${window}s' for seconds, or '${window}ms' to keep it.`,
    );
  }

  async run(
    invocation: Invocation,
    runtime: Runtime,
    next: () => Promise<unknown>,
  ): Promise<unknown> {
    const { context, registry } = invocation;
    if (context?.admittedBy.includes(this)) return next();
    const target = targetOf(invocation);
    const attempt: Attempt = { target, context, runtime, registry: registry!, giveBack: undefined };
    await this.count(attempt);
    if (!attempt.giveBack) return next();
    const result = await next();
    await afterReturn(context, attempt.giveBack);
    return result;
  }

  admit(
    target: CallTarget,
    context: HandlerContext,
    registry: CacheRegistry,
  ): Promise<void> | undefined {
    const runtime = registry.get(this.cache);
    const attempt: Attempt = { target, context, runtime, registry, giveBack: undefined };
    if (!this.countsFailures) return this.count(attempt);
    return andThen(this.count(attempt), () => {
      const { giveBack } = attempt;
      if (!giveBack) return undefined;
      // The module's rules also cover handlers that we do not wrap, and so do not see return.
      if (this.origin === MODULE && context.response) afterResponse(context.response, giveBack);
      else (context.onSuccess ??= []).push(() => afterReturn(context, giveBack));
      return undefined;
    });
  }

  /** Throws `RateLimitExceededError`. It returns a promise only if a callback or L2 has to be waited for. */
  private count(attempt: Attempt): Promise<void> | undefined {
    const { context, runtime } = attempt;
    const { skip, limit, by, stage } = this.options;
    if (this.isPerClient || stage === 'guard') context?.admittedBy.push(this);
    if (!context || !this.readsRequest) return this.decide(attempt, limit, undefined);

    return andThen(skip && askTolerantly(skip, context, '`skip`', runtime.log), (isSkipped) => {
      if (isSkipped) return undefined;
      return andThen(typeof limit === 'function' ? ask(limit, context) : limit, (allowance) =>
        andThen(by && askTolerantly(by, context, '`by`', runtime.log), (id) =>
          this.decide(attempt, allowance, id),
        ),
      );
    });
  }

  /** `limit` and `id` are what the options' functions have given. */
  private decide(attempt: Attempt, limit: unknown, id: unknown): Promise<void> | undefined {
    const { target, context, runtime } = attempt;
    const info = { label: `${target.type.name}.${target.name}` };
    let rule = this.rule();
    const key = labelErrors(info, this.decorator, () => {
      if (typeof this.options.limit === 'function') rule = this.withLimit(rule, limit, context);
      if (typeof this.options.cost === 'function')
        rule = { ...rule, cost: this.costOf(target.invocation!, runtime) };
      return this.keyOf(attempt, id);
    });
    const receipt: Receipt | undefined = this.countsFailures ? { countedIn: undefined } : undefined;
    return andThen(runtime.limiter.decide(key, rule, context?.outage, receipt), (status) => {
      const decision = this.show(context, rule, status);
      if (!status.allowed)
        throw new RateLimitExceededError(key, status, this.messageFor(status, runtime));
      if (!receipt) return undefined;
      attempt.giveBack = async () => {
        const after = await runtime.limiter.giveBack(key, rule, status, receipt);
        if (!after || !decision) return;
        decision.status = { ...after, allowed: true };
        setLimitHeaders(context!.response!, context!.decisions);
      };
      return undefined;
    });
  }

  /** Adds the decision to the response's headers. */
  private show(
    context: HandlerContext | undefined,
    { name, limit, window }: Rule,
    status: RateLimitStatus,
  ): HandlerContext['decisions'][number] | undefined {
    if (!context?.response || this.options.headers === false) return undefined;
    const decision = { name: name ?? `${limit}-in-${window / 1000}s`, window, status };
    context.decisions.push(decision);
    setLimitHeaders(context.response, context.decisions);
    return decision;
  }

  /** A refusal stays a refusal whatever the function does. */
  private messageFor(status: RateLimitStatus, { log }: Runtime): string | undefined {
    const { message } = this.options;
    if (typeof message !== 'function') return message;
    const text: unknown = tolerate('`message`', log, () => message(status), undefined);
    if (typeof text === 'string') return text;
    log.warnOnce(
      '`message` gave no text, so the default was sent. Return a string, and not a promise.',
    );
    return undefined;
  }

  private withLimit(rule: Rule, given: unknown, context: HandlerContext | undefined): Rule {
    if (!context) {
      throw new ConfigurationError(
        '`limit` is a function of the request, and the handler was called without one. Call it through its transport.',
      );
    }
    const limit = toInteger(given, 'the result of limit', 0);
    const followsLimit = rule.burst !== undefined && this.options.burst === undefined;
    return { ...rule, limit, burst: followsLimit ? limit : rule.burst };
  }

  /** A cost that a visitor has made into nonsense is rounded up, or else counts as 1. */
  private costOf(invocation: Invocation, { log }: Runtime): number {
    const read = (): unknown => fromArguments(this.options.cost, invocation);
    if (!isHandler(invocation.method.role)) return toInteger(read(), 'the result of cost', 0);
    const given = tolerate('`cost`', log, read, 1);
    const cost = Math.ceil(typeof given === 'number' ? given : parseFloat(looseText(given)));
    return cost >= 0 && !Object.is(cost, -0) ? Math.min(cost, Number.MAX_SAFE_INTEGER) : 1;
  }

  private rule(): Rule {
    if (this.parsed) return this.parsed;
    const {
      key,
      stage: _stage,
      cache: _cache,
      by,
      skip,
      limit,
      cost,
      count = 'all',
      message,
      headers = true,
      ...rest
    } = this.options;
    if (by !== undefined) toFunction(by, 'by');
    if (skip !== undefined) toFunction(skip, 'skip');
    toChoice(count, 'count', ['all', 'failures']);
    toBoolean(headers, 'headers');
    if (message !== undefined && typeof message !== 'function') toText(message, 'message');
    const rule = parseRule({
      ...rest,
      limit: typeof limit === 'function' ? 0 : limit,
      cost: typeof cost === 'function' ? 1 : cost,
    });
    // Stacked rules with one window and no names would otherwise share a counter.
    const twins = this.siblings.filter(
      (other) => other instanceof RateLimitMiddleware && other.rule().scope === rule.scope,
    );
    const origin = key === undefined ? this.origin : '';
    this.suffix = origin + (twins.length > 0 ? `~${twins.length + 1}` : '');
    // A refused call is no failure of the client's, and nothing would give it back.
    return (this.parsed = { ...rule, sparesRefusals: this.countsFailures });
  }

  private keyOf({ target, context, runtime, registry }: Attempt, id: unknown): string {
    const { type, name, invocation } = target;
    const { key } = this.options;
    const owner =
      typeof key === 'function'
        ? this.ownKey(invocation!, runtime)
        : (key ?? counterNameOf(type, name, registry, runtime));
    if (!context || !this.isPerClient) return fit(owner + this.suffix, runtime.maxKeyLength);
    const client = clientNamed(id, '`by`', runtime.log) ?? addressOf(context);
    return runtime.limiter.clientKeys.of(owner + this.suffix, client);
  }

  /** Requests for which the `key` function fails share one counter. */
  private ownKey(invocation: Invocation, runtime: Runtime): string {
    const read = (): unknown => fromArguments(this.options.key, invocation);
    const { role, label } = invocation.method;
    const given = isHandler(role)
      ? tolerate(`${label}: \`key\``, runtime.log, read, label)
      : read();
    return sharedNameFrom(given, 'key', invocation, this, runtime);
  }
}
