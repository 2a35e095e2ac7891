import { Cluster } from 'ioredis';
import { fileStore } from 'nestjs-hybrid-cache/file';
import { natsStore } from 'nestjs-hybrid-cache/nats';
import { describe } from 'vitest';
import { forSuite, temporaryDirectory } from '../support/fixtures.js';
import { hasNats, hasRedis, startCluster, startNats, startRedis } from '../support/servers.mjs';
import { World } from '../support/world.js';
import { REAL_TIME } from './support.js';

/** Each store: its name, whether it is installed, how to start its server, and the module's options. */
const STORES: [string, boolean, any, (server) => object][] = [
  ['Redis', hasRedis, startRedis, ({ url }) => ({ redis: url })],
  [
    'Redis Cluster',
    hasRedis,
    startCluster,
    ({ nodes }) => ({ redis: new Cluster(nodes, { lazyConnect: true }) }),
  ],
  ['NATS', hasNats, startNats, ({ url }) => ({ store: natsStore({ servers: url }) })],
  ['files', true, () => ({}), () => ({ store: fileStore({ directory: temporaryDirectory() }) })],
];

/** Runs the tests once on each store. `newWorld` makes a world on it, in real time. */
export function onStores(define: (newWorld: () => World) => void) {
  for (const [name, isInstalled, start, optionsOf] of STORES) {
    describe.skipIf(!isInstalled)(`on ${name}`, () => {
      const server = forSuite(start);
      define(() => new World({ ...optionsOf(server), ...REAL_TIME }));
    });
  }
}
