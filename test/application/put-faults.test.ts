import { CachePut, CacheService } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { forSuite, forTest } from '../support/fixtures.js';
import { startProxy } from '../support/proxy.mjs';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { World } from '../support/world.js';
import { onStores } from './stores.js';
import { startIn } from './support.js';

class Products {
  @CachePut({ key: 'k' })
  async save(work) {
    return work();
  }
}

describe.skipIf(!hasRedis)('with Redis out of reach', () => {
  const redis = forSuite(startRedis);

  it.each(['before', 'during'])('a put replaces the old value, cut %s its method', async (when) => {
    const proxy = await forTest(startProxy(redis.port));
    const world = new World({ redis: redis.url });
    const options = { redis: proxy.url };
    const app = await startIn(world, { providers: [Products], options });
    const cache = app.get(CacheService);
    await cache.set('k', 'old');
    const cut = () => ((proxy.refuses = true), proxy.cut());
    if (when === 'before') cut();
    expect(await app.get(Products).save(() => (cut(), 'new'))).toBe('new');
    expect(await cache.get('k')).not.toBe('old');
    expect(cache.stats().pendingInvalidations).toBe(1);
  });
});

onStores((newWorld) => {
  it('a put holds no lease that a load would wait for', async () => {
    const world = newWorld();
    const [app, b] = [await startIn(world, { providers: [Products] }), await world.node()];
    const read = () =>
      b.remote.l2.breaker
        .of('entries', 'k')
        .call((call) => b.remote.l2.store.entries.read('k', call));
    expect(await app.get(Products).save(async () => (await read()).leasedFor)).toBe(0);
  });
});
