// A decorated method's Observable behaves as the undecorated one does.
import { AsyncLocalStorage } from 'node:async_hooks';
import {
  Cached,
  CacheEvict,
  CachePut,
  RateLimit,
  withoutCache,
  WithLock,
} from 'nestjs-hybrid-cache';
import { catchError, concat, defer, EMPTY, firstValueFrom, from, lastValueFrom } from 'rxjs';
import { expand, NEVER, Observable, of, Subject, take, throwError, toArray } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { gate, onTopologies } from '../support/world.js';
import { startWith, TOPOLOGIES } from './support.js';

onTopologies(TOPOLOGIES, (the) => {
  it.each<any>([
    ['WithLock', WithLock, () => of(1)],
    ['WithLock', WithLock, async function* () {}],
    ['CacheEvict', CacheEvict, () => of(1)],
    ['CacheEvict', CacheEvict, function* () {}],
  ])('@%s says once that it cannot follow work inside a promise', async (name, Decorate, make) => {
    const work = make();
    class Jobs {
      @Decorate({ key: 'k' }) async run() {
        return work;
      }
    }
    const { service, warnings } = await startWith(the.world, [Jobs]);
    for (let call = 0; call < 2; call++) expect(await service.run()).toBe(work);
    expect(warnings()).toEqual([
      expect.stringContaining(`so @${name} ends before the work begins`),
    ]);
  });

  it.each(['throw', 'skip'] as const)(
    "with '%s', a call is not refused by the one just left",
    async (onBusy) => {
      class Jobs {
        @WithLock({ onBusy }) run(id): Observable<number> {
          return concat(of(id), NEVER);
        }
      }
      const { service } = await startWith(the.world, [Jobs]);
      for (const id of [1, 2, 3]) expect(await firstValueFrom(service.run(id))).toBe(id);
    },
  );

  it("the method runs in its caller's context, and its Observable in the subscriber's", async () => {
    const users = new AsyncLocalStorage<string>();
    class Names {
      @RateLimit({ limit: 9, window: '1m' }) who(): Observable<unknown> {
        return concat(
          of(users.getStore()),
          defer(() => of(users.getStore())),
        );
      }
    }
    const { service } = await startWith(the.world, [Names]);
    const names = users.run('ann', () => service.who());
    expect(await users.run('bob', () => lastValueFrom(names.pipe(toArray())))).toEqual([
      'ann',
      'bob',
    ]);
  });

  it('a call in `withoutCache` is not served, wherever it is subscribed to', async () => {
    let runs = 0;
    class Counts {
      @Cached() next(): Observable<number> {
        return of(++runs);
      }
    }
    const { service } = await startWith(the.world, [Counts]);
    await lastValueFrom(service.next());
    expect(await lastValueFrom(await withoutCache(() => service.next()))).toBe(2);
    expect(await lastValueFrom(service.next())).toBe(1);
  });

  describe.each<any>([
    ['CacheEvict', CacheEvict],
    ['CachePut', CachePut],
  ])('to unsubscribe under @%s', (_name, Decorate) => {
    it('leaves the write to end, under its lock, and then removes the old entry', async () => {
      const work = new Subject();
      class Rows {
        @Decorate({ key: 'k' }) @WithLock({ key: 'rows' }) save(): Observable<unknown> {
          return work;
        }
      }
      const { service, cache, locks } = await startWith(the.world, [Rows]);
      const subscription = service.save().subscribe();
      await the.world.quiet();
      subscription.unsubscribe();
      await the.world.quiet();
      expect([work.observed, await locks.tryAcquire('rows')]).toEqual([true, undefined]);
      await cache.set('k', 'read before the write arrived');
      work.complete();
      await the.world.quiet();
      expect(await cache.has('k')).toBe(false);
      expect(await locks.withLock('rows', () => 'free', { wait: 0 })).toBe('free');
    });
  });

  it('a write that its subscriber has left evicts by its result', async () => {
    const write = gate();
    class Rows {
      @CacheEvict({ keyFromResult: (key) => key }) save(): Observable<string> {
        return from(write.factory().then(() => 'k'));
      }
    }
    const { service, cache } = await startWith(the.world, [Rows]);
    await cache.set('k', 'old');
    const subscription = service.save().subscribe();
    await write.started;
    subscription.unsubscribe();
    write.finish();
    await the.world.quiet();
    expect(await cache.has('k')).toBe(false);
  });

  it.each<any>([
    ['CachePut', () => CachePut({ key: 'k' }), true],
    ['RateLimit', () => RateLimit({ limit: 9, window: '1m' }), false],
  ])(
    '@%s subscribes to a method that starts after its subscriber left',
    async (_, make, isFollowed) => {
      const work = new Subject();
      let subscriptions = 0;
      class Rows {
        @make() save(): Observable<unknown> {
          return defer(() => (subscriptions++, work));
        }
      }
      const { service } = await startWith(the.world, [Rows]);
      service.save().subscribe().unsubscribe();
      await the.world.quiet();
      expect([subscriptions, work.observed]).toEqual([1, isFollowed]);
      work.complete();
      await the.world.quiet();
    },
  );

  it('a subscriber that leaves the line for a lock does not start the method', async () => {
    const [first, started] = [gate(), []];
    class Payments {
      @WithLock() pay(name): Observable<unknown> {
        return started.push(name) === 1 ? from(first.factory()) : of(name);
      }
    }
    const { service } = await startWith(the.world, [Payments]);
    const holding = lastValueFrom(service.pay('a'));
    await first.started;
    const leaving = service.pay('b').subscribe();
    await the.world.quiet();
    leaving.unsubscribe();
    await the.world.quiet();
    first.finish();
    await holding;
    await lastValueFrom(service.pay('c'));
    expect(started).toEqual(['a', 'c']);
  });

  it.each<any>([
    ['CacheEvict', () => CacheEvict({ key: 'k' })],
    ['RateLimit', () => RateLimit({ limit: 9, window: '1m' })],
    ['WithLock', () => WithLock()],
  ])('under @%s, an Observable sees an argument as it was at the subscription', async (_, make) => {
    class Pages {
      @make() read(query): Observable<unknown> {
        const atCall = query.page;
        return defer(() => of([atCall, query.page]));
      }
    }
    const { service } = await startWith(the.world, [Pages]);
    const query = { page: 1 };
    const pages = service.read(query);
    query.page = 2;
    const reading = lastValueFrom(pages);
    query.page = 3;
    expect([await reading, query.page]).toEqual([[1, 2], 3]);
  });

  it('a subscriber that asks for the next page sees its own changes to the argument', async () => {
    class Pages {
      @RateLimit({ limit: 9, window: '1m' }) read({ page }): Observable<number> {
        return of(page);
      }
    }
    const { service } = await startWith(the.world, [Pages]);
    const query = { page: 1 };
    const next = () => [service.read(query), query.page++][0];
    const pages = next().pipe(expand(next), take(4), toArray());
    expect(await lastValueFrom(pages)).toEqual([1, 2, 3, 4]);
  });

  it("`when: 'always'` evicts by the values that came before an error", async () => {
    class Rows {
      @CacheEvict({ keyFromResult: (key) => key, when: 'always' }) save(): Observable<string> {
        return concat(
          of('k'),
          throwError(() => new Error('down')),
        );
      }
    }
    const { service, cache } = await startWith(the.world, [Rows]);
    await cache.set('k', 'old');
    await expect(lastValueFrom(service.save())).rejects.toThrow('down');
    expect(await cache.has('k')).toBe(false);
  });

  it('a put with no values deletes its key', async () => {
    class Rows {
      @CachePut({ key: 'k' }) save(): Observable<never> {
        return EMPTY;
      }
    }
    const { service, cache } = await startWith(the.world, [Rows]);
    await cache.set('k', 'old');
    expect(await lastValueFrom(service.save().pipe(toArray()))).toEqual([]);
    expect(await cache.has('k')).toBe(false);
  });

  it('a caller who joins a load that fails gets the values before the error too', async () => {
    const last = gate();
    class Pages {
      @Cached() all(): Observable<unknown> {
        return concat(
          of(1, 2),
          defer(() => last.factory().then(() => Promise.reject(new Error('down')))),
        );
      }
    }
    const { service } = await startWith(the.world, [Pages]);
    const read = () =>
      lastValueFrom(
        service.all().pipe(
          catchError(({ message }) => of(message)),
          toArray(),
        ),
      );
    const both = Promise.all([read(), read()]);
    await last.started;
    last.finish();
    expect(await both).toEqual(Array(2).fill([1, 2, 'down']));
  });
});
