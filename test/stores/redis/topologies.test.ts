import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { Cluster, Redis } from 'ioredis';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { forTest, temporaryDirectory } from '../../support/fixtures.js';
import { startProxy } from '../../support/proxy.mjs';
import {
  freePort,
  hasRedis,
  startCluster,
  startRedis,
  startSentinel,
  until,
} from '../../support/servers.mjs';
import { recordingLogger, startNode, times } from '../../support/world.js';

const isWell = ({ cache }) => cache.stats().l2.healthy && cache.stats().backplane.healthy;

/** Uses every kind of call, and waits for a notice. */
async function exercise(options) {
  const [a, b] = [await startNode({ ...options, requireStore: true }), await startNode(options)];
  await b.cache.getOrSet('k', () => 'old', { tags: ['t'] });
  expect(await a.cache.set('k', 'new')).toEqual({ synced: true });
  await until(async () => (await b.cache.get('k')) === 'new');
  const results = [
    await a.cache.expire('k'),
    await a.cache.deleteByTag(['t', 'u', 'v']),
    await a.cache.clear(),
  ];
  expect(results.every(({ synced }) => synced)).toBe(true);
  await a.locks.withLock('k', () => a.limiter.consume('k', { limit: 1, window: '1m' }));
  expect([isWell(a), isWell(b)]).toEqual([true, true]);
}

