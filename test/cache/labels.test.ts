// The figures of each label, and the reason for each miss.
import { withoutCache } from 'nestjs-hybrid-cache';
import { expect, it } from 'vitest';
import { eventsOf, gate, onTopologies, recordingLogger, times } from '../support/world.js';

const statsOf = (cache, label) => cache.methodStats().find((one) => one.label === label);

onTopologies(['L1 only', 'memory store', 'L1, L2 and backplane'], (here) => {
  it('counts each call as a hit, a miss or a bypass of its label', async () => {
    const cache = await here.world.cache();
    const [product, user] = [{ label: 'product' }, { label: 'user' }];
    const origin = gate('tea');
    const first = cache.getOrSet('p:1', origin.factory, product);
    await origin.started;
    await here.world.advance(40);
    origin.finish();
    await first;
    await times(3, () => cache.getOrSet('p:1', () => 'tea', product));
    await withoutCache(() => cache.getOrSet('u:1', () => 'Ann', user));

    expect(statsOf(cache, 'product')).toEqual({
      label: 'product',
      mode: 'on',
      exempt: false,
      hits: 3,
      misses: 1,
      bypasses: 0,
      missReasons: { absent: 1 },
      bypassReasons: {},
      mismatches: 0,
      mismatchPath: undefined,
      mismatchKey: undefined,
      mismatchAt: undefined,
      loads: 1,
      loadTime: 40,
      timeSaved: 120,
      entries: 1,
      size: cache.stats().size,
    });
    expect(statsOf(cache, 'user')).toMatchObject({
      misses: 0,
      bypasses: 1,
      bypassReasons: { withoutCache: 1 },
      entries: 0,
    });
    expect(cache.methodStats()).toHaveLength(2);
    await cache.get('p:1');
    expect(statsOf(cache, 'unlabelled').hits).toBe(1);
  });

  it('follows a label that is changed in the same options', async () => {
    const cache = await here.world.cache();
    const options = { label: 'one' };
    await times(1, () => cache.getOrSet('k', () => 1, options));
    await cache.getOrSet('k', () => 1, options);
    options.label = 'two';
    await cache.getOrSet('k', () => 1, options);
    expect(['one', 'two'].map((label) => statsOf(cache, label).hits)).toEqual([1, 1]);
  });

  it.each([
    ['its key', (cache) => cache.delete('a:1'), { key: 'a:1' }],
    ['a tag', (cache) => cache.deleteByTag('lists'), { tag: 'lists' }],
    ['a prefix', (cache) => cache.deleteByPrefix('a:'), { prefix: 'a:' }],
  ])(
    'names %s as the cause of a miss, also once the entry has been swept',
    async (_, write, cause) => {
      for (const wait of [0, 3000]) {
        const options = { tenant: () => `shop ${wait}` };
        const cache = await here.world.cache(options);
        const writer = here.hasL2 ? await here.world.cache(options) : cache;
        const read = () => cache.getOrSet('a:1', () => 1, { tags: ['other', 'lists'] });
        await read();
        const misses = eventsOf(cache, 'miss');
        await write(writer);
        await here.world.advance(wait);
        await read();
        expect(misses).toMatchObject([{ key: 'a:1', reason: 'invalidated', cause }]);
      }
    },
  );

  it('knows that a swept entry expired, and forgets that once it is loaded again', async () => {
    const cache = await here.world.cache();
    const misses = eventsOf(cache, 'miss');
    const read = () => cache.getOrSet('k', () => 1, { ttl: '1s' });
    await read();
    await here.world.advance('4s');
    expect(cache.stats().entries).toBe(0);
    await read();
    await cache.clear();
    await read();
    expect(misses.map(({ reason }) => reason)).toEqual([
      'absent',
      'expired',
      expect.stringMatching(/absent|invalidated/),
    ]);
  });

  it('says that an entry made room, unless it would have been gone anyway', async () => {
    const cache = await here.world.cache({ memory: { maxEntries: 1 } });
    const misses = eventsOf(cache, 'miss');
    const read = (key) => cache.getOrSet(key, () => 1, { ttl: '10s', l2: false });
    for (const key of ['a', 'b', 'a']) await read(key);
    await cache.delete('b');
    await read('b');
    await here.world.advance('10s');
    await read('a');
    expect(misses.map(({ reason }) => reason)).toEqual([
      'absent',
      'absent',
      'evicted',
      'invalidated',
      'expired',
    ]);
  });

  it('bounds the number of labels', async () => {
    const logger = recordingLogger();
    const cache = await here.world.cache({ logger });
    await times(700, (id) =>
      cache.getOrSet(`k${id}`, () => id, { label: `user ${id}`, l2: false }),
    );
    expect(cache.methodStats()).toHaveLength(501);
    expect(statsOf(cache, 'others')).toMatchObject({ misses: 200, entries: 200 });
    expect(logger.lines.filter((line) => line.includes('more than 500 labels'))).toHaveLength(1);
    await expect(cache.getOrSet('k', () => 1, { label: '' })).rejects.toThrow(/`label`/);
  });
});
