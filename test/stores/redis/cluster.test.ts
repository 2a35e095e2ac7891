import { randomUUID } from 'node:crypto';
import { Cluster } from 'ioredis';
import { StoreUnavailableError } from 'nestjs-hybrid-cache';
import { describe, expect, it, onTestFinished } from 'vitest';
import { documentedAcl } from '../../support/cluster.mjs';
import { forSuite, forTest } from '../../support/fixtures.js';
import { startProxy } from '../../support/proxy.mjs';
import { freePort, hasRedis, startCluster, startRedis, until } from '../../support/servers.mjs';
import { eventsOf, gate, recordingLogger, startNode, times, World } from '../../support/world.js';
import {
  ACL_OF_FIRST_RELEASE,
  clientOf,
  isWell,
  moveSlotOf,
  named,
  proxiesOf,
  serverOf,
} from './support.js';

const PATIENT = { l2: { hardTimeout: '10s', rethrow: true } };

/** Every kind of call, each of which must be confirmed, and a notice of each kind of channel. */
async function exercise(a, b) {
  const keys = named(20);
  const errors = [a, b].map(({ cache }) => eventsOf(cache, 'l2Error'));
  await b.cache.getOrSetMany(keys, (missing) => new Map(missing.map((key) => [key, 'old'])));
  const results = [
    await a.cache.setMany(
      keys.map((key) => [key, 'new']),
      { tags: ['t'], failSafe: true },
    ),
  ];
  await until(
    async () => [...(await b.cache.getMany(keys)).values()].join() === keys.map(() => 'new').join(),
  );
  results.push(await a.cache.expire('k0'), await a.cache.deleteByTag('t'), await a.cache.clear());
  expect(results.filter(({ synced }) => !synced)).toEqual([]);
  await a.locks.withLock('k', () => a.limiter.consume('k', { limit: 1, window: '1m' }));
  expect([isWell(a), isWell(b), errors]).toEqual([true, true, [[], []]]);
}

