import { expect, it } from 'vitest';
import { ALL, eventsOf, FLEETS, gate, onTopologies, track } from '../../support/world.js';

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
});
