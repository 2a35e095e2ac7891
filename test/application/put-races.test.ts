import { Injectable } from '@nestjs/common';
import { CacheEvict, CachePut } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { failing, gate, onTopologies } from '../support/world.js';
import { twoNodes } from './two-nodes.js';

onTopologies(['L1 only', 'L1, L2 and backplane'], (topology) => {
  const { services, held } = twoNodes(topology);

  describe.each(topology.hasL2 ? ['this node', 'another node'] : ['this node'])(
    'a @CachePut that is overtaken on %s',
    (where) => {
      @Injectable()
      class Products {
        @CachePut({ key: 'k', tags: ['t'] }) async save(write) {
          return write();
        }
        @CacheEvict({ key: 'k' }) async remove() {}
      }

      /** What is cached after `meanwhile` has run between a put's write and its return. */
      async function race(meanwhile, before?) {
        const [a, b] = await services(Products);
        // The old entry has no tag, so only the put can remove it.
        if (before) await a.cache.set('k', before);
        const origin = gate('put');
        const put = a.save(origin.factory);
        await origin.started;
        await meanwhile(where === 'this node' ? a : b);
        origin.finish();
        expect(await put).toBe('put');
        return held([a.cache, b.cache], 'k');
      }

      describe.each([undefined, 'old'])('over %s', (before) => {
        it.each(
          Object.entries<any>({
            '@CacheEvict': (node) => node.remove(),
            expire: ({ cache }) => cache.expire('k'),
            deleteByTag: ({ cache }) => cache.deleteByTag('t'),
            clear: ({ cache }) => cache.clear(),
          }),
        )('leaves nothing after %s', async (_name, meanwhile) => {
          expect(await race(meanwhile, before)).toBeUndefined();
        });

        it.each(
          Object.entries<any>({
            'another put': (node) => node.save(() => 'later'),
            set: ({ cache }) => cache.set('k', 'later'),
          }),
        )('does not overwrite %s', async (_name, meanwhile) => {
          expect([undefined, 'later']).toContain(await race(meanwhile, before));
        });
      });

      it('does not leave what a load read before its write', async () => {
        expect([undefined, 'put']).toContain(
          await race(({ cache }) => cache.getOrSet('k', () => 'old')),
        );
      });

      it('still stores after reads, and writes to other keys and tags', async () => {
        const meanwhile = async ({ cache }) => {
          expect(await cache.getOrSet('k', failing())).toBe('old');
          await Promise.all([cache.delete('other'), cache.deleteByTag('other')]);
        };
        expect(await race(meanwhile, 'old')).toBe('put');
      });
    },
  );
});
