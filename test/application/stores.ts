import { Cluster } from 'ioredis';
import { fileStore } from 'nestjs-hybrid-cache/file';
import { natsStore } from 'nestjs-hybrid-cache/nats';
import { temporaryDirectory } from '../support/fixtures.js';
import { hasNats, hasRedis, startCluster, startNats, startRedis } from '../support/servers.mjs';

/** Each store: its name, whether it is installed, how to start its server, and the module's options. */
export const STORES: [string, boolean, any, (server) => object][] = [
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
