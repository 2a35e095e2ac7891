import { describe, expect, it, onTestFinished } from 'vitest';
import { forSuite } from '../../support/fixtures.js';
import { hasRedis, startCluster, until } from '../../support/servers.mjs';
import { gate, times, World } from '../../support/world.js';
import {
  clientOf,
  commandsOf,
  holdLease,
  isWell,
  moveSlotOf,
  named,
  proxiesOf,
  serverOf,
} from './support.js';

const keysIn = async (cache, keys, options = {}) => [
  ...(await cache.getMany(keys, options)).keys(),
];
const setAll = (cache, keys, options = {}) =>
  cache.setMany(
    keys.map((key) => [key, 'v']),
    options,
  );

describe.skipIf(!hasRedis)('touch and deleteByPrefix on a Cluster', () => {
  const cluster = forSuite(startCluster);
  const worldOf = (options = {}) => new World({ redis: clientOf(cluster), ...options });
  const nameIn = (world, name) => `${world.keyPrefix}hc1:default:${name}`;
  const timeLeft = async (world, key) => {
    const name = nameIn(world, `e:${key}`);
    return (await serverOf(cluster, name)).call('PTTL', name);
  };
  const [users, orders] = [named(12, 'user:'), named(12, 'order:')];
  const all = [...users, ...orders];

  it.each([[{}], [{ tags: ['t'] }], [{ tenant: 'shop' }], [{ tenant: 'shop', tags: ['t'] }]])(
    'reach every shard and node, for entries with %j',
    async ({ tags, tenant }: any) => {
      const world = worldOf({ tenant: () => tenant });
      const [a, b] = [await world.cache(), await world.cache()];
      await setAll(a, all, { tags, ttl: '1m' });
      await setAll(a, users, { tenant: 'other' });
      await b.getMany(all);
      const origin = gate('old');
      const load = b.getOrSet('user:loading', origin.factory, { tags });
      await origin.started;

      expect(await a.deleteByPrefix('user:')).toEqual({ synced: true });
      origin.finish();
      await load;
      await world.quiet();
      for (const cache of [a, b, await world.cache()]) {
        expect(await keysIn(cache, [...all, 'user:loading'])).toEqual(orders);
        expect(await keysIn(cache, users, { tenant: 'other' })).toEqual(users);
      }

      const touched = await times(all.length, (i) => a.touch(all[i], { ttl: '1h' }));
      expect(all.filter((_, index) => touched[index])).toEqual(orders);
      await world.advance('2s');
      await world.quiet();
      expect(await keysIn(b, all)).toEqual(orders);
      const stored = tenant ? `@@tenant:${tenant}:order:0` : 'order:0';
      expect(await timeLeft(world, stored)).toBeGreaterThan(3_500_000);
      await b.deleteByTag('t');
      expect(await keysIn(b, all)).toEqual(tags ? [] : orders);
    },
  );

  it('leave an untagged hit at one request to its own shard', async () => {
    const node = await worldOf().node({ defaults: { l1: false } });
    const { cache } = node;
    await holdLease(node);
    await cache.deleteByPrefix('user:');
    await setAll(cache, all);
    const counts = await commandsOf(cluster.servers, async () => {
      for (const key of all) expect(await cache.get(key)).toBe('v');
    });
    expect(counts.flatMap(Object.values).reduce((sum, count) => sum + count)).toBe(all.length);
  });

  it.each([
    ['set', (cache) => cache.set('user:1', 1)],
    ['add', (cache) => cache.add('user:1', 1)],
    ['increment', (cache) => cache.increment('user:1')],
  ])('keep the %s of a node that had not heard of the deleted prefix', async (_name, write) => {
    const world = worldOf({ backplane: false, defaults: { l1: false } });
    const [a, b] = [await world.cache(), await world.cache()];
    // The first is also the news that prefixes are in use.
    for (let round = 0; round < 2; round++) {
      await b.deleteByPrefix('user:');
      await write(a);
      expect([await b.get('user:1'), await a.get('user:1')]).toEqual([1, 1]);
    }
  });

  it('work while the slot of an entry and that of the log move', async () => {
    const world = worldOf({ defaults: { l1: false, l2: { rethrow: true } } });
    const [a, b] = [await world.cache(), await world.cache()];
    const useBoth = async () => {
      await a.set('user:1', 1, { tags: ['t'], ttl: '1m' });
      expect(await b.touch('user:1', { ttl: '1h' })).toBe(true);
      await b.deleteByPrefix('user:');
      expect([await a.touch('user:1'), await a.get('user:1')]).toEqual([false, undefined]);
    };
    await useBoth();
    for (const name of ['e:user:1', 'tags']) {
      const moving = await moveSlotOf(cluster, nameIn(world, name));
      await useBoth();
      await moving.migrate(10);
      await useBoth();
      await moving.finish();
      await useBoth();
    }
  });

  describe('with a shard lost', () => {
    async function losing(isLost: (hasLog: boolean) => boolean, tags?: string[]) {
      const { proxies, natMap } = await proxiesOf(cluster);
      const world = worldOf({ defaults: { l1: false } });
      const a = await world.node({ redis: clientOf(cluster, { natMap }) });
      const b = await world.cache();
      await a.cache.deleteByPrefix('cart:');
      const keys = [...named(30, 'user:'), ...named(30, 'order:')];
      await setAll(a.cache, keys, { ttl: '1h', tags });
      const log = await serverOf(cluster, nameIn(world, 'tags'));
      const index = cluster.servers.findIndex((server) => isLost(server === log));
      const stored = await cluster.servers[index].call('KEYS', nameIn(world, 'e:*'));
      const lost = keys.filter((key) => stored.includes(nameIn(world, `e:${key}`)));
      proxies[index].refuses = true;
      proxies[index].cut();
      onTestFinished(() => void (proxies[index].refuses = false));
      const recover = () => {
        proxies[index].refuses = false;
        return until(async () => (await world.advance('1s'), isWell(a)));
      };
      const kept = keys.filter((key) => !lost.includes(key));
      return { a: a.cache, b, keys, lost, kept, recover };
    }
    const areOrders = (key) => key.startsWith('order:');

    it('delete a prefix on that shard too, and expire what they could not touch', async () => {
      const { a, b, keys, lost, kept, recover } = await losing((hasLog) => !hasLog);
      const [unreached, reached] = [lost, kept].map((list) => list.find(areOrders));
      expect(await a.deleteByPrefix('user:')).toEqual({ synced: true });
      expect([await a.touch(unreached), await a.touch(reached)]).toEqual([false, true]);
      expect(await keysIn(a, keys)).toEqual(kept.filter(areOrders));
      await recover();
      expect(await keysIn(b, keys)).toEqual(
        keys.filter((key) => areOrders(key) && key !== unreached),
      );
    });

    it("go on with the other shards' untagged keys if it has the log", async () => {
      const { a, b, keys, kept, recover } = await losing((hasLog) => hasLog);
      expect(await keysIn(a, keys)).toEqual(kept);
      expect(await a.touch(kept.find(areOrders))).toBe(true);
      expect(await a.deleteByPrefix('user:')).toEqual({ synced: false });
      expect(await keysIn(a, keys)).toEqual(kept.filter(areOrders));
      await recover();
      await until(async () => (await keysIn(b, keys)).every(areOrders));
      expect(await keysIn(b, keys)).toEqual(keys.filter(areOrders));
    });

    it('expire a tagged entry that they cannot check against the log', async () => {
      const { a, b, kept, recover } = await losing((hasLog) => hasLog, ['t']);
      expect(await a.touch(kept[0], { ttl: '1s' })).toBe(false);
      await recover();
      expect(await keysIn(b, kept)).toEqual(kept.slice(1));
    });
  });
});
