import { LockLostError, StoreUnavailableError } from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it, vi } from 'vitest';
import { forTest } from '../../support/fixtures.js';
import { startProxy } from '../../support/proxy.mjs';
import { DURABLE, hasRedis, startRedis, until } from '../../support/servers.mjs';
import {
  eventsOf,
  failing,
  gate,
  isBusy,
  recordingLogger,
  startNode,
  times,
  track,
} from '../../support/world.js';
import { isWell, QUICK } from './support.js';

/** Node A reaches Redis through a proxy, and node B directly. */
async function behindProxy(options = {}) {
  const redis = await forTest(startRedis());
  const proxy = await forTest(startProxy(redis.port));
  const a = await startNode({ redis: proxy.url, ...options });
  const b = await startNode({ redis: redis.url });
  const unplug = async () => {
    proxy.refuses = true;
    proxy.cut();
    await until(() => !a.cache.stats().backplane.healthy);
  };
  return { redis, proxy, a, b, unplug };
}

describe.skipIf(!hasRedis)('while Redis is away', () => {
  it('boots and serves with Redis down, and joins it later', async () => {
    const redis = await forTest(startRedis());
    await redis.kill();
    const logger = recordingLogger();
    const node = await startNode({ redis: redis.url, logger, ...QUICK });
    expect(await times(100, (i) => node.cache.getOrSet(`k${i % 10}`, () => 'v'))).toHaveLength(100);
    expect(node.cache.stats()).toMatchObject({ loads: 10, l2: { healthy: false } });
    await redis.start();
    await until(() => isWell(node) && logger.lines.length === 5);
    expect(await node.cache.set('k', 1)).toEqual({ synced: true });
    expect(logger.lines.filter((line) => line.includes('Redis at'))).toEqual([
      expect.stringMatching(/^warn.*is failing.*ECONNREFUSED/),
      expect.stringMatching(
        /^log.*L1 of 100000 entries, L2 Redis at 127.0.0.1:\d+, Redis backplane/,
      ),
      expect.stringMatching(/^log.*is back/),
    ]);
  });

  it.each(['kill', 'freeze'])('boots after a %s, unless requireStore is on', async (fault) => {
    const redis = await forTest(startRedis());
    await redis[fault]();
    const options = { redis: redis.url, defaults: { l2: { hardTimeout: 50 } } };
    expect(await (await startNode(options)).cache.getOrSet('k', () => 1)).toBe(1);
    await expect(startNode({ ...options, requireStore: true })).rejects.toThrow(
      StoreUnavailableError,
    );
  });

  it('waits one L2 timeout for a frozen Redis, and none once the breaker is open', async () => {
    const clock = new ManualClock();
    const redis = await forTest(startRedis());
    const { cache } = await startNode({ redis: redis.url, clock });
    const breaker = eventsOf(cache, 'breaker');
    await redis.freeze();
    const reads = ['a', 'b', 'c'].map((key) => track(cache.getOrSet(key, () => key)));
    await clock.advance(499);
    expect(reads.map(({ done }) => done)).toEqual([false, false, false]);
    await clock.advance(1);
    expect(reads.map(({ value }) => value)).toEqual(['a', 'b', 'c']);
    expect(breaker).toMatchObject([{ target: 'l2', state: 'open' }]);
    // The clock stands still from here on, so any wait would be for ever.
    expect([await cache.getOrSet('d', () => 'd'), await cache.delete('a')]).toEqual([
      'd',
      { synced: false },
    ]);
    for (const call of [
      cache.add('k', 1),
      cache.pull('k'),
      cache.increment('n'),
      cache.get('k', { l2: { rethrow: true } }),
      cache.set('k', 1, { l2: { rethrow: true } }),
    ]) {
      await expect(call).rejects.toThrow(StoreUnavailableError);
    }
  });

  it('does not wait at all for a Redis that was killed', async () => {
    const redis = await forTest(startRedis());
    const { cache } = await startNode({ redis: redis.url, clock: new ManualClock() });
    await cache.set('held', 1);
    await redis.kill();
    expect([await cache.getOrSet('k', () => 2), await cache.getOrSet('held', failing())]).toEqual([
      2, 1,
    ]);
  });

  it.each([
    [{ threshold: 1, openFor: '5s' }, ['open']],
    [{ threshold: 10, openFor: '5s' }, []],
    [{ threshold: 1, openFor: '1s' }, ['open', 'half-open', 'open']],
    [false, []],
  ])('follows circuitBreaker.l2: %j', async (l2, states) => {
    const clock = new ManualClock();
    const redis = await forTest(startRedis());
    const { cache } = await startNode({
      redis: redis.url,
      clock,
      circuitBreaker: { l2 },
      backplane: false,
    });
    const breaker = eventsOf(cache, 'breaker');
    await redis.freeze();
    const reads = times(5, (i) => cache.get(`k${i}`, { l2: { hardTimeout: 20 } }));
    await clock.advance(1600);
    await reads;
    expect(breaker.map(({ state }) => state)).toEqual(states);
  });

  it('goes on without L2 at l2.softTimeout if it has a fail-safe value', async () => {
    const clock = new ManualClock();
    const redis = await forTest(startRedis());
    const { cache } = await startNode({
      redis: redis.url,
      clock,
      defaults: { failSafe: true, l2: { softTimeout: 50 } },
    });
    await cache.set('k', 'old');
    await cache.expire('k');
    await redis.freeze();
    const [stale, cold] = [
      track(cache.getOrSet('k', failing())),
      track(cache.getOrSet('cold', () => 1)),
    ];
    await clock.advance(50);
    expect([stale.value, cold.done]).toEqual(['old', false]);
    redis.thaw();
  });

  it('answers limits as onStoreError says, and runs nothing under a lock', async () => {
    const redis = await forTest(startRedis());
    const { limiter, locks } = await startNode({
      redis: redis.url,
      defaults: { l2: { hardTimeout: 100 } },
    });
    await redis.freeze();
    const passed = async (onStoreError) =>
      (
        await times(3, () => limiter.consume('k', { limit: 2, window: '10000d', onStoreError }))
      ).filter(({ allowed }) => allowed).length;
    expect([await passed('local'), await passed('allow'), await passed('deny')]).toEqual([2, 3, 0]);
    const work = vi.fn();
    await expect(locks.withLock('k', work)).rejects.toThrow(StoreUnavailableError);
    expect(work).not.toHaveBeenCalled();
  });

  it("lets the work's own error out when the release fails too, and tells a cut-off holder", async () => {
    const { a, unplug } = await behindProxy();
    const [throwing, outlasting] = [gate(), gate()];
    const sections = [
      track(a.locks.withLock('x', throwing.factory)),
      track(a.locks.withLock('y', outlasting.factory, { ttl: 600 })),
    ];
    await Promise.all([throwing.started, outlasting.started]);
    await unplug();
    throwing.fail(new Error('own'));
    await until(() => outlasting.context.signal.aborted);
    outlasting.finish();
    expect([(await sections[0].promise).error.message, (await sections[1].promise).error]).toEqual([
      'own',
      expect.any(LockLostError),
    ]);
  });

  it('sees no timeout when its own event loop was blocked', async () => {
    const { a } = await behindProxy();
    const errors = eventsOf(a.cache, 'l2Error', 'backplaneError', 'breaker');
    const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1000);
    const unsent = times(5, (i) => a.cache.set(`k${i}`, i));
    block();
    expect(await unsent).toEqual(Array.from({ length: 5 }, () => ({ synced: true })));
    const sent = times(5, (i) => a.cache.get(`k${i}`, { l1: false }));
    await new Promise((resolve) => process.nextTick(resolve));
    // The proxy shares this loop, so the block comes once Redis has been passed the calls.
    await new Promise((resolve) => setImmediate(resolve));
    await new Promise((resolve) => setImmediate(resolve));
    block();
    expect([await sent, errors]).toEqual([[0, 1, 2, 3, 4], []]);
  });
});

