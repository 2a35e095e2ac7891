import { memoryBackplane, memoryStore, StoreUnavailableError } from 'nestjs-hybrid-cache';
import { describe, expect, it, vi } from 'vitest';
import {
  eventsOf,
  failing,
  FLEETS,
  gate,
  onTopologies,
  times,
  track,
  World,
} from '../support/world.js';

onTopologies(FLEETS, (t) => {
  const pair = async (options = {}) => [await t.world.cache(options), await t.world.cache(options)];
  const sourceOf = async (cache, options?) => (await cache.getEntry('k', options))?.source;

  describe('nodes', () => {
    it('run one factory for 4 nodes and 250 callers each', async () => {
      const caches = [...(await pair()), ...(await pair())];
      const origin = gate('v');
      const reads = times(1000, (i) => caches[i % 4].getOrSet('k', origin.factory));
      await t.world.advance('5s');
      origin.finish();
      expect(new Set(await reads)).toEqual(new Set(['v']));
      expect(origin.runs).toBe(1);
    });

    it("run one factory each with singleFlight: 'process'", async () => {
      const caches = await pair({ defaults: { singleFlight: 'process' } });
      const origin = gate('v');
      const reads = times(10, (i) => caches[i % 2].getOrSet('k', origin.factory));
      await t.world.quiet();
      origin.finish();
      await reads;
      expect(origin.runs).toBe(2);
    });

    it.each([
      ['set', (cache) => cache.set('k', 'new'), 'new'],
      ['delete', (cache) => cache.delete('k')],
      ['expire', (cache) => cache.expire('k')],
      ['pull', (cache) => cache.pull('k')],
      ['deleteByTag', (cache) => cache.deleteByTag('t')],
      ['expireByTag', (cache) => cache.expireByTag('t')],
      ['clear', (cache) => cache.clear()],
    ])('drop the old value one hop after %s', async (_name, write, expected?) => {
      const [a, b] = await pair();
      await a.set('k', 'old', { tags: ['t'] });
      await t.world.quiet();
      expect([await sourceOf(b), await sourceOf(b)]).toEqual(['l2', 'l1']);
      await write(a);
      await t.world.quiet();
      expect(await b.get('k')).toBe(expected);
    });

    it('agree with L2 after setting one key at the same moment', async () => {
      const [a, b] = await pair();
      for (let round = 0; round < 20; round++) {
        await Promise.all([a.set('k', `a${round}`), b.set('k', `b${round}`)]);
        await t.world.quiet();
        // These come first: a read of L2 drops a copy in L1 that differs from it.
        const onNodes = [await a.get('k'), await b.get('k')];
        const inL2 = await a.get('k', { l1: false });
        expect(onNodes).toEqual([inL2, inL2]);
      }
    });

    it('all treat an expired entry as stale, a later node too', async () => {
      const [a, b] = await pair();
      await a.set('k', 'old');
      await b.get('k');
      await a.expire('k');
      await t.world.quiet();
      for (const cache of [a, b, await t.world.cache()]) {
        expect(await cache.getEntry('k', { allowStale: true })).toMatchObject({
          value: 'old',
          stale: true,
        });
      }
    });

    it('never keep a copy for longer than the entry in L2', async () => {
      const [a, b] = await pair();
      await a.set('k', 1, { ttl: '10s' });
      await t.world.advance('6s');
      expect(await b.get('k', { ttl: '1h' })).toBe(1);
      await t.world.advance('4s');
      expect(await b.get('k')).toBeUndefined();
    });

    it("get the same results while one's wall clock is 15 minutes ahead, then behind", async () => {
      let skew = 0;
      const { world } = t;
      const clock = {
        now: () => world.now(),
        wallTime: () => world.wallTime() + skew,
        setTimer: (...args) => world.setTimer(...args),
      };
      const [a, b] = [await world.node(), await world.node({ clock })];
      for (skew of [900_000, -900_000]) {
        await b.cache.set('k', 1, { ttl: '10s', tags: ['t'] });
        await world.advance('6s');
        expect([await a.cache.has('k'), await b.cache.has('k')]).toEqual([true, true]);
        await world.advance('4s');
        expect([await a.cache.has('k'), await b.cache.has('k')]).toEqual([false, false]);
        await b.cache.deleteByTag('t');
        await a.cache.set('k', 2, { tags: ['t'] });
        await world.quiet();
        expect(await b.cache.get('k')).toBe(2);
        const statuses = [];
        for (const { limiter } of [a, b])
          statuses.push(await limiter.consume(`c${skew}`, { limit: 1, window: '10000d' }));
        expect(statuses[1]).toMatchObject({ allowed: false, resetAt: statuses[0].resetAt });
      }
    });

    it('take over at once when a load fails', async () => {
      const [a, b] = await pair();
      const origin = gate();
      const first = track(a.getOrSet('k', origin.factory));
      await origin.started;
      const second = b.getOrSet('k', () => 'from b');
      await t.world.quiet();
      origin.fail(new Error('down'));
      expect([await second, (await first.promise).error.message]).toEqual(['from b', 'down']);
    });

    it('take over at the lock timeout, and the first to finish stores', async () => {
      const [a, b] = await pair({ defaults: { lockTimeout: '2s' } });
      const [slow, second] = [gate('from a'), gate('from b')];
      const reads = [a.getOrSet('k', slow.factory)];
      await slow.started;
      reads.push(b.getOrSet('k', second.factory));
      await t.world.advance(1900);
      expect(second.runs).toBe(0);
      await t.world.advance(100);
      expect(second.runs).toBe(1);
      slow.finish();
      await t.world.quiet();
      second.finish();
      await Promise.all(reads);
      expect([await a.get('k'), await b.get('k')]).toEqual(['from a', 'from a']);
    });

    it("serve the fail-safe value from L2 at the lock timeout of another node's load", async () => {
      const [a, b] = await pair({ defaults: { lockTimeout: '2s', failSafe: true } });
      await a.set('k', 'old');
      await a.expire('k');
      const origin = gate('new');
      const load = a.getOrSet('k', origin.factory);
      await origin.started;
      const read = b.getOrSetEntry('k', origin.factory, { l1: false });
      await t.world.advance('2s');
      expect(await read).toMatchObject({ value: 'old', stale: true, source: 'l2' });
      expect(origin.runs).toBe(1);
      origin.finish();
      await load;
    });

    it('refresh eagerly once, also an entry that came from L2', async () => {
      const [writer, ...readers] = [
        await t.world.cache(),
        ...(await pair({ defaults: { eagerRefresh: 0.5 } })),
      ];
      await writer.set('k', 'old', { ttl: '20s' });
      await t.world.advance('11s');
      const origin = gate('new');
      expect(await times(2, (i) => readers[i].getOrSet('k', origin.factory))).toEqual([
        'old',
        'old',
      ]);
      await t.world.quiet();
      origin.finish();
      await t.world.quiet();
      expect([origin.runs, await readers[0].get('k'), await readers[1].get('k')]).toEqual([
        1,
        'new',
        'new',
      ]);
    });

    it('do not hold each other up with overlapping batches', async () => {
      const [a, b] = await pair();
      const loaded = [];
      const factory = (keys) => (loaded.push(...keys), new Map(keys.map((key) => [key, key])));
      const results = await Promise.all([
        a.getOrSetMany(['x', 'y', 'z'], factory),
        b.getOrSetMany(['z', 'y', 'w'], factory),
      ]);
      expect(results.map(({ size }) => size)).toEqual([3, 3]);
      expect(loaded.sort((p, q) => p.localeCompare(q))).toEqual(['w', 'x', 'y', 'z']);
    });

    it('are kept apart by keyPrefix', async () => {
      const [a, b] = [
        await t.world.node(),
        await t.world.node({ keyPrefix: `${t.world.keyPrefix}other` }),
      ];
      await a.cache.set('k', 1, { tags: ['t'] });
      await Promise.all([b.cache.delete('k'), b.cache.deleteByTag('t'), b.cache.clear()]);
      await Promise.all([b.locks.acquire('k'), b.limiter.consume('k', { limit: 1, window: '1d' })]);
      await t.world.quiet();
      expect([await sourceOf(a.cache), await sourceOf(a.cache, { l1: false })]).toEqual([
        'l1',
        'l2',
      ]);
      expect(await a.locks.tryAcquire('k')).toBeDefined();
      expect((await a.limiter.peek('k', { limit: 1, window: '1d' })).count).toBe(0);
    });

    it('name each other by nodeId, and hear each other even when it is the same', async () => {
      const [a, b] = await pair({ nodeId: 'web' });
      const [sent, received] = [
        eventsOf(a, 'noticeSent', 'noticeReceived'),
        eventsOf(b, 'noticeReceived'),
      ];
      await a.delete('k');
      await t.world.quiet();
      expect(sent).toMatchObject([{ type: 'noticeSent', key: 'k' }]);
      expect(received).toMatchObject([{ key: 'k', from: 'web' }]);
    });
  });

  describe('options for each tier', () => {
    it('l1.read, l1.write and l1: false', async () => {
      const [a] = await pair();
      await a.set('k', 1);
      expect([await sourceOf(a), await sourceOf(a, { l1: { read: false } })]).toEqual(['l1', 'l2']);
      await a.set('k', 2, { l1: { write: false } });
      expect([await sourceOf(a, { l1: false }), await sourceOf(a), await sourceOf(a)]).toEqual([
        'l2',
        'l2',
        'l1',
      ]);
    });

    it('l1.ttl and l2.ttl', async () => {
      const [a] = await pair();
      await a.set('k', 1, { l1: { ttl: '2s' } });
      await a.set('long', 1, { ttl: '2s', l2: { ttl: '1m' } });
      await a.set('short', 1, { ttl: '1m', l2: { ttl: '2s' } });
      await t.world.advance('2s');
      expect([await sourceOf(a), (await a.getEntry('long')).source, await a.has('short')]).toEqual([
        'l2',
        'l2',
        false,
      ]);
    });

    it('l2: false, l2.read and l2.write', async () => {
      const [a, b] = await pair();
      await b.set('k', 'shared');
      await t.world.quiet();
      expect(await a.get('k', { l2: { read: false } })).toBeUndefined();
      await a.set('k', 'private', { l2: false });
      await t.world.quiet();
      expect([await a.get('k'), await sourceOf(b)]).toEqual(['private', 'l1']);
      await a.set('k', 'unwritten', { l2: { write: false } });
      await t.world.quiet();
      expect(await b.getEntry('k')).toMatchObject({ value: 'shared', source: 'l2' });
      expect(
        await a.getOrSet('k', () => 'forced', { l1: { read: false }, l2: { read: false } }),
      ).toBe('forced');
      expect(await b.get('k', { l1: false })).toBe('forced');
    });

    it.each([
      [true, 'from b'],
      [false, 'loaded'],
    ])('l2.readWhenStale: %s', async (readWhenStale, expected) => {
      const [a, b] = await pair({ defaults: { failSafe: true } });
      await a.set('k', 'old');
      await a.expire('k');
      await b.set('k', 'from b', { backplane: false });
      expect(await a.getOrSet('k', () => 'loaded', { l2: { readWhenStale } })).toBe(expected);
    });

    it('l2.failSafeMaxAge', async () => {
      const [a, b] = await pair({ defaults: { ttl: '1s', failSafe: { maxAge: '2s' } } });
      await a.set('k', 'old', { l2: { failSafeMaxAge: '1m' } });
      await a.set('plain', 'old');
      await t.world.advance('3s');
      expect(await b.getOrSet('k', failing())).toBe('old');
      await expect(b.getOrSet('plain', failing())).rejects.toThrow('origin down');
    });

    it('l2.background', async () => {
      const [a, b] = await pair({ defaults: { l2: { background: true } } });
      expect(await a.set('k', 1)).toEqual({ synced: false });
      expect(await a.getOrSet('loaded', () => 2)).toBe(2);
      await t.world.quiet();
      expect([await b.get('k'), await b.get('loaded'), a.stats().pendingInvalidations]).toEqual([
        1, 2, 0,
      ]);
    });

    it('backplane: false, and ignoreIncomingNotices', async () => {
      const [a, b] = await pair();
      const deaf = await t.world.cache({ ignoreIncomingNotices: true });
      await a.set('k', 1);
      await t.world.quiet();
      await Promise.all([b.get('k'), deaf.get('k')]);
      await a.set('k', 2, { backplane: false });
      await t.world.quiet();
      expect(await b.get('k')).toBe(1);
      await a.set('k', 3);
      await t.world.advance('5s');
      expect([await b.get('k'), await deaf.get('k')]).toEqual([3, 1]);
    });

    it('with no backplane, L1 asks L2 again after 3 s', async () => {
      const [a, b] = await pair({ backplane: false });
      await a.set('k', 1);
      await b.get('k');
      await a.delete('k');
      expect(await b.get('k')).toBe(1);
      await t.world.advance('3s');
      expect(await b.get('k', { allowStale: true })).toBeUndefined();
    });
  });
});

