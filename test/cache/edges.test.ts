import { memoryBackplane, memoryStore } from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it, vi } from 'vitest';
import {
  ALL,
  eventsOf,
  failing,
  FLEETS,
  gate,
  onTopologies,
  times,
  track,
  World,
} from '../support/world.js';

onTopologies(['L1 only'], (t) => {
  it.each([1, 2, 3])('frees a key when read %d of a custom L1 throws', async (failsAt) => {
    const memory = new Map();
    let reads = 0;
    memory.get = (key) => {
      if (++reads === failsAt) throw new Error('bad L1');
      return Map.prototype.get.call(memory, key);
    };
    const cache = await t.world.cache({ memory });
    await expect(cache.getOrSet('k', () => 1)).rejects.toThrow('bad L1');
    expect(await cache.getOrSet('k', () => 2)).toBe(2);
  });
});

onTopologies(ALL, (t) => {
  it('leaves no timer running for a caller that joins from a miss listener', async () => {
    const cache = await t.world.cache();
    const timeouts = eventsOf(cache, 'hardTimeout');
    let joined;
    const stop = cache.on('miss', () => {
      stop();
      joined = cache.getOrSet('k', () => 2, { hardTimeout: '1s' });
    });
    expect([await cache.getOrSet('k', () => 1), await joined]).toEqual([1, 1]);
    await t.world.advance('1s');
    expect(timeouts).toEqual([]);
  });

  it('sees a change to an options object between two hits', async () => {
    const cache = await t.world.cache();
    const options: any = { clone: false };
    const read = () => cache.getOrSet('k', () => ({ loaded: true }), options);
    await cache.set('k', {});
    const shared = await read();
    expect(await read()).toBe(shared);
    options.clone = true;
    expect(await read()).not.toBe(shared);
    options.signal = AbortSignal.abort(new Error('gone'));
    await expect(read()).rejects.toThrow('gone');
    Object.assign(options, { signal: undefined, l2: false });
    expect(await read()).toEqual({});
    options.l1 = { read: false };
    expect(await read()).toEqual({ loaded: true });
  });

  it.each([
    ['a fail-safe value', { failSafe: true }],
    ['callers who leave early', {}],
  ])('takes over from a hung load despite %s', async (_name, options) => {
    const cache = await t.world.cache({ defaults: { lockTimeout: '1s', ...options } });
    await cache.set('k', 'old');
    await cache.expire('k');
    const [hung, controller] = [gate(), new AbortController()];
    for (let i = 0; i < 2; i++)
      track(cache.getOrSet('k', hung.factory, { signal: controller.signal }));
    await hung.started;
    controller.abort();
    await t.world.advance('1s');
    expect(await cache.getOrSet('k', () => 'new')).toBe('new');
  });

  it("holds a caller who joins a load to the caller's own hardTimeout", async () => {
    const cache = await t.world.cache();
    const origin = gate('v');
    const first = cache.getOrSet('k', origin.factory);
    await origin.started;
    const second = track(cache.getOrSet('k', origin.factory, { hardTimeout: 100 }));
    await t.world.advance(100);
    origin.finish();
    expect([second.error.name, await first]).toEqual(['FactoryTimeoutError', 'v']);
  });

  it("lets no tier's default TTL outlast a shorter ttl", async () => {
    const cache = await t.world.cache({ defaults: { l1: { ttl: '1h' }, l2: { ttl: '1h' } } });
    await cache.set('set', 1, { ttl: '1s' });
    await cache.getOrSet('loaded', ({ options }) => (options.ttl = '1s'));
    await t.world.advance('1s');
    expect((await cache.getMany(['set', 'loaded'])).size).toBe(0);
  });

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

  it('stays atomic beside an invalidation of its own tag', async () => {
    const cache = await t.world.cache({ defaults: { tags: ['t'] } });
    const [, added, counts] = await Promise.all([
      cache.deleteByTag('t'),
      times(3, () => cache.add('k', 1)),
      times(4, () => cache.increment('n')),
    ]);
    expect([added, counts]).toEqual([
      [true, false, false],
      [1, 2, 3, 4],
    ]);
  });
});