describe.skipIf(!hasRedis)('a Cluster', () => {
  const cluster = forSuite(() => startCluster(['--cluster-require-full-coverage', 'no']));
  const start = (options) => startNode({ redis: clientOf(cluster), ...options });
  const newPrefix = () => `shop:${randomUUID()}:`;

  async function asUser(rules, options = {}) {
    for (const server of cluster.servers) {
      await server.call('ACL', 'SETUSER', 'cache', 'reset', ...rules);
      await server.call('ACL', 'LOG', 'RESET');
    }
    return clientOf(cluster, {
      ...options,
      redisOptions: { username: 'cache', password: 'secret' },
    });
  }

  const move = (name) => moveSlotOf(cluster, name);

  it('works through a plain URL, and through startup nodes that are URLs', async () => {
    const keyPrefix = newPrefix();
    await asUser(documentedAcl());
    const url = cluster.servers[1].url.replace('//', '//cache:secret@');
    await exercise(
      await start({ redis: url, keyPrefix, requireStore: true, defaults: PATIENT }),
      await start({
        redis: new Cluster([url], { lazyConnect: true }),
        keyPrefix,
        defaults: PATIENT,
      }),
    );
    expect(await times(3, (i) => cluster.servers[i].call('ACL', 'LOG'))).toEqual([[], [], []]);
  });

  it("finds its startup nodes with the client's own lookups", async () => {
    const redis = new Cluster([{ host: 'cache.test' }], {
      lazyConnect: true,
      useSRVRecords: true,
      resolveSrv: (_name, done) =>
        done(null, [{ name: 'node.test', port: cluster.nodes[0].port, priority: 0, weight: 0 }]),
      dnsLookup: (_name, done) => done(null, '127.0.0.1'),
    });
    expect(isWell(await start({ redis, requireStore: true }))).toBe(true);
  });

  it('is not used for a database other than 0', async () => {
    const redis = `${cluster.servers[0].url}/1`;
    await expect(start({ redis, requireStore: true })).rejects.toThrow('refuses database 1');
  });

  it('runs the first 30 locks after boot', async () => {
    const { locks } = await start({ keyPrefix: newPrefix(), backplane: false });
    expect(await times(30, (i) => locks.withLock(`k${i}`, () => 1))).toEqual(Array(30).fill(1));
  });

  it('fails no call while the slot of a {tag} prefix moves', async () => {
    const keyPrefix = `shop:{${randomUUID()}}:`;
    const options = { redis: await asUser(documentedAcl()), keyPrefix, defaults: PATIENT };
    const [a, b] = [await start(options), await start(options)];
    const seed = () =>
      a.cache.setMany(
        named(20).map((key) => [key, 'old']),
        { failSafe: true },
      );
    await seed();
    const moving = await move(keyPrefix);
    await exercise(a, b);
    await seed();
    await moving.migrate(10);
    await exercise(a, b);

    // Calls that nobody waits for keep their order through the end of the move.
    const counts = [];
    let isMoved = false;
    void moving.finish().then(() => (isMoved = true));
    await until(() => (counts.push(...named(20).map(() => a.cache.increment('n'))), isMoved));
    expect(await Promise.all(counts)).toEqual(counts.map((_, index) => index + 1));
    await exercise(a, b);
    expect(await times(3, (i) => cluster.servers[i].call('ACL', 'LOG'))).toEqual([[], [], []]);
  });

  it("waits for the end of a move with the first release's ACL, which lacks ASKING", async () => {
    const keyPrefix = newPrefix();
    const options = { redis: await asUser(ACL_OF_FIRST_RELEASE), keyPrefix, defaults: PATIENT };
    const [a, b] = [await start(options), await start(options)];
    await exercise(a, b);
    const moving = await move(`${keyPrefix}hc1:default:e:k`);
    const writes = [a.cache.set('k', 1), a.cache.set('k', 2)];
    await until(async () => (await moving.to.call('ACL', 'LOG')).length > 0);
    writes.push(a.cache.set('k', 3));
    await moving.finish();
    await Promise.all(writes);
    expect(await b.cache.get('k')).toBe(3);
  });

  it('keeps no older value when a move ends between two writes that lack ASKING', async () => {
    const keyPrefix = newPrefix();
    const { proxies, natMap } = await proxiesOf(cluster);
    const redis = await asUser(ACL_OF_FIRST_RELEASE, { natMap, slotsRefreshInterval: 3_600_000 });
    const world = new World({ redis, keyPrefix, defaults: { l1: false } });
    const cache = await world.cache();
    const moving = await move(`${keyPrefix}hc1:default:e:k`);
    const importer = proxies[cluster.servers.indexOf(moving.to)];
    const guests = [];
    importer.onRequest = (chunk) => {
      importer.requests = chunk.includes('asking') && guests.length < 2 ? 'hold' : 'pass';
      if (importer.requests === 'hold') guests.push(chunk);
    };
    const writes = [];
    for (const value of [1, 2]) {
      writes.push(cache.set('k', value));
      await until(() => guests.length === value);
    }
    importer.held.shift()();
    await until(async () => (await moving.to.call('ACL', 'LOG')).length > 0);
    await moving.finish();
    importer.release();
    await Promise.all(writes);
    expect(await cache.get('k')).not.toBe(1);
    await world.advance('5s');
    expect(await (await world.cache()).get('k')).not.toBe(1);
  });

  it('reaches its shards through the natMap of plain options', async () => {
    const { proxies, natMap } = await proxiesOf(cluster);
    const redis = { host: '127.0.0.1', port: proxies[0].port, natMap };
    const { cache } = await start({ redis, keyPrefix: newPrefix(), defaults: PATIENT });
    const reached = new Set();
    for (const proxy of proxies)
      proxy.onRequest = (chunk) => chunk.includes(':e:') && reached.add(proxy);
    await cache.deleteMany(named(60));
    expect(reached.size).toBe(3);
  });

  it('goes on reading the slots after its one address was lost in a handshake', async () => {
    const seed = await forTest(startProxy(cluster.servers[0].port));
    const { proxies, natMap } = await proxiesOf(cluster);
    await start({ redis: { host: '127.0.0.1', port: seed.port, natMap }, backplane: false });
    seed.onRequest = (chunk) => {
      if (!chunk.includes('probe:')) return;
      seed.refuses = true;
      seed.cut();
    };
    seed.cut();
    await until(() => seed.refuses);
    let isRead = false;
    for (const proxy of proxies) proxy.onRequest = (chunk) => (isRead ||= chunk.includes('slots'));
    // A shard that is away has the slots read at once.
    proxies[0].refuses = true;
    proxies[0].cut();
    await until(() => isRead, 5000);
  });

  it.each(['the log', 'the subscription', 'neither'])(
    'loses only the keys of a frozen shard that has %s',
    async (role) => {
      let world, frozen;
      while (!frozen) {
        world = new World({ redis: clientOf(cluster) });
        const [log, channel] = await Promise.all(
          ['tags', 'notices:0'].map((name) =>
            serverOf(cluster, `${world.keyPrefix}hc1:default:${name}`),
          ),
        );
        const other = cluster.servers.find((server) => server !== log && server !== channel);
        if (log !== channel)
          frozen = { 'the log': log, 'the subscription': channel, neither: other }[role];
      }
      const logger = recordingLogger();
      const breaker = { openFor: 100 };
      const node = await start({
        keyPrefix: world.keyPrefix,
        logger,
        defaults: { l2: { hardTimeout: 200 } },
        circuitBreaker: { l2: breaker, backplane: breaker },
        autoRecovery: { maxPending: 3, retryDelay: 50 },
      });
      const { cache, locks } = node;
      const keys = named(60);
      await cache.setMany(
        keys.map((key) => [key, 'old']),
        PATIENT,
      );
      const stored = await frozen.call('KEYS', `${world.keyPrefix}*:e:*`);
      const lost = keys.filter((key) => stored.includes(`${world.keyPrefix}hc1:default:e:${key}`));
      const kept = keys.filter((key) => !lost.includes(key));
      const [tagged, counter, ...plain] = kept;
      await cache.set(tagged, 'old', { tags: ['t'] });
      await cache.delete(counter);
      const inL2 = async () => [...(await cache.getMany(keys, { l1: false })).keys()];
      const breakers = eventsOf(cache, 'breaker');

      await frozen.freeze();
      onTestFinished(() => frozen.thaw());
      const served = role === 'the log' ? plain : [tagged, ...plain];
      expect(await inL2()).toEqual(served);
      expect(breakers[0]).toMatchObject({ state: 'open', shard: `127.0.0.1:${frozen.port}` });
      expect(await cache.deleteMany(lost)).toEqual({ synced: false });
      expect(await cache.setMany(plain.map((key) => [key, 'new']))).toEqual({ synced: true });
      expect(await cache.increment(counter)).toBe(1);
      await cache.delete(counter);
      expect(await inL2()).toEqual(served);
      const outcomes = await Promise.allSettled(keys.map((key) => locks.withLock(key, () => 1)));
      expect(new Set(outcomes.map(({ reason }: any) => reason?.constructor))).toEqual(
        new Set([undefined, StoreUnavailableError]),
      );
      // A heartbeat that was sent after the fault comes back, so L1 is still trusted.
      await until(() =>
        node.remote.backplane.breaker.call((call) => node.remote.backplane.echo(call)),
      );

      frozen.thaw();
      await until(() => isWell(node));
      expect(await inL2()).toEqual([tagged, ...plain]);
      expect(logger.lines).toContainEqual(expect.stringContaining('Cluster slots'));
    },
  );

  it('empties a slot that stands for unconfirmed writes on both sides of its move', async () => {
    const keyPrefix = `shop:{${randomUUID()}}:`;
    const { proxies, natMap } = await proxiesOf(cluster);
    const world = new World({ redis: clientOf(cluster), keyPrefix, defaults: { l1: false } });
    const node = await world.node({
      redis: clientOf(cluster, { natMap }),
      autoRecovery: { maxPending: 1 },
    });
    const keys = named(20);
    await node.cache.setMany(keys.map((key) => [key, 'old']));
    const moving = await move(keyPrefix);
    await moving.migrate(10);
    for (const proxy of proxies) proxy.refuses = true;
    for (const proxy of proxies) proxy.cut();
    expect(await node.cache.deleteMany(keys)).toEqual({ synced: false });
    for (const proxy of proxies) proxy.refuses = false;
    const { shards } = node.remote.l2.store;
    const probeAll = () => Promise.all(shards.all().map((shard) => shards.probe(shard, {})));
    await until(() => probeAll().catch(() => false));
    await until(async () => (await world.advance('1s'), isWell(node)));
    const left = await (await world.cache()).getMany(keys);
    await moving.finish();
    expect([...left.keys()]).toEqual([]);
  });

  it('survives the death of the shard that imports a slot', async () => {
    const keyPrefix = newPrefix();
    const node = await start({ keyPrefix, defaults: { l2: { hardTimeout: 300 } } });
    const { to } = await move(`${keyPrefix}hc1:default:e:k`);
    expect(await node.cache.set('k', 1)).toEqual({ synced: true });
    // It dies with an ASKING unanswered.
    await to.freeze();
    expect(await node.cache.delete('k')).toEqual({ synced: false });
    await to.kill();
    expect(await node.cache.getOrSet('k', () => 2)).toBe(2);
  });
});

