import { HttpException } from '@nestjs/common';
import type { CacheService } from '../../cache/cache.service.js';
import type { FactoryContext } from '../../cache/entry/types.js';
import type { EntryOptions } from '../../cache/options/entry-options.js';
import { toHitOptions, type HitOptions } from '../../cache/options/resolved-options.js';
import { toTenantPrefix } from '../../cache/options/tenants.js';
import { waitsForItself } from '../../cache/read/loader.js';
import type { Runtime } from '../../runtime/runtime.js';
import { AsyncScope } from '../../support/scope.js';
import {
  fromArguments,
  fromResult,
  isLazyResult,
  isSkipped,
  labelErrors,
  refusePromise,
  tolerate,
} from '../core/methods/aspects.js';
import { DelayedCall, hasMutableArguments } from '../core/methods/invocation.js';
import { fitsEntry, looksHashed, nameFrom, tagsFrom } from '../core/methods/names.js';
import { DEFAULT_NAME } from '../core/registry.js';
import type { Aspect, HandlerContext, Invocation, MethodInfo } from '../core/types.js';
import { fixedTenant, tenantOfCall, type CachedOptions } from './cache-options.js';
import { checkCached } from './check-cached.js';
import { DerivedKeys } from './derived-keys.js';
import { rendererFor, sendBody, type JsonRenderer } from './json-body.js';
import { bypass, markServed, serveRoute, serveWithSession } from './route-cache.js';
import { isSentAsItIs } from './route-parameters.js';
import { hasSession } from './session.js';
import { OUT_OF_REACH, signalsIn } from './signals.js';
import { unpackResponse } from './stored-headers.js';
import { watchFirstVary } from './vary.js';

type Next = () => Promise<unknown>;

/** The options resolved over some cache's defaults, for the decision on a hit. */
interface Memo {
  readonly defaults: object;
  readonly given: EntryOptions;
  readonly forHit: HitOptions | undefined;
}

const BYPASS = Symbol('bypass');

/** Whether an entry for this key would be stored under it as it is. */
const isName = (key: unknown): key is string => typeof key === 'string' && !looksHashed(key);

/** The entry that a cached route is making. A service beneath it must not wait for the same one. */
const filling = new AsyncScope<{ cache: string; key: string | undefined }>();

export class CachedAspect implements Aspect {
  readonly decorator = 'Cached';
  readonly needs = 'value';
  readonly unbound = 'call through';
  readonly cache: string;
  readonly readsRequest: boolean;
  private readonly entryOptions: EntryOptions;
  private readonly storedHeaders: readonly string[];
  private readonly derivedKeys: DerivedKeys;
  /** By controller: whether a result goes straight to the platform. */
  private readonly sentAsItIs = new WeakMap<object, boolean>();
  private memo: Memo | undefined;

  constructor(readonly options: CachedOptions) {
    const {
      key: _key,
      scope: _scope,
      vary: _vary,
      keyContext: _keyContext,
      unless: _unless,
      tagsFromResult: _tagsFromResult,
      skip,
      headers,
      tags,
      tenant,
      cache = DEFAULT_NAME,
      ...rest
    } = options;
    this.cache = cache;
    this.readsRequest = skip !== undefined;
    const fixed = { ...rest, tenant: fixedTenant(tenant) };
    this.entryOptions = typeof tags === 'function' ? fixed : { ...fixed, tags };
    this.storedHeaders = Array.isArray(headers)
      ? headers.map((name) => String(name).toLowerCase())
      : [];
    this.derivedKeys = new DerivedKeys(options);
  }

  check(method: MethodInfo, runtime: Runtime, isRequestScoped: boolean): void {
    this.optionsFor(runtime);
    checkCached(this.options, method, runtime, isRequestScoped);
  }

  run(invocation: Invocation, runtime: Runtime, next: Next): Promise<unknown> {
    const { context } = invocation;
    if (context) return this.runHandler(context, invocation, runtime, next);
    // `skip` cannot be asked about a handler that is called without its request.
    const hasNoKey = this.readsRequest || invocation.asSubscriber !== undefined;
    const given = hasNoKey ? BYPASS : this.keyOf(invocation, runtime);
    if (given === BYPASS) return next();
    const options = this.optionsOfCall(invocation, runtime)!;
    const hit = isName(given) && runtime.cache.tryHit(given, options.forHit);
    return hit
      ? this.withoutHeaders(hit, undefined)
      : this.load(given, options.given, invocation, runtime, next, undefined);
  }

