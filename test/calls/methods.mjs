// What a plan's methods do, and their decorators.
import { NotFoundException } from '@nestjs/common';
import { catchError, concat, concatWith, defer, firstValueFrom, ignoreElements } from 'rxjs';
import { isObservable, lastValueFrom, mergeAll, of, takeUntil, throwError, toArray } from 'rxjs';
import { argumentFor, ARGUMENTS, made, EDITS } from './arguments.mjs';
import { here } from './origin.mjs';

class Unstorable {
  #secret = 1;
  get secret() {
    return this.#secret;
  }
}

const REFUSALS = ['RateLimitExceededError', 'LockTimeoutError'];

/** The options that a spec may name as `neutral`. */
const NEUTRAL = {
  unless: (result) => result?.fact?.row.endsWith('2') ?? false,
  tagsFromResult: () => ['result'],
  ttlFromResult: () => '2s',
  jitter: '10%',
  negativeTtl: 0,
  failSafe: true,
  reentrant: false,
  when: 'always',
  ttl: '1s',
  signal: new AbortController().signal,
  cost: () => 1,
  algorithm: 'sliding-window',
  countRefused: true,
  singleFlight: 'process',
  l1: false,
};
const neutralOf = ({ neutral }) => neutral && { [neutral]: NEUTRAL[neutral] };

const userOf = (request) => request.headers['x-name'];
const skipOf = (user) => user && { skip: (request) => userOf(request) === user };

/** The ways in which a handler's `@Cached` tells its callers apart. */
const TELLING = {
  credentials: {},
  scope: { scope: userOf },
  vary: { scope: 'public', vary: ['X-Name'] },
  nobody: { scope: 'public' },
};

const rowOf = (view, id) => `${view.isShared ? 'all' : here.getStore().tenant}:${id}`;
export const keyOf = (view, id) => `${view.key}:${id}`;

/** All the values that a call gives, read in the way that its method's type asks for. */
async function valuesOf(result, { returns }) {
  if (returns === 'generator') {
    const values = [];
    for await (const value of result) values.push(value);
    return values;
  }
  if (returns === 'promised observable') result = await result;
  return isObservable(result) ? lastValueFrom(result.pipe(toArray())) : [await result];
}

/** Runs `work` as a call of its own, beneath the present one. */
export function beneath(name, work, more) {
  const outer = here.getStore();
  return here.run({ ...outer, path: `${outer.path}/${name}`, ...more }, work);
}

/** Makes one call for each id. Except with `fresh`, all get one object, which is changed in between. */
export async function callEach(step, kind, call, shared, pause) {
  const { ids, style, pace, clearsLast, marksAtOnce } = step;
  let arg = shared;
  const outcomes = [];
  for (const [index, id] of ids.entries()) {
    arg = shared ?? argumentFor(kind, id, style === 'fresh' ? undefined : arg);
    outcomes.push(call(arg, index));
    if (style.startsWith('cleared')) argumentFor(kind, 9, arg);
    if (style.endsWith('pauses')) await Promise.race([Promise.allSettled(outcomes), pause(5)]);
    if (style === 'paced') await pause(pace);
    if (marksAtOnce) {
      arg.tally = 999;
    }
    if (style === 'in turn' || style === 'shared') await Promise.allSettled(outcomes);
  }
  if (clearsLast) argumentFor(kind, 9, arg);
  await Promise.allSettled(outcomes);
  return Promise.all(outcomes);
}

/** One node's methods. `providers` is filled in when it has booted. */
export class Methods {
  providers = new Map();

  /** `lib` is undefined for the undecorated app. */
  constructor(plan, origin, lib) {
    Object.assign(this, { plan, origin, lib });
  }

  named(name) {
    return this.plan.methods.find((method) => method.name === name);
  }

