import { expect, it } from 'vitest';
import { ALL, FLEETS, onTopologies, times } from '../../support/world.js';

onTopologies(ALL, (t) => {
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
