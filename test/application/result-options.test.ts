import { Controller, Get, Injectable, Param } from '@nestjs/common';
import { Cached, CacheEvict, CachePut, CacheService } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { inTurn, PLATFORMS } from '../support/apps.js';
import { startIn } from '../support/world-apps.js';
import { FLEETS, gate, onTopologies } from '../support/world.js';
import { appsOf } from './two-apps.js';
import { twoNodes } from './two-nodes.js';

onTopologies(['L1 only', 'L1, L2 and backplane'], (topology) => {
  const { quiet, services, held } = twoNodes(topology);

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
});

onTopologies(FLEETS, (t) => {
  const { twoApps } = appsOf(t);

  it('a refresh that `unless` turns down leaves the stale value, on every node', async () => {
    const [a, b] = await twoApps();
    let status = 'good';
    a.products.source = b.products.source = () => status;
    await a.products.status();
    await t.world.advance('5s');
    status = 'degraded';
    for (const { products } of [a, a, b, b]) {
      expect(await products.status()).toBe('good');
      await t.world.quiet();
    }
  });
});
