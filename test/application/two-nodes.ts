import { CacheService, LockService } from 'nestjs-hybrid-cache';
import { expect } from 'vitest';
import { pairIn, startIn } from '../support/world-apps.js';

/** Two nodes of a topology, and what they hold. */
export function twoNodes(topology) {
  const caches = (options?) => pairIn(topology, () => topology.world.cache(options));
  const quiet = () => topology.world.quiet();

  /** Each node's instance of `Service`, which is given the node's `cache` and `locks`. */
  const services = (Service) =>
    pairIn(topology, async () => {
      const { app } = await startIn(topology.world, { providers: [Service] });
      return Object.assign(app.get(Service), {
        cache: app.get(CacheService),
        locks: app.get(LockService),
      });
    });

  /** The value of a key, which must be the same on both nodes. */
  async function held([a, b], key, options?) {
    await quiet();
    const value = await a.get(key, options);
    expect(await b.get(key, options)).toEqual(value);
    return value;
  }

  return { caches, quiet, services, held };
}