describe('a backplane that is not the store', () => {
  function switchable() {
    const inner = memoryBackplane();
    const backplane: any = { name: 'switchable', publish: undefined };
    backplane.open = (subscriber) => {
      const connection = inner.open(subscriber);
      return {
        ...connection,
        publish: (message) => (backplane.publish ?? connection.publish)(message),
      };
    };
    return backplane;
  }

  it('keeps L1s coherent with no L2 at all', async () => {
    const world = new World({ backplane: memoryBackplane() });
    const [a, b] = [await world.cache(), await world.cache()];
    for (const write of [() => a.set('k', 2), () => a.deleteByTag('t'), () => a.clear()]) {
      await b.set('k', 1, { tags: ['t'] });
      await write();
      expect(await b.get('k')).toBeUndefined();
    }
  });

  it('sends a notice again when it could not be sent, and can rethrow', async () => {
    const backplane = switchable();
    const world = new World({ store: memoryStore(), backplane });
    const [a, b] = [await world.cache(), await world.cache()];
    await b.set('k', 1);
    backplane.publish = failing();
    expect(await a.set('k', 2)).toEqual({ synced: true });
    await expect(a.set('k', 3, { backplane: { rethrow: true } })).rejects.toThrow(
      StoreUnavailableError,
    );
    backplane.publish = undefined;
    await world.advance('1s');
    expect([await b.get('k'), a.stats().pendingInvalidations]).toEqual([3, 0]);
  });

  it('does not wait for the notice with backplane.background', async () => {
    const backplane = switchable();
    const cache = await new World({ store: memoryStore(), backplane }).cache();
    const sending = gate();
    backplane.publish = sending.factory;
    const waiting = track(cache.set('k', 1));
    await cache.set('other', 1, { backplane: { background: true } });
    expect(waiting.done).toBe(false);
    sending.finish();
  });

  it.each([
    [{ threshold: 2 }, 2],
    [false, 5],
  ])('with circuitBreaker.backplane %j, tries %d of 5 notices', async (breaker, tries) => {
    const backplane = switchable();
    const cache = await new World({ store: memoryStore(), backplane }).cache({
      circuitBreaker: { backplane: breaker },
    });
    backplane.publish = vi.fn(failing());
    for (let i = 0; i < 5; i++) await cache.delete('k');
    expect(backplane.publish).toHaveBeenCalledTimes(tries);
  });
});
