import { expect, it, vi } from 'vitest';
import { PLACES_PER_NODE } from '../../lib/locks/waiter-queues.js';
import { forTest } from '../support/fixtures.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { times, World } from '../support/world.js';

// Redis's clock runs on, and on a slow machine would end the places of waiters that never poll.
vi.mock('../../lib/protocol/lock-state.js', async (original) => ({
  ...(await original<object>()),
  PLACE_TTL: 3_600_000,
  TURN_TTL: 3_600_000,
}));

it.skipIf(!hasRedis)(
  "serves 3,000 callers on one node in order, at a constant cost, and lets another node's in",
  async () => {
    // Its clock stands still, so nobody polls or times out.
    const world = new World({ redis: (await forTest(startRedis())).url });
    const [a, b] = [await world.node(), await world.node()];
    const asked = vi.spyOn(a.remote.l2.store.locks, 'acquire');
    const first = await b.locks.acquire('hot');
    const order = [];
    const all = times(3000, (index) => a.locks.withLock('hot', () => order.push(index)));
    await world.quiet();
    expect(asked).toHaveBeenCalledTimes(PLACES_PER_NODE);
    expect(await a.locks.withLock('other', () => 'ran')).toBe('ran');
    const other = b.locks.withLock('hot', () => order.length);
    await world.quiet();
    await first.release();

    expect(await other).toBe(PLACES_PER_NODE);
    await all;
    expect(order).toEqual(Array.from({ length: 3000 }, (_, index) => index));
    expect(asked.mock.calls.length).toBeLessThan(3 * 3000);
  },
);