describe.skipIf(!hasRedis)('Redis topologies', () => {
  it('resumes after a Sentinel failover', async () => {
    const group = await forTest(startSentinel());
    const [a, b] = [
      await startNode({ redis: group.options }),
      await startNode({ redis: group.options }),
    ];
    await a.cache.set('k', 'old');
    await b.cache.get('k');
    await group.primary.call('WAIT', 1, 0);
    await group.primary.kill();
    await a.cache.delete('k');
    await until(() => isWell(a) && isWell(b) && a.cache.stats().pendingInvalidations === 0, 40_000);
    await until(async () => !(await b.cache.has('k')));
    expect(await a.cache.set('k', 'new')).toEqual({ synced: true });
    expect(await group.replica.call('EXISTS', 'hc1:default:e:k')).toBe(1);
  });

  it('connects again after ioredis has given up, as it can in a Sentinel failover', async () => {
    const redis = await forTest(startRedis());
    const connect = vi.spyOn(Redis.prototype, 'connect');
    const { cache } = await startNode({ redis: redis.url, circuitBreaker: { l2: false } });
    // The first connection is the one for commands.
    const [client] = connect.mock.contexts;
    connect.mockRestore();
    client.disconnect();
    await once(client, 'end');
    await until(async () => (await cache.set('k', 1)).synced);
  });

  it('follows an address to the new primary when the old one turns READONLY', async () => {
    const [old, promoted] = [await forTest(startRedis()), await forTest(startRedis())];
    const proxy = await forTest(startProxy(old.port));
    const { cache } = await startNode({ redis: proxy.url });
    await old.call('REPLICAOF', '127.0.0.1', promoted.port);
    proxy.targetPort = promoted.port;
    // A write that fails is replayed as a delete, so each try has a key of its own.
    let tries = 0;
    await until(async () => (await cache.set(`k${++tries}`, 1)).synced);
    expect(await promoted.call('EXISTS', `hc1:default:e:k${tries}`)).toBe(1);
  });

  it('spreads over a three-primary Cluster, and recovers from the loss of a shard', async () => {
    const cluster = await forTest(startCluster());
    const options = {
      redis: new Cluster(cluster.nodes, { lazyConnect: true }),
      defaults: { l2: { hardTimeout: '2s' } },
    };
    await exercise(options);
    const [a, b] = [await startNode(options), await startNode(options)];
    const keys = Array.from({ length: 90 }, (_, i) => [`k${i}`, `{same}${i}`, `}{${i}`][i % 3]);
    const entriesOnShards = () =>
      times(3, async (i) => (await cluster.servers[i].call('KEYS', '*:e:*')).length);
    await a.cache.getOrSetMany(keys, (missing) => new Map(missing.map((key) => [key, key])), {
      tags: ['t'],
    });
    expect([...(await b.cache.getMany(keys)).values()]).toEqual(keys);
    expect(Math.min(...(await entriesOnShards()))).toBeGreaterThan(5);
    await a.cache.deleteByTag('t');
    await until(async () => (await b.cache.getMany(keys)).size === 0);
    await a.cache.clear();
    expect(await entriesOnShards()).toEqual([0, 0, 0]);

    await b.cache.setMany(keys.map((key) => [key, 'old']));
    await cluster.servers[1].kill();
    expect(await a.cache.deleteMany(keys)).toEqual({ synced: false });
    await cluster.servers[1].start();
    await until(
      async () => isWell(a) && isWell(b) && (await b.cache.getMany(keys)).size === 0,
      40_000,
    );
  });

  it("copies the settings of the app's own client, and leaves that client alone", async () => {
    const redis = await forTest(startRedis());
    const client = new Redis(redis.url, { keyPrefix: 'app:', db: 2 }).on('error', () => {});
    onTestFinished(() => client.disconnect());
    await exercise({ redis: client, keyPrefix: 'cache:' });
    const node = await startNode({ redis: client });
    await node.cache.set('k', 1);
    expect(await client.exists('hc1:default:e:k')).toBe(1);
    await redis.freeze();
    expect(await node.cache.getOrSet('cold', () => 2)).toBe(2);
    redis.thaw();
    await node.close();
    expect(await client.ping()).toBe('PONG');
  });

  it('takes the NaN of an unset environment variable for database 0', async () => {
    const redis = await forTest(startRedis());
    const node = await startNode({ redis: { host: '127.0.0.1', port: redis.port, db: NaN } });
    await node.cache.set('k', 1);
    expect(await redis.call('EXISTS', 'hc1:default:e:k')).toBe(1);
  });

  it('needs no more than the documented ACL', async () => {
    const redis = await forTest(startRedis());
    const rules = /ACL SETUSER cache (.*?)\n```/s
      .exec(readFileSync('docs/production.md', 'utf8'))[1]
      .split(/\s+/);
    await redis.call('ACL', 'SETUSER', 'cache', ...rules);
    await exercise({
      redis: `redis://cache:secret@127.0.0.1:${redis.port}/1`,
      keyPrefix: 'shop:',
      limits: { maxInvalidatedTags: 1 },
    });
    expect(await redis.call('ACL', 'LOG')).toEqual([]);
  });

  it('speaks TLS, and checks the certificate', async () => {
    const directory = temporaryDirectory();
    const [key, certificate] = [join(directory, 'key.pem'), join(directory, 'certificate.pem')];
    const subject = ['-subj', '/CN=localhost', '-addext', 'subjectAltName=IP:127.0.0.1'];
    execFileSync(
      'openssl',
      [
        'req',
        '-x509',
        '-newkey',
        'rsa:2048',
        '-nodes',
        '-keyout',
        key,
        '-out',
        certificate,
        ...subject,
      ],
      { stdio: 'pipe' },
    );
    const port = await freePort();
    await forTest(
      startRedis([
        '--tls-port',
        port,
        '--tls-cert-file',
        certificate,
        '--tls-key-file',
        key,
        '--tls-auth-clients',
        'no',
      ]),
    );
    const url = `rediss://127.0.0.1:${port}`;
    await exercise({
      redis: new Redis(url, { lazyConnect: true, tls: { ca: readFileSync(certificate) } }),
    });
    await expect(startNode({ redis: url, requireStore: true })).rejects.toThrow(
      /self.signed certificate/,
    );
  });

  it('names a wrong password as the cause, and hides it', async () => {
    const redis = await forTest(startRedis(['--requirepass', 'right']));
    const logger = recordingLogger();
    const error = await startNode({
      redis: `redis://:hunter2@127.0.0.1:${redis.port}`,
      requireStore: true,
      logger,
    }).catch((thrown) => thrown);
    expect(error.message).toContain('WRONGPASS');
    expect(inspect([error, logger.lines], { depth: 9, showHidden: true })).not.toContain('hunter2');
  });

  it.each([
    ['reddis://:hunter2@localhost', 'does not start with redis://'],
    ['redis://:hunter2@localhost:63x9', 'bad host or port'],
    ['redis://:hunter2@localhost/db', 'not a database number'],
    ['redis://:hunter2%@localhost', '%25'],
    ['', 'is empty'],
    [{ url: 'redis://:hunter2@localhost' }, 'no `url` option'],
  ])('refuses the address %j, and hides the password', async (redis, cause) => {
    const error = await startNode({ redis }).catch((thrown) => thrown);
    expect(error.message).toContain(cause);
    expect(inspect(error)).not.toContain('hunter2');
  });
});
