import { jetstreamManager } from '@nats-io/jetstream';
import { Kvm } from '@nats-io/kv';
import { connect } from '@nats-io/transport-node';
import { natsStore } from 'nestjs-hybrid-cache/nats';
import { describe, expect, it, onTestFinished } from 'vitest';
import { purgeLeaks } from '../../lib/stores/nats/nats-client.js';
import { forTest } from '../support/fixtures.js';
import { hasNats, startNats, until } from '../support/servers.mjs';
import { eventsOf, recordingLogger, startNode, times } from '../support/world.js';

const STREAM = 'KV_hybrid-cache';
const QUICK = {
  circuitBreaker: { l2: { openFor: 50 }, backplane: { openFor: 50 } },
  autoRecovery: { retryDelay: 50 },
};
const SMALL_SERVER = 'jetstream: { max_file_store: 200KB }';
const SMALL_ACCOUNT = `no_auth_user: app
  accounts: { A: { jetstream: { max_file: 200KB }, users: [{ user: app, password: x }] } }`;
const userWith = (rights) => `no_auth_user: app
  authorization: { users: [{ user: app, password: x, permissions: { ${rights} } }] }`;

async function setUp(config = '', bucket?) {
  const nats = await forTest(startNats(config));
  const admin = await connect({ servers: nats.url });
  onTestFinished(() => admin.close());
  if (bucket) await new Kvm(admin).create('hybrid-cache', { allow_direct: false, ...bucket });
  const logger = recordingLogger();
  const boot = (store = {}, options = {}) =>
    startNode({ store: natsStore({ servers: nats.url, ...store }), logger, ...QUICK, ...options });
  const log = () => logger.lines.join('\n');
  return { nats, admin, manager: await jetstreamManager(admin), boot, log };
}

async function fill(cache, options = {}) {
  let count = 0;
  while ((await cache.set(`filler ${count}`, 'x'.repeat(10_000), options)).synced) count++;
  return count;
}

describe.skipIf(!hasNats)('NATS, for a user', () => {
  it.each([
    ['publish', 'publish: ["$JS.>", "$KV.>"]'],
    ['subscribe to', 'subscribe: ["_INBOX.>"]'],
  ])('who may not %s notices, shows it and serves nothing deleted', async (_right, rights) => {
    const { nats, boot, log } = await setUp(userWith(rights));
    const [a, b] = [(await boot()).cache, (await boot()).cache];
    await a.set('k', 'old');
    expect(await b.get('k')).toBe('old');
    await a.delete('k');
    expect([await b.get('k'), b.stats().backplane.healthy]).toEqual([undefined, false]);
    expect(log()).toContain('Let this user publish and subscribe to "hybrid-cache.');

    nats.configure(userWith(''));
    nats.child.kill('SIGHUP');
    await until(() => b.stats().backplane.healthy && a.stats().pendingInvalidations === 0);
    expect(await a.set('k', 'new')).toEqual({ synced: true });
  });

  it('who loses the right to publish, fails the very next notice', async () => {
    const { nats, admin, boot } = await setUp(userWith(''));
    const { cache } = await boot();
    nats.configure(userWith('publish: ["$JS.>", "$KV.>"]'));
    nats.child.kill('SIGHUP');
    await until(() => admin.request('x').catch((error) => /Permissions/.test(error.message)));
    await expect(cache.delete('k', { backplane: { rethrow: true } })).rejects.toThrow('come back');
  });

  it('who has asked for `noEcho`, has a heartbeat', async () => {
    const { cache } = await (await setUp()).boot({ connection: { noEcho: true } });
    expect(cache.stats().backplane.healthy).toBe(true);
  });
});

