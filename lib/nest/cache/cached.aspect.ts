import { HttpException } from '@nestjs/common';
import type { EntryOptions } from '../../cache/options/entry-options.js';
import {
  toHitOptions,
  type HitOptions,
  type ResolvedEntryOptions,
} from '../../cache/options/resolved-options.js';
import { toTenantPrefix } from '../../cache/options/tenants.js';
import type { Runtime } from '../../runtime/runtime.js';
import { isSkipped, tolerate } from '../core/methods/aspects.js';
import { hasMutableArguments } from '../core/methods/deferred-call.js';
import { Watched } from '../core/methods/inputs.js';
import { fitTags, looksHashed, nameFrom, tagsFrom } from '../core/methods/names.js';
import { Emissions, looksLikeEmissions, STORED_EMISSIONS } from '../core/methods/observables.js';
import { DEFAULT_NAME } from '../core/registry.js';
import type { Aspect, HandlerContext, JoinPoint, MethodInfo } from '../core/types.js';
import { Bypass } from './bypass.js';
import { entryOptionsOf, tenantOfCall, type CachedOptions } from './cache-options.js';
import { markHit } from './cache-status.js';
import { CachedLoad } from './cached-load.js';
import { checkCached, SharedKeyCheck } from './check-cached.js';
import { DerivedKeys, remedyFor } from './derived-keys.js';
import { rendererFor, sendBody, type JsonRenderer } from './json-body.js';
import { KeyReaders } from './readers.js';
import { serveRoute } from './route-cache.js';
import { isSentAsItIs } from './route-parameters.js';
import { signalsIn } from './signals.js';
import { unpackResponse } from './stored-headers.js';
import { watchFirstVary } from './vary.js';

/** The decorator's options resolved over some cache's defaults, which are `base`. */
interface Resolved {
  readonly base: object;
  readonly options: ResolvedEntryOptions;
  readonly forHit: HitOptions | undefined;
}

export class CachedAspect implements Aspect {
  readonly decorator = 'Cached';
  readonly needs = 'value';
  readonly cache: string;
  readonly readsRequest: boolean;
  private readonly entryOptions: EntryOptions;
  /** It has a `key`, and tags or a TTL that a put of that key needs too. */
  private readonly guidesPuts: boolean;
  private readonly storedHeaders: readonly string[];
  private readonly derivedKeys: DerivedKeys;
  private readonly sharedKeys = new SharedKeyCheck();
  /** By controller: whether a result goes straight to the platform. */
  private readonly sentAsItIs = new WeakMap<object, boolean>();
  private resolved: Resolved | undefined;

  constructor(readonly options: CachedOptions) {
    const { skip, headers, cache = DEFAULT_NAME } = options;
    this.cache = cache;
    this.readsRequest = skip !== undefined;
    this.guidesPuts =
      options.key !== undefined &&
      (options.tags ?? options.ttl ?? options.inheritTags) !== undefined;
    this.entryOptions = entryOptionsOf(options, [
      'scope',
      'vary',
      'keyContext',
      'unless',
      'skip',
      'headers',
    ]);
    this.storedHeaders = Array.isArray(headers)
      ? headers.map((name) => String(name).toLowerCase())
      : [];
    this.derivedKeys = new DerivedKeys(options);
  }

  check(method: MethodInfo, runtime: Runtime, isRequestScoped: boolean): void {
    const { options } = this.resolve(runtime, method);
    checkCached(this.options, method, runtime, isRequestScoped);
    const { key, tags } = this.options;
    if (this.guidesPuts && typeof key === 'string' && typeof tags !== 'function')
      KeyReaders.of(runtime).declare(key, method.label, options);
  }

  /** A hit runs no function that holds a closure, since V8 would allocate for that whether it is made or not. */
  run(point: JoinPoint): Promise<unknown> {
    const { invocation, runtime } = point;
    const { context } = invocation;
    const route = context?.transport === 'http' ? context : undefined;
    // An interceptor that retries or queues can run the handler again, perhaps for another request.
    if (route && !route.claim(this)) return point.proceed();
    try {
      if (this.readsRequest || invocation.method.returns !== 'Promise') this.admit(point);
      let resolved = this.resolved;
      if (resolved?.base !== runtime.engine.resolver.base)
        resolved = this.resolve(runtime, invocation.method);
      if (typeof this.options.tenant === 'function') resolved = this.withTenant(resolved, point);
      const given = this.keyOf(point);
      // A key is not checked yet, since L1 holds no bad ones. One that looks hashed is stored under another name.
      const forHit = typeof given === 'string' && !looksHashed(given) ? resolved.forHit : undefined;
      const hit = forHit && this.hit(given as string, forHit, point, route);
      if (!hit) return this.load(given, resolved.options, point, route);
      invocation.stage = 'hit';
      return hit;
    } catch (error) {
      return this.bypass(error, point);
    }
  }

