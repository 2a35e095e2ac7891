import { Inject, Injectable, Logger, Module, Scope } from '@nestjs/common';
import { ContextIdFactory, LazyModuleLoader, REQUEST } from '@nestjs/core';
import { EventEmitter2, EventEmitterModule, OnEvent } from '@nestjs/event-emitter';
import { Cron, ScheduleModule, SchedulerRegistry } from '@nestjs/schedule';
import {
  Cached,
  CacheEvict,
  CachePut,
  CacheService,
  currentLock,
  LockService,
  memoryStore,
  RateLimit,
  RateLimitExceededError,
  WithLock,
} from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { firstValueFrom, lastValueFrom, Observable, of, Subject, toArray } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import { inTurn, startContext, window } from '../support/apps.js';
import { until } from '../support/servers.mjs';
import { gate, times, track } from '../support/world.js';

async function provide(type, options = {}) {
  const app = await startContext({ providers: [type], options });
  return { service: app.get(type), cache: app.get(CacheService), locks: app.get(LockService) };
}

describe('decorated services', () => {
  it('cache by key and tags, which get `this` and the arguments', async () => {
    class Products {
      runs = 0;
      kind = 'product';
      @Cached({
        key(id) {
          return `${this.kind}:${id}`;
        },
        tags: (id) => [`tag:${id}`],
      })
      async find(id) {
        return { id, run: ++this.runs };
      }
      @CachePut({ key: (id) => `product:${id}` })
      async put(id) {
        return { id, run: 'put' };
      }
      @CacheEvict({ key: (id) => `product:${id}` })
      async byKey(_id, error?) {
        if (error) throw error;
      }
      @CacheEvict({ tags: (id) => [`tag:${id}`] })
      async byTag(_id) {}
      @CacheEvict({ all: true })
      async all() {}
    }
    const { service, cache } = await provide(Products);
    const steps = [
      () => {},
      () => {},
      () => cache.delete('product:7'),
      () => service.byKey(7, new Error('no')).catch(() => {}),
      () => service.byKey(7),
      () => service.byTag(7),
      () => service.all(),
      () => service.put(7),
    ];
    expect(
      await inTurn(steps.length, async (i) => (await steps[i](), (await service.find(7)).run)),
    ).toEqual([1, 1, 2, 2, 3, 4, 5, 'put']);
  });

  it("take every entry option, a bare TTL, and the cache's defaults as they change", async () => {
    class Rates {
      origin = vi.fn(async () => 1);
      @Cached('10s')
      read() {
        return this.origin();
      }
      @Cached({ ttl: '10s', failSafe: true })
      safely() {
        return this.origin();
      }
    }
    const clock = new ManualClock();
    const { service, cache } = await provide(Rates, { clock });
    await Promise.all([service.read(), service.safely()]);
    await clock.advance('10s');
    service.origin.mockRejectedValue(new Error('down'));
    expect([await service.safely(), await service.read().catch(String)]).toEqual([
      1,
      'Error: down',
    ]);
    service.origin.mockResolvedValue({});
    cache.setDefaults({ clone: false });
    expect(await service.read()).toBe(await service.read());
  });

  it('derive different keys for other methods, classes, providers and arguments', async () => {
    let runs = 0;
    const define = () => {
      class Service {
        @Cached()
        async one(_arg?) {
          return ++runs;
        }
        @Cached()
        async two() {
          return ++runs;
        }
      }
      return Service;
    };
    const [First, Second] = [define(), define()];
    class Child extends First {}
    @Module({ providers: [Child] })
    class Feature {}
    const app = await startContext({
      imports: [Feature],
      providers: [First, Second, Child, { provide: 'eu', useFactory: () => new First() }],
    });
    const first = app.get(First);
    const children = app.get(Child, { each: true });
    const long = 'x'.repeat(5000);
    const calls = [
      () => first.one(),
      () => first.two(),
      () => first.one(1),
      () => first.one('1'),
      () => first.one(long),
      () => first.one(`${long}y`),
      () => app.get(Second).one(),
      () => app.get('eu').one(),
      () => children[0].one(),
      () => children[1].one(),
    ];
    const once = await inTurn(calls.length, (i) => calls[i]());
    expect([once, await inTurn(calls.length, (i) => calls[i]())]).toEqual([
      [1, 2, 3, 4, 5, 6, 7, 8, 9, 10],
      once,
    ]);
  });

  it('name the method when a key is bad', async () => {
    class Search {
      @Cached({ key: (arg) => arg })
      async given(_arg) {}
    }
    const { service } = await provide(Search);
    for (const key of [undefined, 'user:[object Object]'])
      await expect(service.given(key)).rejects.toThrow(/^Search\.given.*`key`/);
  });

  it('work in the order written', async () => {
    class Ordered {
      @Cached()
      @RateLimit({ limit: 1, window })
      async limitsLoads() {
        return 1;
      }
      @RateLimit({ limit: 1, window })
      @Cached()
      async limitsCalls() {
        return 1;
      }
    }
    const { service } = await provide(Ordered);
    expect(await inTurn(3, () => service.limitsLoads())).toEqual([1, 1, 1]);
    expect(await inTurn(2, () => service.limitsCalls().catch((error) => error))).toEqual([
      1,
      expect.any(RateLimitExceededError),
    ]);
  });

  it('limit by key and cost', async () => {
    class Mailer {
      @RateLimit({ limit: 5, window, key: (user) => user, cost: (_user, count) => count })
      async send(_user, _count) {
        return true;
      }
    }
    const { service } = await provide(Mailer);
    await service.send('a', 4);
    await expect(service.send('a', 2)).rejects.toMatchObject({
      code: 'HYBRID_CACHE_RATE_LIMITED',
      status: { remaining: 1 },
    });
    expect([await service.send('a', 1), await service.send('b', 5)]).toEqual([true, true]);
  });

  it('wait, skip or throw on a busy lock, and re-enter their own', async () => {
    class Jobs {
      @WithLock({ key: 'k' })
      async waits() {
        return this.throws();
      }
      @WithLock({ key: 'k', onBusy: 'skip' })
      async skips() {
        return 'ran';
      }
      @WithLock({ key: 'k', onBusy: 'throw' })
      async throws() {
        return currentLock().key;
      }
    }
    const { service, locks } = await provide(Jobs);
    const held = await locks.acquire('k');
    const waiting = track(service.waits());
    expect([
      await service.skips(),
      await service.throws().catch(({ name }) => name),
      waiting.done,
    ]).toEqual([undefined, 'LockTimeoutError', false]);
    await held.release();
    expect([(await waiting.promise).value, await service.skips()]).toEqual(['k', 'ran']);
  });

  it('keep a lock until an inner section that was not awaited has ended', async () => {
    const { locks } = await provide(class Empty {});
    const work = gate();
    let inner;
    await locks.withLock('k', () => void (inner = locks.withLock('k', work.factory)));
    expect(await locks.tryAcquire('k')).toBeUndefined();
    work.finish();
    await inner;
    expect(await locks.tryAcquire('k')).toBeDefined();
  });

  it('keep a declared Observable an Observable', async () => {
    class Feed {
      runs = 0;
      live = new Subject();
      @Cached({ key: 'k' })
      list(): Observable<number> {
        return of(++this.runs, 0);
      }
      @CacheEvict({ key: 'k' })
      change(): Observable<number> {
        return of(1);
      }
      @WithLock({ key: 'k' })
      follow(): Observable<unknown> {
        return this.live;
      }
    }
    const { service, locks } = await provide(Feed);
    const list = () => lastValueFrom(service.list().pipe(toArray()));
    service.list();
    expect([service.runs, await list(), await list()]).toEqual([0, [1, 0], [1, 0]]);
    await firstValueFrom(service.change());
    expect(await list()).toEqual([2, 0]);

    const first = firstValueFrom(service.follow());
    await until(() => service.live.observed);
    expect(await locks.tryAcquire('k')).toBeUndefined();
    service.live.next('now');
    expect([await first, (await locks.acquire('k')).key]).toEqual(['now', 'k']);
  });
});

