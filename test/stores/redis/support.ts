import { Cluster } from 'ioredis';
import { beginMove, ownerOf, slotOf } from '../../support/cluster.mjs';
import { forTest } from '../../support/fixtures.js';
import { startProxy } from '../../support/proxy.mjs';
import { until } from '../../support/servers.mjs';

/** What release 0.1 told its users to grant, on a Cluster too. */
export const ACL_OF_FIRST_RELEASE = `on >secret ~shop:* &shop:*
  +eval +evalsha +get +mget +set +unlink +scan +time
  +zadd +zcard +zmscore +zrange +zrangebyscore +zrem +zremrangebyscore
  +publish +subscribe +hello +info +select +client +cluster|slots +cluster|info`.split(/\s+/);

/** Module options for a node that recovers without much delay. */
export const QUICK = {
  circuitBreaker: { l2: { openFor: 100 }, backplane: { openFor: 100 } },
  autoRecovery: { retryDelay: 50 },
};

export const clientOf = ({ nodes }, options = {}) =>
  new Cluster(nodes, { lazyConnect: true, ...options });

export const named = (count, stem = 'k') => Array.from({ length: count }, (_, i) => `${stem}${i}`);

export const isWell = ({ cache }) => {
  const { l2, backplane, pendingInvalidations } = cache.stats();
  return l2.healthy && backplane?.healthy !== false && pendingInvalidations === 0;
};

export const serverOf = async ({ servers }, name) =>
  ownerOf(servers, await slotOf(servers[0], name));

/** Leaves out the test's own commands, and those that keep time and topology. */
const UPKEEP = /^(config|info|client|cluster|time|hello)/;

/** How often each server ran each command during `work`. What a script calls is counted too. */
export async function commandsOf(servers, work) {
  for (const server of servers) await server.call('CONFIG', 'RESETSTAT');
  await work();
  const count = async (server) => {
    const stats = (await server.call('INFO', 'commandstats')).matchAll(
      /cmdstat_(\S+):calls=(\d+)/g,
    );
    const calls = [...stats].filter(([, name, n]) => n !== '0' && !UPKEEP.test(name));
    return Object.fromEntries(calls.map(([, name, n]) => [name, Number(n)]));
  };
  return Promise.all(servers.map(count));
}

/** How often `call` waits for Redis. Replies are held until it has sent all that it can without one. */
export async function tripsOf(proxies, call) {
  let done = false;
  const held = () => proxies.reduce((sum, proxy) => sum + proxy.held.length, 0);
  for (const proxy of proxies) proxy.replies = 'hold';
  void call().then(() => (done = true));
  for (let trips = 0; ; trips++) {
    await until(() => done || held() > 0);
    if (done) return (proxies.forEach((proxy) => proxy.release()), trips);
    let seen = -1;
    await until(() => seen === (seen = held()) && proxies.every((proxy) => proxy.isAnswered()));
    for (const send of proxies.flatMap((proxy) => proxy.held.splice(0))) send();
  }
}

/** Starts to move the slot of a key or a channel to another shard. */
export async function moveSlotOf(cluster, name) {
  const { servers } = cluster;
  const from = await serverOf(cluster, name);
  const to = servers.find((server) => server !== from);
  return { to, ...(await beginMove(servers, await slotOf(from, name), from, to)) };
}

/** A proxy for each shard, and the `natMap` that leads through them. */
export async function proxiesOf({ servers }) {
  const proxies = await Promise.all(servers.map(({ port }) => forTest(startProxy(port))));
  const natMap = Object.fromEntries(
    proxies.map(({ port, targetPort }) => [`127.0.0.1:${targetPort}`, { host: '127.0.0.1', port }]),
  );
  return { proxies, natMap };
}

/** Takes the L1 lease for good on a clock that stands still, so that no renewal is counted. */
export async function holdLease({ remote: { lease } }) {
  await lease.acquire();
  for (const timer of [lease.nextRenewal, lease.expiry]) timer.cancel();
}
