import { stackSuffix, type KeyUse } from '../../limits/counter-keys.js';
import type { Runtime } from '../../runtime/runtime.js';
import { fit } from '../../values/argument-key.js';
import { addressOf, clientNamed } from '../core/client-id.js';
import { tolerate } from '../core/methods/aspects.js';
import { defaultKeyOf, sharedNameFrom } from '../core/methods/names.js';
import type { CacheRegistry } from '../core/registry.js';
import {
  JoinPoint,
  type Aspect,
  type Handler,
  type HandlerContext,
  type Invocation,
} from '../core/types.js';
import type { RateLimitOptions } from './rate-limit-options.js';
import { warnOfUntrustedProxy } from './untrusted-proxy.js';

/** Keeps a module rule's counter apart from that of a decorator on the same route. */
const MODULE_MARK = '*';
/** Keeps the counter of a `super`'s rule apart from its override's. */
const SUPER_MARK = '^';

/** One call on its way to being counted. */
export interface LimitedCall {
  /** Its method, which may be a service's too. */
  readonly handler: Handler;
  /** Undefined for a request that is counted before its handler is called. */
  readonly invocation: Invocation | undefined;
  readonly context: HandlerContext | undefined;
  readonly runtime: Runtime;
  readonly registry: CacheRegistry;
}

interface Limit extends Aspect {
  readonly options: RateLimitOptions;
  readonly isPerClient: boolean;
  readonly isModuleRule: boolean;
}

const byLimit = new WeakMap<Aspect, CounterKey>();

/** Which counter a call goes to under one rule: the `key` or the method, a suffix, and the client. */
export class CounterKey {
  private readonly suffix: string;
  private readonly use: KeyUse | undefined;

  /** `below` are the rules with the same scope that stand below this one on its method. */
  constructor(
    private readonly limit: Limit,
    private readonly scope: string,
    below: readonly Limit[],
  ) {
    const { options, isPerClient, isModuleRule } = limit;
    const { key } = options;
    byLimit.set(limit, this);
    this.suffix =
      (isModuleRule && key === undefined ? MODULE_MARK : '') + stackSuffix(below.length);
    if (typeof key !== 'string') return;
    const namesakes = below.filter(
      (other) =>
        other.isPerClient === isPerClient &&
        (other.options.key === key || typeof other.options.key === 'function'),
    );
    const budget = JSON.stringify([scope, key, isPerClient, namesakes.length]);
    this.use = { budget, stackedOn: below.length };
  }

  /** Lets other methods with its `key` share its counters, and the service find them by `client`. */
  declare({ limiter: { counterKeys } }: Runtime): void {
    const { use, scope } = this;
    const { options, isPerClient } = this.limit;
    if (!use) return;
    counterKeys.declare(use);
    if (isPerClient) counterKeys.declarePerClient(scope, options.key as string, options.limit, use);
  }

  /** `id` is what `by` has given. */
  of({ handler, invocation, context, runtime, registry }: LimitedCall, id: unknown): string {
    const { counterKeys } = runtime.limiter;
    const { key } = this.limit.options;
    const name =
      typeof key === 'function'
        ? this.fromFunction(new JoinPoint(invocation!, this.limit, runtime))
        : (key ??
          defaultKeyOf(handler.type, handler.name, registry, runtime) + this.markIn(handler));
    const owner = name + (this.use ? counterKeys.suffixOf(this.use) : this.suffix);
    if (!context || !this.limit.isPerClient) return fit(owner, runtime.maxKeyLength);
    const client = clientNamed(id, '`by`', runtime.log);
    if (client === undefined) warnOfUntrustedProxy(context, runtime.log);
    return counterKeys.ofClient(owner, client ?? addressOf(context));
  }

  /** Empty unless an override counts on the method's counter with other terms, and so would use up this rule's limit. */
  private markIn({ aspects, aspectsWithInherited }: Handler): string {
    const place = aspectsWithInherited.indexOf(this.limit);
    if (place < aspects.length) return '';
    return aspects.some((one) => byLimit.get(one)?.clashesWith(this)) ? SUPER_MARK + place : '';
  }

  clashesWith({ limit, scope, suffix }: CounterKey): boolean {
    const { cache, options, countsFailures } = this.limit;
    const isSameCounter =
      options.key === undefined &&
      cache === limit.cache &&
      scope === this.scope &&
      suffix === this.suffix;
    return (
      isSameCounter &&
      (options.limit !== limit.options.limit || countsFailures !== limit.countsFailures)
    );
  }

  /** Requests for which the `key` function fails share one counter. */
  private fromFunction(point: JoinPoint): string {
    const read = (): unknown => point.fromArguments(this.limit.options.key);
    const { isHandler, label } = point.invocation.method;
    const given = isHandler
      ? tolerate(`${label}: \`key\``, point.runtime.log, read, label)
      : read();
    return sharedNameFrom(given, 'key', point);
  }
}
