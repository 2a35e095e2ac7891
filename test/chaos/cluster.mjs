// A Cluster of three shards, each with a replica and the documented ACL, and what can go wrong with it.
import { setTimeout as sleep } from 'node:timers/promises';
import { KEYS } from '../simulation/workload.mjs';
import { addReplica, beginMove, documentedAcl, ownerOf, slotOf } from '../support/cluster.mjs';
import { DURABLE, startCluster, until } from '../support/servers.mjs';

const KEY_PREFIX = 'shop:';
const NAMES = [...KEYS.map((key) => `e:${key}`), 'tags', 'l:lock', 'r:f2000::limit', 'notices:0'];

export async function clusterUnderTest(random) {
  // Failovers happen when this run asks for them, so that their losses can be told apart.
  const settings = [
    'cluster-replica-no-failover yes',
    'cluster-allow-replica-migration no',
    'cluster-require-full-coverage no',
    `user cache ${documentedAcl().join(' ')}`,
  ];
  const args = settings.flatMap((setting) => `--${setting}`.split(' '));
  const cluster = await startCluster(args);
  const shards = [];
  for (const primary of cluster.servers)
    shards.push({ primary, replica: await addReplica(primary, [...DURABLE, ...args]) });
  const primaries = () => shards.map(({ primary }) => primary);
  const servers = shards.flatMap(({ primary, replica }) => [primary, replica]);

  /** Every server knows of every other, and has the same three primaries. */
  async function settled() {
    const ports = primaries().map(({ port }) => port);
    for (const server of servers) {
      await until(async () => {
        const ranges = await server.call('CLUSTER', 'SLOTS');
        const info = await server.call('CLUSTER', 'INFO');
        const isAgreed = ranges.every(([, , [, port]]) => ports.includes(port));
        return isAgreed && info.includes('cluster_state:ok') && info.includes('known_nodes:6');
      }, 40_000);
    }
  }
  await settled();

  const faults = {
    async 'move slots'() {
      for (const name of NAMES) {
        const slot = await slotOf(servers[0], `${KEY_PREFIX}hc1:default:${name}`);
        const from = await ownerOf(servers, slot, shards[0].primary);
        const to = random.pick(primaries().filter((server) => server !== from));
        const move = await beginMove(primaries(), slot, from, to);
        await sleep(random.between(0, 300));
        await move.migrate(1);
        await sleep(random.between(0, 300));
        await move.finish();
      }
    },
    async freeze() {
      const { primary } = random.pick(shards);
      await primary.freeze();
      await sleep(random.between(300, 5000));
      primary.thaw();
    },
    async failover() {
      const shard = random.pick(shards);
      const { primary, replica } = shard;
      await primary.kill();
      await sleep(random.between(0, 1500));
      await replica.call('CLUSTER', 'FAILOVER', 'FORCE');
      await until(async () => (await replica.call('ROLE'))[0] === 'master');
      Object.assign(shard, { primary: replica, replica: primary });
      await primary.start();
      await settled();
    },
    'cut connections': () => random.pick(primaries()).call('CLIENT', 'KILL', 'TYPE', 'normal'),
    async 'kill and restart'() {
      const { primary } = random.pick(shards);
      await primary.kill();
      await sleep(random.between(500, 4000));
      await primary.start();
      await settled();
    },
    'cut subscribers': () =>
      Promise.all(primaries().map((server) => server.call('CLIENT', 'KILL', 'TYPE', 'pubsub'))),
  };
  const login = { username: 'cache', password: 'secret' };
  return {
    faults,
    /** A failover is to lose only what was confirmed just before it. */
    async ready() {
      for (const { replica } of shards)
        await until(async () => (await replica.call('INFO')).includes('link_status:up'), 40_000);
    },
    // One node is given a plain URL, and the others a Cluster client.
    settingsOf: (index) => ({
      keyPrefix: KEY_PREFIX,
      untagged: KEYS.filter((_, key) => key % 2 === 1),
      ...(index === 0
        ? { redis: servers[0].url.replace('//', '//cache:secret@') }
        : { cluster: { nodes: cluster.nodes, login } }),
    }),
    stop: () => Promise.all(servers.map((server) => server.stop())),
  };
}