  /** `manner` is how the caller treats an Observable, if not in the plain way. */
  async call(name, arg, manner) {
    const { origin, lib } = this;
    const invoke = () => this.providers.get(name)[name](arg);
    const read = (result) => valuesOf(result, this.named(name));
    origin.noteEntry(name);
    switch (manner) {
      case 'as another user':
        return read(here.run({ ...here.getStore(), user: 'ann' }, invoke));
      case 'called without cache':
        return read(await (lib ? lib.withoutCache(invoke) : invoke()));
      case 'takes one':
        return [await firstValueFrom(invoke(), { defaultValue: null })];
      case 'takes one twice':
        origin.noteEntry(name);
        return [await firstValueFrom(invoke()), await firstValueFrom(invoke())];
      case 'catches':
        return read(invoke().pipe(catchError(({ name }) => of(name))));
      case 'leaves': {
        const { path } = here.getStore();
        const leaving = origin.pause(30).then(() => origin.left.add(path));
        return read(invoke().pipe(takeUntil(leaving)));
      }
      case 'leaves at once':
        return invoke().subscribe().unsubscribe();
      case 'changes before subscribing': {
        const result = invoke();
        argumentFor(this.named(name).takes, 2, arg);
        return read(result);
      }
      default:
        return read(invoke());
    }
  }

  /** The values of a view for a row. */
  async answer(view, id, pause) {
    const row = rowOf(view, id);
    const fact = { view: view.id, row, version: view.isShared ? 0 : this.origin.read(row) };
    if (view.isPersonal) fact.user = here.getStore().user;
    await this.origin.pause(pause);
    const parts = [];
    for (const [at, call] of view.calls.entries()) {
      const one = (arg, index) =>
        beneath(`${at}.${index}`, () => this.call(call.method, arg)).catch((error) => {
          if (!(error instanceof NotFoundException)) throw error;
          return 'missing';
        });
      parts.push(await callEach(call, this.named(call.method).takes, one));
    }
    if (id === 3 && view.shape === 'error') throw new NotFoundException();
    const value = view.shape === 'marker' ? { '@emissions': [fact, parts] } : { fact, parts };
    const last = id === 3 && view.shape === 'null' ? null : value;
    return view.isSequence ? ['first', last] : [last];
  }

  /** The part of a method that runs at its call. It returns the rest, which gives its values. */
  begin(method, arg, response) {
    const { origin } = this;
    const id = ARGUMENTS[method.takes].read(arg);
    const { path, tenant, user } = here.getStore();
    origin.noteStep(method, 'start');
    // Only a method that has a key may be given a copy.
    const isCopy = method.counts && !made.has(arg);
    origin.runs.push({ path, method: method.name, given: { id, tenant, user, isCopy } });
    if (method.countsAtOnce) {
      arg.tally++;
      here.getStore().counted.push(id);
    }
    if (method.setsHeader) response.header('x-row', String(id));
    const locks = locksOf(method).filter(() => this.lib);
    const hold = () =>
      origin.hold(
        locks.flatMap((lock) => lockOf(method, lock, id)),
        method,
        locks[0]?.permits,
      );
    const edit = (names) => names.map((name) => EDITS[name](arg, id));
    if (method.edits) origin.jobs.set(path, [method, JSON.stringify(edit(method.edits))]);
    const work = () => this.work(method, id, arg);
    return {
      id,
      hold,
      work: method.edits ? () => work().finally(() => edit(method.lateEdits)) : work,
    };
  }

  /** Runs work between calls of other methods for the same row, whose answers it drops. */
  async visiting({ before, after }, place, id, work) {
    const visit = async (callees, when) => {
      for (const { method } of callees)
        await beneath(`${place} ${when}`, () => this.call(method, id));
    };
    await visit(before, 'before');
    const result = await work();
    await visit(after, 'after');
    return result;
  }

  async work(method, id, arg) {
    const { origin, lib } = this;
    const { delegate, pause } = method;
    const view = this.plan.views[method.view];
    origin.noteStep(method, 'work');
    if (method.counts && !method.countsAtOnce) {
      const { tally } = arg;
      await origin.pause(pause);
      arg.tally = (method.isAtomic ? arg.tally : tally) + 1;
      here.getStore().counted.push(id);
    }
    if (method.writes) {
      await origin.pause(pause);
      origin.write(`${here.getStore().tenant}:${id}`);
      if (method.answers === 'no values') return [];
      if (method.answers === 'nothing') return [null];
      if (method.answers === 'unstorable') return [new Unstorable()];
    }
    if (method.echoes) {
      await origin.pause(pause);
      return [{ itself: arg, inside: { found: [arg] }, copy: { ...arg } }[method.echoes]];
    }
    if (!delegate) return this.answer(view, id, pause);
    await origin.pause(pause);
    const { takes } = this.named(delegate.method);
    const call = () => beneath('peer', () => this.call(delegate.method, argumentFor(takes, id)));
    if (delegate.catches)
      return call().catch((error) =>
        REFUSALS.includes(error.name) ? [null] : Promise.reject(error),
      );
    return delegate.withoutCache && lib ? lib.withoutCache(call) : call();
  }

