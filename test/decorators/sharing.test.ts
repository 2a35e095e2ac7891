// What belongs to one caller stays with it: its refusals, its locks and its method's success.
import {
  Cached,
  CacheEvict,
  CachePut,
  currentLock,
  RateLimit,
  WithLock,
} from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { gate, onTopologies } from '../support/world.js';
import { startWith, TOPOLOGIES } from './support.js';

const outcomeOf = (call) => call.catch(({ name }) => name);

/** Another library's decorator, which does more once the method has ended. */
const Then = (more) => (_prototype, _name, descriptor) => {
  const original = descriptor.value;
  descriptor.value = async function (...args) {
    const result = await original.apply(this, args);
    await more(this);
    return result;
  };
};

onTopologies(TOPOLOGIES, (the) => {
  describe("a caller who joins a load is not given its starter's refusal", () => {
    it.each([{}, { cacheError: () => true }])('by a limit, with %o', async (options) => {
      class Quotes {
        @Cached({ key: (symbol) => symbol, ...options })
        @RateLimit({ limit: 1, window: '1h', key: (_symbol, user) => user })
        async find(symbol, _user) {
          return symbol;
        }
      }
      const { service } = await startWith(the.world, [Quotes]);
      await service.find('A', 'ann');
      const calls = ['ann', 'bob'].map((user) => outcomeOf(service.find('B', user)));
      expect(await Promise.all(calls)).toEqual(['RateLimitExceededError', 'B']);
    });

    it('by a lock', async () => {
      class Quotes {
        @Cached({ key: (symbol) => symbol })
        @WithLock({ key: (_symbol, user) => user, onBusy: 'throw' })
        async find(symbol, _user) {
          return symbol;
        }
      }
      const { service, locks } = await startWith(the.world, [Quotes]);
      const lock = await locks.acquire('ann');
      const calls = ['ann', 'bob'].map((user) => outcomeOf(service.find('B', user)));
      expect(await Promise.all(calls)).toEqual(['LockTimeoutError', 'B']);
      await lock.release();
    });
  });

  describe('a lock that is kept for an eviction is entered', () => {
    it.each([true, false])('by an override, with `reentrant: %s`', async (reentrant) => {
      class Base {
        @WithLock({ key: 'order' }) async update() {
          return 'updated';
        }
        @WithLock({ key: 'order', onBusy: 'throw', reentrant }) async total() {
          return 'summed';
        }
      }
      class Orders extends Base {
        @CacheEvict({ tags: ['orders'] }) async update() {
          return `${await super.update()} and ${await this.total()}`;
        }
      }
      const { service } = await startWith(the.world, [Orders]);
      expect(await service.update()).toBe('updated and summed');
    });

    it('by a wrapper', async () => {
      class Orders {
        @CacheEvict({ tags: ['orders'] })
        @Then((orders) => orders.audit())
        @WithLock({ key: 'order' })
        async update() {
          return 'updated';
        }
        @WithLock({ key: 'order', onBusy: 'throw' }) async audit() {}
      }
      const { service } = await startWith(the.world, [Orders]);
      expect(await service.update()).toBe('updated');
    });
  });

  describe.each<any>([
    ['an eviction', () => CacheEvict({ key: 'list' })],
    ['an eviction by result', () => CacheEvict({ keyFromResult: ({ list }) => list })],
    ['a put', () => CachePut({ key: 'list' })],
  ])('%s follows a method that has succeeded', (_name, Write) => {
    const fail = (): never => {
      throw new RangeError('no category');
    };
    it.each<any>([
      ['a put', () => CachePut({ key: 'row', tagsFromResult: fail }), 'RangeError'],
      ['an eviction', () => CacheEvict({ keyFromResult: fail }), 'RangeError'],
      ['storing', () => CachePut({ key: 'row', rethrowSerialization: true }), 'SerializationError'],
    ])('when %s fails behind a wrapper', async (_what, Failing, error) => {
      class Products {
        @Write() @Then(() => {}) @Failing() async save() {
          return { list: 'list', unstorable() {} };
        }
      }
      const { service, cache } = await startWith(the.world, [Products]);
      await cache.set('list', 'old');
      expect([await outcomeOf(service.save()), await cache.has('list')]).toEqual([error, false]);
    });
  });

  it("a background refresh is outside its caller's lock", async () => {
    const [moving, totals] = [gate(), []];
    class Bank {
      accounts = [50, 50];
      @Cached({ ttl: '1h', eagerRefresh: 1e-9 }) @WithLock({ key: 'ledger' }) async total() {
        await Promise.resolve();
        return totals[totals.push(this.accounts[0] + this.accounts[1]) - 1];
      }
      @WithLock({ key: 'ledger' }) async transfer() {
        await this.total();
        this.accounts[0] -= 10;
        await moving.factory();
        this.accounts[1] += 10;
      }
    }
    const { service } = await startWith(the.world, [Bank]);
    await service.total();
    await the.world.advance(5);
    const transfer = service.transfer();
    await moving.started;
    await the.world.advance(20);
    moving.finish();
    await transfer;
    await expect.poll(() => totals).toEqual([100, 100]);
  });

  it('a lock above @Cached lasts as long as the method, whose caller has aborted', async () => {
    const rendering = gate();
    let inside;
    class Pages {
      @WithLock({ key: 'browser' }) @Cached() async render(_signal) {
        await rendering.factory();
        inside = currentLock()?.key;
      }
    }
    const { service, locks } = await startWith(the.world, [Pages]);
    const leaving = new AbortController();
    const call = outcomeOf(service.render(leaving.signal));
    await rendering.started;
    leaving.abort();
    expect([await call, await locks.tryAcquire('browser')]).toEqual(['AbortError', undefined]);
    rendering.finish();
    expect(await locks.withLock('browser', () => inside)).toBe('browser');
  });
});
