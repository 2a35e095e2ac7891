import { describe } from 'vitest';
import { forSuite } from './fixtures.js';
import { hasRedis, startCluster, startRedis } from './servers.mjs';
import { World } from './world.js';

export async function all<T>(items: AsyncIterable<T>): Promise<T[]> {
  const found: T[] = [];
  for await (const item of items) found.push(item);
  return found;
}

/** Runs a suite wherever keys can be listed. Each world's key prefix has the characters of a pattern. */
export function whereListed(suite: (makeWorld: () => World, hasL2: boolean) => void): void {
  const worldOn = (shared) => {
    const world = new World(shared);
    world.keyPrefix += '[a]*?\\ü:';
    return world;
  };
  describe('in one process', () => suite(() => worldOn({}), false));
  describe.skipIf(!hasRedis)('on Redis', () => {
    const redis = forSuite(startRedis);
    suite(() => worldOn({ redis: redis.url }), true);
  });
  describe.skipIf(!hasRedis)('on a Cluster', () => {
    const cluster = forSuite(startCluster);
    suite(() => worldOn({ redis: `redis://127.0.0.1:${cluster.nodes[0].port}` }), true);
  });
}