describe('every kind of provider', () => {
  class Counter {
    runs = 0;
    @Cached({ key: 'k' })
    async next() {
      return ++this.runs;
    }
    async twice() {
      return [await this.next(), await this.next()];
    }
  }
  @Injectable({ scope: Scope.REQUEST })
  class PerRequest extends Counter {}
  @Injectable({ scope: Scope.TRANSIENT })
  class Transient extends Counter {}
  const made = () => new Counter();

  it.each([
    ['inherited', { useClass: class Child extends Counter {} }],
    ['request-scoped', { useClass: PerRequest }],
    ['transient', { useClass: Transient }],
    ['useFactory', { useFactory: made }],
    ['useValue', { useValue: new Counter() }],
    ['a request-scoped factory', { useFactory: async () => made(), scope: Scope.REQUEST }],
    ['a transient factory', { useFactory: made, scope: Scope.TRANSIENT }],
  ])('%s, called through `this`', async (_name, provider) => {
    const app = await startContext({
      providers: [
        { provide: 'it', ...provider },
        { provide: 'user', inject: ['it'], useFactory: (it) => ({ it }) },
      ],
    });
    expect(await (await app.resolve('user', ContextIdFactory.create())).it.twice()).toEqual([1, 1]);
  });

  it.each([Counter, { provide: Counter, useFactory: made }])(
    'lazy-loaded, case %#',
    async (provider) => {
      @Module({ providers: [provider] })
      class Lazy {}
      const module = await (
        await startContext({})
      )
        .get(LazyModuleLoader)
        .load(() => Lazy, { logger: false });
      expect(await module.get(Counter).twice()).toEqual([1, 1]);
    },
  );

  it('in onModuleInit', async () => {
    class Eager extends Counter {
      seen;
      async onModuleInit() {
        this.seen = await this.twice();
      }
    }
    const app = await startContext({
      providers: [Eager, { provide: 'made', useFactory: () => new Eager() }],
    });
    expect([app.get(Eager).seen, app.get('made').seen]).toEqual([
      [1, 1],
      [1, 1],
    ]);
  });

  it('made with `new`: the cache warns once, and a limit or lock throws', async () => {
    class Loose extends Counter {
      @RateLimit({ limit: 1, window })
      async limited() {}
      @WithLock()
      async locked() {}
    }
    await startContext({});
    const warn = vi.spyOn(Logger.prototype, 'warn').mockImplementation(() => {});
    const loose = new Loose();
    expect([await loose.twice(), warn.mock.calls.length]).toEqual([[1, 2], 1]);
    warn.mockRestore();
    for (const call of [loose.limited(), loose.locked()])
      await expect(call).rejects.toThrow('instead of using `new`');
  });

  it('request-scoped with no key: refused at boot, or bypassed if a factory makes it', async () => {
    let runs = 0;
    class Me {
      constructor(@Inject(REQUEST) readonly request) {}
      @Cached()
      async name() {
        return ++runs;
      }
    }
    await expect(startContext({ providers: [Me] })).rejects.toThrow(/Me\.name.*request-scoped/);
    const app = await startContext({
      providers: [{ provide: Me, inject: [REQUEST], useFactory: (request) => new Me(request) }],
    });
    const name = async () => (await app.resolve(Me)).name();
    expect([await name(), await name()]).toEqual([1, 2]);
  });
});

