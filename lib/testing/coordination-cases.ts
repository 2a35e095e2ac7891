import assert from 'node:assert/strict';
import { setImmediate } from 'node:timers/promises';
import type { Case } from './entry-cases.js';
import { eventually, times } from './harness.js';

/** Long enough that no test straddles two windows. */
const window = '10000d';

export const coordinationCases: Record<string, Case> = {
  async 'admits exactly the limit'(a, b) {
    for (const algorithm of ['fixed-window', 'sliding-window'] as const) {
      const statuses = await times(200, (index) =>
        (index % 2 ? a : b).limiter.consume('k', { limit: 5, window, algorithm }),
      );
      assert.equal(statuses.filter(({ allowed }) => allowed).length, 5);
    }
  },

  async 'peeks, refunds and resets, and spares what a costly call cannot use'(
    { limiter: a },
    { limiter: b },
  ) {
    const rule = { limit: 5, window };
    assert.equal((await a.consume('k', { ...rule, cost: 8 })).allowed, false);
    assert.equal((await b.consume('k', { ...rule, cost: 3 })).remaining, 2);
    assert.equal((await a.peek('k', rule)).remaining, 2);
    assert.equal((await b.refund('k', rule)).remaining, 3);
    await a.reset('k', rule);
    assert.equal((await b.peek('k', rule)).remaining, 5);
  },

  async 'opens a new window, unless the key is blocked'({ limiter: a }, { limiter: b }) {
    const rule = { limit: 1, window: 50 };
    const blocking = { ...rule, blockFor: '1h' };
    await eventually(async () =>
      assert.equal((await times(2, () => a.consume('blocked', blocking)))[1].allowed, false),
    );
    await a.consume('k', rule);
    await eventually(async () => assert.equal((await b.peek('k', rule)).allowed, true));
    assert.ok((await b.consume('blocked', blocking)).retryAfterMs > 3_000_000);
  },

  async 'lets one holder in at a time, with rising fencing tokens'(a, b) {
    let inside = 0;
    let last = 0;
    await times(12, (index) =>
      (index % 2 ? a : b).locks.withLock('k', async ({ fencingToken }) => {
        assert.equal(++inside, 1);
        assert.ok(fencingToken > last);
        last = fencingToken;
        await setImmediate();
        inside--;
      }),
    );
  },

  async "ends a lease, and keeps its old holder off the new holder's lock"(
    { locks: a },
    { locks: b },
  ) {
    const first = await a.acquire('k', { ttl: 50 });
    const second = await b.acquire('k');
    assert.ok(first.signal.aborted);
    assert.ok(second.fencingToken > first.fencingToken);
    await assert.rejects(first.extend(), { name: 'LockLostError' });
    assert.equal(await first.release(), false);
    assert.equal(await a.tryAcquire('k'), undefined);
    await second.extend();
    assert.equal(await second.release(), true);
  },

  async 'keeps a lock for minHold, and keeps locks and limits through a clear'(a, b) {
    await (await a.locks.acquire('k', { minHold: '1m' })).release();
    await a.limiter.consume('k', { limit: 1, window });
    await a.cache.clear();
    assert.equal(await b.locks.tryAcquire('k'), undefined);
    assert.equal((await b.limiter.peek('k', { limit: 1, window })).allowed, false);
  },
};
