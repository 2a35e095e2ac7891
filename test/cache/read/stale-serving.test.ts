import { HttpException, NotFoundException, ServiceUnavailableException } from '@nestjs/common';
import { FactoryTimeoutError, memoryStore } from 'nestjs-hybrid-cache';
import { describe, expect, it, vi } from 'vitest';
import {
  ALL,
  eventsOf,
  failing,
  gate,
  onTopologies,
  times,
  withStale,
  World,
} from '../../support/world.js';

onTopologies(ALL, (t) => {
  describe('fail-safe', () => {
    it('is off by default', async () => {
      await expect((await withStale(t.world, {})).getOrSet('k', failing())).rejects.toThrow(
        'origin down',
      );
    });

    it('lets a 404 through, serves stale on a 503, and does not extend maxAge', async () => {
      const cache = await withStale(t.world, { failSafe: { maxAge: '20s', throttle: 0 } });
      const events = eventsOf(cache, 'failSafe');
      await expect(cache.getOrSet('k', failing(new NotFoundException()))).rejects.toThrow(
        NotFoundException,
      );
      const unavailable = failing(new ServiceUnavailableException());
      expect(await cache.getOrSetEntry('k', unavailable)).toMatchObject({
        value: 'old',
        stale: true,
      });
      expect(await cache.getOrSet('k', failing(new HttpException('slow down', 429)))).toBe('old');
      expect(events.map(({ value }) => value)).toEqual(['old', 'old']);
      expect(await cache.get('k')).toBeUndefined();
      await t.world.advance('15s');
      await expect(cache.getOrSet('k', unavailable)).rejects.toThrow(ServiceUnavailableException);
    });

    it('asks `when` which errors are failures', async () => {
      const cache = await withStale(t.world, {
        failSafe: { when: (error) => error.message === 'soft' },
      });
      await expect(cache.getOrSet('k', failing(new Error('hard')))).rejects.toThrow('hard');
      expect(await cache.getOrSet('k', failing(new Error('soft')))).toBe('old');
    });

    it('leaves the factory alone for the throttle', async () => {
      const cache = await withStale(t.world, { failSafe: { throttle: '10s' } });
      await cache.getOrSet('k', failing());
      await t.world.advance('9s');
      expect(await cache.getOrSetEntry('k', () => 'new')).toMatchObject({
        value: 'old',
        stale: true,
      });
      await t.world.advance('1s');
      expect(await cache.getOrSet('k', () => 'new')).toBe('new');
    });

    it.each([
      ['delete', (cache) => cache.delete('k'), undefined],
      ['deleteByTag', (cache) => cache.deleteByTag('t'), undefined],
      ['clear', (cache) => cache.clear(), undefined],
      ['expire', (cache) => cache.expire('k'), 'old'],
      ['expireByTag', (cache) => cache.expireByTag('t'), 'old'],
    ])(
      'after %s, before or during a load, falls back only on what was expired',
      async (_name, write, expected) => {
        const cache = await t.world.cache({ defaults: { failSafe: { throttle: 0 }, tags: ['t'] } });
        await cache.set('k', 'old');
        await write(cache);
        expect(await cache.getOrSet('k', failing()).catch(() => undefined)).toBe(expected);

        await cache.set('k', 'old');
        await cache.expire('k');
        const origin = gate();
        const read = cache.getOrSet('k', origin.factory).catch(() => undefined);
        await origin.started;
        await write(cache);
        origin.fail(new Error('down'));
        expect(await read).toBe(expected);
      },
    );

    it('gives `get` a held value only with allowStale', async () => {
      const cache = await withStale(t.world, { failSafe: true });
      expect([await cache.get('k'), await cache.get('k', { allowStale: true })]).toEqual([
        undefined,
        'old',
      ]);
    });
  });

  describe('stale-while-revalidate', () => {
    it('answers at once and refreshes behind, once', async () => {
      const cache = await withStale(t.world, { staleWhileRevalidate: '10s' });
      const events = eventsOf(cache, 'refreshStart', 'refreshEnd');
      const origin = gate('new');
      expect(new Set(await times(20, () => cache.getOrSet('k', origin.factory)))).toEqual(
        new Set(['old']),
      );
      await origin.started;
      origin.finish();
      await t.world.quiet();
      expect([origin.runs, await cache.get('k')]).toEqual([1, 'new']);
      expect(events).toMatchObject([
        { type: 'refreshStart' },
        { type: 'refreshEnd', value: 'new' },
      ]);
    });

    it('makes callers wait after the window', async () => {
      const cache = await withStale(t.world, { staleWhileRevalidate: '10s', failSafe: true });
      await t.world.advance('10s');
      expect(await cache.getOrSet('k', () => 'new')).toBe('new');
    });

    it('gives up on a refresh behind after 30 s', async () => {
      const cache = await withStale(t.world, { staleWhileRevalidate: '1h' });
      const origin = gate();
      await cache.getOrSet('k', origin.factory);
      await origin.started;
      await t.world.advance('30s');
      expect(origin.context.signal.reason).toBeInstanceOf(FactoryTimeoutError);
    });
  });

  describe('eager refresh', () => {
    it.each([[0.5], [{ before: '10s' }]])(
      'with %j, refreshes behind a fresh hit',
      async (eagerRefresh) => {
        const cache = await t.world.cache({ defaults: { ttl: '20s', eagerRefresh } });
        let version = 0;
        const read = async () => {
          const value = await cache.getOrSet('k', () => ++version);
          await t.world.quiet();
          return value;
        };
        await read();
        await t.world.advance('6s');
        expect([await read(), await read()]).toEqual([1, 1]);
        await t.world.advance('5s');
        expect([await read(), await read(), version]).toEqual([1, 2, 2]);
      },
    );

    it.each([
      [1e-9, 1],
      [1e9, 2],
    ])('with beta %d, has run the factory %d times', async (beta, expected) => {
      const cache = await t.world.cache({ defaults: { eagerRefresh: { beta } } });
      const origin = gate('v');
      const first = cache.getOrSet('k', origin.factory);
      await origin.started;
      await t.world.advance('1s');
      origin.finish();
      await first;
      await cache.getOrSet('k', origin.factory);
      await t.world.quiet();
      expect(origin.runs).toBe(expected);
    });

    it('runs a failing factory once for 100 hits, and not again on each hit', async () => {
      const cache = await t.world.cache({ defaults: { ttl: '20s', eagerRefresh: 0.1 } });
      await cache.set('k', 'old');
      await t.world.advance('2500ms');
      const events = eventsOf(cache, 'refreshEnd');
      const factory = vi.fn(failing());
      for (let round = 0; round < 2; round++) {
        expect(new Set(await times(100, () => cache.getOrSet('k', factory)))).toEqual(
          new Set(['old']),
        );
        await t.world.quiet();
      }
      expect(factory).toHaveBeenCalledOnce();
      expect(events).toMatchObject([{ error: { message: 'origin down' } }]);
    });

    it('does not serve the old value past its TTL while a slow refresh runs', async () => {
      const cache = await t.world.cache({ defaults: { ttl: '9s', eagerRefresh: 1 / 3 } });
      await cache.set('k', 'old');
      await t.world.advance('3500ms');
      const origin = gate('new');
      expect(await cache.getOrSet('k', origin.factory)).toBe('old');
      await origin.started;
      await t.world.advance('8s');
      const late = cache.getOrSet('k', origin.factory);
      origin.finish();
      expect([await late, origin.runs]).toEqual(['new', 1]);
    });
  });
});