  private bypass(error: unknown, point: JoinPoint): Promise<unknown> {
    const { invocation, label, runtime } = point;
    Bypass.from(error, (unfit) => remedyFor(unfit, invocation)).report(
      label,
      runtime,
      invocation.context,
      this.options.label,
    );
    return point.proceed();
  }

  /** Throws `Bypass` for a call that is not to be cached, whatever its key. */
  private admit({ invocation, runtime }: JoinPoint): void {
    const { method, context, asSubscriber } = invocation;
    if (method.returns!.endsWith('Generator')) throw new Bypass('result');
    if (asSubscriber) throw new Bypass('context');
    // `skip` cannot be asked about a handler that is called without its request.
    if (context ? isSkipped(this.options.skip, context.request, runtime.log) : this.readsRequest)
      throw new Bypass('skip');
  }

  private hit(
    key: string,
    options: HitOptions,
    point: JoinPoint,
    route: HandlerContext | undefined,
  ): Promise<unknown> | undefined {
    const { hits } = point.runtime.engine;
    const renderer = route && this.rendererOf(route, point);
    const body = renderer && hits.rendered(key, options, renderer);
    const hit = body ? Promise.resolve(sendBody(body, route.response!)) : hits.hit(key, options);
    if (hit && route) markHit(route, point.runtime);
    if (hit && route && this.options.key === undefined) watchFirstVary(route);
    const { isHandler, hasEmitted } = point.invocation.method;
    return !hit || body || !(isHandler || hasEmitted) ? hit : this.fromHit(hit, point, route);
  }

  private fromHit(
    hit: Promise<unknown>,
    point: JoinPoint,
    route: HandlerContext | undefined,
  ): Promise<unknown> {
    return hit.then((value) => this.fromEntry(this.unpack(value, route), point));
  }

  private load(
    given: unknown,
    untagged: ResolvedEntryOptions,
    point: JoinPoint,
    route: HandlerContext | undefined,
  ): Promise<unknown> {
    const { invocation, runtime } = point;
    const { method, context } = invocation;
    const isDerived = this.options.key === undefined;
    const name = isDerived ? (given as string) : nameFrom(given, 'key', point);
    if (name === undefined) throw new Bypass('key');
    if (!isDerived) this.sharedKeys.check(given, point);
    let options =
      typeof this.options.tags === 'function' ? this.withTags(untagged, point) : untagged;
    const isMutable = hasMutableArguments(invocation);
    const signals = isMutable || context ? signalsIn(invocation.args) : [];
    if (signals.length > 0) {
      const all = options.signal ? [...signals, options.signal] : signals;
      options = { ...options, signal: all.length > 1 ? AbortSignal.any(all) : all[0] };
    }

    // A request and its arguments are its own, so only its async context can move on.
    const ambient = (): string => (isDerived ? this.derivedKeys.ambientPart(point) : '');
    const watched =
      context && !isMutable
        ? this.watch(ambient, ambient(), point)
        : this.watch(() => this.keyOf(point), given, point);
    const loadable = new CachedLoad(point, watched, signals.length > 0);
    const { reader, tenants } = runtime.engine;
    const key = tenants.storedName(name, options);
    if (this.guidesPuts) KeyReaders.of(runtime).note(key, method.label, options);
    if (!method.isHandler && method.returns === 'Promise')
      return reader.getOrSet(key, options, loadable, reader.asValue);

    const answer = (value: unknown, load: unknown): unknown =>
      load && loadable.own ? loadable.own : this.fromEntry(value, point);
    if (!route)
      return reader.getOrSet(key, options, loadable, (result) =>
        answer(this.unpack(reader.asValue(result, options), undefined), result.load),
      );
    const { storedHeaders: headers } = this;
    const isJson = this.rendererOf(route, point) !== undefined;
    const entry = { key, options, headers, isDerived, args: invocation.args, isJson, warns: true };
    return serveRoute(runtime, route, entry, loadable).then(({ value, load }) =>
      answer(value, load),
    );
  }

