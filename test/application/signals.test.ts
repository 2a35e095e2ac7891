import { Injectable } from '@nestjs/common';
import { Cached, FactoryTimeoutError } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { gate, onTopologies, track } from '../support/world.js';
import { twoNodes } from './two-nodes.js';

onTopologies(['L1 only', 'L1, L2 and backplane'], (topology) => {
  const { quiet, services } = twoNodes(topology);

  describe("a caller's signal", () => {
    describe.each([
      ['a given key', { key: (id) => `item:${id}` }],
      ['a derived key', {}],
    ])('with %s', (_name, options) => {
      /** The method fails when its signal aborts, as `fetch` does. */
      async function start(more = {}) {
        const origin = gate('loaded');
        @Injectable()
        class Items {
          @Cached({ ...options, ...more }) async get(_id, signal) {
            signal.addEventListener('abort', () => origin.fail(signal.reason));
            return origin.factory(signal);
          }
        }
        const [items] = await services(Items);
        return { items, origin };
      }

      it.each([0, 1])('fails caller %i alone', async (aborted) => {
        const { items, origin } = await start();
        const controllers = [new AbortController(), new AbortController()];
        const calls = controllers.map(({ signal }) => track(items.get(7, signal)));
        await quiet();
        const reason = new Error('gone');
        controllers[aborted].abort(reason);
        await quiet();
        expect([calls[aborted].error, origin.context.aborted]).toEqual([reason, false]);
        origin.finish();
        expect((await calls[1 - aborted].promise).value).toBe('loaded');
        expect([await items.get(7, new AbortController().signal), origin.runs]).toEqual([
          'loaded',
          1,
        ]);
      });

      it("gives way to the load's, which aborts at the hard timeout", async () => {
        const { items, origin } = await start({ hardTimeout: 100 });
        const call = track(items.get(7, new AbortController().signal));
        await topology.world.advance(100);
        expect((await call.promise).error).toBeInstanceOf(FactoryTimeoutError);
        expect(origin.context.aborted).toBe(true);
      });

      it('does not stop the background refresh that its call began', async () => {
        const { items, origin } = await start({ ttl: '1s', staleWhileRevalidate: '1m' });
        origin.finish();
        await items.get(7, new AbortController().signal);
        await topology.world.advance('1s');
        const refresh = gate('refreshed');
        Object.assign(origin, { factory: refresh.factory, fail: refresh.fail });
        const controller = new AbortController();
        expect(await items.get(7, controller.signal)).toBe('loaded');
        await refresh.started;
        controller.abort();
        refresh.finish();
        await quiet();
        expect(await items.get(7, new AbortController().signal)).toBe('refreshed');
      });
    });
  });
});
