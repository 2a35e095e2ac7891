// What a fleet costs Redis, by Redis's own counters.
import { setTimeout as sleep } from 'node:timers/promises';
import { startCluster } from '../../test/support/servers.mjs';
import { boot, ioredis, KEYS, VALUE } from './common.mjs';

const SHARDS = ['first shard', 'second shard', 'third shard'];

export const COST_WORKS = {
  fillBytes: {
    title: 'Bytes that Redis sends for one fill',
    unit: ' B',
    once: true,
    subjects: ['2 nodes', '50 nodes'],
    targets: [{ subject: '50 nodes', others: ['2 nodes'], name: '2 nodes', most: 2 }],
  },
  hitCpu: {
    title: "Redis's CPU for a hit, one call at a time",
    unit: ' µs',
    subjects: ['ours', 'GET'],
    targets: [{ subject: 'ours', others: ['GET'], name: 'GET', most: 1.3 }],
  },
  clusterRequests: {
    title: 'Cluster of three, requests for a hit',
    unit: '',
    once: true,
    subjects: ['ours', 'ours, with tenants', 'ours, with tags'],
    targets: [{ subject: 'ours', most: 1.1 }],
  },
  frozenShard: {
    title: "Cluster of three, hits among the other shards' keys while one is frozen",
    unit: '%',
    once: true,
    subjects: SHARDS,
    targets: SHARDS.map((subject) => ({ subject, least: 100 })),
  },
};

const counter = (info, name) => Number(new RegExp(`^${name}:(.*)`, 'm').exec(info)[1]);

/** A cache that holds `keys` in Redis and next to none in L1. `hit` throws if it has to load. */
async function warm(redis, keys, { options, ...settings } = {}) {
  const { app, cache } = await boot({ redis, memory: { maxEntries: 10 }, ...settings });
  for (const key of keys) await cache.getOrSet(key, () => VALUE, options);
  const missed = () => Promise.reject(new Error('a hit was expected'));
  return { app, cache, hit: (key) => cache.getOrSet(key, missed, options) };
}

export async function fillBytes(subject, { redis }) {
  const nodes = [];
  for (let i = 0; i < Number.parseInt(subject); i++) nodes.push(await boot({ redis }));
  const admin = await ioredis(redis);
  const sent = async () => counter(await admin.info('stats'), 'total_net_output_bytes');
  const before = await sent();
  for (const [index, key] of KEYS.entries())
    await nodes[index % nodes.length].cache.getOrSet(key, () => VALUE);
  return ((await sent()) - before) / KEYS.length;
}

export async function hitCpu(subject, { redis }) {
  const keys = KEYS.slice(0, 3000);
  const client = await ioredis(redis, {});
  let hit = (key) => client.get(key);
  if (subject === 'ours') ({ hit } = await warm(redis, keys));
  else for (const key of keys) await client.set(key, JSON.stringify(VALUE), 'EX', 600);
  const seconds = async () => {
    const info = await client.info('cpu');
    return counter(info, 'used_cpu_sys') + counter(info, 'used_cpu_user');
  };
  return async () => {
    const before = await seconds();
    for (const key of keys) await hit(key);
    return (((await seconds()) - before) * 1e6) / keys.length;
  };
}

async function onCluster(settings, measure) {
  const { Cluster } = await import('ioredis');
  const cluster = await startCluster();
  const keys = KEYS.slice(0, 3000);
  try {
    const node = await warm(new Cluster(cluster.nodes, { lazyConnect: true }), keys, settings);
    return await measure(cluster.servers, keys, node).finally(() => node.app.close());
  } finally {
    await cluster.stop();
  }
}

/** Each shard's commands for one hit, with heartbeats and whatever scripts call. */
async function requestsByShard(servers, keys, { hit }) {
  const count = () =>
    Promise.all(
      servers.map(async (server) =>
        counter(await server.call('INFO', 'stats'), 'total_commands_processed'),
      ),
    );
  const before = await count();
  for (const key of keys) await hit(key);
  return (await count()).map((after, index) => (after - before[index]) / keys.length);
}

const sum = (numbers) => numbers.reduce((a, b) => a + b);

export async function clusterRequests(subject) {
  const settings = {
    'ours, with tenants': { tenant: () => 'shop' },
    'ours, with tags': { options: { tags: ['products'] } },
  }[subject];
  return sum(await onCluster(settings, requestsByShard));
}

export function frozenShard(subject) {
  return onCluster({}, async (servers, keys, { cache }) => {
    const frozen = servers[SHARDS.indexOf(subject)];
    const lost = (await frozen.call('KEYS', '*:e:*')).length;
    await frozen.freeze();
    // From the moment of the fault until every breaker and heartbeat has had time to notice it.
    let [hits, rounds] = [0, 0];
    for (const end = performance.now() + 4000; performance.now() < end; rounds++) {
      for (let i = 0; i < keys.length; i += 500)
        hits += (await cache.getMany(keys.slice(i, i + 500), { l1: false })).size;
      await sleep(50);
    }
    return (100 * hits) / (rounds * (keys.length - lost));
  });
}
