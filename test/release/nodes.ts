// Nodes of any version on real stores, made through the package's entry points and Nest alone.
import { randomUUID } from 'node:crypto';
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';
import { gunzipSync, gzipSync } from 'node:zlib';
import { Test } from '@nestjs/testing';
import { Cluster } from 'ioredis';
import { beforeEach, describe, onTestFinished } from 'vitest';
import { forSuite, temporaryDirectory } from '../support/fixtures.js';
import { hasNats, hasRedis, startCluster, startNats, startRedis } from '../support/servers.mjs';
import { appOf, PACKAGE } from './releases.mjs';

/** Long enough that no test straddles two windows. */
export const window = '10000d';

export const SERIALIZERS = {
  default: () => undefined,
  JSON: (lib) => lib.jsonSerializer(),
  custom: () => ({
    serialize: (data) => gzipSync(JSON.stringify(data)),
    deserialize: (bytes) => JSON.parse(gunzipSync(bytes).toString()),
  }),
};

/** Each `prepare` runs once for a test, and gives what makes the options of its nodes. */
const STORES = {
  Redis: {
    present: hasRedis,
    start: startRedis,
    prepare: (server) => () => ({ redis: server.url }),
  },
  'Redis Cluster': {
    present: hasRedis,
    start: startCluster,
    prepare: (cluster) => () => ({ redis: new Cluster(cluster.nodes, { lazyConnect: true }) }),
  },
  NATS: {
    present: hasNats,
    start: startNats,
    prepare: (server) => (lib) => ({ store: lib.natsStore({ servers: server.url }) }),
  },
  files: {
    present: true,
    start: () => ({}),
    prepare() {
      const directory = temporaryDirectory();
      return (lib) => ({ store: lib.fileStore({ directory }) });
    },
  },
};

export async function load(version, subpaths = ['', '/file', '/nats']) {
  const require = createRequire(appOf(version));
  const entries = subpaths.map(
    (entry) => import(pathToFileURL(require.resolve(PACKAGE + entry)).href),
  );
  return Object.assign({}, ...(await Promise.all(entries)));
}

export async function boot(
  version,
  place,
  { serializer = 'default', parts, defaults, ...rest }: any = {},
) {
  const lib = await load(version);
  const root = lib.HybridCacheModule.forRoot({
    ...place(lib),
    serializer: SERIALIZERS[serializer](lib),
    // A busy machine must not pass for an outage.
    defaults: { l2: { hardTimeout: '10s' }, ...defaults },
    requireStore: true,
    nodeId: version,
    logger: false,
    ...rest,
  });
  const module = await Test.createTestingModule({ imports: [root], ...parts?.(lib) }).compile();
  const app = module.createNestApplication({ logger: false });
  let closing;
  const close = () => (closing ??= app.close());
  onTestFinished(close);
  await (parts ? app.listen(0, '127.0.0.1') : app.init());
  const [cache, limiter, locks] = [
    lib.getCacheToken,
    lib.getRateLimiterToken,
    lib.getLocksToken,
  ].map((tokenOf) => app.get(tokenOf(rest.name)));
  return { app, cache, limiter, locks, close };
}

/**
 * Runs a suite on each store. The nodes that one test starts share a key prefix. `start` takes
 * module options, with a name for `serializer`, and `parts` to make providers and controllers.
 */
export function onStores(suite) {
  for (const [name, store] of Object.entries(STORES)) {
    describe.skipIf(!store.present)(`on ${name}`, () => {
      const server = forSuite(store.start);
      let place;
      beforeEach(() => {
        const [keyPrefix, options] = [`${randomUUID()}:`, store.prepare(server)];
        place = (lib) => ({ keyPrefix, ...options(lib) });
      });
      suite({
        start: (version, options) => boot(version, place, options),
        hasBackplane: name !== 'files',
      });
    });
  }
}
