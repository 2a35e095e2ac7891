import { memoryBackplane, memoryStore } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import {
  eventsOf,
  failing,
  FLEETS,
  gate,
  onTopologies,
  recordingLogger,
  startNode,
  times,
  World,
} from '../support/world.js';

const statsOf = (cache, label = 'unlabelled') =>
  cache.methodStats().find((one) => one.label === label);

/** Gives 1, 2, 3 and so on. */
function counter() {
  let runs = 0;
  return () => ++runs;
}

onTopologies(['L1 only', ...FLEETS], (here) => {
  describe("'off'", () => {
    it('runs every factory, and serves, stores and shares nothing', async () => {
      const cache = await here.world.cache();
      await cache.set('k', 'old');
      await cache.setMode('off');
      const next = counter();
      expect(await times(3, () => cache.getOrSet('k', next))).toEqual([1, 2, 3]);
      expect(
        await cache.getOrSetMany(['k', 'l'], (keys) => new Map(keys.map((key) => [key, key]))),
      ).toEqual(
        new Map([
          ['k', 'k'],
          ['l', 'l'],
        ]),
      );
      expect([await cache.get('k'), await cache.get('l')]).toEqual(['old', undefined]);
      expect(statsOf(cache).bypassReasons).toEqual({ off: 5 });
    });

    it('goes on evicting, so that no old value comes back', async () => {
      const cache = await here.world.cache();
      await cache.getOrSet('k', () => 'old', { tags: ['t'] });
      await cache.setMode('off');
      await cache.deleteByTag('t');
      await cache.setMode('on');
      expect(await cache.getOrSet('k', () => 'new')).toBe('new');
    });

    it('passes the tags of a call that is off to the load around it', async () => {
      const cache = await here.world.cache();
      await cache.setMode('off', { label: 'inner' });
      const next = counter();
      const inner = () => cache.getOrSet('inner', next, { label: 'inner', tags: ['t'] });
      const outer = () => cache.getOrSet('outer', inner, { inheritTags: true });
      expect([await outer(), await outer()]).toEqual([1, 1]);
      await cache.deleteByTag('t');
      expect(await outer()).toBe(2);
    });
  });

  describe("'shadow'", () => {
    it("gives each call its own run's very result, and counts what would have hit", async () => {
      const cache = await here.world.cache({ mode: 'shadow' });
      const made = [];
      const read = () => cache.getOrSet('k', () => made[made.push({ id: 1 }) - 1]);
      const results = [await read(), ...(await times(2, read))];
      expect(made).toHaveLength(3);
      results.forEach((result, at) => expect(result).toBe(made[at]));
      await here.world.advance('2s');
      expect(statsOf(cache)).toMatchObject({
        mode: 'shadow',
        hits: 2,
        misses: 1,
        mismatches: 0,
        entries: 1,
      });
      await cache.setMode('on');
      expect(await cache.getOrSet('k', failing())).toEqual({ id: 1 });
    });

    it('shares no load, and serves nothing stale', async () => {
      const cache = await here.world.cache({
        defaults: { ttl: '1s', failSafe: true, staleWhileRevalidate: '1m' },
      });
      await cache.set('k', 'old');
      await here.world.advance('1s');
      await cache.setMode('shadow');
      await expect(cache.getOrSet('k', failing())).rejects.toThrow('origin down');
      const origin = gate('first');
      const slow = cache.getOrSet('k', origin.factory);
      await origin.started;
      expect(origin.context.stale).toBeUndefined();
      expect(await cache.getOrSet('k', () => 'second')).toBe('second');
      origin.finish();
      expect(await slow).toBe('first');
    });

    it('counts the hits that would have been wrong, with the path', async () => {
      const cache = await here.world.cache({ mode: 'shadow' });
      const mismatches = eventsOf(cache, 'mismatch');
      const read = (name) => cache.getOrSet('k', () => ({ author: { name } }), { label: 'post' });
      await read('Ann');
      expect(await times(2, () => read('Bo'))).toEqual(Array(2).fill({ author: { name: 'Bo' } }));
      await here.world.advance('2s');
      expect(statsOf(cache, 'post')).toMatchObject({
        hits: 2,
        mismatches: 2,
        mismatchPath: 'author.name',
        mismatchKey: 'k',
        mismatchAt: expect.any(Number),
      });
      expect(mismatches).toMatchObject([{ key: 'k', label: 'post', path: 'author.name' }]);
      expect(await cache.get('k')).toEqual({ author: { name: 'Ann' } });
    });

    it.each([
      { staleWhileRevalidate: '1m', ttl: 500 },
      { eagerRefresh: 0.5, ttl: 1000 },
    ])('counts the hits that %o would give', async (options) => {
      const cache = await here.world.cache({ mode: 'shadow' });
      for (let call = 0; call < 5; call++) {
        await cache.getOrSet('k', () => 1, options);
        await here.world.advance(600);
      }
      expect(statsOf(cache)).toMatchObject({ hits: 4, misses: 1, loads: 5 });
    });

    it('counts no hit as wrong whose eviction was on its way', async () => {
      const cache = await here.world.cache({ mode: 'shadow' });
      await cache.getOrSet('k', () => 'old');
      await cache.getOrSet('k', () => 'new');
      await cache.delete('k');
      await here.world.advance('2s');
      expect(statsOf(cache)).toMatchObject({ hits: 1, mismatches: 0 });
    });

    it('fails no call for a value that cannot be stored', async () => {
      const cache = await here.world.cache({ mode: 'shadow' });
      const value = { socket: new WeakMap() };
      expect(await cache.getOrSet('k', () => value)).toBe(value);
      await cache.set('k', 1);
      expect(await cache.getOrSet('k', () => value)).toBe(value);
    });

    it("runs a batch's factory once, for the keys of both tiers and of neither", async () => {
      const cache = await here.world.cache({ mode: 'shadow' });
      await cache.set('both', 'BOTH');
      await cache.set('far', 'FAR', { l1: !here.hasL2 });
      const batches = [];
      const load = (keys) =>
        batches.push(keys.toSorted()) && new Map(keys.map((key) => [key, key.toUpperCase()]));
      expect([...(await cache.getOrSetMany(['both', 'far', 'new'], load)).values()]).toEqual([
        'BOTH',
        'FAR',
        'NEW',
      ]);
      expect(batches).toEqual([['both', 'far', 'new']]);
      expect(statsOf(cache)).toMatchObject({ hits: 2, misses: 1 });
    });

    it('does not store a load that a delete has overtaken', async () => {
      const cache = await here.world.cache({ mode: 'shadow' });
      const origin = gate('old');
      const reading = cache.getOrSet('k', origin.factory);
      await origin.started;
      await cache.delete('k');
      origin.finish();
      await reading;
      expect(await cache.has('k')).toBe(false);
    });
  });

  it.each(['off', 'shadow'])(
    "leaves a call that must not run twice alone under '%s', and names it",
    async (mode) => {
      const cache = await here.world.cache();
      const next = counter();
      const pay = () => cache.getOrSet('payment', next, { verify: false, label: 'pay' });
      const unnamed = () => cache.getOrSet('other', next, { verify: false });
      expect([await pay(), await unnamed()]).toEqual([1, 2]);
      expect(await cache.setMode(mode)).toMatchObject({ mode, exempt: ['pay', 'unlabelled'] });
      await cache.setMode(mode, { label: 'unlabelled' });
      expect([await pay(), await unnamed()]).toEqual([1, 2]);
      await cache.setMode(mode, { label: 'pay' });
      expect(await pay()).toBe(3);
    },
  );

  it('does not take `verify: false` in the defaults for that', async () => {
    const cache = await here.world.cache({ mode: 'off', defaults: { verify: false } });
    const next = counter();
    expect([
      await cache.getOrSet('k', next),
      await cache.getOrSet('k', next, { ttl: '1m' }),
    ]).toEqual([1, 2]);
  });

  it("keeps a label off when the cache comes on, and ends a label's 'on' when it goes off", async () => {
    const cache = await here.world.cache({ mode: 'shadow' });
    await cache.setMode('on', { label: 'tried' });
    expect(await cache.setMode('off', { label: '__proto__' })).toMatchObject({
      mode: 'shadow',
      except: { tried: 'on' },
    });
    expect(Object.entries((await cache.setMode('off')).except)).toEqual([['__proto__', 'off']]);
    expect(Object.entries((await cache.setMode('on')).except)).toEqual([['__proto__', 'off']]);
    expect(await cache.setMode('on', { label: '__proto__' })).toEqual({
      mode: 'on',
      except: {},
      synced: true,
      exempt: [],
      known: false,
    });
  });

  it('keeps a label in shadow mode while the whole goes off and on', async () => {
    const cache = await here.world.cache();
    expect(await cache.setMode('shadow', { label: 'wrong' })).toMatchObject({ known: false });
    await cache.setMode('off');
    expect((await cache.setMode('on')).except).toEqual({ wrong: 'shadow' });
  });

  it('refuses a mode or an option that does not exist', async () => {
    const cache = await here.world.cache();
    await expect(cache.setMode('disabled')).rejects.toThrow(/'on', 'shadow', 'off'/);
    await expect(cache.setMode('off', { name: 'a' })).rejects.toThrow(/name/);
    await expect(here.world.cache({ mode: false })).rejects.toThrow(/`mode`/);
  });
});

