import { aroundTransaction, memoryStore } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { PLACES_PER_NODE } from '../../lib/locks/waiter-queues.js';
import { forTest } from '../support/fixtures.js';
import { hasRedis, startRedis, until } from '../support/servers.mjs';
import { gate, times, track, World } from '../support/world.js';

const range = (count) => Array.from({ length: count }, (_, index) => index);

describe.each([
  ['in the process', false],
  ['in a store', true],
])('locks %s', (_name, shared) => {
  async function setUp(lock = {}) {
    const world = new World({ lock, ...(shared && { store: memoryStore() }) });
    const node = await world.node();
    return { world, node, a: node.locks, b: shared ? (await world.node()).locks : node.locks };
  }

  it('passes permits that come free together to the first in line, with no polling', async () => {
    const { world, a, b } = await setUp({ permits: 3 });
    const held = await times(3, () => a.acquire('k'));
    const waiters = [];
    for (const index of range(5)) {
      waiters.push(track((index % 2 ? a : b).acquire('k')));
      await world.quiet();
    }
    await Promise.all(held.map((lock) => lock.release()));
    await world.quiet();
    expect(waiters.map(({ done }) => done)).toEqual([true, true, true, false, false]);
  });

  it('re-enters on one permit, and refuses to with another number', async () => {
    const { a, b } = await setUp();
    const two = { permits: 2 };
    await a.withLock(
      'k',
      async (outer) => {
        expect(await a.withLock('k', (inner) => inner === outer, two)).toBe(true);
        await expect(a.withLock('k', () => {})).rejects.toThrow('in use with `permits: 2`');
        expect(await b.tryAcquire('k', two)).toBeDefined();
      },
      two,
    );
  });

  it('keeps one permit for a transaction, and then for the rest of minHold', async () => {
    const { world, a, b } = await setUp({ permits: 2 });
    await aroundTransaction(async () => {
      await times(3, () => a.withLock('k', () => {}, { minHold: '5s' }));
      await expect(a.withLock('k', () => {}, { permits: 3 })).rejects.toThrow('`permits: 2`');
      expect(await times(2, () => b.tryAcquire('k'))).toEqual([expect.anything(), undefined]);
    });
    expect(await b.tryAcquire('k')).toBeUndefined();
    await world.advance('5s');
    expect(await b.tryAcquire('k')).toBeDefined();
  });

  it('lets every holder of a permit finish at shutdown', async () => {
    const { world, node, a } = await setUp({ permits: 2 });
    const work = gate('done');
    const sections = times(2, () => a.withLock('k', work.factory));
    await world.quiet();
    const closing = node.shutdown.gracefully();
    await world.quiet();
    work.finish();
    expect(await sections).toEqual(['done', 'done']);
    await closing;
  });

  it("does not queue a lock's waiters behind those of a key that looks like its permits", async () => {
    const { world, a } = await setUp({ wait: '1m' });
    await a.acquire('2 k');
    for (const _ of range(PLACES_PER_NODE)) track(a.acquire('2 k'));
    const other = track(a.acquire('k', { permits: 2 }));
    await world.quiet();
    expect(other.done).toBe(true);
  });

  it.each([0, 1.5, -1, 1001, 'many'])('refuses `permits: %s`', async (permits) => {
    await expect((await setUp()).a.acquire('k', { permits })).rejects.toThrow('`permits` must be');
  });

  it('ends the waits in the process by `wait`, a signal or a shutdown, and loses no place', async () => {
    const { world, node, a } = await setUp({ wait: '1m', ttl: '1h' });
    const held = await a.acquire('k');
    const order = [];
    const join = (name, options?) => track(a.withLock('k', () => order.push(name), options));
    for (const index of range(PLACES_PER_NODE + 5)) join(index);
    const controller = new AbortController();
    const [timed, signalled] = [join('t', { wait: 100 }), join('s', { signal: controller.signal })];
    const [disagreeing, last] = [join('d', { permits: 2 }), join('last')];
    controller.abort(new Error('left'));
    await world.advance(100);
    expect([timed, signalled, disagreeing].map(({ error }) => error.name)).toEqual([
      'LockTimeoutError',
      'Error',
      'ConfigurationError',
    ]);
    await held.release();
    await last.promise;
    expect(order).toEqual([...range(PLACES_PER_NODE + 5), 'last']);
    expect(a.queues.queues.size).toBe(0);

    await a.acquire('k');
    const waiters = range(PLACES_PER_NODE + 5).map(() => track(a.acquire('k')));
    await node.close();
    for (const { promise } of waiters)
      expect((await promise).error.name).toBe('StoreUnavailableError');
    expect(a.queues.queues.size).toBe(0);
  });
});

describe.skipIf(!hasRedis)('locks on Redis', () => {
  it('fails all of its waiters within one timeout when Redis hangs', async () => {
    const own = await forTest(startRedis());
    const world = new World({ redis: own.url, circuitBreaker: { l2: false }, backplane: false });
    const { locks } = await world.node();
    await own.freeze();
    world.nodes.length = 0;
    const waiters = range(4 * PLACES_PER_NODE).map(() =>
      track(locks.withLock('k', gate().factory)),
    );
    await world.advance(500);
    await until(() => waiters.every(({ done }) => done));
    expect(new Set(waiters.map(({ error }) => error.name))).toEqual(
      new Set(['StoreUnavailableError']),
    );
  });
});
