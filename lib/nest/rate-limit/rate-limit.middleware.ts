import { parseRule, RULE_OPTIONS, type Rule } from '../../limits/rule.js';
import type { Runtime } from '../../runtime/runtime.js';
import { checkNames, toChoice, toFunction, toInteger } from '../../support/checks.js';
import { ConfigurationError, RateLimitExceededError } from '../../support/errors.js';
import type { RateLimitStatus } from '../../support/rate-limit-status.js';
import { fit } from '../../values/argument-key.js';
import { targetOf } from '../core/admission.js';
import { addressOf, idFrom } from '../core/client-id.js';
import { isHandler } from '../core/metadata.js';
import {
  checkKeyOption,
  fromArguments,
  isSkipped,
  labelErrors,
  refuseOptions,
} from '../core/methods/middleware.js';
import { counterNameOf, looseText, sharedNameFrom } from '../core/methods/names.js';
import type { RouteRequest } from '../core/options.js';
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
import { setLimitHeaders } from './limit-headers.js';
import type { RateLimitOptions, RouteRateLimitRule } from './rate-limit-options.js';

const CLIENT_OPTIONS = [...RULE_OPTIONS, 'by', 'skip'];

/** One `@RateLimit`, or one of the module's `rateLimit` rules. */
export class RateLimitMiddleware implements MethodMiddleware, Admission {
  readonly decorator = 'RateLimit';
  readonly needs = 'nothing';
  readonly unbound = 'throw';
  readonly cache: string;
  /** Each client has its own counter, and so every request is counted, cached or not. */
  readonly isPerClient: boolean;
  readonly needsArguments: boolean;
  readonly readsRequest: boolean;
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
    this.isPerClient = key === undefined || by !== undefined;
    this.needsArguments = typeof key === 'function' || typeof cost === 'function';
  }

  static ofModule(cache: string, rules: readonly RouteRateLimitRule[]): RateLimitMiddleware[] {
    const limits: RateLimitMiddleware[] = [];
    for (const rule of rules) {
      checkNames(rule, CLIENT_OPTIONS, 'rateLimit');
      const limit = new RateLimitMiddleware({ ...rule, cache }, [...limits], '*');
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
    checkNames(this.options, [...CLIENT_OPTIONS, 'key', 'stage', 'cache'], 'the options');
    checkKeyOption(key, runtime);
    this.rule();
    this.warnOfSeconds(info.label, runtime);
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

  /** A number that was meant as seconds would all but turn the limit off. */
  warnOfSeconds(where: string, { log }: Runtime): void {
    const { window } = this.options;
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
    if (!context?.admittedBy.includes(this))
      await this.count(targetOf(invocation), context, runtime, registry!);
    return next();
  }

  admit(
    target: CallTarget,
    context: HandlerContext,
    registry: CacheRegistry,
  ): Promise<void> | undefined {
    return this.count(target, context, registry.get(this.cache), registry);
  }

  /** Throws `RateLimitExceededError`. It returns a promise only if it has to ask L2. */
  private count(
    target: CallTarget,
    context: HandlerContext | undefined,
    runtime: Runtime,
    registry: CacheRegistry,
  ): Promise<void> | undefined {
    const { limit, cost, skip } = this.options;
    const request = context?.request as RouteRequest;
    if (this.isPerClient || this.options.stage === 'guard') context?.admittedBy.push(this);
    if (context && isSkipped(skip, request, runtime.log)) return undefined;

    let rule = this.rule();
    const info = { label: `${target.type.name}.${target.name}` };
    const key = labelErrors(info, this.decorator, () => {
      if (typeof limit === 'function')
        rule = { ...rule, limit: toInteger(limit(needed(request)), 'the result of limit', 0) };
      if (typeof cost === 'function')
        rule = {
          ...rule,
          cost: this.costOf(target.invocation!, runtime),
        };
      return this.keyOf(target, context, runtime, registry);
    });
    const conclude = (status: RateLimitStatus): undefined => {
      if (context?.response) {
        context.decisions.push({
          name: rule.name ?? `${rule.limit}-in-${rule.window / 1000}s`,
          window: rule.window,
          status,
        });
        setLimitHeaders(context.response, context.decisions);
      }
      if (!status.allowed) throw new RateLimitExceededError(key, status);
      return undefined;
    };
    const decision = runtime.limiter.decide(key, rule, context?.outage);
    return decision instanceof Promise ? decision.then(conclude) : conclude(decision);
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
      key: _key,
      stage: _stage,
      cache: _cache,
      by,
      skip,
      limit,
      cost,
      ...rest
    } = this.options;
    if (by !== undefined) toFunction(by, 'by');
    if (skip !== undefined) toFunction(skip, 'skip');
    const rule = parseRule({
      ...rest,
      limit: typeof limit === 'function' ? 0 : limit,
      cost: typeof cost === 'function' ? 1 : cost,
    });
    // Stacked rules with one window and no names would otherwise share a counter.
    const twins = this.siblings.filter(
      (other) => other instanceof RateLimitMiddleware && other.rule().scope === rule.scope,
    );
    this.suffix = this.origin + (twins.length > 0 ? `~${twins.length + 1}` : '');
    return (this.parsed = rule);
  }

  private keyOf(
    { type, name, invocation }: CallTarget,
    context: HandlerContext | undefined,
    runtime: Runtime,
    registry: CacheRegistry,
  ): string {
    const { key, by } = this.options;
    const owner =
      typeof key === 'function'
        ? this.ownKey(invocation!, runtime)
        : (key ?? counterNameOf(type, name, registry, runtime));
    if (!context || !this.isPerClient) return fit(owner + this.suffix, runtime.maxKeyLength);
    const client = (by && idFrom(by, context.request, '`by`', runtime.log)) ?? addressOf(context);
    const shown = runtime.hashesDerivedKeys ? fit(client, 0) : client;
    return fit(`${owner}${this.suffix}:${shown}`, runtime.maxKeyLength);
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

function needed(request: RouteRequest | undefined): RouteRequest {
  if (request !== undefined) return request;
  throw new ConfigurationError(
    '`limit` is a function of the request, and the handler was called without one. Call it through its transport.',
  );
}