onTopologies(ALL, (t) => {
  it('drops the stale value when the origin says that it is gone', async () => {
    const cache = await t.world.cache({ defaults: { failSafe: true, negativeTtl: false } });
    await cache.set('k', 'old');
    await cache.expire('k');
    expect(await cache.getOrSet('k', () => null)).toBeNull();
    await expect(cache.getOrSet('k', failing())).rejects.toThrow('origin down');
  });

  it('pauses refreshes that skip the store', async () => {
    const cache = await t.world.cache({ defaults: { staleWhileRevalidate: '1m' } });
    await cache.set('k', 'old');
    await cache.expire('k');
    const factory = vi.fn(({ skipStore }) => skipStore());
    for (let i = 0; i < 3; i++) await cache.getOrSet('k', factory).then(() => t.world.quiet());
    expect(factory).toHaveBeenCalledOnce();
  });
});

describe('on a store with a manual clock', () => {
  it('counts staleWhileRevalidate from the expiry of a tag', async () => {
    const world = new World({
      store: memoryStore(),
      defaults: { staleWhileRevalidate: '2s', tags: ['t'] },
    });
    const a = await world.cache({ memory: { sweepInterval: '1h' } });
    await a.setMany([
      ['in L1', 'old'],
      ['in L2', 'old'],
    ]);
    await a.expireByTag('t');
    await world.advance('2s');
    expect([
      await a.getOrSet('in L1', () => 'new'),
      await (await world.cache()).getOrSet('in L2', () => 'new'),
    ]).toEqual(['new', 'new']);
  });
});
