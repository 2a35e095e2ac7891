import { setImmediate } from 'node:timers/promises';
import { currentLock, LockLostError, LockTimeoutError, memoryStore } from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it } from 'vitest';
import { forSuite } from '../support/fixtures.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { eventsOf, gate, startNode, track, World } from '../support/world.js';

/** Lines 50 callers up behind a holder, and returns the order in which they got in. */
async function orderOfEntry(world, a, b) {
  const first = await a.acquire('k');
  const order = [];
  let inside = 0;
  const sections = [];
  for (let i = 0; i < 50; i++) {
    sections.push(
      (i % 3 ? a : b).withLock('k', async () => {
        expect(++inside).toBe(1);
        order.push(i);
        await setImmediate();
        inside--;
      }),
    );
    await world.quiet();
  }
  await first.release();
  await Promise.all(sections);
  return order;
}

describe.each([
  ['in the process', false],
  ['in a store', true],
])('locks %s', (_name, shared) => {
  async function setUp(options = {}) {
    const world = new World(shared ? { store: memoryStore() } : {});
    const node = await world.node(options);
    return {
      world,
      node,
      a: node.locks,
      b: shared ? (await world.node(options)).locks : node.locks,
    };
  }

  it('serves waiters in order of arrival, by notice and not by polling', async () => {
    const { world, a, b } = await setUp();
    expect(await orderOfEntry(world, a, b)).toEqual(Array.from({ length: 50 }, (_, i) => i));
  });

  it('gives up after `wait`, or on a signal, and holds nobody up', async () => {
    const { world, a, b } = await setUp({ lock: { wait: '2s' } });
    const held = await a.acquire('k');
    const controller = new AbortController();
    const [timed, signalled, patient] = [{}, { signal: controller.signal }, { wait: '1m' }].map(
      (options) => track(b.acquire('k', options)),
    );
    await world.advance(1999);
    expect(timed.done).toBe(false);
    controller.abort(new Error('left'));
    await world.advance(1);
    expect([timed.error, signalled.error.message]).toEqual([expect.any(LockTimeoutError), 'left']);
    await held.release();
    expect((await patient.promise).value.fencingToken).toBeGreaterThan(held.fencingToken);
  });

  it('extends by itself in withLock, and for a handle only on request', async () => {
    const { world, a, b } = await setUp({ lock: { ttl: '3s' } });
    const work = gate('done');
    const [section, unextended] = [
      a.withLock('section', work.factory),
      track(a.withLock('unextended', work.factory, { autoExtend: false })),
    ];
    const handles = [
      await a.acquire('plain'),
      await a.acquire('auto', { autoExtend: true }),
      await a.acquire('manual'),
    ];
    await handles[2].extend('1m');
    await world.advance('20s');
    expect(handles.map(({ signal }) => signal.aborted)).toEqual([true, false, false]);
    expect(await b.tryAcquire('section')).toBeUndefined();
    work.finish();
    expect([await section, (await unextended.promise).error]).toEqual([
      'done',
      expect.any(LockLostError),
    ]);
  });

  it('is re-entrant within one call chain, while it is held', async () => {
    const { a } = await setUp();
    const later = gate();
    let afterwards;
    const result = await a.withLock('k', async (outer) => {
      afterwards = later.factory().then(() => a.withLock('k', (lock) => lock !== outer));
      expect(
        await a.withLock('other', () =>
          a.withLock('k', (inner) => inner === outer && currentLock() === outer),
        ),
      ).toBe(true);
      return a.tryAcquire('k');
    });
    later.finish();
    expect([result, currentLock(), await afterwards]).toEqual([undefined, undefined, true]);
  });

  it('releases with `await using`, and when the work throws', async () => {
    const { a, b } = await setUp();
    {
      await using lock = await a.acquire('k');
      expect([lock.key, await b.tryAcquire('k')]).toEqual(['k', undefined]);
    }
    await expect(b.withLock('k', () => Promise.reject(new Error('own')))).rejects.toThrow('own');
    expect(await a.tryAcquire('k')).toBeDefined();
  });

  it('stays taken for minHold', async () => {
    const { world, a, b } = await setUp();
    await a.withLock('k', () => {}, { minHold: '5s' });
    await world.advance(4999);
    expect(await b.tryAcquire('k')).toBeUndefined();
    await world.advance(1);
    expect(await b.tryAcquire('k')).toBeDefined();
  });

  it('tells holders and waiters of a shutdown', async () => {
    const { world, node, a } = await setUp();
    const held = await a.acquire('k');
    const waiter = track(a.acquire('k'));
    await world.quiet();
    await node.close();
    expect([held.signal.aborted, (await waiter.promise).error.name]).toEqual([
      true,
      'StoreUnavailableError',
    ]);
  });

  it('refuses bad options', async () => {
    const { a } = await setUp();
    await expect(a.acquire('k', { ttl: 0 })).rejects.toThrow('`ttl` must be a duration above zero');
    await expect(a.acquire('k', { timeout: 1 })).rejects.toThrow('Unknown option `timeout`');
    await expect(a.withLock('', () => {})).rejects.toThrow('non-empty');
  });
});

