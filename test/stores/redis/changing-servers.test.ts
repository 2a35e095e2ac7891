// A managed service is modelled by real servers behind a relay on loopback.
import { Cluster, Redis } from 'ioredis';
import { describe, expect, it, onTestFinished } from 'vitest';
import { addReplica } from '../../support/cluster.mjs';
import { forTest } from '../../support/fixtures.js';
import { startProxy } from '../../support/proxy.mjs';
import { freePort, hasRedis, startCluster, startRedis, until } from '../../support/servers.mjs';
import { recordingLogger, startNode, times } from '../../support/world.js';
import { isWell, moveSlotOf, named, QUICK, serverOf } from './support.js';

/** ioredis 5 speaks only the protocol that has none. */
const hasPushes = new Redis({ lazyConnect: true }).options.protocol === 3;
const isSynced = async ({ cache }, key = 'k') => (await cache.set(key, 1)).synced;

async function primaryAndReplica(...args) {
  const primary = await forTest(startRedis(['--repl-diskless-sync-delay', '0']));
  const replica = await forTest(startRedis(['--replicaof', '127.0.0.1', primary.port, ...args]));
  await until(async () => (await replica.call('INFO', 'replication')).includes('link_status:up'));
  return { primary, replica };
}

describe.skipIf(!hasRedis)('when the server changes under an open connection', () => {
  it.each(['MOVED', 'ERR MOVED'])(
    'a shard behind one address that answers %s is dialled again',
    async (word) => {
      const bus = await freePort();
      const shard = await forTest(startRedis(['--cluster-enabled', 'yes', '--cluster-port', bus]));
      const slots = Array.from({ length: 16_384 }, (_, slot) => slot);
      await shard.call('CLUSTER', 'ADDSLOTS', ...slots);
      await until(async () => (await shard.call('CLUSTER', 'INFO')).includes('cluster_state:ok'));
      const replica = await forTest(addReplica(shard, []));
      await until(async () =>
        (await replica.call('INFO', 'replication')).includes('link_status:up'),
      );
      const relay = await forTest(startProxy(shard.port));
      // The service shows its one address for every server.
      const ports = new RegExp(`(?<=:)(${shard.port}|${replica.port})(?=\\r\\n)`, 'g');
      relay.rewrite = (text) => text.replace(ports, relay.port).replaceAll('-MOVED', `-${word}`);
      const node = await startNode({ redis: relay.url, ...QUICK });
      expect(await isSynced(node)).toBe(true);

      await until(async () => (await shard.call('CLUSTER', 'NODES')).includes('slave'));
      await replica.call('CLUSTER', 'FAILOVER', 'TAKEOVER');
      await until(async () => (await shard.call('INFO', 'replication')).includes('role:slave'));
      relay.targetPort = replica.port;
      await until(() => isSynced(node));
      await until(() => isWell(node));
    },
  );

  it.each([
    ['a client', (options) => new Redis({ ...options, lazyConnect: true })],
    ['options', (options) => options],
  ])(
    'a password that the app has changed in %s is used by every connection',
    async (_what, wrap) => {
      const redis = await forTest(startRedis(['--requirepass', 'old']));
      const target = wrap({ host: '127.0.0.1', port: redis.port, password: 'old' });
      const node = await startNode({ redis: target, ...QUICK });
      (target.options ?? target).password = 'new';
      redis.credentials = { password: 'old' };
      await redis.use(async (admin) => {
        await admin.call('ACL', 'SETUSER', 'default', '>new', '<old');
        for (const type of ['normal', 'pubsub']) await admin.call('CLIENT', 'KILL', 'TYPE', type);
      });
      redis.credentials = { password: 'new' };
      await until(async () => (await redis.call('PUBSUB', 'CHANNELS')).length === 2);
      await until(async () => (await isSynced(node)) && isWell(node));
    },
  );

  it.skipIf(!hasPushes)('a MOVING push fails no lock', async () => {
    const redis = await forTest(startRedis());
    const relay = await forTest(startProxy(redis.port));
    // The service accepts the request for such pushes, which Redis itself does not know.
    relay.rewrite = (text) => text.replace(/-ERR [^\r]*maint_notifications[^\r]*/i, '+OK');
    const { locks } = await startNode({ redis: relay.url });
    const address = `127.0.0.1:${redis.port}`;
    relay.inject(`>4\r\n$6\r\nMOVING\r\n:1\r\n:15\r\n$${address.length}\r\n${address}\r\n`);
    await times(8, async (worker) => {
      for (let turn = 0; turn < 100; turn++)
        expect(await locks.withLock(`k${worker}`, () => turn)).toBe(turn);
    });
  });

  it.each([
    ['serves old data', []],
    ['answers MASTERDOWN', ['--replica-serve-stale-data', 'no']],
  ])('a node that only reads leaves an old primary that %s', async (_what, args) => {
    const [old, next] = [await forTest(startRedis(args)), await forTest(startRedis())];
    const relay = await forTest(startProxy(old.port));
    const b = await startNode({ redis: relay.url, ...QUICK });
    await b.cache.set('k', 'old');
    await old.call('REPLICAOF', '127.0.0.1', await freePort());
    relay.targetPort = next.port;
    await (await startNode({ redis: relay.url })).cache.set('k', 'new');
    await until(async () => (await b.cache.get('k')) === 'new');
  });

  it("a replica's address is named at boot, and used once it is a primary", async () => {
    const { replica } = await primaryAndReplica();
    await expect(startNode({ redis: replica.url, requireStore: true })).rejects.toThrow(
      /replica.*primary's address/,
    );
    const node = await startNode({ redis: replica.url, ...QUICK });
    await replica.call('REPLICAOF', 'NO', 'ONE');
    await until(() => isSynced(node));
  });

  it.each([[['-info']], [['-info', '-cluster']]])(
    'a moved slot is followed with one hash tag and %j',
    async (rules) => {
      const cluster = await forTest(startCluster());
      for (const server of cluster.servers)
        await server.call('ACL', 'SETUSER', 'app', 'on', '>secret', '~*', '&*', '+@all', ...rules);
      const { port } = await serverOf(cluster, '{shop}');
      const redis = { host: '127.0.0.1', port, username: 'app', password: 'secret' };
      const node = await startNode({ redis, keyPrefix: '{shop}:', ...QUICK });
      expect(await isSynced(node)).toBe(true);
      const move = await moveSlotOf(cluster, '{shop}');
      await move.finish();
      // A write that fails is replayed as a delete, so each try has a key of its own.
      let tries = 0;
      await until(() => isSynced(node, `later${++tries}`));
      expect(await move.to.call('KEYS', `*:e:later${tries}`)).toHaveLength(1);
    },
  );

  it('a Cluster client may have its password on its nodes, and its user in its options', async () => {
    const { servers, nodes } = await forTest(startCluster());
    for (const server of servers)
      await server.call('ACL', 'SETUSER', 'app', 'on', '>secret', '~*', '&*', '+@all');
    for (const server of servers) await server.call('CONFIG', 'SET', 'requirepass', 'another');
    const redis = new Cluster(
      nodes.map((node) => ({ ...node, password: 'secret' })),
      { lazyConnect: true, redisOptions: { username: 'app' } },
    );
    expect(await isSynced(await startNode({ redis, requireStore: true }))).toBe(true);
  });

  it('a value that the server ends a connection for is not sent again', async () => {
    const redis = await forTest(startRedis(['--proto-max-bulk-len', '1mb']));
    const logger = recordingLogger();
    const node = await startNode({ redis: redis.url, logger, ...QUICK });
    const large = 'x'.repeat(2_000_000);
    await node.cache.set('large', large);
    await until(() => isWell(node));
    for (const key of named(30)) {
      const locked = node.locks.withLock(key, () => key);
      const results = await Promise.all([node.cache.set(key, large), locked]);
      expect(results).toEqual([{ synced: false }, key]);
      expect(await node.cache.getOrSet(`read ${key}`, () => large)).toHaveLength(large.length);
    }
    expect(logger.lines.join()).toContain('proto-max-bulk-len');
  });

  it.each([
    [
      'drops its second argument',
      (send) =>
        function (command) {
          return send.call(this, command);
        },
      true,
    ],
    [
      'waits first',
      (send) =>
        async function (...args) {
          return send.apply(this, await args);
        },
      false,
    ],
  ])('a wrapper of sendCommand that %s is worked round or named', async (_what, wrap, works) => {
    const redis = await forTest(startRedis());
    const send = Reflect.get(Redis.prototype, 'sendCommand');
    Redis.prototype.sendCommand = wrap(send);
    onTestFinished(() => void (Redis.prototype.sendCommand = send));
    const outcome = await startNode({ redis: redis.url, requireStore: true }).then(
      isSynced,
      String,
    );
    expect(outcome).toEqual(works || expect.stringContaining('`sendCommand`'));
  });
});
