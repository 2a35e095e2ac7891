import { ConfigurationError } from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it } from 'vitest';
import { decodeRecord, emptyRecord, encodeRecord } from '../../../lib/protocol/entry-record.js';
import { documentedAcl } from '../../support/cluster.mjs';
import { forSuite, forTest } from '../../support/fixtures.js';
import { startProxy } from '../../support/proxy.mjs';
import { hasRedis, startRedis, until } from '../../support/servers.mjs';
import {
  eventsOf,
  gate,
  isBusy,
  recordingLogger,
  startNode,
  times,
  World,
} from '../../support/world.js';
import { ACL_OF_FIRST_RELEASE, isWell, named } from './support.js';

describe.skipIf(!hasRedis)('a connection that is not what was asked for', () => {
  it.each([
    [16, []],
    [1, ['--databases', 1]],
    [2, ['--rename-command', 'SELECT', '']],
  ])('is not used when database %d is refused', async (database, args) => {
    const redis = await forTest(startRedis(args));
    await (await startNode({ redis: redis.url })).cache.set('k', 'production');
    const logger = recordingLogger();
    const { cache } = await startNode({ redis: `${redis.url}/${database}`, logger });
    expect([await cache.get('k'), await cache.clear()]).toEqual([undefined, { synced: false }]);
    expect(await redis.call('EXISTS', 'hc1:default:e:k')).toBe(1);
    expect(logger.lines).toContainEqual(expect.stringContaining(`refuses database ${database}`));
  });

  it('is not used when a later connection is refused its database, until that is allowed', async () => {
    const redis = await forTest(startRedis());
    const node = await startNode({
      redis: `${redis.url}/1`,
      circuitBreaker: { l2: false },
      backplane: false,
    });
    const errors = eventsOf(node.cache, 'l2Error');
    await redis.call('ACL', 'SETUSER', 'default', '-select');
    await redis.call('CLIENT', 'KILL', 'TYPE', 'normal');
    await until(
      async () => (
        await node.cache.set('k', 1),
        errors.at(-1).error.message.includes('database 1')
      ),
    );
    await redis.call('ACL', 'SETUSER', 'default', '+select');
    await until(async () => (await node.cache.set('k', 1)).synced);
    expect(await redis.call('DBSIZE')).toBe(0);
  });

  it.each([
    [{ redis: 'redis://127.0.0.1:1#hunter2@localhost' }, '# in its password'],
    [{ redis: 'redis://127.0.0.1:1?hunter2@localhost' }, '? in its password'],
    [{ redis: 'redis://127.0.0.1:1/hunter2@localhost' }, '/ in its password'],
    [{ redis: { host: '127.0.0.1', port: 1, db: 'staging' } }, '`db`'],
    [{ logger: '' }, 'logger'],
    [{ logger: 0 }, 'logger'],
  ])('is refused at boot for %j', async (options, cause) => {
    const error = await startNode(options).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(ConfigurationError);
    expect(error.message).toContain(cause);
    expect(error.message).not.toContain('hunter2');
  });
});

describe.skipIf(!hasRedis)('a Redis that refuses some calls', () => {
  it('still frees and invalidates when it is full', async () => {
    const redis = await forTest(startRedis());
    const { cache, limiter, locks } = await startNode({
      redis: redis.url,
      defaults: { l1: false },
    });
    const breaker = eventsOf(cache, 'breaker');
    const rule = { limit: 5, window: '10000d' };
    await cache.setMany(
      ['deleted', 'expired', 'kept'].map((key) => [key, 1]),
      { failSafe: true },
    );
    await limiter.consume('k', { ...rule, cost: 2 });
    const lock = await locks.acquire('k');
    await redis.call('CONFIG', 'SET', 'maxmemory', 1);

    expect(await times(3, (i) => cache.getOrSet(`k${i}`, () => 2))).toEqual([2, 2, 2]);
    expect(await cache.getOrSet('kept', () => 2)).toBe(1);
    await lock.extend();
    expect(await lock.release()).toBe(true);
    expect((await limiter.refund('k', rule)).count).toBe(1);
    await limiter.reset('k', rule);
    for (const write of ['delete', 'expire', 'deleteByTag'])
      expect(await cache[write](`${write}d`)).toEqual({ synced: true });
    expect([await cache.clear(), breaker]).toEqual([{ synced: true }, []]);
  });

  it('still refunds tokens, returns permits and deletes prefixes when it is full', async () => {
    const redis = await forTest(startRedis());
    const { cache, limiter, locks } = await startNode({
      redis: redis.url,
      defaults: { l1: false },
    });
    const rule = { limit: 5, window: '10000d', algorithm: 'token-bucket' } as const;
    await cache.setMany(['user:1', 'pulled'].map((key) => [key, 1]));
    await limiter.consume('k', { ...rule, cost: 3 });
    const permits = await times(2, () => locks.acquire('k', { permits: 2 }));
    await redis.call('CONFIG', 'SET', 'maxmemory', 1);

    expect((await limiter.refund('k', rule)).remaining).toBe(3);
    await limiter.reset('k', rule);
    expect(await times(2, (i) => permits[i].release())).toEqual([true, true]);
    expect(await cache.pull('pulled')).toBe(1);
    expect(await cache.deleteByPrefix('user:')).toEqual({ synced: true });
    expect(await cache.get('user:1')).toBeUndefined();
  });

  it('still serves hits when it is short of replicas', async () => {
    const redis = await forTest(startRedis());
    const { cache } = await startNode({ redis: redis.url, defaults: { l1: false } });
    await cache.set('kept', 1);
    await redis.call('CONFIG', 'SET', 'min-replicas-to-write', 1);
    expect(await times(3, (i) => cache.getOrSet(`k${i}`, () => 2))).toEqual([2, 2, 2]);
    expect(await cache.getOrSet('kept', () => 2)).toBe(1);
  });
});