onTopologies(FLEETS, (t) => {
  const pair = async (options = {}) => [await t.world.node(options), await t.world.node(options)];

  it('stops waiting for a busy node whose loads store nothing', async () => {
    const [{ cache: a }, { cache: b }] = await pair();
    let origin = gate();
    const traffic = (async () => {
      while (!(await a.getOrSet('k', origin.factory).catch(() => {}))) origin = gate();
    })();
    await origin.started;
    const read = track(b.getOrSet('k', () => 'from b'));
    for (let i = 0; i < 5; i++) await t.world.quiet().then(() => origin.fail(new Error('down')));
    await t.world.quiet();
    expect(read.value).toBe('from b');
    origin.fail(new Error('down'));
    await traffic;
  });

  it("takes over from another node's hung load after one fail-safe answer", async () => {
    const [{ cache: a }, { cache: b }] = await pair({
      defaults: { lockTimeout: '1s', failSafe: true },
    });
    await a.set('k', 'old');
    await a.expire('k');
    const hung = gate();
    track(a.getOrSet('k', hung.factory));
    await hung.started;
    const first = b.getOrSet('k', () => 'new');
    await t.world.advance('1s');
    expect([await first, await b.getOrSet('k', () => 'new')]).toEqual(['old', 'new']);
  });

  it("stores one node's load though another's failed, with singleFlight: 'process'", async () => {
    const [{ cache: a }, { cache: b }] = await pair({ defaults: { singleFlight: 'process' } });
    const [first, second] = [gate(), gate('v')];
    const failed = track(a.getOrSet('k', first.factory));
    await first.started;
    const read = b.getOrSet('k', second.factory);
    await second.started;
    first.fail(new Error('down'));
    await failed.promise.then(() => t.world.quiet());
    second.finish();
    expect([await read, await a.get('k')]).toEqual(['v', 'v']);
  });

  it('finishes background writes, and frees its waiting callers, when a node closes', async () => {
    const [a, b] = await pair({ defaults: { l2: { background: true } } });
    await b.cache.set('tagged', 1, { tags: ['t'] });
    const origin = gate();
    track(b.cache.getOrSet('k', origin.factory));
    await origin.started;
    const waiting = a.cache.getOrSet('k', () => 'own');
    await t.world.quiet();
    await a.cache.deleteByTag('t');
    await a.close();
    expect([await waiting, await b.cache.get('tagged', { l1: false })]).toEqual(['own', undefined]);
  });

  it('does not pull a value that it cannot rebuild', async () => {
    class Ticket {
      seat = 1;
    }
    const [{ cache: a }, { cache: b }] = await pair();
    await a.set('k', new Ticket());
    await expect(b.pull('k')).rejects.toThrow('Add Ticket to `classes`');
    expect(await a.pull('k')).toBeInstanceOf(Ticket);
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

  it("ends entries by the store's own clock", async () => {
    const clock = new ManualClock();
    const cache = await new World({ store: memoryStore({ clock }) }).cache({
      defaults: { l1: false },
    });
    await cache.set('k', 1, { ttl: '1s' });
    expect(await cache.has('k')).toBe(true);
    clock.stall('1s');
    expect(await cache.has('k')).toBe(false);
  });

  it.each([
    ['100ms', 0],
    ['1s', 1],
  ])('with retryDelay %s, owes %d writes after 100 ms', async (retryDelay, owed) => {
    const world = new World({
      store: memoryStore({ maxRecords: 1 }),
      autoRecovery: { retryDelay },
    });
    const cache = await world.cache();
    await cache.set('k', 1);
    await world.advance(100);
    expect(cache.stats().pendingInvalidations).toBe(owed);
  });

  it('makes up for a single lost notice', async () => {
    const inner = memoryBackplane();
    let deaf = false;
    const lossy = {
      name: 'lossy',
      open: (subscriber) =>
        inner.open({ ...subscriber, onMessage: (text) => deaf || subscriber.onMessage(text) }),
    };
    const world = new World({ store: memoryStore(), backplane: lossy });
    const [a, b] = [await world.cache(), await world.cache()];
    const received = eventsOf(b, 'noticeReceived');
    await b.set('k', 'old');
    deaf = true;
    await a.delete('k');
    deaf = false;
    await world.advance('1s');
    expect([received, await b.get('k')]).toEqual([[], undefined]);
  });
});