describe.skipIf(!hasNats)('a NATS bucket', () => {
  it('is made again after it was deleted', async () => {
    const { manager, boot } = await setUp();
    const [a, b] = [await boot(), await boot()];
    await b.cache.set('k', 'old');
    await manager.streams.delete(STREAM);
    // A write that fails is replayed as a delete, so each try has a key of its own.
    let tries = 0;
    await until(async () => (await a.cache.set(`other${++tries}`, 1)).synced);
    await until(async () => (await b.cache.get(`other${tries}`)) === 1);
    expect([await b.cache.get('k'), await a.locks.withLock('k', () => 1)]).toEqual([undefined, 1]);
  });

  it.each([
    ['max_payload', undefined, 2e6],
    ["the bucket's largest value", { maxValueSize: 5000 }, 6000],
  ])('fails only the values over %s', async (_limit, bucket, size) => {
    const { boot, log } = await setUp('', bucket);
    const { cache, locks } = await boot();
    const changes = eventsOf(cache, 'breaker');
    const large = Buffer.alloc(size);
    expect(await times(5, (i) => cache.set(`k${i}`, large))).toEqual(
      Array(5).fill({ synced: false }),
    );
    expect(
      await times(5, async (i) => (await cache.getOrSet(`l${i}`, () => large)).length),
    ).toEqual(Array(5).fill(size));
    expect(await locks.withLock('k', () => 1)).toBe(1);
    expect([changes, cache.stats().l2.healthy]).toEqual([[], true]);
    expect(log().match(/^warn.*/gm)).toEqual([expect.stringContaining('too large')]);
  });

  describe.each([
    ['server', SMALL_SERVER, undefined],
    ['account', SMALL_ACCOUNT, undefined],
    ['bucket', '', { max_bytes: 200_000 }],
  ])('at the limit of its %s', (_limit, config, bucket) => {
    it('takes all that frees or invalidates, also from an app that starts then', async () => {
      const { boot } = await setUp(config, bucket);
      const first = await boot();
      await times(3, (i) => first.cache.set(`k${i}`, i, { tags: [`t${i}`], failSafe: true }));
      const lock = await first.locks.acquire('k');
      await fill(first.cache);
      const { cache, locks } = await boot({}, { requireStore: true });
      expect(await cache.get('k0')).toBe(0);
      for (const write of [
        () => cache.delete('k0'),
        () => cache.expire('k1'),
        () => cache.deleteByTag('t2'),
      ])
        expect(await write()).toEqual({ synced: true });
      expect((await cache.getMany(['k0', 'k1', 'k2'])).size).toBe(0);
      await fill(cache);
      await lock.release();
      expect(await locks.tryAcquire('k')).toBeDefined();
      await fill(cache);
      expect(await cache.clear()).toEqual({ synced: true });
      expect(await cache.set('k', 'x'.repeat(10_000))).toEqual({ synced: true });
    });

    it('keeps the counters that it has exact, and resets them', async () => {
      const { boot } = await setUp(config, bucket);
      const [a, b] = [await boot(), await boot()];
      const rule = { algorithm: 'token-bucket', limit: 2, window: '10000d' };
      const hits = { limit: 2, ttl: 3_600_000, blockFor: 0 };
      const count = ({ limiter }) =>
        Promise.all([limiter.consume('k', rule), limiter.hit('k', 'n', hits)]);
      await count(a);
      await fill(a.cache);
      for (let i = 0; (await a.cache.set(`small ${i}`, 1)).synced; i++);
      expect([...(await count(b)), ...(await count(a))].map(({ allowed }) => allowed)).toEqual([
        true,
        true,
        false,
        false,
      ]);
      await b.limiter.reset('k', rule);
      await b.limiter.reset('unknown', rule);
      expect((await a.limiter.peek('k', rule)).remaining).toBe(2);
    });

    it('gets its storage back from the sweep of an app that starts then', async () => {
      const { manager, boot } = await setUp(config, bucket);
      const first = await boot();
      await fill(first.cache, { ttl: 1 });
      await first.close();
      const { cache } = await boot({ sweepInterval: 20 });
      await until(async () => (await manager.getAccountInfo()).storage < 5000);
      expect(await fill(cache)).toBeGreaterThan(15);
    });
  });

  it("keeps a lock whose line has grown past the account's limit", async () => {
    const { admin, manager, boot } = await setUp(SMALL_ACCOUNT);
    const [a, b] = [await boot(), await boot()];
    const lock = await a.locks.acquire('k');
    const kv = await new Kvm(admin).open('hybrid-cache');
    await kv.put('padding', '');
    const { storage, limits } = await manager.getAccountInfo();
    // It leaves room for a longer sequence number in a header, and none for a waiter.
    await kv.put('padding', Buffer.alloc(limits.max_storage - storage - 4));
    await expect(b.locks.acquire('k', { wait: 100 })).rejects.toThrow('it is full');
    expect(await b.locks.tryAcquire('k')).toBeUndefined();
    await lock.release();
  });

  it.each([
    ['keeps a history', '', { history: 5 }],
    ['this user may only purge', userWith('publish: { deny: "$JS.API.STREAM.MSG.DELETE.>" }'), {}],
  ])('that %s is purged, with a warning where that leaks', async (_case, config, bucket) => {
    const { admin, manager, boot, log } = await setUp(config, bucket);
    const { cache } = await boot({ sweepInterval: 20 });
    await cache.set('k', 'old');
    await cache.delete('k');
    const filter = { subjects_filter: '$KV.hybrid-cache.*.*.e.*' };
    await until(async () => !(await manager.streams.info(STREAM, filter)).state.subjects);
    expect(log().includes('frees no storage')).toBe(purgeLeaks(admin.info.version));
  });
});

it('knows which versions of NATS free nothing by a purge', () => {
  const versions = ['2.9.14', '2.9.15', '2.10.0-beta.1', '3.0.0'];
  expect(versions.map(purgeLeaks)).toEqual([true, false, false, false]);
});