  private runHandler(
    context: HandlerContext,
    invocation: Invocation,
    runtime: Runtime,
    next: Next,
  ): Promise<unknown> {
    const route = context.transport === 'http' ? context : undefined;
    // An interceptor that retries or queues can run the handler again, perhaps for another request.
    if (route && !route.claim(this)) return next();
    const isLeftOut = isSkipped(this.options.skip, context.request, runtime.log);
    const given = isLeftOut ? BYPASS : this.keyOf(invocation, runtime);
    const options = given === BYPASS ? undefined : this.optionsOfCall(invocation, runtime);
    if (!options) return route ? bypass(route, next) : next();

    const { forHit } = options;
    const renderer = route && this.rendererOf(route, invocation);
    const body = isName(given) && renderer && runtime.cache.tryRendered(given, forHit, renderer);
    const hit = body
      ? Promise.resolve(sendBody(body, route.response!))
      : isName(given) && runtime.cache.tryHit(given, forHit);
    if (!hit) return this.load(given, options.given, invocation, runtime, next, route);
    if (route) markServed(route, 'HIT');
    if (route && this.options.key === undefined) watchFirstVary(route);
    return this.withoutHeaders(hit, route);
  }

  /** Takes the stored headers out of an entry, and sets them on the route's response. */
  private withoutHeaders(
    stored: Promise<unknown>,
    route: HandlerContext | undefined,
  ): Promise<unknown> {
    if (this.storedHeaders.length === 0) return stored;
    return stored.then((value) => unpackResponse(value, route?.response));
  }

  private load(
    given: unknown,
    untagged: EntryOptions,
    invocation: Invocation,
    runtime: Runtime,
    next: Next,
    route: HandlerContext | undefined,
  ): Promise<unknown> {
    const isDerived = this.options.key === undefined;
    const key = isDerived ? (given as string) : nameFrom(given, 'key', invocation, this, runtime);
    let options = key === undefined ? undefined : this.withTags(untagged, invocation, runtime);
    if (key === undefined || !options) return route ? bypass(route, next) : next();
    const outer = filling.current;
    if (outer?.key === key && outer.cache === this.cache) throw waitsForItself(key);

    const signals = signalsIn(invocation.args);
    if (signals === OUT_OF_REACH) return route ? bypass(route, next) : next();
    const { context, method } = invocation;
    if (signals) options = { ...options, signal: signals.any(options.signal) };
    const origin = this.originOf(given, invocation, runtime);
    const factory = (load: FactoryContext<unknown>): Promise<unknown> => {
      signals?.replace(load.signal);
      return next().then((result) => this.inspect(result, load, invocation, runtime));
    };
    if (context?.transport === 'graphql' && hasSession(context.request))
      return serveWithSession(
        runtime.cache,
        context.request,
        { origin, key, options },
        factory,
        next,
      );
    if (!route)
      return this.withoutHeaders(runtime.cache.valueFor(origin, key, factory, options), undefined);
    const { cache } = runtime;
    const isJson = this.rendererOf(route, invocation) !== undefined;
    const onRefusal = ({ message }: Error): void =>
      runtime.log.warnOnce(`${method.label} is not cached. ${message.replace(/\[\d+\]/g, '[…]')}`);
    const entry = {
      origin,
      key,
      options,
      headers: this.storedHeaders,
      isDerived,
      args: invocation.args,
      isJson,
      onRefusal,
    };
    if (isDerived) return serveRoute(cache, route, entry, factory, next);
    const fill = { cache: this.cache, key: key as string | undefined };
    return filling
      .run(fill, () => serveRoute(cache, route, entry, factory, next))
      .finally(() => (fill.key = undefined));
  }

  /** A handler's request and arguments are its own, so only its async context can move on. */
  private originOf(key: unknown, invocation: Invocation, runtime: Runtime): DelayedCall {
    if (invocation.context) {
      const ambient = (): string =>
        this.options.key === undefined ? this.derivedKeys.ambientPart(invocation, runtime) : '';
      return new DelayedCall(invocation, ambient, ambient());
    }
    const call = new DelayedCall(invocation, () => this.keyOf(invocation, runtime), key);
    if (hasMutableArguments(invocation)) invocation.start = call;
    return call;
  }