describe('misuse', () => {
  it.each([
    [[Cached({ tll: 1 })], 'Unknown option `tll`'],
    [[Cached({ cache: 'absent' })], 'no cache named "absent"'],
    [[Cached({ scope: 'public' })], '`scope` needs a request'],
    [[CachePut({})], '`key` is missing'],
    [[CacheEvict({})], 'nothing to evict'],
    [[RateLimit({ limit: 1, window, by: () => 1 })], '`by` needs a request'],
    [[RateLimit({ limit: 1, window: 0 })], '`window`'],
    [[WithLock({ onBusy: 'skip', wait: '1s' })], 'never waits'],
    [[WithLock({ onBusy: 'skip' }), Cached()], 'Remove @WithLock'],
  ])('fails at boot and names the method, case %#', async (decorators, message) => {
    class Broken {
      async run() {}
    }
    const descriptor = Object.getOwnPropertyDescriptor(Broken.prototype, 'run');
    for (const decorate of decorators) decorate(Broken.prototype, 'run', descriptor);
    Object.defineProperty(Broken.prototype, 'run', descriptor);
    const error = await provide(Broken).catch((thrown) => thrown);
    expect([error.message.startsWith('Broken.run'), error.message]).toEqual([
      true,
      expect.stringContaining(message),
    ]);
  });

  it('refuses a synchronous method: at boot if its type shows it, or else when it is called', async () => {
    class Typed {
      @Cached()
      total(): number {
        return 1;
      }
    }
    class Untyped {
      @WithLock()
      total() {
        return 1;
      }
    }
    await expect(provide(Typed)).rejects.toThrow(/Typed\.total.*cannot be synchronous/);
    await expect((await provide(Untyped)).service.total()).rejects.toThrow(
      /Untyped\.total.*cannot be synchronous/,
    );
  });

  it('refuses a class-level limit on a class with no handlers', async () => {
    @RateLimit({ limit: 1, window })
    class Plain {}
    await expect(provide(Plain)).rejects.toThrow('Put it on the methods');
  });
});

