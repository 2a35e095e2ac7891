// What a call gives does not depend on how long its decorators keep it waiting.
import { Cached, CacheEvict, CachePut, RateLimit, WithLock } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { gate, onTopologies } from '../support/world.js';
import { startWith, TOPOLOGIES } from './support.js';

const Limit = () => RateLimit({ limit: 99, window: '1m' });

onTopologies(TOPOLOGIES, (the) => {
  describe('calls get their lock in the order in which they were made', () => {
    it.each<any>([
      ['@CachePut', () => CachePut({ key: 'row' })],
      ['@CacheEvict', () => CacheEvict({ key: 'row' })],
      ['@Cached', () => Cached()],
      ['@RateLimit', Limit],
    ])('with %s above it', async (_name, Above) => {
      const starts = [];
      class Rows {
        @Above() @WithLock({ key: 'row' }) async save() {
          starts.push('save');
        }
        @WithLock({ key: 'row' }) async remove() {
          starts.push('remove');
        }
      }
      const { service } = await startWith(the.world, [Rows]);
      await Promise.all([service.save(), service.remove()]);
      expect(starts).toEqual(['save', 'remove']);
    });

    it('but a call that waits for a load does not keep that load from the lock', async () => {
      const origin = gate();
      class Rows {
        @Cached({ key: 'row' }) @WithLock({ key: 'row' }) async find() {
          return 'own';
        }
      }
      const { service, cache, locks } = await startWith(the.world, [Rows]);
      const load = () => origin.factory().then(() => locks.withLock('row', () => 'shared'));
      const first = cache.getOrSet('row', load);
      await origin.started;
      const second = service.find();
      origin.finish();
      expect(await Promise.all([first, second])).toEqual(['shared', 'shared']);
    });
  });

  describe('an argument that is reused after an `await`', () => {
    async function payAll(Decorate) {
      const paid = [];
      class Payments {
        @Decorate() async pay(dto) {
          paid.push(dto.amount);
        }
      }
      const { service, warnings } = await startWith(the.world, [Payments]);
      const [dto, calls] = [{ amount: 0 }, []];
      for (const amount of [10, 20, 30]) {
        calls.push(service.pay(Object.assign(dto, { amount })));
        await Promise.resolve();
      }
      await Promise.all(calls);
      return { paid, warnings: warnings() };
    }

    it('is put back under a limit', async () => {
      expect(await payAll(Limit)).toEqual({ paid: [10, 20, 30], warnings: [] });
    });

    it('gets one warning under a lock', async () => {
      expect((await payAll(WithLock)).warnings).toEqual([expect.stringContaining('Payments.pay')]);
    });
  });

  it.each([Cached, CachePut])(
    '%o stores no argument that its caller has changed',
    async (Store) => {
      const origin = gate();
      class Products {
        @Store({ key: 'product' }) async save(product) {
          await origin.factory();
          return product;
        }
      }
      const { service, cache } = await startWith(the.world, [Products]);
      const product = { price: 10 };
      const saving = service.save(product);
      product.price = 999;
      await origin.started;
      origin.finish();
      await saving;
      expect(await cache.get('product')).toBeUndefined();
    },
  );

  it.each([Cached, CachePut])(
    '%o stores an argument that its method has filled in, as an ORM does',
    async (Store) => {
      class Products {
        @Store({ key: 'product' }) async save(product) {
          await Promise.resolve();
          return Object.assign(product, { id: 7 });
        }
      }
      const { service, cache } = await startWith(the.world, [Products]);
      await service.save({ price: 10 });
      expect(await cache.get('product')).toEqual({ id: 7, price: 10 });
    },
  );

  it('a lock above `@Cached` is held past `hardTimeout`, until the method has ended', async () => {
    const origin = gate();
    class Reports {
      @WithLock({ key: 'report' }) @Cached({ hardTimeout: 100 }) async build() {
        return origin.factory();
      }
    }
    const { service, locks } = await startWith(the.world, [Reports]);
    const building = service.build().catch(({ name }) => name);
    await origin.started;
    await the.world.advance(200);
    expect(await building).toBe('FactoryTimeoutError');
    expect(await locks.tryAcquire('report')).toBeUndefined();
    origin.finish();
    await the.world.quiet();
    await (await locks.acquire('report')).release();
  });

  it('an override and its `super` take one token from a bucket that is larger than its `limit`', async () => {
    const rule = { algorithm: 'token-bucket', limit: 1, burst: 3, window: '1h' } as const;
    class Base {
      @RateLimit(rule) async send() {
        return 'sent';
      }
    }
    class Heir extends Base {
      @RateLimit(rule) override async send() {
        return super.send();
      }
    }
    const { service } = await startWith(the.world, [Heir]);
    for (let call = 0; call < 3; call++) expect(await service.send()).toBe('sent');
    await expect(service.send()).rejects.toMatchObject({ name: 'RateLimitExceededError' });
  });

  it("a cached method's writes to options that hold a signal reach its caller", async () => {
    class Pages {
      @Cached({ key: 'page' }) async next(options) {
        await Promise.resolve();
        options.attempts++;
        options.cursor = 'next';
        delete options.first;
      }
    }
    const { service } = await startWith(the.world, [Pages]);
    const { signal } = new AbortController();
    const options = { signal, attempts: 0, first: true };
    await service.next(options);
    expect(options).toEqual({ signal, attempts: 1, cursor: 'next' });
    expect(options.signal).toBe(signal);
  });

  it("a cached method sees an earlier method's write to their argument, or is warned of", async () => {
    class Orders {
      @Cached() async list(query) {
        return (query.status ??= 'active');
      }
      @Cached() async count(query) {
        return query.status ?? 'all';
      }
    }
    const { service, warnings } = await startWith(the.world, [Orders]);
    const query = { page: 1 };
    const [, counted] = await Promise.all([service.list(query), service.count(query)]);
    if (counted === 'active') expect(warnings()).toEqual([]);
    else expect(warnings()).toEqual([expect.stringContaining('Orders.count')]);
  });

  it.each<any>(['skip', 'throw'])(
    "what is built on `onBusy: '%s'` is not cached",
    async (onBusy) => {
      class Reports {
        @Cached() async find() {
          return (await this.build().catch(() => undefined)) ?? 'none';
        }
        @WithLock({ key: 'report', onBusy }) async build() {
          return 'report';
        }
      }
      const { service, locks } = await startWith(the.world, [Reports]);
      const lock = await locks.acquire('report');
      expect(await service.find()).toBe('none');
      await lock.release();
      expect(await service.find()).toBe('report');
    },
  );

  it('a list that is skipped under an eviction keeps no key for `minHold`', async () => {
    class Jobs {
      @CacheEvict({ key: 'row' })
      @WithLock({ key: ['a', 'b'], onBusy: 'skip', minHold: '1m' })
      async run() {
        return 'ran';
      }
    }
    const { service, locks } = await startWith(the.world, [Jobs]);
    const lock = await locks.acquire('b');
    expect(await service.run()).toBeUndefined();
    await lock.release();
    expect(await service.run()).toBe('ran');
  });
});
