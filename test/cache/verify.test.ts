import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { NotFoundException } from '@nestjs/common';
import { aroundTransaction, CacheMismatchError } from 'nestjs-hybrid-cache';
import { assertNoMismatches } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it } from 'vitest';
import { strictMismatches } from '../../lib/support/mismatches.js';
import { forSuite } from '../support/fixtures.js';
import { rounds } from '../support/length.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import {
  ALL,
  eventsOf,
  failing,
  FLEETS,
  gate,
  onTopologies,
  recordingLogger,
  startNode,
  times,
  track,
} from '../support/world.js';

const CHECKS = Number(process.env.VERIFY_CHECKS ?? rounds(1000, 5000));

/** The outcome of a call, once every check has had its time. */
async function outcome(world, promise) {
  const call = track(promise);
  await world.quiet();
  await world.advance('2s');
  await world.quiet();
  return call.promise;
}

onTopologies(ALL, (the) => {
  const startStrict = (defaults = {}, more = {}) =>
    the.world.cache({ defaults: { ttl: '1m', verify: 'strict', ...defaults }, ...more });
  /** What the second of two reads comes to. */
  async function reread(cache, first, second) {
    await cache.getOrSet('k', first);
    return outcome(the.world, cache.getOrSet('k', second));
  }

  describe('a mismatch', () => {
    it('is a factory that now throws each time', async () => {
      const { error } = await reread(await startStrict(), () => 1, failing(new Error('not found')));
      expect(error).toBeInstanceOf(CacheMismatchError);
    });

    it('fails `assertNoMismatches` once, though its caller has caught it', async () => {
      strictMismatches().length = 0;
      await reread(
        await startStrict(),
        () => 1,
        () => 2,
      );
      expect(assertNoMismatches).toThrow(CacheMismatchError);
      expect(assertNoMismatches).not.toThrow();
    });

    class Money {
      constructor(public cents) {}
    }
    it.each([
      [1, 2, ''],
      [null, { id: 1 }, ''],
      [{ a: [1, 2] }, { a: [1, 3] }, 'a[1]'],
      [{ a: [1] }, { a: [1, 2] }, 'a'],
      [{ a: 1 }, { a: 1, b: 2 }, 'b'],
      [{ at: new Date(0) }, { at: new Date(1) }, 'at'],
      [{ price: new Money(1) }, { price: new Money(2) }, 'price.cents'],
      [{ ids: new Set([1]) }, { ids: new Set([2]) }, 'ids'],
      [{ data: Buffer.from('a') }, { data: Buffer.from('b') }, 'data'],
    ])('between %j and %j is at "%s"', async (before, after, path) => {
      const cache = await startStrict({}, { classes: [Money] });
      const { error } = await reread(
        cache,
        () => before,
        () => after,
      );
      expect(error).toBeInstanceOf(CacheMismatchError);
      expect(error.key).toBe('k');
      expect(error.path.slice(0, path.length || Infinity)).toBe(path);
      expect(await cache.get('k')).toBeUndefined();
    });

    it("has the entry's age", async () => {
      const cache = await startStrict({ jitter: 0 });
      await cache.set('k', 1);
      await the.world.advance('10s');
      const { error } = await outcome(
        the.world,
        cache.getOrSet('k', () => 2),
      );
      expect(error.age / 1000).toBeCloseTo(11, 0);
    });

    it('is found beside a part that changes with each run', async () => {
      let runs = 0;
      const load = (price) => () => ({ run: ++runs, price });
      expect((await reread(await startStrict(), load(1), load(2))).error.path).toBe('price');
    });

    it('is found by getOrSetMany', async () => {
      const cache = await startStrict();
      const read = (b) =>
        cache.getOrSetMany(
          ['a', 'b'],
          (keys) => new Map(keys.map((key) => [key, key === 'b' ? b : 0])),
        );
      await read(1);
      expect((await outcome(the.world, read(2))).error).toMatchObject({ key: 'b' });
    });

    it('is logged once, with no value and no more of the key than its kind', async () => {
      const logger = recordingLogger();
      const cache = await startStrict({}, { logger });
      for (const key of ['user:ann@shop.test', 'user:bob@shop.test']) {
        await cache.set(key, { emails: { 'ann@shop.test': 'old secret' } });
        await outcome(
          the.world,
          cache.getOrSet(key, () => ({ emails: { 'ann@shop.test': 'new secret' } })),
        );
      }
      const warnings = logger.lines.filter((line) => line.startsWith('warn'));
      expect([warnings.length, cache.stats().mismatches]).toEqual([1, 2]);
      expect(warnings[0]).not.toMatch(/secret|@shop/);
    });
  });

  describe('no mismatch', () => {
    it('comes of a part that differs between two fresh runs', async () => {
      let runs = 0;
      const load = () => ({ id: 1, run: ++runs, loadedAt: new Date(), token: Math.random() });
      expect((await reread(await startStrict(), load, load)).value.run).toBe(1);
    });

    it('comes of a time that changes only once a second', async () => {
      // On a slow machine, part of the check's pause passes in real time while the clock stands still.
      const load = () => ({ second: Math.floor((the.world.now() + performance.now()) / 1000) });
      const cache = await startStrict();
      await cache.getOrSet('k', load);
      await the.world.advance('5s');
      expect((await outcome(the.world, cache.getOrSet('k', load))).error).toBeUndefined();
    });

    it.each([
      ['under sampling', { verify: '100%' }],
      ['that fail-safe would cover', { failSafe: true }],
    ])('comes of an outage %s', async (_name, defaults) => {
      const cache = await startStrict(defaults);
      expect((await reread(cache, () => 1, failing())).value).toBe(1);
      expect(cache.stats().mismatches).toBe(0);
    });

    it('comes of a factory that fails now and then', async () => {
      let runs = 0;
      const flaky = () => (++runs % 2 ? failing()() : 2);
      expect((await reread(await startStrict(), () => 1, flaky)).value).toBe(1);
    });

    it('comes of a stale value that was asked for', async () => {
      const cache = await startStrict({ ttl: '5s', staleWhileRevalidate: '1m' });
      await cache.set('k', 1);
      await the.world.advance('6s');
      expect(
        (
          await outcome(
            the.world,
            cache.getOrSet('k', () => 2),
          )
        ).value,
      ).toBe(1);
      expect(cache.stats().verified).toBe(0);
    });

    it('comes of an eviction that follows its write a moment later', async () => {
      const cache = await startStrict();
      await cache.set('k', 1);
      const read = cache.getOrSet('k', () => 2);
      await the.world.advance(300);
      await cache.delete('k');
      expect((await outcome(the.world, read)).value).toBe(1);
    });

    it('comes of an eviction that waits for its transaction', async () => {
      const cache = await startStrict();
      await cache.set('k', 1);
      const work = gate();
      const transaction = aroundTransaction(() => cache.delete('k').then(work.factory));
      await work.started;
      expect(
        (
          await outcome(
            the.world,
            cache.getOrSet('k', () => 2),
          )
        ).value,
      ).toBe(1);
      work.finish();
      await transaction;
    });
  });

  describe('a sampled check', () => {
    it("runs in its caller's async context after the hit, and heals the entry", async () => {
      const caller = new AsyncLocalStorage();
      const cache = await startStrict({ verify: '100%' });
      const events = eventsOf(cache, 'mismatch');
      const read = (name) => caller.run(name, () => cache.getOrSet('k', () => caller.getStore()));
      expect([await read('ann'), await read('bob')]).toEqual(['ann', 'ann']);
      await outcome(the.world, Promise.resolve());
      expect(events).toMatchObject([{ key: 'k', path: '' }]);
      expect(await cache.get('k')).toBeUndefined();
    });

    it('sees the variables of its own call', async () => {
      const cache = await startStrict({ verify: '100%' });
      let page;
      for (let round = 0; round < 2; round++)
        for (page = 1; page <= 3; page++) await cache.getOrSet(`page:${page}`, async () => page);
      await outcome(the.world, Promise.resolve());
      expect(cache.stats()).toMatchObject({ verified: 3, mismatches: 0 });
    });

    it.each([
      ['one key', 1, {}],
      ['500 keys', 32, {}],
      ['one key', 1, { hardTimeout: 100 }],
      ['500 keys', 32, { hardTimeout: 100 }],
    ])('of %s is one of %i at a time, with %j', async (keys, most, more) => {
      const cache = await startStrict({ verify: '100%', ...more });
      const keyOf = (index) => (keys === 'one key' ? 'k' : `k${index}`);
      await times(500, (index) => cache.set(keyOf(index), 1));
      const origin = gate(1);
      for (let round = 0; round < 3; round++) {
        await times(500, (index) => cache.getOrSet(keyOf(index), origin.factory));
        await the.world.advance(200);
      }
      expect(origin.runs).toBe(most);
      origin.finish();
    });

    it('finds a row that is gone, by an error that is an answer', async () => {
      const cache = await startStrict({ verify: '100%' });
      await reread(cache, () => 1, failing(new NotFoundException()));
      expect([cache.stats().mismatches, await cache.has('k')]).toEqual([1, false]);
    });
  });
});

