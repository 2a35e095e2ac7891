// Methods that change what is cached, and the decorators that stand on them together.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { Controller, Get, Query } from '@nestjs/common';
import {
  aroundTransaction,
  Cached,
  CacheEvict,
  CachePut,
  CacheService,
  LockLostError,
  LockService,
  withoutCache,
  WithLock,
} from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { startApp, Wrapped } from '../support/apps.js';
import { FLEETS, gate, onTopologies, times, track } from '../support/world.js';
import { begin, isFree, startIn } from './support.js';

const key = (id) => `row:${id}`;
const tags = (id) => [`item:${id}`];

/** A service with `decorators` on `update`, top first. */
function defineRows(decorators, read: any = { key, tags }) {
  class Rows {
    static table: any = {};
    static reads = 0;

    @Cached(read)
    async find(id) {
      Rows.reads++;
      const value = Rows.table[id] ?? 0;
      await setImmediate();
      return value;
    }

    async update(id, work?) {
      if (work) return work();
      Rows.table[id] = (await this.find(id)) + 1;
      return this.find(id);
    }
  }
  const descriptor = Object.getOwnPropertyDescriptor(Rows.prototype, 'update');
  const decorated = Reflect.decorate(decorators, Rows.prototype, 'update', descriptor);
  Object.defineProperty(Rows.prototype, 'update', decorated);
  return Rows;
}

const around = (wrap) => (_target, _name, descriptor) => {
  const original = descriptor.value;
  descriptor.value = function (...args) {
    return wrap(() => original.apply(this, args));
  };
};
const Transactional = () => around(aroundTransaction);
const RetryOnce = () => around((call) => call().catch(call));