  /** What names a call's entry: its key or a part of that, and the tenant that a function gives. */
  private watch(read: () => unknown, expected: unknown, point: JoinPoint): Watched {
    if (typeof this.options.tenant !== 'function') return new Watched(read, expected);
    return new Watched(() => [read(), tenantOfCall(point)], [expected, tenantOfCall(point)]);
  }

  /** Takes the stored headers out of an entry, and sets them on the route's response. */
  private unpack(value: unknown, route: HandlerContext | undefined): unknown {
    return this.storedHeaders.length > 0 ? unpackResponse(value, route?.response) : value;
  }

  /** What looks like emissions may be data that `set` has stored. Until a handler has returned an Observable, it runs as on a miss. */
  private fromEntry(value: unknown, point: JoinPoint): unknown {
    const { hasEmitted, isHandler } = point.invocation.method;
    if (!looksLikeEmissions(value) || !(hasEmitted || isHandler)) return value;
    return hasEmitted ? new Emissions([value[STORED_EMISSIONS]].flat()) : point.proceed();
  }

  /** Undefined unless the route's result is sent as its plain JSON. */
  private rendererOf(route: HandlerContext, { invocation }: JoinPoint): JsonRenderer | undefined {
    if (!route.returnsToNest || this.storedHeaders.length > 0) return undefined;
    const { self, registry } = invocation;
    let isPlain = this.sentAsItIs.get(self);
    if (isPlain === undefined)
      this.sentAsItIs.set(self, (isPlain = isSentAsItIs(route.handler, this, registry!)));
    return isPlain ? rendererFor(route) : undefined;
  }

  private resolve({ engine: { resolver, node } }: Runtime, method: MethodInfo): Resolved {
    let options = {
      ...resolver.resolveQuietly(this.entryOptions),
      label: this.options.label ?? method.label,
    };
    node.labels.declare(options.label).isExempt ||= options.runsOnce;
    // Such an entry holds more than the result, so to all other readers of its key it is a miss.
    if (this.storedHeaders.length > 0)
      options = {
        ...options,
        version: `${options.version ?? ''} with ${this.storedHeaders.join()}`,
      };
    const forHit = toHitOptions(options, node.labels);
    return (this.resolved = { base: resolver.base, options, forHit });
  }

  private withTenant(resolved: Resolved, point: JoinPoint): Resolved {
    try {
      const given = tenantOfCall(point);
      if (given === undefined) return resolved;
      const tenant = toTenantPrefix(given, 'tenant');
      const forHit = resolved.forHit && { ...resolved.forHit, tenant, isUsual: false };
      return {
        base: resolved.base,
        forHit,
        get options() {
          return { ...resolved.options, tenant };
        },
      };
    } catch (error) {
      // A visitor may have sent something that names no tenant.
      if (!point.invocation.context || error instanceof HttpException) throw error;
      throw new Bypass('key', '`tenant` threw or gave no id', 'Make it safe for any input.');
    }
  }

  private withTags(options: ResolvedEntryOptions, point: JoinPoint): ResolvedEntryOptions {
    const tags = fitTags(tagsFrom(this.fromOption('tags', this.options.tags, point), point), point);
    if (!tags) throw new Bypass('key');
    return { ...options, tags };
  }

  private keyOf(point: JoinPoint): unknown {
    return this.options.key === undefined
      ? this.derivedKeys.of(point)
      : this.fromOption('key', this.options.key, point);
  }

  private fromOption(name: 'key' | 'tags', option: unknown, point: JoinPoint): unknown {
    return point.invocation.context ? this.fromVisitor(name, point) : point.fromArguments(option);
  }

  private fromVisitor(name: 'key' | 'tags', point: JoinPoint): unknown {
    const read = (): unknown[] => [point.fromArguments(this.options[name])];
    const given = tolerate(`${point.label}: \`${name}\``, point.runtime.log, read, undefined);
    if (!given) throw new Bypass('key');
    return given[0];
  }
}
