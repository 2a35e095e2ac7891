import { setImmediate } from 'node:timers/promises';
import { Controller, Get, Injectable, Param } from '@nestjs/common';
import {
  Cached,
  CacheEvict,
  CachePut,
  CacheService,
  currentLock,
  FactoryTimeoutError,
  LockService,
  WithLock,
} from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { inTurn, PLATFORMS } from '../support/apps.js';
import { pairIn, startIn } from '../support/world-apps.js';
import { failing, gate, onTopologies, times, track } from '../support/world.js';

onTopologies(['L1 only', 'L1, L2 and backplane'], (topology) => {
  const caches = (options?) => pairIn(topology, () => topology.world.cache(options));
  const quiet = () => topology.world.quiet();

  /** Each node's instance of `Service`, which is given the node's `cache` and `locks`. */
  const services = (Service) =>
    pairIn(topology, async () => {
      const { app } = await startIn(topology.world, { providers: [Service] });
      return Object.assign(app.get(Service), {
        cache: app.get(CacheService),
        locks: app.get(LockService),
      });
    });

  /** The value of a key, which must be the same on both nodes. */
  async function held([a, b], key, options?) {
    await quiet();
    const value = await a.get(key, options);
    expect(await b.get(key, options)).toEqual(value);
    return value;
  }

  describe('inheritTags', () => {
    const inherit = { inheritTags: true };
    const tagged = { tags: ['prices'] };
    const batchOf = (load) => async (keys) => {
      const value = await load();
      return new Map(keys.map((key) => [key, value]));
    };
    const LOADS = Object.entries<any>({
      getOrSet: (cache, key, load, options) => cache.getOrSet(key, load, options),
      getOrSetEntry: async (cache, key, load, options) =>
        (await cache.getOrSetEntry(key, load, options)).value,
      getOrSetMany: async (cache, key, load, options) =>
        (await cache.getOrSetMany([key, `${key}2`], batchOf(load), options)).get(key),
    });
    const READS = Object.entries<any>({
      get: (cache, key) => cache.get(key),
      getEntry: async (cache, key) => (await cache.getEntry(key)).value,
      getMany: async (cache, key) => (await cache.getMany([key])).get(key),
    });

    async function expectInherited(nodes, tag = 'prices') {
      await nodes[1].deleteByTag('unrelated');
      expect(await held(nodes, 'page')).toBe(10);
      await nodes[1].deleteByTag(tag);
      expect(await held(nodes, 'page')).toBeUndefined();
    }

    it.each(LOADS)('takes the tags of what is loaded, with %s', async (_name, load) => {
      const nodes = await caches();
      await load(nodes[0], 'page', () => load(nodes[0], 'price', () => 10, tagged), inherit);
      await expectInherited(nodes);
    });

    it.each([...LOADS, ...READS])(
      'takes the stored tags of a hit of %s, in L1 or L2',
      async (_name, read) => {
        const nodes = await caches();
        for (const writer of nodes) {
          await writer.setMany(
            [
              ['price', 10],
              ['price2', 10],
            ],
            tagged,
          );
          await quiet();
          await nodes[0].getOrSet('page', () => read(nodes[0], 'price', failing()), inherit);
          await expectInherited(nodes);
        }
      },
    );

    it.each(['own', 'prices', 'late'])(
      'reaches through entries that do not inherit, for the tag %s',
      async (tag) => {
        const nodes = await caches();
        const [a] = nodes;
        const price = () =>
          a.getOrSet('price', ({ options }) => (options.tags.push('late'), 10), tagged);
        const row = () => a.getOrSet('row', price);
        await a.getOrSet('page', () => a.getOrSet('list', row), { ...inherit, tags: ['own'] });
        await expectInherited(nodes, tag);
      },
    );

    it('takes what a hit has itself inherited, and gives nothing to entries that did not ask', async () => {
      const nodes = await caches();
      const [a, b] = nodes;
      const price = () => a.getOrSet('price', () => 10, tagged);
      await a.getOrSet('list', price, inherit);
      await a.getOrSet('plain', price);
      await b.getOrSet('page', () => b.get('list'), inherit);
      await expectInherited(nodes);
      expect(await held(nodes, 'plain')).toBe(10);
    });

    it("takes the tags of a load that it joined, and none of a concurrent caller's", async () => {
      const nodes = await caches();
      const [a] = nodes;
      const origin = gate(10);
      const price = () => a.getOrSet('price', origin.factory, tagged);
      const first = price();
      await origin.started;
      const page = a.getOrSet('page', () => a.getOrSet('price', failing()), inherit);
      await quiet();
      await a.getOrSet('other', () => 1, { tags: ['unrelated'] });
      origin.finish();
      await Promise.all([first, page]);
      await expectInherited(nodes);
    });

    it('stores nothing if an inherited tag is deleted before the factory ends', async () => {
      const nodes = await caches();
      const origin = gate(10);
      const load = () => nodes[0].getOrSet('price', () => 10, tagged).then(origin.factory);
      const page = nodes[0].getOrSet('page', load, inherit);
      await origin.started;
      await nodes[1].deleteByTag('prices');
      origin.finish();
      expect([await page, await held(nodes, 'page')]).toEqual([10, undefined]);
    });

    it.each([
      [['a', 'b', 'a', 'own'], 10],
      [['a', 'b', 'c'], undefined],
    ])('with maxTags 3 and the tags %j, stores %s', async (tags, stored) => {
      const nodes = await caches({ limits: { maxTags: 3 } });
      const load = async () => {
        await times(tags.length, (i) =>
          nodes[0].getOrSet(`part${i}`, () => i, { tags: [tags[i]] }),
        );
        return 10;
      };
      expect(await nodes[0].getOrSet('page', load, { ...inherit, tags: ['own'] })).toBe(10);
      expect(await held(nodes, 'page')).toBe(stored);
    });

    it.each(PLATFORMS)("gives a cached route its service's new price on %s", async (platform) => {
      let price = 10;
      @Injectable()
      class Prices {
        @Cached(tagged) async find() {
          return price;
        }
      }
      @Controller()
      class Routes {
        constructor(readonly prices: Prices) {}
        @Get(':page') @Cached(inherit) async page() {
          return String(await this.prices.find());
        }
      }
      const metadata = { platform, controllers: [Routes], providers: [Prices] };
      const [a, b] = await pairIn(topology, () => startIn(topology.world, metadata));
      const visit = () =>
        inTurn(3, async (i) => {
          const { cache, text } = await a.call(['/one', '/two', '/two'][i]);
          return `${cache} ${text}`;
        });
      expect(await visit()).toEqual(['MISS 10', 'MISS 10', 'HIT 10']);
      price = 20;
      await b.app.get(CacheService).deleteByTag('prices');
      await quiet();
      expect(await visit()).toEqual(['MISS 20', 'MISS 20', 'HIT 20']);
    });
  });

  describe('version', () => {
    const [v1, v2] = [{ version: 1 }, { version: 2 }];

    it.each([
      [v1, v2],
      [{}, v2],
      [v2, {}],
      [{}, { version: 0 }],
      [{ version: 'a' }, { version: 'b' }],
    ])('makes an entry of %j a miss for %j', async (old, wanted) => {
      const [a, b] = await caches();
      await a.set('k', 'old', old);
      expect(await b.get('k', old)).toBe('old');
      expect([
        await b.get('k', wanted),
        await b.getEntry('k', { ...wanted, allowStale: true }),
        await b.has('k', wanted),
        await b.getMany(['k'], wanted),
        await b.getOrSet('k', () => 'new', wanted),
        await b.getOrSet('k', failing(), wanted),
      ]).toEqual([undefined, undefined, false, new Map(), 'new', 'new']);
    });

    it('is taken by batches and decorators', async () => {
      @Injectable()
      class Products {
        @Cached({ key: 'k', ...v2 }) async find() {
          return 'new';
        }
        @CachePut({ key: 'k', ...v2 }) async save() {
          return 'saved';
        }
      }
      const [a, b] = await services(Products);
      await a.cache.setMany(
        [
          ['k', 'old'],
          ['m', 'old'],
        ],
        v1,
      );
      const batch = await b.cache.getOrSetMany(['m'], () => new Map([['m', 'new']]), v2);
      expect([batch.get('m'), await b.find(), await b.save(), await b.find()]).toEqual([
        'new',
        'new',
        'saved',
        'saved',
      ]);
      expect(await held([a.cache, b.cache], 'k', v1)).toBeUndefined();
    });

    it('does not answer from a load of another version', async () => {
      const [a, b] = await caches();
      const origin = gate('old');
      const old = a.getOrSet('k', origin.factory, v1);
      await origin.started;
      const joiners = Promise.all([a, b].map((cache) => cache.getOrSet('k', () => 'new', v2)));
      await quiet();
      origin.finish();
      expect([await old, await joiners]).toEqual(['old', ['new', 'new']]);
    });

    it.each([{ failSafe: true }, { staleWhileRevalidate: '1m' }])(
      'never falls back on another version with %j',
      async (defaults) => {
        const [a, b] = await caches({ defaults });
        const load = ({ stale }) => Promise.reject(new Error(`stale: ${stale?.value}`));
        for (const key of ['fresh', 'expired']) {
          await a.set(key, 'old', v1);
          if (key === 'expired') await a.expire(key);
          for (const cache of [a, b])
            await expect(cache.getOrSet(key, load, v2)).rejects.toThrow('stale: undefined');
        }
      },
    );

    if (!topology.hasL2) return;

    /** Two releases, each of which has the key in its L1. */
    async function rollingDeploy(old: object = v1) {
      const nodes = await inTurn(2, (i) => topology.world.cache({ defaults: [old, v2][i] }));
      const round = () =>
        inTurn(2, async (i) => {
          const { value, source } = await nodes[i].getOrSetEntry('k', () => ['old', 'new'][i], {
            tags: ['t'],
          });
          await quiet();
          return `${value} ${source}`;
        });
      await inTurn(2, round);
      return { nodes, round };
    }

    it.each([v1, {}])('lets a release of %j and a newer one keep their L1', async (old) => {
      const { round } = await rollingDeploy(old);
      expect((await inTurn(3, round)).flat()).toEqual(Array(3).fill(['old l1', 'new l1']).flat());
    });

    it.each(
      Object.entries<any>({
        delete: (cache) => cache.delete('k'),
        expire: (cache) => cache.expire('k'),
        set: (cache) => cache.set('k', 'written'),
        deleteByTag: (cache) => cache.deleteByTag('t'),
        clear: (cache) => cache.clear(),
      }),
    )("lets %s reach the other release's entry", async (_name, write) => {
      const { nodes, round } = await rollingDeploy();
      for (const [writer, reader] of [nodes, nodes.toReversed()]) {
        await write(writer);
        await quiet();
        expect(await reader.get('k')).toBeUndefined();
        await inTurn(2, round);
      }
    });
  });

  describe('options that take the result', () => {
    it('stores nothing that `unless` picks', async () => {
      let runs = 0;
      @Injectable()
      class Products {
        @Cached({ unless: (result, _id, hidden) => result.id === hidden })
        async find(id, _hidden) {
          return { id, run: ++runs };
        }
        @Cached({ unless: (result) => result === null }) async missing() {
          runs++;
          return null;
        }
      }
      const [a, b] = await services(Products);
      const find = (hidden) => inTurn(3, async (i) => (await [a, a, b][i].find(1, hidden)).run);
      expect([await find(1), await find(2)]).toEqual([
        [1, 2, 3],
        [4, 4, 4],
      ]);
      expect([await a.missing(), await a.missing(), runs]).toEqual([null, null, 6]);
    });

    it.each(PLATFORMS)("gives them a route's result and arguments on %s", async (platform) => {
      let runs = 0;
      @Controller()
      class Routes {
        @Get(':id')
        @Cached({
          unless: (result, id) => result.id === id && id === 'draft',
          tagsFromResult: (result, ...args) => [`${result.id} of ${args.length}`],
        })
        find(@Param('id') id) {
          return { id, run: ++runs };
        }
      }
      const { call, app } = await startIn(topology.world, { platform, controllers: [Routes] });
      const twice = (path) => inTurn(2, async () => (await call(path)).json.run);
      expect([await twice('/draft'), await twice('/7')]).toEqual([
        [1, 2],
        [3, 3],
      ]);
      await app.get(CacheService).deleteByTag('7 of 1');
      expect(await twice('/7')).toEqual([4, 4]);
    });

    function products(origin?) {
      const options = {
        key: (id) => `product:${id}`,
        tags: ['products'],
        tagsFromResult: ({ shop }, id) => [`shop:${shop}`, `id:${id}`],
      };
      const row = async () => (await origin?.factory(), { shop: 2 });
      @Injectable()
      class Products {
        @Cached(options) async find(_id) {
          return row();
        }
        @CachePut(options) async save(_id) {
          return row();
        }
      }
      return services(Products);
    }

    describe.each(['find', 'save'])('on %s', (method) => {
      it('adds `tagsFromResult` to `tags`, for that entry alone', async () => {
        const [a, b] = await products();
        const nodes = [a.cache, b.cache];
        for (const tag of ['products', 'shop:2', 'id:7']) {
          await inTurn(2, (i) => a[method](6 + i));
          await b.cache.deleteByTag('id:6');
          expect(await held(nodes, 'product:7'), tag).toEqual({ shop: 2 });
          await b.cache.deleteByTag(tag);
          expect(await held(nodes, 'product:7'), tag).toBeUndefined();
        }
      });

      it('stores nothing if such a tag was deleted while the method ran', async () => {
        const origin = gate();
        const [a, b] = await products(origin);
        const call = a[method](7);
        await origin.started;
        await b.cache.deleteByTag('shop:2');
        origin.finish();
        expect([await call, await held([a.cache, b.cache], 'product:7')]).toEqual([
          { shop: 2 },
          undefined,
        ]);
      });
    });

    it.each<any>([
      ['one key', { keyFromResult: ({ slug }) => slug }, 'bcd'],
      ['several keys', { keyFromResult: ({ slug }, other) => [slug, other] }, 'cd'],
      ['no key', { keyFromResult: () => [] }, 'abcd'],
      ['keys besides `key`', { key: 'd', keyFromResult: ({ slug }) => slug }, 'bc'],
      ['tags', { tagsFromResult: ({ slug }, other) => [`#${slug}`, `#${other}`] }, 'cd'],
      ['tags besides `tags`', { tags: ['#c'], tagsFromResult: ({ slug }) => [`#${slug}`] }, 'bd'],
    ])('evicts %s from the result, unless the method fails', async (_name, options, left) => {
      @Injectable()
      class Products {
        @CacheEvict(options) async remove(other) {
          if (!other) throw new Error('not found');
          return { slug: 'a' };
        }
      }
      const [a, b] = await services(Products);
      const keys = ['a', 'b', 'c', 'd'];
      const present = async ({ cache }) => [...(await cache.getMany(keys)).keys()].join('');
      for (const key of keys) await b.cache.set(key, 1, { tags: [`#${key}`] });
      await expect(a.remove()).rejects.toThrow('not found');
      expect(await present(a)).toBe('abcd');
      expect([await a.remove('b'), await present(a)]).toEqual([{ slug: 'a' }, left]);
      await quiet();
      expect(await present(b)).toBe(left);
    });
  });

  describe.each(topology.hasL2 ? ['this node', 'another node'] : ['this node'])(
    'a @CachePut that is overtaken on %s',
    (where) => {
      @Injectable()
      class Products {
        @CachePut({ key: 'k', tags: ['t'] }) async save(write) {
          return write();
        }
        @CacheEvict({ key: 'k' }) async remove() {}
      }

      /** What is cached after `meanwhile` has run between a put's write and its return. */
      async function race(meanwhile, before?) {
        const [a, b] = await services(Products);
        // The old entry has no tag, so only the put can remove it.
        if (before) await a.cache.set('k', before);
        const origin = gate('put');
        const put = a.save(origin.factory);
        await origin.started;
        await meanwhile(where === 'this node' ? a : b);
        origin.finish();
        expect(await put).toBe('put');
        return held([a.cache, b.cache], 'k');
      }

      describe.each([undefined, 'old'])('over %s', (before) => {
        it.each(
          Object.entries<any>({
            '@CacheEvict': (node) => node.remove(),
            expire: ({ cache }) => cache.expire('k'),
            deleteByTag: ({ cache }) => cache.deleteByTag('t'),
            clear: ({ cache }) => cache.clear(),
          }),
        )('leaves nothing after %s', async (_name, meanwhile) => {
          expect(await race(meanwhile, before)).toBeUndefined();
        });

        it.each(
          Object.entries<any>({
            'another put': (node) => node.save(() => 'later'),
            set: ({ cache }) => cache.set('k', 'later'),
          }),
        )('does not overwrite %s', async (_name, meanwhile) => {
          expect([undefined, 'later']).toContain(await race(meanwhile, before));
        });
      });

      it('does not leave what a load read before its write', async () => {
        expect([undefined, 'put']).toContain(
          await race(({ cache }) => cache.getOrSet('k', () => 'old')),
        );
      });

      it('still stores after reads, and writes to other keys and tags', async () => {
        const meanwhile = async ({ cache }) => {
          expect(await cache.getOrSet('k', failing())).toBe('old');
          await Promise.all([cache.delete('other'), cache.deleteByTag('other')]);
        };
        expect(await race(meanwhile, 'old')).toBe('put');
      });
    },
  );

  describe("a caller's signal", () => {
    describe.each([
      ['a given key', { key: (id) => `item:${id}` }],
      ['a derived key', {}],
    ])('with %s', (_name, options) => {
      /** The method fails when its signal aborts, as `fetch` does. */
      async function start(more = {}) {
        const origin = gate('loaded');
        @Injectable()
        class Items {
          @Cached({ ...options, ...more }) async get(_id, signal) {
            signal.addEventListener('abort', () => origin.fail(signal.reason));
            return origin.factory(signal);
          }
        }
        const [items] = await services(Items);
        return { items, origin };
      }

      it.each([0, 1])('fails caller %i alone', async (aborted) => {
        const { items, origin } = await start();
        const controllers = [new AbortController(), new AbortController()];
        const calls = controllers.map(({ signal }) => track(items.get(7, signal)));
        await quiet();
        const reason = new Error('gone');
        controllers[aborted].abort(reason);
        await quiet();
        expect([calls[aborted].error, origin.context.aborted]).toEqual([reason, false]);
        origin.finish();
        expect((await calls[1 - aborted].promise).value).toBe('loaded');
        expect([await items.get(7, new AbortController().signal), origin.runs]).toEqual([
          'loaded',
          1,
        ]);
      });

      it("gives way to the load's, which aborts at the hard timeout", async () => {
        const { items, origin } = await start({ hardTimeout: 100 });
        const call = track(items.get(7, new AbortController().signal));
        await topology.world.advance(100);
        expect((await call.promise).error).toBeInstanceOf(FactoryTimeoutError);
        expect(origin.context.aborted).toBe(true);
      });

      it('does not stop the background refresh that its call began', async () => {
        const { items, origin } = await start({ ttl: '1s', staleWhileRevalidate: '1m' });
        origin.finish();
        await items.get(7, new AbortController().signal);
        await topology.world.advance('1s');
        const refresh = gate('refreshed');
        Object.assign(origin, { factory: refresh.factory, fail: refresh.fail });
        const controller = new AbortController();
        expect(await items.get(7, controller.signal)).toBe('loaded');
        await refresh.started;
        controller.abort();
        refresh.finish();
        await quiet();
        expect(await items.get(7, new AbortController().signal)).toBe('refreshed');
      });
    });
  });

  describe('sections inside a lock', () => {
    @Injectable()
    class Basket {
      count = 0;
      tokens = new Set();
      @WithLock({ key: 'basket' }) async locked(work) {
        return work();
      }
      /** Loses an update if two calls overlap. */
      async update() {
        const { count } = this;
        this.tokens.add(currentLock()!.fencingToken);
        await setImmediate();
        this.count = count + 1;
      }
    }

    describe.each(
      Object.entries<any>({
        '@WithLock': (basket) => (work) => basket.locked(work),
        withLock: (basket) => (work) => basket.locks.withLock('basket', work),
      }),
    )('by %s', (_name, lockOf) => {
      it.each(
        Object.entries<any>({
          siblings: (lock, update) => times(3, () => lock(update)),
          'siblings that nest': (lock, update) => times(3, () => lock(() => lock(update))),
          'siblings of siblings': (lock, update) =>
            Promise.all([lock(() => times(2, () => lock(update))), lock(update)]),
          'siblings inside another lock': (lock, update, { locks }) =>
            times(3, (i) => locks.withLock(`item:${i}`, () => lock(update))),
          'siblings of one that fails': (lock, update) =>
            Promise.allSettled([failing(), update, update, update].map((work) => lock(work))),
          'calls that only nest': (lock, update) =>
            lock(() => update().then(() => lock(() => update().then(() => lock(update))))),
        }),
      )('lose no update among %s, and share one lease', async (_kind, run) => {
        const [basket, other] = await services(Basket);
        const lock = lockOf(basket);
        await lock(() => run(lock, () => basket.update(), basket));
        expect([basket.count, basket.tokens.size]).toEqual([3, 1]);
        expect(await other.locks.tryAcquire('basket')).toBeDefined();
      });

      it('keep the lock until the last sibling that nobody awaits has ended', async () => {
        const [basket, other] = await services(Basket);
        const lock = lockOf(basket);
        const origins = [gate(), gate()];
        let siblings;
        const outer = lock(() => void (siblings = times(2, (i) => lock(origins[i].factory))));
        for (const [i, origin] of origins.entries()) {
          await origin.started;
          expect([origins[1].runs, await other.locks.tryAcquire('basket')]).toEqual([i, undefined]);
          origin.finish();
        }
        await Promise.all([outer, siblings]);
        expect(await other.locks.tryAcquire('basket')).toBeDefined();
      });
    });
  });
});
