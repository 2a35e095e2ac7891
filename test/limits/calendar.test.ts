import { memoryStore } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { calendarOf } from '../../lib/limits/calendar.js';
import { forSuite } from '../support/fixtures.js';
import { hasRedis, startCluster, startRedis } from '../support/servers.mjs';
import { clientOf, named } from '../stores/redis/support.js';
import { inTurn } from '../support/apps.js';
import { startNode, times, World } from '../support/world.js';

it.each([
  ['day', undefined, '2026-12-24T23:59:59.999Z', '2026-12-24T00:00Z', '2026-12-25T00:00Z'],
  ['day', 'Europe/Paris', '2026-03-29T12:00Z', '2026-03-28T23:00Z', '2026-03-29T22:00Z'],
  ['day', 'Europe/Paris', '2026-10-25T12:00Z', '2026-10-24T22:00Z', '2026-10-25T23:00Z'],
  // This day has no midnight.
  ['day', 'America/Sao_Paulo', '2017-10-15T12:00Z', '2017-10-15T03:00Z', '2017-10-16T02:00Z'],
  // The next day was left out.
  ['day', 'Pacific/Apia', '2011-12-29T22:00Z', '2011-12-29T10:00Z', '2011-12-30T10:00Z'],
  ['week', 'Asia/Kolkata', '2026-12-27T18:29Z', '2026-12-20T18:30Z', '2026-12-27T18:30Z'],
  ['week', 'UTC', '2026-12-28T00:00Z', '2026-12-28T00:00Z', '2027-01-04T00:00Z'],
  ['month', 'America/New_York', '2028-03-01T04:00Z', '2028-02-01T05:00Z', '2028-03-01T05:00Z'],
  ['month', 'Europe/London', '2026-10-01T00:00Z', '2026-09-30T23:00Z', '2026-11-01T00:00Z'],
  ['second', 'UTC', '2026-12-24T10:00:07.999Z', '2026-12-24T10:00:07Z', '2026-12-24T10:00:08Z'],
  ['minute', 'Asia/Kathmandu', '2026-12-24T10:03:30Z', '2026-12-24T10:03Z', '2026-12-24T10:04Z'],
  ['hour', undefined, '2026-12-24T10:59:59Z', '2026-12-24T10:00Z', '2026-12-24T11:00Z'],
  ['hour', 'Asia/Kathmandu', '2026-12-24T10:10Z', '2026-12-24T09:15Z', '2026-12-24T10:15Z'],
  // The hour that comes twice is two windows.
  ['hour', 'Europe/Paris', '2026-10-25T00:30Z', '2026-10-25T00:00Z', '2026-10-25T01:00Z'],
  ['year', 'Pacific/Auckland', '2027-12-31T11:00Z', '2027-12-31T11:00Z', '2028-12-31T11:00Z'],
])('the %s in %s at %s is from %s to %s', (unit, zone, moment, from, to) => {
  const period = calendarOf(unit, zone).periodAt(Date.parse(moment));
  expect(period).toEqual({ from: Date.parse(from), to: Date.parse(to) });
});

it.each([
  [{ window: 'day', timeZone: 'Paris' }, /`timeZone` must be the IANA name/],
  [{ window: 'day', timeZone: 1 }, /`timeZone` must be the IANA name/],
  [{ window: '1d', timeZone: 'UTC' }, /`timeZone` is for a calendar `window`/],
  [{ window: '1m', algorithm: 'sliding-window', countRefused: true }, /Only a fixed window can/],
  [{ window: '1m', countRefused: 'no' }, /`countRefused` must be true or false/],
  [{ window: 'month', algorithm: 'token-bucket' }, /is a fixed window. Remove `algorithm`/],
])('refuses %j', async (rule, message) => {
  const { limiter, cache } = await startNode();
  await expect(limiter.consume('k', { limit: 1, ...rule })).rejects.toThrow(message);
  expect(cache.stats().limitsAllowed).toBe(0);
});

