import assert from 'node:assert/strict';
import { setImmediate } from 'node:timers/promises';
import type { Case } from './entry-cases.js';
import { times } from './harness.js';

export const permitCases: Record<string, Case> = {
  async 'lets opposite lists of keys take turns'(a, b) {
    let inside = 0;
    await times(10, (index) =>
      (index % 2 ? a : b).locks.withLock(index % 2 ? ['x', 'y'] : ['y', 'x'], async () => {
        assert.equal(++inside, 1);
        assert.equal(await b.locks.tryAcquire('y'), undefined);
        inside--;
      }),
    );
  },

  async 'makes a call that is not re-entrant wait for its own caller'({ locks }) {
    const order: string[] = [];
    const [inner] = await locks.withLock('k', async () => {
      const waiting = locks.withLock('k', () => order.push('inner'), { reentrant: false });
      await locks.withLock('other', () => order.push('outer'));
      return [waiting];
    });
    await inner;
    assert.deepEqual(order, ['outer', 'inner']);
  },

  async 'gives out exactly its permits, each with a fencing token of its own'(a, b) {
    const options = { permits: 3 };
    const tries = await times(20, (index) => (index % 2 ? a : b).locks.tryAcquire('k', options));
    const held = tries.filter((lock) => lock !== undefined);
    assert.equal(new Set(held.map(({ fencingToken }) => fencingToken)).size, 3);
    assert.equal(held.length, 3);

    const waiting = b.locks.acquire('k', options);
    await held[1].extend();
    assert.equal(await held[1].release(), true);
    const { fencingToken } = await waiting;
    assert.ok(held.every((lock) => lock.fencingToken < fencingToken));
    assert.equal(await a.locks.tryAcquire('k', options), undefined);
  },

  async 'never has more holders than permits'(a, b) {
    let inside = 0;
    const work = async (): Promise<void> => {
      assert.ok(++inside <= 2);
      await setImmediate();
      inside--;
    };
    await times(12, (index) => (index % 2 ? a : b).locks.withLock('k', work, { permits: 2 }));
  },

  async "ends one permit's lease, and keeps another for minHold"({ locks: a }, { locks: b }) {
    const permits = 3;
    const steady = await a.acquire('k', { permits });
    await (await a.acquire('k', { permits, minHold: '1m' })).release();
    const brief = await a.acquire('k', { permits, ttl: 50 });
    await b.acquire('k', { permits });
    assert.deepEqual([brief.signal.aborted, steady.signal.aborted], [true, false]);
    assert.equal(await brief.release(), false);
    assert.equal(await b.tryAcquire('k', { permits }), undefined);
    assert.equal(await steady.release(), true);
  },

  async 'refuses another number of permits while the lock is in use'({ locks: a }, { locks: b }) {
    for (const [first, second] of [
      [2, 3],
      [3, 1],
      [1, 2],
    ]) {
      const held = await a.acquire('k', { permits: first });
      await assert.rejects(b.acquire('k', { permits: second }), {
        name: 'ConfigurationError',
        message: new RegExp(`permits: ${first}.*permits: ${second}`),
      });
      assert.equal(await held.release(), true);
    }
  },
};
