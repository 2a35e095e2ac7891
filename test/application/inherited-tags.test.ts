import { Controller, Get, Injectable } from '@nestjs/common';
import { aroundTransaction, Cached, CacheService } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { inTurn, PLATFORMS } from '../support/apps.js';
import { pairIn, startIn } from '../support/world-apps.js';
import { eventsOf, failing, FLEETS, gate, onTopologies, times } from '../support/world.js';
import { appsOf, tenant } from './two-apps.js';
import { twoNodes } from './two-nodes.js';

onTopologies(['L1 only', 'L1, L2 and backplane'], (topology) => {
  const { caches, quiet, held } = twoNodes(topology);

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
});

onTopologies(FLEETS, (topology) => {
  it('inherits the tags that a failed load has read', async () => {
    const cache = await topology.world.cache({ defaults: { inheritTags: true } });
    const prices = () => cache.getOrSet('prices', () => [], { tags: ['prices'] });
    const offer = () => cache.getOrSet('offer', () => prices().then(failing()));
    await cache.getOrSet('page', () => offer().catch(() => 'no offer'));
    await cache.deleteByTag('prices');
    expect(await cache.get('page')).toBeUndefined();
  });
});

onTopologies(FLEETS, (t) => {
  const { twoApps, twoCaches } = appsOf(t);

  describe('a put, with inheritTags in the defaults', () => {
    const start = (options = {}) => twoApps({ defaults: { inheritTags: true }, ...options });
    const row = async (cache) => ({
      shop: 1,
      price: await cache.getOrSet('price:1', () => 10, { tags: ['prices'] }),
    });

    describe.each<any>([
      ['alone', (work) => work()],
      ['in a transaction', (work) => aroundTransaction(work)],
      ['for a tenant', (work) => work(), 'x'],
    ])('%s', (_name, run, id) => {
      it.each<any>([
        ['its own tag', (cache) => cache.deleteByTag('shop:1')],
        ['a tag that it read', (cache) => cache.deleteByTag('prices')],
        ['a prefix that it read', (cache) => cache.deleteByPrefix('price:')],
      ])('is ended by %s', (_what, invalidate) =>
        tenant.run(id, async () => {
          const [a, b] = await start();
          await run(() => a.products.save(() => row(a.cache)));
          expect(await b.cache.get('k')).toEqual({ shop: 1, price: 10 });
          await invalidate(b.cache);
          await t.world.quiet();
          expect([await a.cache.has('k'), await b.cache.has('k')]).toEqual([false, false]);
        }),
      );
    });

    it.each<any>([
      ['what it read is deleted meanwhile', (other) => other.deleteByTag('prices')],
      [
        'it read too many tags',
        (_other, own) => times(4, (index) => own.get('other', { tags: [`tag${index}`] })),
      ],
    ])('deletes its key if %s', async (_name, meanwhile) => {
      const [a, b] = await start({ limits: { maxTags: 3 } });
      await a.cache.set('k', 'old');
      await a.products.save(() => row(a.cache).finally(() => meanwhile(b.cache, a.cache)));
      await t.world.quiet();
      expect([await a.cache.has('k'), await b.cache.has('k')]).toEqual([false, false]);
    });

    it('keeps the tags of its reads if it outlives a load that is around it', async () => {
      const [{ cache, products }] = await start();
      const paused = gate();
      let saving;
      await cache.getOrSet('page', () => {
        saving = products.save(() => paused.factory().then(() => row(cache)));
        return paused.started;
      });
      paused.finish();
      await saving;
      expect(await cache.has('k')).toBe(true);
      await cache.deleteByTag('prices');
      expect(await cache.has('k')).toBe(false);
    });

    it('passes its reads on to a load that is around it', async () => {
      const [{ cache, products }] = await start();
      await cache.getOrSet('page', () => products.save(() => row(cache)));
      const held = () => Promise.all([cache.has('page'), cache.has('k')]);
      expect(await held()).toEqual([true, true]);
      await cache.deleteByTag('prices');
      expect(await held()).toEqual([false, false]);
    });
  });

  describe('inheritTags and deleteByPrefix', () => {
    const outer = (cache, key, read) => cache.getOrSet(key, read, { inheritTags: true });

    it.each<any>([
      ['loaded', (cache) => cache.getOrSet('user:7:name', () => 'ann')],
      ['missed', (cache) => cache.get('user:7:name').then(() => 'nobody')],
      ['loaded in a batch', (cache) => cache.getOrSetMany(['user:7:name'], () => new Map())],
      [
        'read among very many',
        (cache) => cache.getMany(Array.from({ length: 1100 }, (_, id) => `user:${id}:name`)),
      ],
    ])('end an entry whose factory has %s a key with the prefix', async (_name, read) => {
      const [a, b] = await twoCaches();
      const events = eventsOf(b, 'prefixDeleted', 'tagInvalidated');
      await outer(a, 'part', () => read(a));
      await outer(a, 'page', () => a.get('part'));
      await outer(a, 'other', () => a.getOrSet('user:8:name', () => 'bob'));
      const held = (cache) => Promise.all(['part', 'page', 'other'].map((key) => cache.has(key)));
      expect(await held(a)).toEqual([true, true, true]);
      await b.deleteByPrefix('user:7:');
      await t.world.quiet();
      expect([await held(a), await held(b)]).toEqual(Array(2).fill([false, false, true]));
      expect(events).toMatchObject([{ prefix: 'user:7:' }]);
    });

    it('store nothing if the prefix is deleted before the factory ends', async () => {
      const [a, b] = await twoCaches();
      await outer(a, 'page', async () => {
        const name = await a.getOrSet('user:7:name', () => 'ann');
        await b.deleteByPrefix('user:');
        return name;
      });
      await t.world.quiet();
      expect([await a.has('page'), await b.has('page')]).toEqual([false, false]);
    });

    it("end one tenant's entries for its own data, and all tenants' for shared data", async () => {
      const [a, b] = await twoCaches();
      const page = async () => [
        await a.getOrSetMany(['user:7:name'], () => new Map(), { tags: ['users'] }),
        await a.getOrSet('price:1', () => 1, { tenant: false, tags: ['prices'] }),
      ];
      for (const [invalidate, left] of [
        [() => b.deleteByPrefix('user:', { tenant: 'x' }), [false, true]],
        [() => b.deleteByTag('users', { tenant: 'y' }), [true, false]],
        [() => b.deleteByPrefix('user:'), [true, true]],
        [() => b.deleteByPrefix('price:'), [false, false]],
        [() => b.deleteByTag('prices'), [false, false]],
      ] as const) {
        for (const id of 'xy') await tenant.run(id, () => outer(a, 'page', page));
        await invalidate();
        await t.world.quiet();
        expect(await times(2, (i) => a.has('page', { tenant: 'xy'[i] }))).toEqual(left);
      }
    });
  });
});
