import { setImmediate } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { currentLock, WithLock } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { failing, FLEETS, gate, onTopologies, times, track } from '../support/world.js';
import { isFree } from './support.js';
import { twoNodes } from './two-nodes.js';

onTopologies(['L1 only', 'L1, L2 and backplane'], (topology) => {
  const { services } = twoNodes(topology);

  describe('sections inside a lock', () => {
    @Injectable()
    class Basket {
      count = 0;
      tokens = new Set();
      @WithLock({ key: 'basket' }) async locked(work) {
        return work();
      }
      /** Loses an update if two calls overlap. */
      async update() {
        const { count } = this;
        this.tokens.add(currentLock()!.fencingToken);
        await setImmediate();
        this.count = count + 1;
      }
    }

    describe.each(
      Object.entries<any>({
        '@WithLock': (basket) => (work) => basket.locked(work),
        withLock: (basket) => (work) => basket.locks.withLock('basket', work),
      }),
    )('by %s', (_name, lockOf) => {
      it.each(
        Object.entries<any>({
          siblings: (lock, update) => times(3, () => lock(update)),
          'siblings that nest': (lock, update) => times(3, () => lock(() => lock(update))),
          'siblings of siblings': (lock, update) =>
            Promise.all([lock(() => times(2, () => lock(update))), lock(update)]),
          'siblings inside another lock': (lock, update, { locks }) =>
            times(3, (i) => locks.withLock(`item:${i}`, () => lock(update))),
          'siblings of one that fails': (lock, update) =>
            Promise.allSettled([failing(), update, update, update].map((work) => lock(work))),
          'calls that only nest': (lock, update) =>
            lock(() => update().then(() => lock(() => update().then(() => lock(update))))),
        }),
      )('lose no update among %s, and share one lease', async (_kind, run) => {
        const [basket, other] = await services(Basket);
        const lock = lockOf(basket);
        await lock(() => run(lock, () => basket.update(), basket));
        expect([basket.count, basket.tokens.size]).toEqual([3, 1]);
        expect(await other.locks.tryAcquire('basket')).toBeDefined();
      });

      it('keep the lock until the last sibling that nobody awaits has ended', async () => {
        const [basket, other] = await services(Basket);
        const lock = lockOf(basket);
        const origins = [gate(), gate()];
        let siblings;
        const outer = lock(() => void (siblings = times(2, (i) => lock(origins[i].factory))));
        for (const [i, origin] of origins.entries()) {
          await origin.started;
          expect([origins[1].runs, await other.locks.tryAcquire('basket')]).toEqual([i, undefined]);
          origin.finish();
        }
        await Promise.all([outer, siblings]);
        expect(await other.locks.tryAcquire('basket')).toBeDefined();
      });
    });
  });
});

onTopologies(FLEETS, (topology) => {
  it('frees the lock of a job that has started its own next run 10,000 times', async () => {
    const [a, b] = [await topology.world.node(), await topology.world.node()];
    const runs = [];
    const run = (left) =>
      runs.push(
        track(
          a.locks.withLock('job', async () => {
            if ((await left) > 0) run(left - 1);
          }),
        ),
      );
    run(10_000);
    for (const { promise } of runs) await promise;
    expect([runs.find(({ error }) => error)?.error, await isFree(b, 'job')]).toEqual([
      undefined,
      true,
    ]);
  });
});
