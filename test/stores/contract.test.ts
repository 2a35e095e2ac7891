import { Cluster } from 'ioredis';
import { memoryBackplane, memoryStore, nullStore } from 'nestjs-hybrid-cache';
import { fileStore } from 'nestjs-hybrid-cache/file';
import { natsStore } from 'nestjs-hybrid-cache/nats';
import { describeBackplaneContract, describeStoreContract } from 'nestjs-hybrid-cache/testing';
import { describe, it, onTestFinished } from 'vitest';
import { redisStore } from '../../lib/stores/redis/redis-store.js';
import { systemClock } from '../../lib/support/clock.js';
import { forSuite, temporaryDirectory } from '../support/fixtures.js';
import { hasNats, hasRedis, startCluster, startNats, startRedis } from '../support/servers.mjs';

const runner = { describe, it };

/** A store's own backplane, with a connection to the store for each subscriber. */
const backplaneOf = (store) => ({
  name: store.name,
  open(subscriber) {
    const { namespace } = subscriber;
    const connection = store.open({
      namespace,
      sender: 'test',
      clock: systemClock,
      timeout: 500,
      onAnnounce() {},
    });
    onTestFinished(() => connection.close());
    return connection.backplane.open(subscriber);
  },
});

describeStoreContract('memoryStore', () => memoryStore(), runner);
describeStoreContract('nullStore', () => nullStore(), runner, { shares: false });
describeStoreContract('fileStore', () => fileStore({ directory: temporaryDirectory() }), runner);
describeBackplaneContract('memoryBackplane', () => memoryBackplane(), runner);

describe.skipIf(!hasRedis)('Redis', () => {
  const redis = forSuite(startRedis);
  describeStoreContract('standalone', () => ({ redis: redis.url }), runner);
  describeStoreContract(
    'with another backplane',
    () => ({ redis: redis.url, backplane: memoryBackplane() }),
    runner,
  );
  describeBackplaneContract('pub/sub', () => backplaneOf(redisStore(redis.url)), runner);
});

describe.skipIf(!hasRedis)('Redis Cluster', () => {
  const cluster = forSuite(startCluster);
  describeStoreContract(
    'three primaries',
    () => ({ redis: new Cluster(cluster.nodes, { lazyConnect: true }) }),
    runner,
  );
});

describe.skipIf(!hasNats)('NATS', () => {
  const nats = forSuite(startNats);
  describeStoreContract('natsStore', () => natsStore({ servers: nats.url }), runner);
  describeBackplaneContract(
    'core NATS',
    () => backplaneOf(natsStore({ servers: nats.url })),
    runner,
  );
});
