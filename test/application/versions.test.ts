import { Injectable } from '@nestjs/common';
import { Cached, CachePut } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { inTurn } from '../support/apps.js';
import { failing, FLEETS, gate, onTopologies } from '../support/world.js';
import { appsOf } from './two-apps.js';
import { twoNodes } from './two-nodes.js';

onTopologies(['L1 only', 'L1, L2 and backplane'], (topology) => {
  const { caches, quiet, services, held } = twoNodes(topology);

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
});

onTopologies(FLEETS, (topology) => {
  const twoCaches = (options?) =>
    Promise.all([topology.world.cache(options), topology.world.cache(options)]);

  it('keeps its fail-safe value while L2 holds another version', async () => {
    const [a, b] = await twoCaches({ defaults: { ttl: '5s', failSafe: true } });
    await a.getOrSet('k', () => 'one', { version: 1 });
    await b.getOrSet('k', () => 'two', { version: 2 });
    await topology.world.advance('5s');
    expect(await a.getOrSet('k', failing(), { version: 1 })).toBe('one');
  });
});

onTopologies(FLEETS, (t) => {
  const { twoCaches } = appsOf(t);

  it('touch renews only its own version, which a tag still ends', async () => {
    const [a, b] = await twoCaches({ defaults: { ttl: '2s', failSafe: true } });
    await a.set('k', 'one', { version: 1, tags: ['t'] });
    expect(await b.touch('k', { version: 2, ttl: '1m' })).toBe(false);
    expect(await b.touch('k', { version: 1, ttl: '1m' })).toBe(true);
    await t.world.advance('2s');
    expect([await a.get('k', { version: 1 }), await a.get('k')]).toEqual(['one', undefined]);
    await b.expireByTag('t');
    await t.world.quiet();
    expect(await b.getOrSet('k', failing(), { version: 1 })).toBe('one');
    await expect(b.getOrSet('k', failing(), { version: 2 })).rejects.toThrow('origin down');
    await a.deleteByTag('t');
    await t.world.quiet();
    await expect(b.getOrSet('k', failing(), { version: 1 })).rejects.toThrow('origin down');
  });
});