describe.skipIf(!hasRedis)('unconfirmed writes', () => {
  it('replays a delete from a 15 s outage when Redis returns with its data', async () => {
    const redis = await forTest(startRedis(DURABLE));
    const clock = new ManualClock();
    const [a, b] = await times(2, () => startNode({ redis: redis.url, clock }));
    const recovered = eventsOf(a.cache, 'recovered');
    await a.cache.setMany([
      ['k', 'old'],
      ['kept', 'old'],
    ]);
    await a.cache.set('tagged', 'old', { tags: ['t'] });
    await b.cache.getMany(['k', 'tagged']);
    await redis.kill();
    expect([await a.cache.delete('k'), await a.cache.deleteByTag('t')]).toEqual([
      { synced: false },
      { synced: false },
    ]);
    const neverOld = async () => expect((await a.cache.getMany(['k', 'tagged'])).size).toBe(0);
    const step = () => clock.advance(100).then(neverOld);
    for (let waited = 0; waited < 15_000; waited += 100) await step();
    await redis.start();
    await until(async () => (await step(), isWell(a) && isWell(b) && recovered.length > 0));
    for (const options of [{}, { l1: false }])
      expect([...(await b.cache.getMany(['k', 'tagged', 'kept'], options)).keys()]).toEqual([
        'kept',
      ]);
    expect(recovered).toMatchObject([{ replayed: 2 }]);
  });

  it('never writes an old value late, even when its bytes arrive after a newer one', async () => {
    const { a, b, proxy } = await behindProxy({
      autoRecovery: { retryDelay: '1h' },
      circuitBreaker: { l2: { openFor: '1h', threshold: 100 } },
    });
    proxy.requests = 'hold';
    expect(await a.cache.set('k', 'v1')).toEqual({ synced: false });
    await b.cache.set('k', 'v2');
    const sentinel = track(a.cache.get('other', { l2: { hardTimeout: 100 } }));
    await sentinel.promise;
    proxy.release();
    await a.cache.set('after', 1);
    expect(await b.cache.get('k', { l1: false })).toBe('v2');
    await a.engine.propagator.recovery.replay();
    expect(await b.cache.get('k', { l1: false })).toBeUndefined();
  });

  it.each([
    ['set', (cache) => cache.set('k', 'new')],
    ['delete', (cache) => cache.delete('k')],
    ['deleteByTag', (cache) => cache.deleteByTag('t')],
  ])(
    'keeps no value that waited for the script while a later %s got ahead',
    async (_name, write) => {
      const clock = new ManualClock();
      const { a, b, proxy, redis } = await behindProxy({ ...QUICK, clock });
      await redis.call('SCRIPT', 'FLUSH');
      proxy.replies = 'hold';
      const first = a.cache.set('k', 'old', { tags: ['t'] });
      await until(() => proxy.held.length === 1);
      await b.cache.delete('this loads the script');
      const second = write(a.cache);
      await until(() => proxy.held.length === 2);
      proxy.release();
      await Promise.all([first, second]);
      expect(await a.cache.get('k', { l1: false })).not.toBe('old');
      await clock.advance(50);
      await until(() => isWell(a));
      expect(await b.cache.get('k', { l1: false })).not.toBe('old');
    },
  );

  it('replays one clear when more than maxPending are owed', async () => {
    const { a, b, proxy, unplug } = await behindProxy({
      ...QUICK,
      autoRecovery: { maxPending: 3 },
    });
    await b.cache.set('bystander', 1);
    await unplug();
    await a.cache.deleteMany(['a', 'b', 'c', 'd', 'e']);
    expect(a.cache.stats().pendingInvalidations).toBe(1);
    proxy.refuses = false;
    await until(() => isWell(a));
    expect(await b.cache.get('bystander', { l1: false })).toBeUndefined();
  });

  it.each([
    [false, '`autoRecovery` is off'],
    [{ maxRetries: 2, retryDelay: 10 }, 'gave up on 1 unconfirmed'],
  ])('says so when autoRecovery: %j lets one go', async (autoRecovery, message) => {
    const logger = recordingLogger();
    const { a, unplug } = await behindProxy({
      autoRecovery,
      logger,
      circuitBreaker: { l2: false },
    });
    await unplug();
    await a.cache.delete('k');
    await until(() => logger.lines.some((line) => line.includes(message)));
    expect(a.cache.stats().pendingInvalidations).toBe(0);
  });

  it('counts nothing twice, and leaves no lock held, when a reply is lost', async () => {
    const { a, b, proxy } = await behindProxy({ ...QUICK, circuitBreaker: { l2: false } });
    const rule = { limit: 10, window: '10000d' };
    proxy.replies = 'swallow';
    const calls = [
      a.limiter.consume('k', rule),
      a.cache.increment('n'),
      a.locks.acquire('k', { ttl: '2s' }),
    ].map(track);
    await until(async () => (await b.limiter.peek('k', rule)).count === 1);
    proxy.replies = 'pass';
    proxy.cut();
    await Promise.all(calls.map(({ promise }) => promise));
    expect(calls.map(({ error }) => error?.name)).toEqual([
      undefined,
      'StoreUnavailableError',
      'StoreUnavailableError',
    ]);
    await until(() => isWell(a));
    expect([(await b.limiter.peek('k', rule)).count, await b.cache.get('n')]).toEqual([1, 1]);
    expect(await b.locks.acquire('k', { wait: '3s' })).toBeDefined();
  });
});