describe.skipIf(!hasRedis)('a Redis that is well', () => {
  const redis = forSuite(startRedis);

  it('has its reply used after the event loop was blocked for 3.3 s', async () => {
    const { cache, locks } = await startNode({ redis: redis.url, keyPrefix: 'blocked:' });
    // Redis holds the calls back, so that no reply is read before the block.
    await redis.call('CLIENT', 'PAUSE', 100);
    const calls = Promise.all([cache.increment('n'), locks.tryAcquire('k')]);
    await new Promise((resolve) => setImmediate(resolve));
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3300);
    expect(await calls).toEqual([1, expect.anything()]);
  });

  it('gives a 30 MB value time for its size, both ways', async () => {
    const proxy = await forTest(startProxy(redis.port));
    const clock = new ManualClock();
    const { cache, remote } = await startNode({
      redis: proxy.url,
      clock,
      backplane: false,
      defaults: { l1: false },
    });
    const errors = eventsOf(cache, 'l2Error');
    const value = Buffer.alloc(30e6, 7);

    proxy.replies = 'hold';
    const writing = cache.set('k', value);
    await until(() => proxy.held.length > 0);
    await clock.advance(900);
    proxy.release();
    expect(await writing).toEqual({ synced: true });

    await clock.advance(100);
    await until(() => !isBusy({ remote }));

    // Half of the reply comes, and the usual timeout passes before the rest does.
    proxy.replies = 'hold';
    const reading = cache.get('k');
    await until(() => proxy.held.length > 200);
    const [call] = remote.l2.breaker.log.watchdog.watched.all();
    for (const send of proxy.held.splice(0, 200)) send();
    await until(() => call.timeout > 510);
    await clock.advance(505);
    proxy.release();
    expect([value.equals(await reading), errors]).toEqual([true, []]);
  });

  const lease = { leaseUntil: 9e15, ticket: 1, owner: 1 };
  const entry = { kind: 2, version: 1, freshUntil: 9e15, keepUntil: 9e15 };
  it.each([
    ['an entry that is fresh and not kept', { ...entry, keepUntil: 1 }],
    ['an entry with no version', { ...entry, version: 0 }],
    ['a deadline that is not a number', { ...entry, keepUntil: NaN }],
    ['an owner that is not a number', { ...lease, owner: NaN }],
    ['a ticket that is not a number', { ticket: NaN }],
    ['a lease with no owner', { ...lease, owner: 0 }],
    ['a lease without end', lease],
  ])('replaces a record with %s', async (name, fields) => {
    const world = new World({ redis: redis.url });
    const cache = await world.cache({ defaults: { l1: false } });
    const record = encodeRecord({ ...emptyRecord(), ...fields });
    await redis.call('SET', `${world.keyPrefix}hc1:default:e:k`, record);
    expect([await cache.getOrSet('k', () => 2), await cache.get('k')]).toEqual([2, 2]);
    if (name !== 'a lease without end') expect(decodeRecord(record)).toBeUndefined();
  });

  it("needs no more than the first release's ACL", async () => {
    await redis.call('ACL', 'SETUSER', 'first', ...ACL_OF_FIRST_RELEASE);
    const world = new World({
      redis: redis.url.replace('//', '//first:secret@'),
      keyPrefix: 'shop:',
      limits: { maxTagsInMemory: 1 },
    });
    const [a, b] = [await world.node(), await world.node()];
    const origin = gate(1);
    const load = ({ cache }) => cache.getOrSet('k', origin.factory, { tags: ['t'] });
    const reads = [load(a), origin.started.then(() => load(b))];
    await origin.started;
    await world.quiet();
    origin.finish();
    await Promise.all(reads);
    await a.cache.deleteByTag(named(5));
    expect(await b.cache.get('k', { l1: false })).toBe(1);
    await a.cache.clear();
    expect([isWell(a), isWell(b), await redis.call('ACL', 'LOG')]).toEqual([true, true, []]);
  });
});

describe.skipIf(!hasRedis)('models of Redis 6.2', () => {
  it('accepts the documented ACL where users start with all channels', async () => {
    const redis = await forTest(startRedis(['--acl-pubsub-default', 'allchannels']));
    expect(await redis.call('ACL', 'SETUSER', 'cache', ...documentedAcl())).toBe('OK');
  });

  it('claims without SET NX GET', async () => {
    const redis = await forTest(startRedis());
    const proxy = await forTest(startProxy(redis.port));
    // An option that no Redis knows gets the syntax error that 6.2 gives for NX with GET.
    proxy.onRequest = (chunk) => {
      const at = chunk.indexOf('60000\r\n$3\r\nGET');
      if (at >= 0) chunk.write('BAD', at + 11);
    };
    const cache = await new World({ redis: proxy.url }).cache({ defaults: { l1: false } });
    const errors = eventsOf(cache, 'l2Error');
    const values = [];
    for (const key of ['a', 'b', 'b']) values.push(await cache.getOrSet(key, () => values.length));
    expect([values, errors]).toEqual([[0, 1, 1], []]);
    expect(await redis.call('INFO', 'commandstats')).toMatch(/cmdstat_set:.*failed_calls=1\b/);
  });
});
