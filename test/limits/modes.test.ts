import { HybridThrottlerStorage } from 'nestjs-hybrid-cache/throttler';
import { expect, it } from 'vitest';
import { inTurn, window } from '../support/apps.js';
import { eventsOf, FLEETS, onTopologies } from '../support/world.js';

const RULE = { limit: 2, window, name: 'search' };
const allowed = async (limiter, rule = RULE) =>
  (await inTurn(3, () => limiter.consume('client', rule))).map((status) => status.allowed);

onTopologies(['L1 only', ...FLEETS], (here) => {
  const pair = async () => {
    const first = await here.world.node();
    return [first, here.hasL2 ? await here.world.node() : first];
  };

  it("counts and reports under 'shadow', and refuses nobody", async () => {
    const [a, { limiter, cache }] = await pair();
    const refusals = eventsOf(cache, 'rateLimited');
    await a.limiter.setMode('shadow', { name: 'search' });
    expect(await allowed(limiter)).toEqual([true, true, true]);
    expect(await limiter.peek('client', RULE)).toMatchObject({ allowed: true, remaining: 0 });
    expect(refusals).toMatchObject([{ rule: 'search', shadow: true, status: { allowed: false } }]);
    expect(await allowed(limiter, { ...RULE, name: 'other' })).toEqual([true, true, false]);
    await a.limiter.setMode('on', { name: 'search' });
    expect(await allowed(limiter)).toEqual([false, false, false]);
  });

  it("neither counts nor refuses under 'off', and leaves the cache on", async () => {
    const [a, { limiter, cache }] = await pair();
    const throttler = new HybridThrottlerStorage(limiter);
    await a.limiter.setMode('off');
    expect(await allowed(limiter)).toEqual([true, true, true]);
    expect(await throttler.increment('client', 60_000, 0, 60_000, 'default')).toMatchObject({
      isBlocked: false,
    });
    expect(cache.stats()).toMatchObject({ limitsAllowed: 0, modes: { cache: { mode: 'on' } } });
    await a.limiter.setMode('on');
    expect(await allowed(limiter)).toEqual([true, true, false]);
  });
});
