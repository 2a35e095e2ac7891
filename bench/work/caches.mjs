// Each cache as `getOrSet(key)`, set up at its fastest: no copies in L1 where that can be turned
// off, no statistics, and ioredis with auto-pipelining.
import { boot, decorate, ioredis } from './common.mjs';

const TTL = 600_000;

const ours =
  (options) =>
  async ({ redis, entries, factory }) => {
    const { cache } = await boot({
      ...(redis && { redis }),
      memory: { maxEntries: entries, maxSize: 2e9 },
    });
    return (key) => cache.getOrSet(key, factory, options);
  };

const decorated =
  (options, argumentOf) =>
  async ({ factory }) => {
    const { Cached } = await import('../../dist/esm/index.js');
    class Products {
      async find() {
        return factory();
      }
    }
    decorate(Products, 'find', Cached(options));
    const products = (await boot({}, [Products])).app.get(Products);
    return (key, index) => products.find(argumentOf(key, index));
  };

async function keyvPair({ redis, entries }) {
  const { createKeyv } = await import('cacheable');
  const primary = createKeyv({ lruSize: entries, useClone: false });
  return redis ? [primary, (await import('@keyv/redis')).createKeyv(redis)] : [primary];
}

export const CACHES = {
  ours: ours(undefined),
  'ours, clone: false': ours({ clone: false }),
  'ours, clone: false, 3 tags': ours({ clone: false, tags: ['a', 'b', 'c'] }),
  '@Cached with key': decorated({ key: (key) => key }, (key) => key),
  '@Cached, derived key': decorated({}, (_key, index) => index),

  async 'async Map'({ factory }) {
    const map = new Map();
    return async (key) => map.get(key) ?? map.set(key, factory()).get(key);
  },

  async 'lru-cache'({ entries, factory }) {
    const cache = new (await import('lru-cache')).LRUCache({ max: entries, ttl: TTL });
    return async (key) => cache.get(key) ?? cache.set(key, factory()).get(key);
  },

  async bentocache({ redis, entries, factory }) {
    const { BentoCache, bentostore } = await import('bentocache');
    const { memoryDriver } = await import('bentocache/drivers/memory');
    const store = bentostore().useL1Layer(memoryDriver({ maxItems: entries, serialize: false }));
    if (redis) {
      const { redisBusDriver, redisDriver } = await import('bentocache/drivers/redis');
      const connection = await ioredis(redis);
      const { host, port } = connection.options;
      store
        .useL2Layer(redisDriver({ connection }))
        .useBus(redisBusDriver({ connection: { host, port, enableAutoPipelining: true } }));
    }
    const cache = new BentoCache({ default: 'main', ttl: TTL, stores: { main: store } }).use();
    return (key) => cache.getOrSet({ key, factory });
  },

  async 'cache-manager'(settings) {
    const cache = (await import('cache-manager')).createCache({
      stores: await keyvPair(settings),
      ttl: TTL,
    });
    return (key) => cache.wrap(key, settings.factory);
  },

  async cacheable(settings) {
    const [primary, secondary] = await keyvPair(settings);
    const sync = settings.notices && {
      qified: new (await import('@qified/redis')).RedisMessageProvider({ uri: settings.redis }),
    };
    const cache = new (await import('cacheable')).Cacheable({
      primary,
      secondary,
      ttl: TTL,
      ...(sync && { sync }),
    });
    return (key) => cache.getOrSet(key, settings.factory);
  },

  async 'layered-loader'({ redis, entries, factory }) {
    const { createNotificationPair, Loader, RedisCache } = await import('layered-loader');
    const options = {
      inMemoryCache: { cacheType: 'lru-object', maxItems: entries, ttlInMsecs: TTL },
      dataSourceGetOneFn: async () => factory(),
    };
    if (redis) {
      const pair = createNotificationPair({
        channel: 'notices',
        publisherRedis: await ioredis(redis),
        consumerRedis: await ioredis(redis, {}),
      });
      const asyncCache = new RedisCache(await ioredis(redis), { json: true, ttlInMsecs: TTL });
      Object.assign(options, {
        asyncCache,
        notificationPublisher: pair.publisher,
        notificationConsumer: pair.consumer,
      });
    }
    const loader = new Loader(options);
    await loader.init();
    return (key) => loader.get(key);
  },
};
