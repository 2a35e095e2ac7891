import { Injectable } from '@nestjs/common';
import {
  aroundTransaction,
  currentLock,
  LockLostError,
  LockService,
  LockTimeoutError,
  WithLock,
} from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { isFree } from '../application/support.js';
import { startContext } from '../support/apps.js';
import { FLEETS, gate, onTopologies, times, track } from '../support/world.js';

onTopologies(['L1 only', ...FLEETS], (the) => {
  async function setUp() {
    const node = await the.world.node();
    const other = the.hasL2 ? await the.world.node() : node;
    const free = (...keys) => Promise.all(keys.map((key) => isFree(other, key)));
    return { a: node.locks, b: other.locks, free };
  }

  describe('a list of keys', () => {
    it('excludes those who take one of them alone', async () => {
      const { a, free } = await setUp();
      await a.withLock(['y', 'x', 'y'], async (lock) => {
        expect([lock.key, currentLock()]).toEqual(['x, y', lock]);
        expect(lock.fencingToken).toBe(Math.max(...lock.parts.map((part) => part.fencingToken)));
        expect(await free('x', 'y', 'z')).toEqual([false, false, true]);
        expect(await a.withLock('x', () => 'again')).toBe('again');
      });
      expect(await free('x', 'y')).toEqual([true, true]);
    });

    it('is taken whole or not at all', async () => {
      const { a, b, free } = await setUp();
      await b.acquire('y');
      expect(await a.tryAcquire(['x', 'y'], { minHold: '1m' })).toBeUndefined();
      const options = { wait: 0, minHold: '1m' };
      await expect(a.withLock(['x', 'y'], () => 1, options)).rejects.toThrow(LockTimeoutError);
      expect(await free('x')).toEqual([true]);
    });

    it('never deadlocks with the opposite list', async () => {
      const { a, b } = await setUp();
      const balances = { x: 0, y: 0 };
      await times(40, (i) => {
        const [from, to] = i % 2 ? ['x', 'y'] : ['y', 'x'];
        return (i % 2 ? a : b).withLock([from, to], async () => {
          const before = await Promise.resolve({ ...balances });
          Object.assign(balances, { [from]: before[from] - i, [to]: before[to] + i });
        });
      });
      expect(balances).toEqual({ x: -20, y: 20 });
    });

    it('is kept by a transaction', async () => {
      const { a, free } = await setUp();
      await aroundTransaction(async () => {
        await a.withLock(['x', 'y'], () => {});
        expect(await free('x', 'y')).toEqual([false, false]);
      });
      expect(await free('x', 'y')).toEqual([true, true]);
    });

    it.each([
      [[], /list of keys is empty/],
      [['x', ''], /key/],
      [['x', 7], /key/],
    ])('%j is refused, and takes nothing', async (keys, message) => {
      const { a, free } = await setUp();
      await expect(a.acquire(keys)).rejects.toThrow(message);
      await expect(a.withLock(keys, () => 1)).rejects.toThrow(message);
      expect(await free('x')).toEqual([true]);
    });
  });

  describe('reentrant: false', () => {
    it.each([
      ['alone', (work) => work()],
      ['in a transaction of its own', (work) => aroundTransaction(work)],
    ])('makes a listener %s wait until its emitter is done', async (_where, around) => {
      const { a } = await setUp();
      const order = [];
      let listener;
      await a.withLock('k', async () => {
        listener = around(() =>
          a.withLock('k', () => order.push('listener'), { reentrant: false }),
        );
        await the.world.quiet();
        order.push('emitter');
      });
      await listener;
      expect(order).toEqual(['emitter', 'listener']);
    });
  });
});

onTopologies(['L1 only', 'memory store'], (the) => {
  it('a list has one wait, through which its first keys stay held', async () => {
    const { locks } = await the.world.node();
    const [x, y] = [await locks.acquire('x'), await locks.acquire('y')];
    const late = track(locks.acquire(['x', 'y'], { wait: '5s', ttl: '1s' }));
    await the.world.advance('2s');
    await x.release();
    await the.world.advance('2900ms');
    expect([late.done, await isFree({ locks }, 'x')]).toEqual([false, false]);
    await the.world.advance('200ms');
    expect(late.error).toBeInstanceOf(LockTimeoutError);

    await y.release();
    const handle = await locks.acquire(['x', 'y'], { ttl: '1s' });
    const { signal } = handle;
    await the.world.advance('1s');
    expect([signal.reason, await handle.release()]).toEqual([expect.any(LockLostError), false]);
  });
});

it('@WithLock takes a list', async () => {
  const work = gate('done');
  @Injectable()
  class Bank {
    @WithLock({ key: (from, to) => [`account:${from}`, `account:${to}`] }) transfer(_from, _to) {
      return work.factory();
    }
  }
  const app = await startContext({ providers: [Bank] });
  const running = app.get(Bank).transfer(2, 1);
  await work.started;
  const locks = app.get(LockService);
  expect(await times(3, (id) => isFree({ locks }, `account:${id}`))).toEqual([true, false, false]);
  work.finish();
  expect(await running).toBe('done');
});