describe.each([
  ['in the process', () => ({})],
  ['in a store', () => ({ store: memoryStore() })],
])('%s', (_name, shared) => {
  it('a quota lasts until midnight in its zone', async () => {
    const world = new World(shared());
    const { limiter } = await world.node();
    const rule = { limit: 2, window: 'day', timeZone: 'Asia/Tokyo' };
    const consume = (more = {}) => limiter.consume('k', { ...rule, ...more });
    const [first, , refused] = await inTurn(3, () => consume());
    expect(first.resetAt.toISOString()).toMatch(/T15:00:00.000Z$/);
    expect([refused.allowed, refused.retryAfterMs]).toEqual([false, first.resetInMs]);
    expect((await consume({ timeZone: 'UTC' })).allowed).toBe(true);
    world.stall(first.resetInMs - 1);
    expect((await consume()).allowed).toBe(false);
    world.stall(1);
    expect(await consume()).toMatchObject({ allowed: true, remaining: 1, resetInMs: 86_400_000 });
  });

  it.each([
    [{ window: 'month' }, 15],
    [{ window: 'minute' }, 15],
    [{ window: 'month', countRefused: true }, 0],
    [{ window: '1h' }, 0],
    [{ window: '1h', countRefused: false }, 15],
  ])('with %j, 25 calls on a limit of 5 leave %i of 20', async (rule, left) => {
    const { limiter } = await new World(shared()).node();
    await inTurn(25, () => limiter.consume('k', { ...rule, limit: 5 }));
    expect((await limiter.peek('k', { ...rule, limit: 20 })).remaining).toBe(left);
  });

  it('a call that costs more than is left starts the block', async () => {
    const { limiter } = await new World(shared()).node();
    const rule = { limit: 5, window: '1m', cost: 2, blockFor: '15m' };
    const statuses = await inTurn(3, () => limiter.consume('k', rule));
    expect(statuses.map(({ retryAfterMs }) => retryAfterMs)).toEqual([0, 0, 900_000]);
  });

  it('each of many rules on one key has its own count', async () => {
    const { limiter } = await new World(shared()).node();
    const round = () =>
      times(
        50,
        async (i) => (await limiter.consume('k', { limit: 9, window: '1m', name: `r${i}` })).count,
      );
    expect([new Set(await round()), new Set(await round())]).toEqual([new Set([1]), new Set([2])]);
    await limiter.clear();
    expect(new Set(await round())).toEqual(new Set([1]));
  });
});

describe.skipIf(!hasRedis).each([
  ['Redis', startRedis, ({ url }) => url],
  ['a Cluster', startCluster, clientOf],
])('on %s', (_name, startServer, targetOf) => {
  const server = forSuite(startServer);

  it("the store's clock decides on the month, whatever the node's says", async () => {
    const { limiter } = await new World({ redis: targetOf(server) }).node();
    const [first, second] = await inTurn(2, () =>
      limiter.consume('k', { limit: 1, window: 'month' }),
    );
    const now = new Date(first.resetAt.getTime() - first.resetInMs);
    expect(Math.abs(now.getTime() - Date.now())).toBeLessThan(60_000);
    expect(first.resetAt.getTime()).toBe(Date.UTC(now.getUTCFullYear(), now.getUTCMonth() + 1));
    expect([first.allowed, second.allowed]).toEqual([true, false]);
  });

  it('clear() forgets the counts and blocks of its own cache, and nothing else', async () => {
    const [own, other] = await times(2, (i) =>
      startNode({ redis: targetOf(server), keyPrefix: ['a*', 'ab'][i] }),
    );
    const rule = { limit: 1, window: '10000d', blockFor: '1h' };
    const passed = async ({ limiter }) =>
      (await Promise.all(named(600).map((key) => limiter.consume(key, rule)))).filter(
        ({ allowed }) => allowed,
      ).length;
    await own.cache.set('k', 1, { l1: false });
    expect(await inTurn(4, (i) => passed([own, other][i % 2]))).toEqual([600, 600, 0, 0]);
    await own.limiter.clear();
    expect([await passed(own), await passed(other), await own.cache.get('k')]).toEqual([600, 0, 1]);
  });
});
