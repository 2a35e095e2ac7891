// What an operator does to a Redis Cluster.
import { readFileSync } from 'node:fs';
import { freePort, startRedis, until } from './servers.mjs';

/** The rules of the user `cache` in docs/production.md, with those that a Cluster adds. */
export function documentedAcl() {
  const page = readFileSync(new URL('../../docs/production.md', import.meta.url), 'utf8');
  const [, rules] = /ACL SETUSER cache (.*?)\n```/s.exec(page);
  const [, forCluster] = /A Cluster also needs `(.*?)`/s.exec(page);
  return `${rules} ${forCluster}`.split(/\s+/);
}

export const idOf = (server) => server.call('CLUSTER', 'MYID');

export const slotOf = (server, key) => server.call('CLUSTER', 'KEYSLOT', key);

/** As `witness` sees it. */
export async function ownerOf(servers, slot, witness = servers[0]) {
  const ranges = await witness.call('CLUSTER', 'SLOTS');
  const [, , [, port]] = ranges.find(([first, last]) => first <= slot && slot <= last);
  return servers.find((server) => server.port === port);
}

/**
 * Whether each primary has an epoch of its own, and has heard of the latest. Until then, a late
 * message can win a slot back for its old owner, and the two servers redirect to each other for good.
 */
async function haveSettledEpochs(primaries) {
  const infos = await Promise.all(primaries.map((server) => server.call('CLUSTER', 'INFO')));
  const distinct = (field) => new Set(infos.map((info) => field.exec(info)[1])).size;
  return distinct(/current_epoch:(\d+)/) === 1 && distinct(/my_epoch:(\d+)/) === primaries.length;
}

/** Starts to move a slot. Its keys stay where they are until `migrate`, and its owner until `finish`. */
export async function beginMove(primaries, slot, from, to) {
  const [fromId, toId] = await Promise.all([idOf(from), idOf(to)]);
  await to.call('CLUSTER', 'SETSLOT', slot, 'IMPORTING', fromId);
  await from.call('CLUSTER', 'SETSLOT', slot, 'MIGRATING', toId);
  const migrate = async (count) => {
    const keys = await from.call('CLUSTER', 'GETKEYSINSLOT', slot, count);
    if (keys.length > 0)
      await from.call('MIGRATE', '127.0.0.1', to.port, '', 0, 5000, 'KEYS', ...keys);
    return keys.length;
  };
  return {
    migrate,
    async finish() {
      while (await migrate(100));
      await until(() => haveSettledEpochs(primaries));
      for (const server of new Set([to, from, ...primaries]))
        await server.call('CLUSTER', 'SETSLOT', slot, 'NODE', toId);
    },
  };
}

/** `args` are the primary's own. */
export async function addReplica(primary, args) {
  const bus = await freePort();
  const replica = await startRedis(['--cluster-enabled', 'yes', '--cluster-port', bus, ...args]);
  await primary.call('CLUSTER', 'MEET', '127.0.0.1', replica.port, bus);
  const id = await idOf(primary);
  await until(() => replica.call('CLUSTER', 'REPLICATE', id));
  await until(async () => (await primary.call('INFO', 'replication')).includes('state=online'));
  return replica;
}
