import { HybridThrottlerStorage } from 'nestjs-hybrid-cache/throttler';
import { describe, expect, it, vi } from 'vitest';
import { forSuite } from '../support/fixtures.js';
import { all, whereListed } from '../support/listing.js';
import { hasRedis, startRedis, until } from '../support/servers.mjs';
import { times, World } from '../support/world.js';

/** Long enough that no test straddles two windows. */
const window = '10000d';
const LENGTH = 864e9;

whereListed((makeWorld) => {
  it('lists each kind of count, and removes those of one client', async () => {
    const { limiter } = await makeWorld().node();
    const key = 'sms:[7]*';
    const blocking = { limit: 1, window, blockFor: '1h', name: 'a:ü' } as const;
    await times(2, () => limiter.consume(key, blocking));
    await limiter.consume(key, { limit: 5, window, name: 'b', algorithm: 'sliding-window' });
    await limiter.consume(key, { limit: 5, window, name: 'c', algorithm: 'token-bucket', cost: 3 });
    await limiter.consume(key, { limit: 5, window: 'year', name: 'd', timeZone: 'Asia/Tokyo' });
    const throttler = new HybridThrottlerStorage(limiter);
    await times(2, () => throttler.increment(key, 60_000, 1, 60_000, 'e'));
    await limiter.consume(`other:${key}`, { limit: 5, window });
    await limiter.consume('reset', blocking);
    await limiter.reset('reset', blocking);

    const list = async () =>
      (await all(limiter.list())).sort((a, b) => (a.name ?? 'z').localeCompare(b.name ?? 'z'));
    const blocked = { blocked: true, blockedUntil: expect.any(Date) };
    const listed = await list();
    expect(listed).toMatchObject([
      { key, name: 'a:ü', algorithm: 'fixed-window', window: LENGTH, count: 2, ...blocked },
      { key, name: 'b', algorithm: 'sliding-window', count: 1, blocked: false },
      { key, name: 'c', algorithm: 'token-bucket', count: 3, blockedUntil: undefined },
      {
        key,
        name: 'd',
        algorithm: 'fixed-window',
        window: 'year',
        timeZone: 'asia/tokyo',
        count: 1,
      },
      { key, name: 'e', algorithm: 'throttler', window: undefined, count: 2, ...blocked },
      { key: `other:${key}`, name: undefined, count: 1 },
    ]);
    expect(await limiter.unblock(key, { name: 'a:ü' })).toBe(1);
    expect((await limiter.peek(key, blocking)).allowed).toBe(true);
    expect(await limiter.unblock(key, { id: listed[1].id })).toBe(1);
    expect([await limiter.unblock(key), await limiter.unblock(key)]).toEqual([3, 0]);
    expect(await list()).toEqual([listed[5]]);
    expect((await throttler.increment(key, 60_000, 1, 60_000, 'e')).isBlocked).toBe(false);
  });
});

it.each([false, true])(
  "unblocks a decorator's client on every route (hashed: %s)",
  async (hashes) => {
    const { limiter } = await new World().node({ hashDerivedKeys: hashes });
    for (const route of ['login', 'search'])
      for (const client of [7, 77]) await limiter.consume(route, { limit: 1, window, client });
    expect(await limiter.unblock('7')).toBe(0);
    expect(await limiter.unblock('id:7')).toBe(2);
    expect(await all(limiter.list())).toHaveLength(2);
  },
);

it('counts as the windows move, under any number of rules', async () => {
  const world = new World();
  const { limiter } = await world.node();
  await world.advance(10_000 - (world.wallTime() % 10_000));
  await limiter.consume('k', { limit: 10, window: '10s', cost: 10, algorithm: 'sliding-window' });
  for (let name = 0; name < 12; name++)
    await limiter.consume('k', { limit: 1, window: '10s', name: `${name}` });
  expect((await all(limiter.list())).map(({ key }) => key)).toEqual(Array(13).fill('k'));
  await world.advance('15s');
  expect(await all(limiter.list())).toMatchObject([{ count: 5 }]);
  await expect(limiter.unblock('k', { rule: 'a' } as any)).rejects.toThrow('name, id');
  await expect(limiter.unblock(7 as any)).rejects.toThrow('`key`');
});

describe.skipIf(!hasRedis)('after an outage', () => {
  const redis = forSuite(startRedis);

  it('unblocks a client on a node that counted it by itself', async () => {
    const world = new World({ redis: redis.url, circuitBreaker: { l2: { threshold: 1000 } } });
    const [a, b] = [await world.node(), await world.node()];
    const rule = { limit: 1, window, blockFor: '1h' } as const;
    vi.spyOn(b.remote.l2.store.limits, 'apply').mockRejectedValue(new Error('down'));
    await times(2, () => b.limiter.consume('k', rule));
    expect((await b.limiter.peek('k', rule)).allowed).toBe(false);
    await a.limiter.unblock('k');
    await until(async () => (await b.limiter.peek('k', rule)).allowed);
    expect((await b.limiter.consume('k', rule)).count).toBe(1);
  });
});
