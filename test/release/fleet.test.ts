// A rolling deploy: a release and today's code run side by side on one store.
import { describe, expect, it } from 'vitest';
import { onStores, SERIALIZERS, window } from './nodes.js';
import { RELEASES, TODAY } from './releases.mjs';
import { ENTRIES, expectNotFound, expectWhole, NAMES, NOT_FOUND, TYPES } from './values.js';

const PAIRS = Object.keys(RELEASES).flatMap((release) => [
  [release, TODAY],
  [TODAY, release],
]);

/** Each write, the notice that it sends, and what a reader that accepts stale values then gets. */
const WRITES = {
  set: { write: (cache) => cache.set('k', 2), kind: 'drop', left: { value: 2, stale: false } },
  delete: { write: (cache) => cache.delete('k'), kind: 'drop' },
  expire: { write: (cache) => cache.expire('k'), kind: 'expire', left: { value: 1, stale: true } },
  deleteByTag: { write: (cache) => cache.deleteByTag('t'), kind: 'tag' },
  expireByTag: {
    write: (cache) => cache.expireByTag('t'),
    kind: 'tag',
    left: { value: 1, stale: true },
  },
  clear: { write: (cache) => cache.clear(), kind: 'clear' },
};

const next = (cache, type) => new Promise((resolve) => cache.on(type, resolve));
const times = (count, make) => Promise.all(Array.from({ length: count }, make));

function eventsOf(cache, type) {
  const events = [];
  cache.on(type, (event) => events.push(event));
  return events;
}

/** Starts a load of `k`, and resolves once its factory is running and paused. */
async function pausedLoad(cache, options?) {
  let result;
  const factory = await new Promise<any>((started) => {
    const pause = () => new Promise((finish, fail) => started({ finish, fail }));
    result = cache.getOrSet('k', pause, options).catch((error) => error);
  });
  return { ...factory, result };
}