describe.skipIf(!hasRedis)('lost and late messages', () => {
  it.each([
    ['is killed', (proxy) => proxy.cut(({ isSubscriber }) => isSubscriber)],
    ['goes silent', (proxy) => (proxy.notices = 'swallow')],
  ])('stops serving the old value within 3 s when the subscriber %s', async (_name, fault) => {
    const clock = new ManualClock();
    const { a, b, proxy } = await behindProxy({ clock });
    await a.cache.setMany([
      ['k', 'old'],
      ['unchanged', 'old'],
    ]);
    fault(proxy);
    await b.cache.set('k', 'new');
    clock.stall('3s');
    expect([await a.cache.get('k'), await a.cache.get('unchanged')]).toEqual(['new', 'old']);
  });

  it('checks each entry once after a gap, then trusts L1 again', async () => {
    const { a, b, proxy } = await behindProxy(QUICK);
    await a.cache.setMany([
      ['k', 'old'],
      ['unchanged', 'old'],
    ]);
    proxy.notices = 'swallow';
    await b.cache.delete('k');
    await until(() => !a.cache.stats().backplane.healthy);
    proxy.notices = 'pass';
    await until(() => isWell(a));
    expect(await a.cache.get('k')).toBeUndefined();
    await until(async () => (await a.cache.getEntry('unchanged')).source === 'l1');
  });

  it.each([
    ['this node', 'a'],
    ['another node', 'b'],
  ])('keeps a delayed reply out of L1 after a delete on %s', async (_name, writer) => {
    const nodes = await behindProxy({ clock: new ManualClock() });
    const { a, b, proxy } = nodes;
    await b.cache.set('k', 'old');
    const notices = eventsOf(a.cache, 'noticeReceived');
    await a.remote.backplane.connection.echo();
    proxy.replies = 'hold';
    const read = a.cache.get('k');
    await until(() => proxy.held.length > 0);
    notices.length = 0;
    const deleted = nodes[writer].cache.delete('k');
    await until(
      async () =>
        !(await b.cache.get('k', { l1: false })) && (writer === 'a' || notices.length > 0),
    );
    proxy.release();
    expect([await read, await deleted, a.cache.stats().entries]).toEqual([
      'old',
      { synced: true },
      0,
    ]);
  });
});