describe.skipIf(!hasRedis)('models of managed services', () => {
  const rename = (from, to) => ['--rename-command', from, to];

  it('works where PUBLISH and SUBSCRIBE are sharded', async () => {
    const args = ['PUBLISH', 'SUBSCRIBE'].flatMap((name) => [
      ...rename(name, ''),
      ...rename(`S${name}`, name),
    ]);
    const cluster = await forTest(startCluster(args));
    const world = new World({ redis: cluster.servers[0].url, defaults: PATIENT });
    const [a, b] = [await world.node(), await world.node({ redis: clientOf(cluster) })];
    await exercise(a, b);
    for (const key of named(6, 'awaited')) {
      const origin = gate('v');
      const reads = [a.cache.getOrSet(key, origin.factory)];
      await origin.started;
      reads.push(b.cache.getOrSet(key, origin.factory));
      await world.quiet();
      origin.finish();
      expect([await Promise.all(reads), origin.runs]).toEqual([['v', 'v'], 1]);
    }
  });

  it('works with one address that hides its shards, and refuses to cross slots', async () => {
    const hidden = [...rename('CLUSTER', 'HIDDEN'), ...rename('INFO', '')];
    const redis = await forTest(
      startRedis(['--cluster-enabled', 'yes', '--cluster-port', await freePort(), ...hidden]),
    );
    redis.credentials = { enableReadyCheck: false };
    await redis.call('HIDDEN', 'ADDSLOTSRANGE', 0, 16_383);
    await until(() => redis.call('SET', 'up', 1));
    const options = {
      redis: { port: redis.port, host: '127.0.0.1', enableReadyCheck: false },
      defaults: PATIENT,
    };
    await exercise(await startNode(options), await startNode(options));
  });
});
