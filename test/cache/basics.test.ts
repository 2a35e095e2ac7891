import { AsyncLocalStorage } from 'node:async_hooks';
import { ConfigurationError } from 'nestjs-hybrid-cache';
import { describe, expect, it, vi } from 'vitest';
import {
  ALL,
  eventsOf,
  failing,
  gate,
  onTopologies,
  recordingLogger,
  times,
} from '../support/world.js';

onTopologies(ALL, (t) => {
  describe('reads and writes', () => {
    it('loads once, then hits L1', async () => {
      const cache = await t.world.cache();
      const factory = vi.fn(() => ({ n: 1 }));
      expect(await cache.getOrSetEntry('k', factory)).toEqual({
        value: { n: 1 },
        stale: false,
        source: 'factory',
        expiresAt: new Date(t.world.wallTime() + 300_000),
      });
      expect(await cache.getOrSetEntry('k', factory)).toMatchObject({ source: 'l1' });
      expect(await cache.getOrSet('k', factory)).toEqual({ n: 1 });
      expect(factory).toHaveBeenCalledOnce();
    });

    it('sets, finds and deletes', async () => {
      const cache = await t.world.cache();
      expect(await cache.set('k', 'v')).toEqual({ synced: true });
      expect([await cache.get('k'), await cache.has('k')]).toEqual(['v', true]);
      expect(await cache.delete('k')).toEqual({ synced: true });
      expect([await cache.get('k'), await cache.has('k')]).toEqual([undefined, false]);
    });

    it('tells a cached undefined from a miss', async () => {
      const cache = await t.world.cache();
      await cache.set('k', undefined);
      expect(await cache.getEntry('k')).toMatchObject({ value: undefined });
      expect(await cache.getEntry('other')).toBeUndefined();
    });

    it('shares one load among concurrent callers, and its error too', async () => {
      const cache = await t.world.cache();
      const origin = gate();
      const reads = Promise.allSettled(
        Array.from({ length: 50 }, () => cache.getOrSet('k', origin.factory)),
      );
      await origin.started;
      origin.fail(new Error('no'));
      expect(new Set((await reads).map((read: any) => read.reason.message))).toEqual(
        new Set(['no']),
      );
      expect(origin.runs).toBe(1);
      expect(await cache.getOrSet('k', () => 2)).toBe(2);
    });

    it('runs a factory for each caller with singleFlight: false', async () => {
      const cache = await t.world.cache();
      let runs = 0;
      expect(
        await times(3, () => cache.getOrSet('k', async () => ++runs, { singleFlight: false })),
      ).toEqual([1, 2, 3]);
    });

    it("shows the factory its caller's async context", async () => {
      const cache = await t.world.cache();
      const tenant = new AsyncLocalStorage();
      const read = (name) => tenant.run(name, () => cache.getOrSet(name, () => tenant.getStore()));
      expect(await Promise.all([read('a'), read('b'), read('c')])).toEqual(['a', 'b', 'c']);
    });

    it('clears entries, or with l2: false only the local copies', async () => {
      const cache = await t.world.cache();
      await cache.set('k', 1);
      await cache.clear({ l2: false });
      expect((await cache.getEntry('k'))?.source).toBe(t.hasL2 ? 'l2' : undefined);
      await cache.set('k', 1);
      await cache.clear();
      expect(await cache.get('k', { allowStale: true })).toBeUndefined();
    });
  });

  describe('lifetimes', () => {
    it('keeps an entry for its TTL and no longer', async () => {
      const cache = await t.world.cache({ defaults: { ttl: '20s' } });
      await cache.setMany([['default', 1]], { ttl: 0 });
      await cache.set('short', 1, { ttl: ' 10S ' });
      await cache.set('endless', 1, { ttl: Infinity });
      const held = async () => [...(await cache.getMany(['short', 'default', 'endless'])).keys()];
      await t.world.advance('7s');
      expect(await held()).toEqual(['short', 'default', 'endless']);
      await t.world.advance('3s');
      expect(await held()).toEqual(['default', 'endless']);
      await t.world.advance('10s');
      expect(await held()).toEqual(['endless']);
      expect((await cache.getEntry('endless')).expiresAt).toBeUndefined();
    });

    it.each([['10s'], ['10%']])('spreads the expiry with jitter %s', async (jitter) => {
      const cache = await t.world.cache();
      const ends = await times(
        40,
        async (i) =>
          (await cache.getOrSetEntry(`k${i}`, () => i, { ttl: '100s', jitter })).expiresAt -
          t.world.wallTime(),
      );
      expect(Math.min(...ends)).toBeGreaterThanOrEqual(100_000);
      expect(Math.max(...ends)).toBeLessThanOrEqual(110_000);
      expect(new Set(ends).size).toBeGreaterThan(30);
    });

    it('keeps an empty result for negativeTtl, capped by ttl, or not at all', async () => {
      const cache = await t.world.cache();
      const lifeOf = async (key, options) =>
        (await cache.getOrSetEntry(key, () => null, options)).expiresAt - t.world.wallTime();
      expect([
        await lifeOf('a', {}),
        await lifeOf('b', { negativeTtl: '1m' }),
        await lifeOf('c', { ttl: '4s' }),
      ]).toEqual([10_000, 60_000, 4000]);
      expect(await cache.getOrSet('a', () => 1)).toBeNull();
      await cache.getOrSet('d', () => undefined, { negativeTtl: false });
      expect(await cache.getOrSet('d', () => 1)).toBe(1);
    });

    it('keeps the errors that cacheError picks, with their class', async () => {
      class Missing extends Error {
        id = 7;
      }
      const cache = await t.world.cache({
        defaults: { cacheError: (error) => error instanceof Missing },
      });
      await expect(cache.getOrSet('k', failing(new Missing('gone')))).rejects.toThrow('gone');
      if (t.hasL2) await cache.clear({ l2: false });
      const again = await cache.getOrSet('k', () => 1).catch((error) => error);
      expect(again).toBeInstanceOf(Missing);
      expect(again).toMatchObject({ id: 7, message: 'gone' });
      expect(await cache.get('k')).toBeUndefined();
      await t.world.advance('10s');
      await expect(cache.getOrSet('k', failing())).rejects.toThrow('origin down');
      expect(await cache.getOrSet('k', () => 1)).toBe(1);
    });

    it('merges setDefaults over the defaults, and options over those field by field', async () => {
      const cache = await t.world.cache({ defaults: { failSafe: { throttle: 0 }, ttl: '1h' } });
      cache.setDefaults({ ttl: '2s', failSafe: { maxAge: '1m' } });
      expect(cache.defaults).toEqual({ ttl: '2s', failSafe: { throttle: 0, maxAge: '1m' } });
      await cache.set('k', 1);
      await t.world.advance('2s');
      const factory = vi.fn(failing());
      for (let i = 0; i < 2; i++)
        expect(await cache.getOrSet('k', factory, { failSafe: { when: () => true } })).toBe(1);
      expect(factory).toHaveBeenCalledTimes(2);
    });
  });

  describe('the factory context', () => {
    it('lets the factory change its own options', async () => {
      const cache = await t.world.cache();
      const options = { ttl: '1h', tags: ['given'] };
      const entry = await cache.getOrSetEntry(
        'k',
        (context) => {
          context.options.ttl = '5s';
          context.options.tags.push('added');
          return context.key;
        },
        options,
      );
      expect(entry).toMatchObject({ value: 'k', expiresAt: new Date(t.world.wallTime() + 5000) });
      expect(options).toEqual({ ttl: '1h', tags: ['given'] });
      await cache.deleteByTag('added');
      expect(await cache.has('k')).toBe(false);
    });

    it('gives the stale value, and can skip the store', async () => {
      const cache = await t.world.cache();
      await cache.set('k', { etag: 'x' });
      await cache.expire('k');
      const factory = ({ stale, skipStore }) => (skipStore(), stale);
      expect(await cache.getOrSet('k', factory)).toEqual({ value: { etag: 'x' } });
      expect(await cache.has('k')).toBe(false);
    });

    it('rejects, and frees the key, when the factory leaves bad options', async () => {
      const cache = await t.world.cache();
      await expect(
        cache.getOrSet('k', (context) => (context.options.ttl = 'soon')),
      ).rejects.toThrow('`ttl` must be a duration');
      expect(await cache.getOrSet('k', () => 1)).toBe(1);
    });
  });

  describe('tags', () => {
    it('invalidates the entries that have one of the tags, and not later ones', async () => {
      const cache = await t.world.cache();
      await cache.set('a', 1, { tags: ['x', 'y'] });
      await cache.set('b', 1, { tags: ['z'] });
      await cache.set('c', 1, { tags: ['other'] });
      await cache.deleteByTag(['y', 'z']);
      await cache.set('d', 1, { tags: ['y'] });
      expect([...(await cache.getMany(['a', 'b', 'c', 'd'])).keys()]).toEqual(['c', 'd']);
    });

    it('drops old tagged entries, and revives none, past maxInvalidatedTags', async () => {
      const cache = await t.world.cache({ limits: { maxInvalidatedTags: 3 } });
      await cache.set('dead', 1, { tags: ['t0'] });
      await cache.set('bystander', 1, { tags: ['never'] });
      await cache.set('untagged', 1);
      for (let i = 0; i < 6; i++) await cache.deleteByTag(`t${i}`);
      expect([...(await cache.getMany(['dead', 'bystander', 'untagged'])).keys()]).toEqual([
        'untagged',
      ]);
    });
  });

  describe('batches', () => {
    it('writes, reads and deletes many', async () => {
      const cache = await t.world.cache();
      await cache.setMany(
        new Map([
          ['a', 1],
          ['b', 2],
          ['c', 3],
        ]),
      );
      await cache.deleteMany(new Set(['b']));
      expect(await cache.getMany(['c', 'b', 'a', 'a'])).toEqual(
        new Map([
          ['c', 3],
          ['a', 1],
        ]),
      );
    });

    it('loads only the missing keys, in one call, and shares loads with single calls', async () => {
      const cache = await t.world.cache();
      await cache.set('held', 0);
      const origin = gate('single');
      const single = cache.getOrSet('loading', origin.factory);
      await origin.started;
      const batch = gate(
        new Map([
          ['a', 1],
          ['b', 2],
        ]),
      );
      const many = cache.getOrSetMany(['held', 'loading', 'a', 'b', 'none'], batch.factory);
      await batch.started;
      const joined = cache.getOrSet('b', failing());
      origin.finish();
      batch.finish();
      expect([batch.runs, batch.context]).toEqual([1, ['a', 'b', 'none']]);
      expect(Object.fromEntries(await many)).toEqual({ held: 0, loading: 'single', a: 1, b: 2 });
      expect([await single, await joined]).toEqual(['single', 2]);
      expect(await cache.getOrSetMany(['none'], failing())).toEqual(new Map());
    });

    it('gives the batch factory stale values and options for all its keys', async () => {
      const cache = await t.world.cache();
      await cache.set('a', 1);
      await cache.expire('a');
      const values = await cache.getOrSetMany(['a', 'b'], (keys, { stale, options }) => {
        options.tags.push('batch');
        return new Map(keys.map((key) => [key, (stale.get(key) ?? 0) + 1]));
      });
      expect([...values.values()]).toEqual([2, 1]);
      await cache.deleteByTag('batch');
      expect((await cache.getMany(['a', 'b'])).size).toBe(0);
      await expect(cache.getOrSetMany(['c'], () => [1])).rejects.toThrow('must be a Map');
    });
  });

  describe('atomic operations', () => {
    it('adds only where nothing fresh is', async () => {
      const cache = await t.world.cache();
      expect(await times(3, (i) => cache.add('k', i, { tags: ['t'] }))).toEqual([
        true,
        false,
        false,
      ]);
      expect(await cache.get('k')).toBe(0);
      await cache.deleteByTag('t');
      expect(await cache.add('k', 1)).toBe(true);
      await cache.expire('k');
      expect(await cache.add('k', 2)).toBe(true);
    });

    it('gives a pulled value to one caller', async () => {
      const cache = await t.world.cache();
      await cache.set('k', { n: 1 });
      expect(await times(2, () => cache.pull('k'))).toEqual([{ n: 1 }, undefined]);
      expect(await cache.has('k')).toBe(false);
    });

    it('counts, with the TTL of the first call', async () => {
      const cache = await t.world.cache();
      expect(await cache.increment('n', 5, { ttl: '10s' })).toBe(5);
      await t.world.advance('6s');
      expect([await cache.get('n'), await cache.decrement('n', 1.5), await cache.get('n')]).toEqual(
        [5, 3.5, 3.5],
      );
      await t.world.advance('4s');
      expect(await cache.increment('n')).toBe(1);
    });

    it('counts on from a number that was set, and refuses anything else', async () => {
      const cache = await t.world.cache();
      await cache.setMany([
        ['n', 41],
        ['text', '41'],
      ]);
      expect(await cache.increment('n')).toBe(42);
      await expect(cache.increment('text')).rejects.toThrow('not a number');
      expect(await cache.get('text')).toBe('41');
    });
  });

  describe('events and stats', () => {
    it('tells what happened, in order', async () => {
      const cache = await t.world.cache();
      const types = [];
      const subscription = cache.events$.subscribe(
        ({ type }) => /^(l2|notice)/.test(type) || types.push(type),
      );
      await cache.getOrSet('k', () => 1);
      await cache.get('k');
      await cache.expire('k');
      await cache.delete('k');
      await cache.deleteByTag('t');
      await cache.clear();
      subscription.unsubscribe();
      await cache.get('k');
      expect(types).toEqual([
        'miss',
        'factoryStart',
        'factorySuccess',
        'set',
        'hit',
        'expire',
        'delete',
        'tagInvalidated',
        'clear',
      ]);
      expect(cache.stats()).toMatchObject({
        hits: 1,
        l1Hits: 1,
        misses: 2,
        hitRatio: 1 / 3,
        loads: 1,
        entries: 0,
        size: 0,
      });
    });

    it('says whether a load was shared and how long it took', async () => {
      const cache = await t.world.cache();
      const events = eventsOf(cache, 'factorySuccess');
      const origin = gate(1);
      const reads = times(2, () => cache.getOrSet('k', origin.factory));
      await origin.started;
      await t.world.advance(40);
      origin.finish();
      await reads;
      expect(events).toEqual([
        {
          type: 'factorySuccess',
          cache: 'default',
          key: 'k',
          label: 'unlabelled',
          shared: true,
          duration: 40,
        },
      ]);
    });

    it('logs a listener that throws, and goes on', async () => {
      const logger = recordingLogger();
      const cache = await t.world.cache({ logger });
      cache.on('miss', () => JSON.parse('{'));
      cache.on('miss', failing());
      expect(await cache.getOrSet('k', () => 1)).toBe(1);
      expect(logger.lines.filter((line) => line.includes('"miss" listener threw'))).toHaveLength(2);
      expect(() => cache.on('mis', () => {})).toThrow(ConfigurationError);
    });
  });

  describe('bad input', () => {
    it.each([
      ['', {}, 'non-empty'],
      [7, {}, 'non-empty'],
      ['\ud800', {}, 'well-formed'],
      ['user:[object Object]', {}, 'built from an object'],
      ['k'.repeat(1025), {}, 'limits.maxKeyLength'],
      ['k', { tll: 5 }, 'Unknown option `tll`'],
      ['k', { l2: { timeout: 5 } }, 'Unknown option `timeout` in l2'],
      ['k', 60, 'an object such as'],
      ['k', { ttl: -1 }, '`ttl` must be a duration'],
      ['k', { ttl: NaN }, '`ttl` must be a duration'],
      ['k', { failSafe: { maxAge: 'long' } }, '`failSafe.maxAge`'],
      ['k', { tags: 'one' }, 'an array of strings'],
      ['k', { tags: Array.from({ length: 1001 }, (_, i) => `t${i}`) }, 'limits.maxTags'],
      ['k', { eagerRefresh: 90 }, 'between 0 and 1'],
    ])('refuses case %# and leaves the cache as it was', async (key, options, message) => {
      const cache = await t.world.cache();
      await cache.set('k', 'before');
      for (const call of [
        cache.set(key, 1, options),
        cache.get(key, options),
        cache.getOrSet(key, () => 1, options),
      ]) {
        await expect(call).rejects.toThrow(message);
      }
      expect(await cache.get('k')).toBe('before');
    });

    it('takes more when the limits are raised', async () => {
      const cache = await t.world.cache({ limits: { maxKeyLength: 2000, maxTags: 2000 } });
      await cache.set('k'.repeat(2000), 1, {
        tags: Array.from({ length: 2000 }, (_, i) => `t${i}`),
      });
      expect(await cache.get('k'.repeat(2000))).toBe(1);
    });
  });
});