describe.skipIf(!hasRedis)('a heartbeat and a probe of the backplane at the same time', () => {
  /** One heartbeat has just failed. The next is due in 200 ms, and the probe in `openFor`. */
  async function afterOneFailure(openFor) {
    const clock = new ManualClock();
    const { a, proxy } = await behindProxy({ clock, circuitBreaker: { backplane: { openFor } } });
    const errors = eventsOf(a.cache, 'backplaneError');
    const idle = () => until(() => !isBusy(a));
    proxy.refuses = true;
    proxy.cut(({ isSubscriber }) => isSubscriber);
    await until(() => !a.remote.backplane.live);
    await clock.advance(1000);
    await idle();
    expect(errors.splice(0)).toHaveLength(1);
    proxy.refuses = false;
    return { cache: a.cache, clock, proxy, errors, idle };
  }

  it('both pass when the probe is first', async () => {
    const { cache, clock, proxy, errors, idle } = await afterOneFailure(100);
    proxy.notices = 'hold';
    await clock.advance(200);
    proxy.release();
    await idle();
    expect([errors, isWell({ cache })]).toEqual([[], true]);

    await cache.set('k', 1);
    expect((await cache.getEntry('k')).source).toBe('l1');
  });

  it('both pass when the heartbeat is first', async () => {
    const { cache, clock, proxy, errors, idle } = await afterOneFailure(1300);
    await clock.advance(200);
    await idle();
    proxy.notices = 'hold';
    await clock.advance(1100);
    proxy.release();
    await idle();
    expect([errors, isWell({ cache })]).toEqual([[], true]);
  });
});