describe.skipIf(!hasRedis)('locks on Redis', () => {
  const redis = forSuite(startRedis);

  it('lets 50 callers on two nodes in one at a time, in about their order', async () => {
    const world = new World({ redis: redis.url });
    const options = { clock: undefined, lock: { wait: '30s' } };
    const order = await orderOfEntry(
      { quiet: () => world.settle() },
      (await world.node(options)).locks,
      (await world.node(options)).locks,
    );
    expect(order.filter((caller, place) => Math.abs(caller - place) > 3).length).toBeLessThan(3);
  });

  it('tells a holder that stalled past its lease, and leaves the new holder alone', async () => {
    const clock = new ManualClock();
    const [a, b] = [
      await startNode({ redis: redis.url, clock }),
      await startNode({ redis: redis.url }),
    ];
    const losses = eventsOf(a.cache, 'lockLost');
    const work = gate();
    const section = a.locks.withLock('stall', work.factory, { ttl: 100 });
    await work.started;
    const taken = await b.locks.acquire('stall');
    clock.stall(100);
    work.finish();
    await expect(section).rejects.toThrow(LockLostError);
    expect([work.context.signal.aborted, losses.length]).toEqual([true, 1]);
    expect(await taken.release()).toBe(true);
  });

  it('passes over a waiter that has died', async () => {
    const { locks, remote } = await startNode({ redis: redis.url });
    const held = await locks.acquire('dead');
    await remote.l2.store.locks.acquire('dead', 12_345, 30_000, true, {
      timeout: 5000,
      notify: true,
      abandoned: false,
    });
    const next = locks.acquire('dead', { wait: '5s' });
    await held.release();
    expect((await next).key).toBe('dead');
  });

  it('reports no loss when the work ends during a renewal', async () => {
    const { locks } = await startNode({ redis: redis.url });
    let renewal;
    const lock = await locks.withLock('renewal', (held) => ((renewal = held.extend()), held));
    await renewal;
    expect(lock.signal.aborted).toBe(false);
  });

  it('reports no loss when the release overtakes a renewal', async () => {
    const { locks, remote } = await startNode({ redis: redis.url });
    const store = remote.l2.store.locks;
    const [extend, delay] = [store.extend.bind(store), gate()];
    store.extend = (...args) => delay.factory().then(() => extend(...args));
    let renewal;
    const lock = await locks.withLock('overtaken', (held) => ((renewal = held.extend()), held));
    delay.finish();
    await renewal;
    expect(lock.signal.aborted).toBe(false);
  });

  it('reports a lock that a flush took away, and tokens still rise', async () => {
    const { locks } = await startNode({ redis: redis.url });
    let token;
    const section = locks.withLock('flushed', async (lock) => {
      token = lock.fencingToken;
      await redis.call('FLUSHALL');
    });
    await expect(section).rejects.toThrow(LockLostError);
    expect((await locks.acquire('flushed')).fencingToken).toBeGreaterThan(token);
  });
});
