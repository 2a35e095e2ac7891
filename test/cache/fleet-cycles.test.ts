import { expect, it } from 'vitest';
import { FLEETS, gate, onTopologies } from '../support/world.js';

onTopologies(FLEETS, (here) => {
  const options = { lockTimeout: '1h' };

  it("ends the wait of two nodes' loads that each ask for the other's key", async () => {
    const [a, b] = [await here.world.cache(), await here.world.cache()];
    const gates = [gate(), gate()];
    const crossing = (cache, own, other, { factory }) =>
      cache.getOrSet(
        own,
        async (context) => {
          await factory(context);
          return cache.getOrSet(other, () => 'inner', options);
        },
        options,
      );
    const both = Promise.all([crossing(a, 'x', 'y', gates[0]), crossing(b, 'y', 'x', gates[1])]);
    await Promise.all(gates.map(({ started }) => started));
    for (const one of gates) one.finish();
    await here.world.advance('4s');
    expect(await both).toEqual(['inner', 'inner']);
  });

  it('goes on waiting, inside a load, for a slow load that waits for nobody', async () => {
    const [a, b] = [await here.world.cache(), await here.world.cache()];
    const origin = gate('slow');
    const slow = a.getOrSet('y', origin.factory, options);
    await origin.started;
    const outer = b.getOrSet('x', () => b.getOrSet('y', () => 'taken over', options), options);
    await here.world.advance('4s');
    origin.finish();
    await slow;
    await here.world.advance('1s');
    expect(await outer).toBe('slow');
  });
});
