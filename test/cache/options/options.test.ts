import { expect, it } from 'vitest';
import { ALL, onTopologies } from '../../support/world.js';

onTopologies(ALL, (t) => {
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

  it("lets no tier's default TTL outlast a shorter ttl", async () => {
    const cache = await t.world.cache({ defaults: { l1: { ttl: '1h' }, l2: { ttl: '1h' } } });
    await cache.set('set', 1, { ttl: '1s' });
    await cache.getOrSet('loaded', ({ options }) => (options.ttl = '1s'));
    await t.world.advance('1s');
    expect((await cache.getMany(['set', 'loaded'])).size).toBe(0);
  });
});
