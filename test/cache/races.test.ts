import { describe, expect, it } from 'vitest';
import { ALL, eventsOf, FLEETS, gate, onTopologies } from '../support/world.js';

const WRITES = {
  delete: (cache) => cache.delete('k'),
  set: (cache) => cache.set('k', 'v2'),
  expire: (cache) => cache.expire('k'),
  clear: (cache) => cache.clear(),
  deleteByTag: (cache) => cache.deleteByTag('t'),
  expireByTag: (cache) => cache.expireByTag('t'),
};

const tags = ['t'];

/** Each starts a load of `k` that has read v1 and is paused. */
const LOADS = {
  'a load': (cache, origin) => void cache.getOrSet('k', origin.factory, { tags }),
  'a load in this process only': (cache, origin) =>
    void cache.getOrSet('k', origin.factory, { tags, singleFlight: 'process' }),
  'an unshared load': (cache, origin) =>
    void cache.getOrSet('k', origin.factory, { tags, singleFlight: false }),
  'a batch load': (cache, origin) =>
    void cache.getOrSetMany(['k'], async () => new Map([['k', await origin.factory()]]), { tags }),
  'a load that adds its tag at the end': (cache, origin) =>
    void cache.getOrSet('k', async (context) => {
      const value = await origin.factory();
      context.options.tags.push('t');
      return value;
    }),
  async 'an eager refresh'(cache, origin, world) {
    await cache.set('k', 'v0', { ttl: '1m', tags });
    await world.advance('1s');
    await cache.getOrSet('k', origin.factory, { tags, eagerRefresh: 0.01 });
  },
  async 'a timed-out load'(cache, origin, world) {
    const read = cache.getOrSet('k', origin.factory, { tags, hardTimeout: 100 }).catch(() => {});
    await origin.started;
    await world.advance(100);
    await read;
  },
};

const CASES = Object.keys(LOADS).flatMap((load) =>
  Object.keys(WRITES).map((write) => [load, write]),
);

async function race(world, loader, writer, load, write) {
  const origin = gate('v1');
  const rejections = eventsOf(loader, 'fillRejected');
  await LOADS[load](loader, origin, world);
  await origin.started;
  await WRITES[write](writer);
  origin.finish();
  await world.quiet();
  expect(rejections).toHaveLength(1);
  for (const cache of [loader, writer, await world.cache()]) {
    expect(await cache.get('k', { allowStale: true })).not.toBe('v1');
  }
}

onTopologies(ALL, (t) => {
  describe('a write on the same node', () => {
    it.each(CASES)('keeps %s out of every tier: %s', async (load, write) => {
      const cache = await t.world.cache();
      await race(t.world, cache, cache, load, write);
    });

    it.each(Object.keys(WRITES))(
      'keeps a new caller from joining the older load: %s',
      async (write) => {
        const cache = await t.world.cache();
        const origin = gate('v1');
        const older = cache.getOrSet('k', origin.factory, { tags });
        await origin.started;
        await WRITES[write](cache);
        expect(await cache.getOrSet('k', () => 'v2', { tags })).toBe('v2');
        origin.finish();
        expect([await older, await cache.get('k')]).toEqual(['v1', 'v2']);
      },
    );

    it('makes a caller load again when the load it joined adds a tag that was invalidated', async () => {
      const cache = await t.world.cache();
      const origin = gate('v1');
      LOADS['a load that adds its tag at the end'](cache, origin);
      await origin.started;
      await cache.deleteByTag('t');
      const later = cache.getOrSet('k', () => 'v2');
      origin.finish();
      expect(await later).toBe('v2');
    });

    it('leaves a load alone when other keys and tags are written', async () => {
      const cache = await t.world.cache();
      const origin = gate('v1');
      const first = cache.getOrSet('k', origin.factory, { tags });
      await origin.started;
      await Promise.all([cache.delete('other'), cache.deleteByTag('other')]);
      const second = cache.getOrSet('k', origin.factory, { tags });
      origin.finish();
      expect([await first, await second, await cache.get('k'), origin.runs]).toEqual([
        'v1',
        'v1',
        'v1',
        1,
      ]);
    });
  });
});

onTopologies(FLEETS, (t) => {
  describe('a write on another node', () => {
    it.each(CASES)('keeps %s out of every tier: %s', async (load, write) => {
      await race(t.world, await t.world.cache(), await t.world.cache(), load, write);
    });

    it.each(Object.keys(WRITES))('does so with no notice at all: %s', async (write) => {
      await race(
        t.world,
        await t.world.cache({ backplane: false }),
        await t.world.cache(),
        'a load',
        write,
      );
    });
  });
});