onTopologies(FLEETS, (here) => {
  it('is on every node when it resolves, outlasts a clear, and reaches a later node before its first call', async () => {
    const logger = recordingLogger();
    const [a, b] = [await here.world.cache(), await here.world.cache({ logger })];
    await b.getOrSet('k', () => 'cached');
    expect(await a.setMode('off')).toMatchObject({ synced: true });
    expect(await b.getOrSet('k', () => 'fresh')).toBe('fresh');
    expect(logger.lines.at(-1)).toMatch(/^warn: .*the mode of the cache is off/);
    await a.clear();
    const atBoot = recordingLogger();
    const later = await here.world.cache({ mode: 'shadow', logger: atBoot });
    expect(later.stats().modes.cache.mode).toBe('off');
    expect(atBoot.lines.filter((line) => line.includes('the mode'))).toEqual([
      expect.stringContaining('is off'),
    ]);
  });

  it('loses none of the changes that several nodes make at once', async () => {
    const caches = [await here.world.cache(), await here.world.cache(), await here.world.cache()];
    await times(6, (at) => caches[at % 3].setMode('off', { label: `m${at}` }));
    for (const cache of caches)
      expect(Object.keys(cache.stats().modes.cache.except)).toHaveLength(6);
  });
});

onTopologies(['L1 and L2'], (here) => {
  it('reaches a node with no backplane at its next look', async () => {
    const [a, b] = [await here.world.cache(), await here.world.cache()];
    const setting = a.setMode('off');
    await here.world.advance('2s');
    expect(await setting).toMatchObject({ synced: true });
    expect(b.stats().modes.cache.mode).toBe('off');
  });

  it('is set although the stored modes are not valid text', async () => {
    const [cache, { admin, keyPrefix }] = [await here.world.cache(), here.world];
    await cache.setMode('shadow');
    const [name] = await admin.keys(`${keyPrefix}*modes`);
    await admin.append(name, Buffer.from([0xff]));
    await cache.setMode('off');
    expect((await here.world.cache()).stats().modes.cache.mode).toBe('off');
  });

  it('is put back in a store that has been emptied', async () => {
    const cache = await here.world.cache();
    await cache.setMode('off');
    await here.world.admin.flushall();
    await here.world.advance('2s');
    expect((await here.world.cache()).stats().modes.cache.mode).toBe('off');
  });

  it('is not undone by an older snapshot, and reaches a node that booted on that', async () => {
    const { admin } = here.world;
    const cache = await here.world.cache();
    await cache.setMode('on');
    const [name] = await admin.keys(`${here.world.keyPrefix}*modes`);
    const old = await admin.getBuffer(name);
    await cache.setMode('off');
    await admin.flushall();
    await admin.set(name, old);
    const later = await here.world.cache();
    await here.world.advance('4s');
    expect([cache, later].map((one) => one.stats().modes.cache.mode)).toEqual(['off', 'off']);
  });

  it('says that a node has not confirmed it, which then follows', async () => {
    const stalled = new World(here.world.shared);
    const [a, b] = [
      await here.world.cache(),
      await stalled.cache({ keyPrefix: here.world.keyPrefix }),
    ];
    const setting = a.setMode('off');
    await here.world.advance('4s');
    expect(await setting).toMatchObject({ synced: false });
    await stalled.advance('2s');
    expect(b.stats().modes.cache.mode).toBe('off');
  });
});

it('says that it cannot reach the other nodes of a store from before modes, or of none', async () => {
  const modern = memoryStore();
  const store = { name: 'old', open: (context) => ({ ...modern.open(context), texts: undefined }) };
  for (const options of [{ store }, { backplane: memoryBackplane() }]) {
    const { cache } = await startNode({ ...options, mode: 'off' });
    await expect(cache.setMode('on')).rejects.toThrow(/cannot reach the other nodes/);
    expect(cache.stats().modes.cache.mode).toBe('off');
  }
});