  /** The method as its class has it. */
  bodyOf(method) {
    const begin = (arg, response) => this.begin(method, arg, response);
    const run = ({ hold, work }, release = hold()) => work().finally(release);
    const stream = (arg, response) => {
      const begun = begin(arg, response);
      const values = defer(() => run(begun)).pipe(mergeAll());
      if (method.waitsFirst)
        return defer(() => origin.pause(100)).pipe(ignoreElements(), concatWith(values));
      const failLate = (error) =>
        concat(
          of('first'),
          throwError(() => error),
        );
      return method.failsLate ? values.pipe(catchError(failLate)) : values;
    };
    const { origin } = this;
    const watched = (arg, response) => {
      if (method.readsAtSubscription) return defer(() => stream(arg));
      const [values, call] = [stream(arg, response), { path: here.getStore().path }];
      origin.unsubscribed.add(call);
      return defer(() => (origin.unsubscribed.delete(call), values));
    };
    // It counts as its lock's holder only between its visits, which may enter that lock.
    const visitor = async (arg) => {
      const begun = begin(arg);
      return (await this.visiting(method.visits, 'body', begun.id, () => run(begun)))[0];
    };
    if (method.visits) return visitor;
    return {
      async: async (arg, response) => (await run(begin(arg, response)))[0],
      promise: (arg, response) => {
        const begun = begin(arg, response);
        if (method.returnsNullAtOnce && begun.id === 3) return null;
        return run(begun).then(([value]) => value);
      },
      'promised observable': async (arg) => stream(arg),
      observable: watched,
      undeclared: stream,
      generator: async function* (arg) {
        const { hold, work } = begin(arg);
        const release = hold();
        try {
          for (const value of await work()) {
            yield value;
            await origin.pause(method.pause);
          }
        } finally {
          release();
        }
      },
    }[method.returns];
  }

  /** An override that calls `super`: after a pause, if it is free to wait. */
  overrideOf(method, inherited) {
    const { origin } = this;
    if (method.returns !== 'async')
      return function (arg, response) {
        return inherited.call(this, arg, response);
      };
    const visiting = (...args) => this.visiting(method.heirVisits, 'override', ...args);
    return async function (arg, response) {
      const id = ARGUMENTS[method.takes].read(arg);
      const callSuper = (row) => {
        const given = argumentFor(method.takes, row);
        return inherited.call(
          this,
          arg.signal ? { ...given, signal: arg.signal } : given,
          response,
        );
      };
      await origin.pause(method.pause);
      if (method.callsSuperTwice) {
        origin.noteEntry(method.name);
        await callSuper(method.crossesRows ? 3 - id : id);
      }
      return method.heirVisits ? visiting(id, () => callSuper(id)) : callSuper(id);
    };
  }

  /** The options with which a view's entries are stored. */
  entryOptions(view, id) {
    const isBuilt = view.calls.length > 0;
    const tags = view.evictedBy === 'tags' ? [`row:${id}`, ...(isBuilt ? ['built'] : [])] : [];
    return { tags, ...(view.isShared && { tenant: false }), ...(isBuilt && { inheritTags: true }) };
  }

