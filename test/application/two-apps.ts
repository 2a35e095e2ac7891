import { AsyncLocalStorage } from 'node:async_hooks';
import { Cached, CacheEvict, CachePut, CacheService, LockService } from 'nestjs-hybrid-cache';
import { startIn } from '../support/world-apps.js';
import { times } from '../support/world.js';

export const tenant = new AsyncLocalStorage<string>();

export class Products {
  @CachePut({ key: 'k', tagsFromResult: (row: any) => [`shop:${row.shop}`] })
  async save(work) {
    return work();
  }

  @CacheEvict({ key: 'k' })
  async remove() {}

  source: () => unknown;

  @Cached({ ttl: '5s', staleWhileRevalidate: '1m', unless: (result) => result === 'degraded' })
  async status() {
    return this.source();
  }

  @Cached({ tags: (token: string) => [`user:${token.length}`] })
  async profile(_token: string) {
    return this.source();
  }

  @CacheEvict({ tags: (token: string) => [`user:${token.length}`] })
  async rename(_token: string) {}
}

/** Two apps of a topology, each with `Products` and with tenants. */
export function appsOf(t) {
  const twoApps = (options = {}) =>
    times(2, async () => {
      const { app } = await startIn(t.world, {
        providers: [Products],
        options: { tenant: () => tenant.getStore(), ...options },
      });
      return {
        cache: app.get(CacheService),
        locks: app.get(LockService),
        products: app.get(Products),
      };
    });
  const twoCaches = async (options?) => (await twoApps(options)).map(({ cache }) => cache);
  return { twoApps, twoCaches };
}
