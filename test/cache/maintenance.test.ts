import { expect, it } from 'vitest';
import { FLEETS, gate, onTopologies, track } from '../support/world.js';

onTopologies(FLEETS, (t) => {
  const pair = async (options = {}) => [await t.world.node(options), await t.world.node(options)];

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

  it('hands a running load to a node that waits for it, when a node closes', async () => {
    const [a, b] = await pair();
    const origin = gate('from a');
    track(a.cache.getOrSet('k', origin.factory));
    await origin.started;
    const waiting = b.cache.getOrSet('k', () => origin.context.signal.aborted);
    await t.world.quiet();
    await a.close();
    expect(await waiting).toBe(true);
  });
});