  decoratorsOf(method, stack) {
    const { lib, plan } = this;
    const view = plan.views[method.view];
    const { read } = ARGUMENTS[method.takes];
    // A generator cannot be served what a method of another type has stored.
    const key = (arg) => keyOf(view, read(arg)) + (method.returns === 'generator' ? ' own' : '');
    const entry = {
      ...this.entryOptions(view, 0),
      tags: (arg) => this.entryOptions(view, read(arg)).tags,
    };
    const keyedViews = ({ leavesKeyToPut }) =>
      plan.views.filter(
        (one) =>
          one.evictedBy === 'key' &&
          !(leavesKeyToPut && one === view && method.returns !== 'generator'),
      );
    const byResult = ({ key, tags }) => ({
      keyFromResult: (_result, arg) => key(arg),
      tagsFromResult: (_result, arg) => tags(arg),
    });
    const evictions = (spec) => ({
      other: { key: 'other' },
      all: { all: true },
      tags: { tags: (arg) => [`row:${read(arg)}`] },
      result: { keyFromResult: () => 'other' },
      row: {
        key: (arg) => keyedViews(spec).map((one) => keyOf(one, read(arg))),
        tags: (arg) => [`row:${read(arg)}`, 'built'],
        // A call beneath it may be refused after it has written.
        when: view.calls.length > 0 ? 'always' : 'success',
      },
    });
    const makers = (neutral) => ({
      cached: ({
        hasKey,
        refreshes,
        hasEmptyTag,
        hardTimeout,
        cachesErrors,
        softTimeout,
        tells,
        skips,
      }) =>
        lib.Cached({
          ...neutral,
          ...entry,
          ...(hardTimeout && { hardTimeout }),
          ...(softTimeout !== undefined && { ttl: '1s', failSafe: true, softTimeout }),
          ...TELLING[tells],
          ...skipOf(skips),
          ...(cachesErrors && { cacheError: () => true }),
          ...(hasKey && { key }),
          ...(refreshes === true && { eagerRefresh: 1e-4 }),
          ...(refreshes === 'when stale' && { ttl: '1s', staleWhileRevalidate: '1h' }),
          ...(hasEmptyTag && { tags: (arg) => [...entry.tags(arg), ''] }),
        }),
      put: ({ lacksTags, fails }) =>
        lib.CachePut(lacksTags ? { key } : { ...neutral, ...entry, key, ...failing(fails) }),
      evict: (spec) => {
        const options = { ...neutral, ...evictions(spec)[spec.of], ...failing(spec.fails) };
        return lib.CacheEvict(
          spec.of === 'row' && method.evictsByResult ? byResult(options) : options,
        );
      },
      lock: (spec) =>
        lib.WithLock({
          ...neutral,
          ...(spec.minHold && { minHold: spec.minHold }),
          key:
            spec.byRow || spec.byUser
              ? (arg) => lockOf(method, spec, read(arg))
              : lockOf(method, spec),
          ...(spec.wait && { wait: spec.wait }),
          ...(spec.permits && { permits: spec.permits }),
          onBusy: spec.onBusy,
        }),
      limit: ({ limit, byRow, byUser, countsFailures, bucket, by, skips }) =>
        lib.RateLimit({
          ...neutral,
          limit,
          window: '1h',
          ...(bucket && { algorithm: 'token-bucket' }),
          ...(bucket === 'burst' && { limit: 1, burst: limit }),
          ...(by && { by: userOf }),
          ...skipOf(skips),
          ...(byRow && { key: (arg) => `${method.name}:${read(arg)}` }),
          ...(byUser && { key: () => `${method.name}:${here.getStore().user}` }),
          ...(countsFailures && { count: 'failures' }),
        }),
      wrapper: ({ visits }) =>
        wrapWith((proceed, arg) =>
          visits ? this.visiting(visits, 'wrapper', read(arg), proceed) : proceed(),
        ),
    });
    return lib ? stack.map((spec) => makers(neutralOf(spec))[spec.is](spec)) : [];
  }
}

/** The option with which a decorator fails once its method has succeeded. */
function failing(option) {
  const fail = () => {
    throw Object.assign(new Error(`${option} has failed`), { name: 'OptionError' });
  };
  return option && { [option]: option === 'rethrowSerialization' || fail };
}

/** The locks under which the body runs: its own, or else its override's. */
function locksOf({ stack, heir, heirStack }) {
  const [own, above] = [stack, heir === 'overrides' ? heirStack : []].map((specs) =>
    specs.filter(({ is }) => is === 'lock'),
  );
  return own.length > 0 ? own : above;
}

function lockOf(method, { byRow, byUser, hasEmptyBatch, shared, rows }, id) {
  const name = shared ?? method.name;
  if (rows) return rows.map((row) => `${name}:${row}`);
  if (byUser) return `${name}:${here.getStore().user}`;
  if (hasEmptyBatch) return id === 2 ? [] : [`${name}:${id}`];
  return byRow ? `${name}:${id}` : name;
}

/** Another library's decorator. */
const wrapWith = (around) => (_prototype, _name, descriptor) => {
  const original = descriptor.value;
  descriptor.value = function (...args) {
    return around(() => original.apply(this, args), args[0]);
  };
};