  /** Undefined unless the route's result is sent as its plain JSON. */
  private rendererOf(
    route: HandlerContext,
    { self, registry }: Invocation,
  ): JsonRenderer | undefined {
    if (!route.returnsToNest || this.storedHeaders.length > 0) return undefined;
    let isPlain = this.sentAsItIs.get(self);
    if (isPlain === undefined)
      this.sentAsItIs.set(self, (isPlain = isSentAsItIs(route.handler, this, registry!)));
    return isPlain ? rendererFor(route) : undefined;
  }

  /** Decides whether the result is stored, and with which tags. */
  private inspect(
    result: unknown,
    load: FactoryContext<unknown>,
    invocation: Invocation,
    runtime: Runtime,
  ): unknown {
    const { unless, tagsFromResult } = this.options;
    const { method, context } = invocation;
    if (isLazyResult(result, invocation, this, runtime)) load.skipStore();
    if (!unless && !tagsFromResult) return result;
    const tagsToStore = (): string[] | undefined => {
      const verdicts = fromResult(unless, result, invocation);
      for (const verdict of verdicts)
        labelErrors(method, this.decorator, () => refusePromise(verdict, 'unless'));
      if (verdicts.some(Boolean)) return undefined;
      const more = fromResult(tagsFromResult, result, invocation).flatMap((tags) =>
        tagsFrom(tags, invocation, this, runtime),
      );
      return load.options.tags.concat(more);
    };
    const tags = context
      ? tolerate(
          `${method.label}: \`unless\` or \`tagsFromResult\``,
          runtime.log,
          tagsToStore,
          undefined,
        )
      : tagsToStore();
    if (tags && fitsEntry(tags, invocation, runtime)) load.options.tags = tags;
    else load.skipStore();
    return result;
  }

  /** Undefined if a visitor has sent something that names no tenant. */
  private optionsOfCall(invocation: Invocation, runtime: Runtime): Memo | undefined {
    const memo = this.optionsFor(runtime);
    if (typeof this.options.tenant !== 'function') return memo;
    let tenant: EntryOptions['tenant'];
    try {
      tenant = tenantOfCall(this.options.tenant, invocation, this);
    } catch (error) {
      if (!invocation.context || error instanceof HttpException) throw error;
      runtime.log.warnOnce(
        `${invocation.method.label}: \`tenant\` threw or gave no id, so that request was not cached. Make it safe for any input.`,
      );
      return undefined;
    }
    if (tenant === undefined) return memo;
    const prefix = toTenantPrefix(tenant, 'tenant');
    const forHit = memo.forHit && { ...memo.forHit, tenant: prefix, isUsual: false };
    return { ...memo, given: { ...memo.given, tenant }, forHit };
  }

  private optionsFor({ cache }: Runtime): Memo {
    return this.memo?.defaults === cache.defaults ? this.memo : this.resolveOptions(cache);
  }

  private resolveOptions(cache: CacheService): Memo {
    const { defaults } = cache;
    let given = this.entryOptions;
    if (this.storedHeaders.length > 0) {
      // Such an entry holds more than the result, so to all other readers of its key it is a miss.
      const { version = '' } = cache.resolveOptions(given);
      given = { ...given, version: `${version} with ${this.storedHeaders.join()}` };
    }
    this.memo = { defaults, given, forHit: toHitOptions(cache.resolveOptions(given)) };
    return this.memo;
  }

  /** Undefined if the call's tags cannot be stored. */
  private withTags(
    given: EntryOptions,
    invocation: Invocation,
    runtime: Runtime,
  ): EntryOptions | undefined {
    if (typeof this.options.tags !== 'function') return given;
    const list = this.fromOption('tags', invocation, runtime);
    const tags = list === BYPASS ? undefined : tagsFrom(list, invocation, this, runtime);
    return tags && fitsEntry(tags, invocation, runtime) ? { ...given, tags } : undefined;
  }

  /** The call's key. It is not checked yet, since a hit needs no check. */
  private keyOf(invocation: Invocation, runtime: Runtime): unknown {
    const { key } = this.options;
    if (key === undefined) return this.derivedKeys.of(invocation, runtime) ?? BYPASS;
    return invocation.context
      ? this.fromOption('key', invocation, runtime)
      : fromArguments(key, invocation);
  }

  private fromOption(name: 'key' | 'tags', invocation: Invocation, { log }: Runtime): unknown {
    const option = this.options[name];
    if (!invocation.context) return fromArguments(option, invocation);
    return tolerate(
      `${invocation.method.label}: \`${name}\``,
      log,
      () => fromArguments(option, invocation),
      BYPASS,
    );
  }
}