onStores(({ start, hasBackplane }) => {
  describe.each(PAIRS)('a is %s and b is %s', (first, second) => {
    const startBoth = (options?) => Promise.all([start(first, options), start(second, options)]);
    /** Release 0.1 sees the later encoding as a miss. Every later release reads them all. */
    const mustHit = second !== '0.1.0';

    /** An unreadable notice also ends in the right value, but only by way of a slower fallback. */
    async function expectHeard(notices, kind) {
      if (!hasBackplane) return;
      await expect
        .poll(() => notices)
        .toContainEqual(expect.objectContaining({ kind, from: first }));
    }

    it.each(Object.keys(WRITES))("a's %s reaches b's L1", async (name) => {
      const { write, kind, left } = WRITES[name];
      // With no backplane, L1 is trusted for `l1.ttl`. With one, only a notice can end it.
      const [a, b] = await startBoth({ defaults: { l1: { ttl: hasBackplane ? '5m' : '200ms' } } });
      await b.cache.set('k', 1, { tags: ['t'], failSafe: true });
      await expect.poll(() => b.cache.getEntry('k')).toMatchObject({ source: 'l1' });
      const notices = eventsOf(b.cache, 'noticeReceived');

      expect(await write(a.cache)).toEqual({ synced: true });
      await expectHeard(notices, kind);
      await expect
        .poll(() => b.cache.getEntry('k', { allowStale: true }))
        .toEqual(left && expect.objectContaining(left));
    });

    it.runIf(first === TODAY)("b is not disturbed by a's modes and roll calls", async () => {
      const [a, b, other] = [...(await startBoth()), await start(TODAY)];
      await b.cache.set('k', 1);
      await b.locks.acquire('old');
      const errors = ['backplaneError', 'l2Error'].map((type) => eventsOf(b.cache, type));
      expect(await a.cache.setMode('off')).toMatchObject({ synced: true });
      expect(await other.cache.getOrSet('k', () => 2)).toBe(2);
      expect(await b.cache.getOrSet('k', () => 2)).toBe(1);
      expect((await a.locks.inspect('old')).holders).toMatchObject([
        { host: undefined, since: expect.any(Date) },
      ]);
      await b.cache.clear();
      expect((await start(TODAY)).cache.stats().modes.cache.mode).toBe('off');
      expect(errors.flat()).toEqual([]);
    });

    it.runIf(first === TODAY && hasBackplane)("b holds up none of a's writes", async () => {
      const [a, b] = await startBoth();
      await b.cache.set('k', 1);
      await expect.poll(() => b.cache.getEntry('k')).toMatchObject({ source: 'l1' });
      const [notices, errors] = ['noticeReceived', 'backplaneError'].map((type) =>
        eventsOf(b.cache, type),
      );
      // A node of today's beside them acknowledges, and b must be able to read that too.
      const c = await start(TODAY);
      await expect.poll(() => c.cache.getEntry('k')).toMatchObject({ source: 'l1' });

      // A write that waited for b would send reminders, which b would report as turns.
      for (let value = 2; value < 22; value++) {
        await a.cache.set('k', value);
        expect(await c.cache.get('k')).toBe(value);
      }
      await expect.poll(() => b.cache.get('k')).toBe(21);
      const fromA = notices.filter(({ from }) => from === first);
      expect(fromA.filter(({ kind }) => kind === 'turn').length).toBeLessThan(50);
      expect(errors).toEqual([]);
    });

    it.each(Object.keys(WRITES))("a's %s beats b's load", async (name) => {
      // With no notice to warn b, the store alone has to refuse the late value.
      const [a, b] = await startBoth({ backplane: false });
      const load = await pausedLoad(b.cache, { tags: ['t'] });
      await WRITES[name].write(a.cache);
      load.finish(1);

      expect(await load.result).toBe(1);
      for (const { cache } of [a, b])
        expect(await cache.get('k')).toBe(name === 'set' ? 2 : undefined);
    });

    // A plain object in JSON has one encoding, so that much is shared in both directions.
    it.each(mustHit ? ['default', 'JSON'] : ['JSON'])(
      "b's misses wait for a's load, with the %s serializer",
      async (serializer) => {
        const [a, b] = await startBoth({ serializer });
        const load = await pausedLoad(a.cache);
        const missed = next(b.cache, 'l2Miss');
        const waiting = times(5, () => b.cache.getOrSet('k', () => 'a second load'));
        await missed;
        load.finish({ id: 7 });

        expect(await waiting).toEqual(Array(5).fill({ id: 7 }));
        expect([a.cache.stats().loads, b.cache.stats().loads]).toEqual([1, 0]);
      },
    );

    it("b loads once a's load has failed", async () => {
      const [a, b] = await startBoth();
      const notices = eventsOf(b.cache, 'noticeReceived');
      const load = await pausedLoad(a.cache);
      const missed = next(b.cache, 'l2Miss');
      const waiting = b.cache.getOrSet('k', () => 'from b');
      await missed;
      load.fail(new Error('origin down'));

      expect(await waiting).toBe('from b');
      await expectHeard(notices, 'free');
    });

    it('a counter is one counter', async () => {
      const nodes = await startBoth();
      const counts = await times(10, (_, index) => nodes[index % 2].cache.increment('k'));
      expect(counts.toSorted((x: any, y: any) => x - y)).toEqual([1, 2, 3, 4, 5, 6, 7, 8, 9, 10]);
    });

    it.each(['fixed-window', 'sliding-window'])('a %s limit is one limit', async (algorithm) => {
      const [a, b] = await startBoth();
      const rule = { limit: 7, window, algorithm, blockFor: '1h' };
      await a.limiter.consume('k', rule);
      const calls = await times(20, (_, index) => [a, b][index % 2].limiter.consume('k', rule));
      expect(calls.filter(({ allowed }: any) => allowed)).toHaveLength(6);

      await a.limiter.reset('k', rule);
      expect(await b.limiter.consume('k', rule)).toMatchObject({ allowed: true, remaining: 6 });
    });

    it("a's lock keeps b out, and passes to b's waiter", async () => {
      const [a, b] = await startBoth();
      const held = await a.locks.acquire('k');
      const waiting = b.locks.acquire('k');
      // A node's calls on one key are answered in order, so after this the waiter is in line.
      expect(await b.locks.tryAcquire('k')).toBeUndefined();
      await held.extend();
      expect(b.cache.stats().locksAcquired).toBe(0);
      const notices = eventsOf(b.cache, 'noticeReceived');

      expect(await held.release()).toBe(true);
      expect(await a.locks.tryAcquire('k')).toBeUndefined();
      const passed = await waiting;
      expect(passed.fencingToken).toBeGreaterThan(held.fencingToken);
      await expectHeard(notices, 'turn');
      expect(await passed.release()).toBe(true);
    });

    it('a lock that both contend for has one holder at a time', async () => {
      const nodes = await startBoth();
      const tokens = [];
      let inside = 0;
      const work = async ({ fencingToken }) => {
        expect(++inside).toBe(1);
        tokens.push(fencingToken);
        await new Promise(setImmediate);
        inside--;
      };
      await times(12, (_, index) => nodes[index % 2].locks.withLock('k', work, { wait: '1m' }));
      expect(tokens).toEqual([...new Set(tokens)].toSorted((x, y) => x - y));
    });

    it.skipIf([first, second].includes('0.1.0'))('permits are shared', async () => {
      const [a, b] = await startBoth();
      const options = { permits: 2 };
      const held = await a.locks.acquire('k', options);
      await b.locks.acquire('k', options);
      expect(await a.locks.tryAcquire('k', options)).toBeUndefined();
      await held.release();
      expect(await b.locks.tryAcquire('k', options)).toBeDefined();
    });

    // Release 0.1 knows no permits.
    it.runIf(second === '0.1.0')(
      "a's permits and b's lock of one keep each other out",
      async () => {
        const [a, b] = await startBoth();
        const options = { permits: 2 };
        const held = await times(2, () => a.locks.acquire('k', options));
        const waiting = b.locks.acquire('k');
        for (const lock of held as any[]) {
          expect(await b.locks.tryAcquire('k')).toBeUndefined();
          expect(b.cache.stats().locksAcquired).toBe(0);
          await lock.extend();
          expect(await lock.release()).toBe(true);
        }
        const passed = await waiting;
        await expect(a.locks.tryAcquire('k', options)).rejects.toThrow('in use with `permits: 1`');
        expect(await passed.release()).toBe(true);
      },
    );

    it.each(Object.keys(SERIALIZERS))(
      'b misreads nothing that a wrote with the %s serializer',
      async (serializer) => {
        const [a, b] = await startBoth({ ...TYPES, serializer });
        const options = { cacheError: () => true, negativeTtl: '5m' };
        expect(await a.cache.setMany(ENTRIES)).toEqual({ synced: true });
        await a.cache.getOrSet('failed', () => Promise.reject(NOT_FOUND), options).catch(() => {});

        for (const name of NAMES) {
          const { source, value } = await b.cache.getOrSetEntry(name, () => 'a miss');
          if (source !== 'factory' || mustHit) expectWhole(name, value);
          else expect(value, name).toBe('a miss');
        }
        const failure = await b.cache.getOrSet('failed', () => 'a miss', options).catch((e) => e);
        if (failure !== 'a miss' || mustHit) expectNotFound(failure);
      },
    );
  });
});
