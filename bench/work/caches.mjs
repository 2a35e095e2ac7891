// Each cache as `getOrSet(key)`, set up at its fastest: no statistics, and no copies in L1 unless
// `copies` asks for them. A peer that has two settings worth trying is here with each. Those
// with two tiers can also `delete` a key.
import { boot, decorate, flat, ioredis, library } from './common.mjs';

const TTL = 600_000;

const deleting = (getOrSet, remove) => Object.assign(getOrSet, { delete: remove });

const ours =
  (options) =>
  async ({ redis, entries, factory }) => {
    const { cache } = await boot({
      ...(redis && { redis }),
      memory: { maxEntries: entries, maxSize: 2e9 },
    });
    return deleting(
      (key) => cache.getOrSet(key, factory, options),
      (key) => cache.delete(key, options),
    );
  };

const decorated =
  (options, argumentOf) =>
  async ({ redis, entries, factory }) => {
    const { Cached } = await library();
    class Products {
      async find(_argument) {
        return factory();
      }
    }
    decorate(Products, 'find', Cached(options));
    const settings = redis ? { redis, memory: { maxEntries: entries } } : {};
    const products = (await boot(settings, [Products])).app.get(Products);
    return (key, index) => products.find(argumentOf(key, index));
  };

async function keyvPair({ redis, entries, copies, clones }) {
  const { createKeyv } = await import('cacheable');
  const { Keyv } = await import('keyv');
  const primary =
    copies && !clones ? new Keyv() : createKeyv({ lruSize: entries, useClone: Boolean(copies) });
  return redis ? [primary, (await import('@keyv/redis')).createKeyv(redis)] : [primary];
}

export const CACHES = {
  ours: ours(undefined),
  'ours, waitForNodes: false': ours({ waitForNodes: false }),
  'ours, clone: false': ours({ clone: false }),
  '@Cached with key': decorated({ key: (key) => key }, (key) => key),
  '@Cached, derived key': decorated({}, (_key, index) => index),

  async 'async Map'({ factory }) {
    const map = new Map();
    return async (key) => map.get(key) ?? map.set(key, factory()).get(key);
  },

  async 'JSON.parse'({ entries, factory }) {
    const texts = new Map();
    return async (key) => {
      if (!texts.has(key)) texts.set(key, flat(JSON.stringify(factory())));
      if (texts.size > entries) texts.delete(texts.keys().next().value);
      return JSON.parse(texts.get(key));
    };
  },

  async 'ioredis with JSON'({ redis, factory, pipelines = true }) {
    const client = await ioredis(redis, { enableAutoPipelining: pipelines });
    return async (key) => {
      const text = await client.get(key);
      if (text !== null) return JSON.parse(text);
      const value = factory();
      await client.set(key, JSON.stringify(value), 'PX', TTL);
      return value;
    };
  },

  async 'lru-cache'({ entries, factory }) {
    const cache = new (await import('lru-cache')).LRUCache({ max: entries, ttl: TTL });
    return async (key) => cache.get(key) ?? cache.set(key, factory()).get(key);
  },

  async bentocache({ redis, entries, factory, copies = false, pipelines = true }) {
    const { BentoCache, bentostore } = await import('bentocache');
    const { memoryDriver } = await import('bentocache/drivers/memory');
    const store = bentostore().useL1Layer(memoryDriver({ maxItems: entries, serialize: copies }));
    if (redis) {
      const { redisBusDriver, redisDriver } = await import('bentocache/drivers/redis');
      const connection = await ioredis(redis, { enableAutoPipelining: pipelines });
      const { host, port } = connection.options;
      store
        .useL2Layer(redisDriver({ connection }))
        .useBus(redisBusDriver({ connection: { host, port, enableAutoPipelining: pipelines } }));
    }
    const cache = new BentoCache({ default: 'main', ttl: TTL, stores: { main: store } }).use();
    return deleting(
      (key) => cache.getOrSet({ key, factory }),
      (key) => cache.delete({ key }),
    );
  },

  async 'cache-manager'(settings) {
    const cache = (await import('cache-manager')).createCache({
      stores: await keyvPair(settings),
      ttl: TTL,
    });
    return (key) => cache.wrap(key, settings.factory);
  },

  async 'cache-manager on Redis alone'({ redis, factory }) {
    const stores = [(await import('@keyv/redis')).createKeyv(redis)];
    const cache = (await import('cache-manager')).createCache({ stores, ttl: TTL });
    return deleting(
      (key) => cache.wrap(key, factory),
      (key) => cache.del(key),
    );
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
    return deleting(
      (key) => cache.getOrSet(key, settings.factory),
      (key) => cache.delete(key),
    );
  },

  async 'layered-loader'({ redis, entries, factory, pipelines = true }) {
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
      const asyncCache = new RedisCache(await ioredis(redis, { enableAutoPipelining: pipelines }), {
        json: true,
        ttlInMsecs: TTL,
      });
      Object.assign(options, {
        asyncCache,
        notificationPublisher: pair.publisher,
        notificationConsumer: pair.consumer,
      });
    }
    const loader = new Loader(options);
    await loader.init();
    return deleting(
      (key) => loader.get(key),
      (key) => loader.invalidateCacheFor(key),
    );
  },
};

for (const name of ['ioredis with JSON', 'bentocache', 'layered-loader'])
  CACHES[`${name}, no auto-pipelining`] = (settings) =>
    CACHES[name]({ ...settings, pipelines: false });
for (const name of ['cache-manager', 'cacheable'])
  CACHES[`${name}, cloning`] = (settings) => CACHES[name]({ ...settings, clones: true });