describe('jobs and listeners', () => {
  it('keep their schedule and events with our decorators above or below', async () => {
    const ran = [];
    class Worker {
      @Cached()
      @RateLimit({ limit: 9, window })
      @WithLock()
      @Cron('0 0 1 1 *', { name: 'below' })
      below() {
        ran.push(currentLock().key);
      }
      @Cron('0 0 1 1 *', { name: 'above' })
      @Cached()
      @RateLimit({ limit: 9, window })
      @WithLock()
      above(): void {
        ran.push(currentLock().key);
      }
      @Cached()
      @RateLimit({ limit: 9, window })
      @WithLock()
      @OnEvent('e')
      inner() {
        ran.push(currentLock().key);
      }
      @OnEvent('e')
      @Cached()
      @RateLimit({ limit: 9, window })
      @WithLock()
      outer() {
        ran.push(currentLock().key);
      }
    }
    const app = await startContext({
      imports: [ScheduleModule.forRoot(), EventEmitterModule.forRoot()],
      providers: [Worker],
    });
    for (const job of app.get(SchedulerRegistry).getCronJobs().values()) await job.fireOnTick();
    await app.get(EventEmitter2).emitAsync('e');
    await until(() => ran.length === 4);
    expect(new Set(ran)).toEqual(
      new Set(['Worker.below', 'Worker.above', 'Worker.inner', 'Worker.outer']),
    );
    expect(Worker.prototype.below.name).toBe('below');
  });

  it('run once when replicas tick 200 ms apart', async () => {
    const [clock, store] = [new ManualClock(), memoryStore()];
    let runs = 0;
    class Report {
      @Cron('0 0 1 1 *', { name: 'report' })
      @WithLock({ onBusy: 'skip', minHold: '5s' })
      async run() {
        runs++;
        await new Promise<void>((resolve) => clock.setTimer(resolve, 10));
      }
    }
    for (const app of await times(3, () =>
      startContext({
        options: { store, clock },
        imports: [ScheduleModule.forRoot()],
        providers: [Report],
      }),
    )) {
      await app.get(SchedulerRegistry).getCronJob('report').fireOnTick();
      await clock.advance(200);
    }
    expect(runs).toBe(1);
  });
});