onTopologies(['L1 only', ...FLEETS], (current) => {
  async function start(Rows, options = {}) {
    const apps = await times(current.hasL2 ? 2 : 1, () =>
      startIn(current.world, { providers: [Rows], options }),
    );
    const [a, b = a] = apps.map((app) => ({
      rows: app.get(Rows),
      cache: app.get(CacheService),
      locks: app.get(LockService),
    }));
    return { a, b };
  }

  describe('a writing method', () => {
    it.each([
      ['evicts the key', () => CacheEvict({ key })],
      ['evicts a tag', () => CacheEvict({ tags })],
      ['evicts all', () => CacheEvict({ all: true })],
      ['evicts by its result', () => CacheEvict({ keyFromResult: (_result, id) => key(id) })],
      ['puts', () => CachePut({ key })],
    ])('that %s is not served the old row', async (_name, decorator) => {
      const { a, b } = await start(defineRows([decorator()]));
      expect([await a.rows.find(7), await b.rows.find(7)]).toEqual([0, 0]);
      expect(await a.rows.update(7)).toBe(1);
      expect([await a.rows.find(7), await b.rows.find(7)]).toEqual([1, 1]);
    });

    it('is not served an entry that has its tag only by its result, or by inheritance', async () => {
      const Rows = defineRows([CacheEvict({ tags })], { tagsFromResult: (_row, id) => tags(id) });
      const { a } = await start(Rows);
      const page = () => a.cache.getOrSet('page', () => a.rows.find(7), { inheritTags: true });
      const batch = () => a.cache.getOrSetMany(['page'], () => new Map([['page', Rows.table[7]]]));
      await page();
      const seen = await a.rows.update(7, async () => {
        Rows.table[7] = 1;
        return [await a.rows.find(7), await page(), await batch(), await a.cache.get('page')];
      });
      expect(seen).toEqual([1, 1, new Map([['page', 1]]), undefined]);
    });

    it('is not served a shared entry that inherits from the tenant that it clears', async () => {
      const { a } = await start(defineRows([CacheEvict({ all: true })]), { tenant: () => 'acme' });
      const total = () =>
        a.cache.getOrSet('total', () => a.rows.find(1), { tenant: false, inheritTags: true });
      await total();
      const readBack = () => ((a.rows.constructor.table[1] = 7), total());
      expect(await a.rows.update(1, readBack)).toBe(7);
    });

    it('does not join a load of that key which began before its change', async () => {
      const { a } = await start(defineRows([CacheEvict({ key })]));
      const origin = gate('old');
      const early = a.cache.getOrSet(key(7), origin.factory);
      await origin.started;
      expect(await a.rows.update(7)).toBe(1);
      origin.finish();
      await early;
    });

    it('is served other entries, and hides nothing from other callers or later work', async () => {
      const Rows = defineRows([CacheEvict({ key })]);
      const { a } = await start(Rows);
      await times(2, (id) => a.rows.find(id));
      const inside = gate();
      const updating = a.rows.update(0, async () => {
        await a.rows.find(1);
        await a.cache.getOrSet(key(0), () => 'of another tenant', { tenant: 'other' });
        await inside.factory(AsyncLocalStorage.snapshot());
      });
      await inside.started;
      await a.rows.find(0);
      expect([Rows.reads, await a.cache.has(key(0), { tenant: 'other' })]).toEqual([2, true]);
      inside.finish();
      await updating;
      await times(2, () => inside.context(() => a.rows.find(0)));
      expect(Rows.reads).toBe(3);
    });
  });

  describe('a lock', () => {
    const lock = (options = {}) => WithLock({ key: (id: any) => `lock:${id}`, ...options });
    const ORDERS = {
      'above the eviction': () => [lock(), CacheEvict({ key })],
      'below the eviction': () => [CacheEvict({ key }), lock()],
      'below a put': () => [CachePut({ key }), lock()],
      'below two': () => [CacheEvict({ tags }), CachePut({ key: 'other' }), lock()],
      "behind another library's wrapper": () => [CacheEvict({ key }), Wrapped(), lock()],
      'in a transaction below the eviction': () => [CacheEvict({ key }), Transactional(), lock()],
      'below an eviction in a transaction': () => [Transactional(), CacheEvict({ key }), lock()],
      'taken twice': () => [CacheEvict({ key }), lock(), lock()],
    };

    it.each(Object.keys(ORDERS))('%s is kept until the cache is up to date', async (order) => {
      const Rows = defineRows(ORDERS[order]());
      Rows.table[7] = 0;
      const { a, b } = await start(Rows);
      // It has no decorator, so only the lock keeps it from the old row.
      const deposit = ({ rows, locks }) =>
        locks.withLock('lock:7', async () => {
          Rows.table[7] = (await rows.find(7)) + 1;
          await b.cache.delete(key(7));
        });
      for (let round = 0; round < 10; round++) {
        await Promise.all([a.rows.find(7), b.rows.find(7)]);
        const inside = gate();
        const updating = a.rows.update(7, () => inside.factory().then(() => ++Rows.table[7]));
        await inside.started;
        const next = deposit(round % 2 ? a : b);
        await setImmediate();
        inside.finish();
        await Promise.all([updating, next]);
      }
      expect([Rows.table[7], await isFree(a, 'lock:7')]).toEqual([20, true]);
    });

    it('below an eviction is released after it, and on an error', async () => {
      const { a } = await start(defineRows([CacheEvict({ key }), lock()]));
      let wasFree;
      a.cache.on('delete', () => (wasFree = isFree(a, 'lock:7')));
      await a.rows.update(7);
      expect(await wasFree).toBe(false);
      await expect(a.rows.update(7, () => Promise.reject(new Error('no')))).rejects.toThrow('no');
      expect(await isFree(a, 'lock:7')).toBe(true);
    });

    it('can be taken again by a retry between the two decorators', async () => {
      const { a } = await start(defineRows([CacheEvict({ key }), RetryOnce(), lock({ wait: 0 })]));
      const results = [() => Promise.reject(new Error('conflict')), async () => 'saved'];
      expect(await a.rows.update(7, () => results.shift()())).toBe('saved');
    });

    it.each([CacheEvict, CachePut])('that is lost still lets the old entry go', async (Write) => {
      const { a } = await start(defineRows([Write({ key }), lock({ ttl: '1s' })]));
      await a.rows.find(7);
      const updating = a.rows.update(7, async () => current.world.stall('2s'));
      await expect(updating).rejects.toThrow(LockLostError);
      expect(await a.cache.has(key(7))).toBe(false);
    });

    it.each(['wait', 'throw'] as const)(
      "lets its holder read what another caller's load needs the lock for, with onBusy: %s",
      async (onBusy) => {
        let paused;
        class Stock {
          @Cached({ key: 'stock' })
          @around((call) => paused.factory().then(call))
          @WithLock({ key: 'stock', onBusy })
          async read() {
            return 5;
          }

          @WithLock({ key: 'stock' })
          async update(inside) {
            await inside.factory();
            return this.read();
          }
        }
        const { a, b } = await start(Stock);
        for (const other of [a, b]) {
          paused = gate();
          const inside = gate();
          const updating = a.rows.update(inside);
          await inside.started;
          const reading = track(other.rows.read());
          await paused.started;
          inside.finish();
          await setImmediate();
          paused.finish();
          expect(await updating).toBe(5);
          if (onBusy === 'wait') expect(await reading.promise).toMatchObject({ value: 5 });
          await reading.promise;
          await a.cache.delete('stock');
        }
      },
    );

    it('does not keep its holders from sharing a slow load', async () => {
      const { a, b } = await start(defineRows([]));
      const origin = gate('v');
      const reads = times(6, (i) => {
        const { locks, cache } = i % 2 ? a : b;
        return locks.withLock(`lock:${i}`, () =>
          times(2, () => cache.getOrSet('k', origin.factory)),
        );
      });
      await origin.started;
      await current.world.advance('2s');
      origin.finish();
      await reads;
      expect(origin.runs).toBe(1);
    });

    it('that is wanted costs its holder one more load, however many reads it has', async () => {
      const { a } = await start(defineRows([]));
      const [origin, inside] = [gate('v'), gate()];
      const calls = [a.cache.getOrSet('k', origin.factory)];
      await origin.started;
      const readAll = () => times(20, () => a.cache.getOrSet('k', origin.factory));
      calls.push(a.locks.withLock('job', () => inside.factory().then(readAll)));
      await inside.started;
      calls.push(a.locks.withLock('job', () => {}));
      inside.finish();
      await current.world.advance('1s');
      origin.finish();
      await Promise.all(calls);
      expect(origin.runs).toBe(2);
    });

    it('of a nested transaction that outlives the outer one is kept to its own end', async () => {
      const { a } = await start(defineRows([]));
      const outer = await begin(aroundTransaction);
      const [first, second] = await times(2, () => outer.run(() => begin(aroundTransaction)));
      await outer.run(() => a.locks.withLock('outer', () => {}));
      for (const nested of [first, second]) await nested.run(() => a.locks.withLock('k', () => {}));
      await outer.commit();
      expect([await isFree(a, 'outer'), await isFree(a, 'k')]).toEqual([true, false]);
      await first.run(() => a.locks.withLock('k', () => {}, { wait: 0 }));
      await first.commit();
      expect(await isFree(a, 'k')).toBe(false);
      await second.rollBack();
      expect(await isFree(a, 'k')).toBe(true);
    });
  });

  describe("a value that follows its transaction's own invalidation", () => {
    const OWN = {
      tag: (cache) => cache.deleteByTag('t'),
      prefix: (cache) => cache.deleteByPrefix('row:'),
      clear: (cache) => cache.clear(),
    };
    const FOREIGN = {
      nothing: () => {},
      key: (cache) => cache.delete('row:7'),
      'the same tag': (cache) => cache.deleteByTag('t'),
      'another tag': (cache) => cache.deleteByTag('u'),
      all: (cache) => cache.clear(),
    };

    it("is not stored over a delete that comes during the transaction's own clear", async () => {
      const { a, b } = await start(defineRows([]));
      const transaction = await begin(aroundTransaction);
      await transaction.run(() => a.cache.clear().then(() => a.cache.set('k', 'v')));
      let deleting;
      a.cache.on('clear', () => (deleting = setImmediate().then(() => b.cache.delete('k'))));
      await transaction.commit();
      await deleting;
      expect([await a.cache.get('k'), await b.cache.get('k')]).toEqual([undefined, undefined]);
    });

    describe.each(Object.keys(OWN))('of a %s', (own) => {
      it.each(Object.keys(FOREIGN))('is stored only if %s was deleted meanwhile', async (name) => {
        const { a, b } = await start(defineRows([]));
        // No notice warns A, so L2 has to.
        b.cache.setDefaults({ backplane: a === b });
        const transaction = await begin(aroundTransaction);
        await transaction.run(async () => {
          await OWN[own](a.cache);
          await a.cache.set('row:7', 'v', { tags: ['t', 'u'] });
        });
        await FOREIGN[name](b.cache);
        await transaction.commit();
        const left = name === 'nothing' ? 'v' : undefined;
        expect([await a.cache.get('row:7'), await b.cache.get('row:7')]).toEqual([left, left]);
      });
    });
  });

  describe('withoutCache', () => {
    it('runs factories, and serves, stores and shares nothing', async () => {
      const Rows = defineRows([]);
      const { a } = await start(Rows);
      await a.rows.find(1);
      Rows.table = { 1: 'changed', 2: 'second' };
      const batch = (keys) => new Map(keys.map((one) => [one, 'loaded']));
      await withoutCache(async () => {
        expect(await times(2, () => a.rows.find(1))).toEqual(['changed', 'changed']);
        expect(await a.rows.find(2)).toBe('second');
        expect(await a.cache.getOrSetMany([key(1)], batch)).toEqual(batch([key(1)]));
        await a.cache.set('k', 'v');
        expect([await a.cache.get(key(1)), await a.cache.get('k')]).toEqual([0, 'v']);
      });
      expect([Rows.reads, await a.rows.find(1), await a.cache.has(key(2))]).toEqual([4, 0, false]);
    });

    it('refuses a promise in place of a function', async () => {
      await expect(withoutCache(Promise.resolve() as any)).rejects.toThrow('withoutCache(() =>');
    });
  });

  describe('@CacheEvict', () => {
    it.each([
      ['always', false],
      ['success', true],
    ] as const)('with when: %s, after an error', async (when, isKept) => {
      const { a, b } = await start(defineRows([CacheEvict({ key, when })]));
      await b.rows.find(7);
      await expect(a.rows.update(7, () => Promise.reject(new Error('no')))).rejects.toThrow('no');
      expect(await b.cache.has(key(7))).toBe(isKept);
    });

    it('names a wrong `when` at boot', async () => {
      const Rows = defineRows([CacheEvict({ key, when: 'never' as any })]);
      await expect(start(Rows)).rejects.toThrow("`when` must be one of 'success', 'always'");
    });
  });

  describe('`tenant` as a function of the arguments', () => {
    const tenant = (id) => ({ 1: 'acme', 2: 'globex', 3: {} })[id];

    it.each([CacheEvict, CachePut])("reaches that tenant's entry alone", async (Write) => {
      const Rows = defineRows([Write({ key: 'row', tenant })], { key: 'row', tenant });
      Rows.table = { 1: 10, 2: 20, 4: 40 };
      const { a, b } = await start(Rows, { tenant: () => 'admin' });
      const readAll = () => Promise.all([1, 2, 4].map((id) => b.rows.find(id)));
      expect([await readAll(), await readAll(), Rows.reads]).toEqual([
        [10, 20, 40],
        [10, 20, 40],
        3,
      ]);
      expect(await a.cache.get('row')).toBe(40);

      expect(await a.rows.update(1)).toBe(11);
      expect(await a.cache.get('row', { tenant: 'globex' })).toBe(20);
      expect(await readAll()).toEqual([11, 20, 40]);
    });

    it('fails before a write if it gives no id', async () => {
      const Rows = defineRows([CacheEvict({ key, tenant })]);
      const { a } = await start(Rows);
      await expect(a.rows.update(3)).rejects.toThrow(
        'Rows.update (@CacheEvict): `the result of tenant`',
      );
      expect(Rows.table).toEqual({});
    });
  });
});

it("bypasses a route whose `tenant` trips over a visitor's input", async () => {
  @Controller()
  class Shops {
    @Get()
    @Cached({ key: 'shop', tenant: (shop) => shop })
    name(@Query('shop') shop) {
      return { shop };
    }
  }
  const { call } = await startApp('Express', { controllers: [Shops] });
  const paths = ['/?shop=a', '/?shop=b', '/?shop=a', '/?shop=a&shop=b'];
  const responses = [];
  for (const path of paths) responses.push(await call(path));
  expect(responses.map(({ cache, json }) => [cache, json.shop])).toEqual([
    ['MISS', 'a'],
    ['MISS', 'b'],
    ['HIT', 'a'],
    ['BYPASS', ['a', 'b']],
  ]);
});