onTopologies(FLEETS, (the) => {
  it('a mismatch removes the entry from the other nodes', async () => {
    const [a, b] = [await the.world.cache(), await the.world.cache()];
    await a.set('k', 1);
    await b.get('k');
    await outcome(
      the.world,
      a.getOrSet('k', () => 2, { verify: 'strict' }),
    );
    expect(await b.get('k')).toBeUndefined();
  });
});

it('checks about the share that is asked for', async () => {
  const { cache } = await startNode({ defaults: { verify: '10%' } });
  // A key is checked once at a time, so the reads of one turn are of different keys.
  for (let read = 0; read < 5050; read++) {
    await cache.getOrSet(`k${read % 50}`, () => 1);
    if (read % 20 === 0) await setImmediate();
  }
  // Seven standard deviations on either side.
  expect(Math.abs(cache.stats().verified - 500)).toBeLessThan(150);
});

it.each([true, 1, '0.5', '101%', 'always'])('refuses verify: %j', async (verify) => {
  await expect(startNode({ defaults: { verify } })).rejects.toThrow(/verify.*strict/);
});

describe.skipIf(!hasRedis)('a correct app on two nodes', () => {
  const redis = forSuite(startRedis);

  it(`has no mismatch in ${CHECKS} checks beside its writes`, { timeout: 600_000 }, async () => {
    const options = { redis: redis.url, defaults: { verify: '100%', l2: { hardTimeout: '10s' } } };
    const caches = await times(2, async () => (await startNode(options)).cache);
    const total = (counter) => caches.reduce((sum, cache) => sum + cache.stats()[counter], 0);
    const rows = Array.from({ length: 50 }, () => 0);
    const select = async (id) => (
      await setImmediate(),
      { id, version: rows[id], loadedAt: new Date() }
    );
    const evictions = [
      (cache, id) => cache.delete(`row:${id}:`),
      (cache, id) => cache.deleteByTag(`tag:${id}`),
      (cache, id) => cache.deleteByPrefix(`row:${id}:`),
    ];

    let writes = 0;
    await times(10, async (worker) => {
      const cache = caches[worker % 2];
      for (let step = worker; total('verified') < CHECKS; step++) {
        const id = (step * 7) % rows.length;
        if (worker < 2) {
          rows[id]++;
          await setImmediate();
          await evictions[writes++ % evictions.length](cache, id);
        } else {
          await cache.getOrSet(`row:${id}:`, () => select(id), { tags: [`tag:${id}`] });
          await setImmediate();
        }
      }
    });
    expect(total('mismatches')).toBe(0);
    expect(writes).toBeGreaterThan(CHECKS / 100);
  });
});
