import { Redis } from 'ioredis';
import {
  CacheService,
  HybridCacheModule,
  memoryBackplane,
  nullStore,
  recordStore,
  type Backplane,
  type BackplaneConnection,
  type BackplaneSubscriber,
  type HybridCacheOptions,
  type NewRecord,
  type RecordBackend,
  type SharedStore,
  type StoredRecord,
} from 'nestjs-hybrid-cache';
import { fileStore, type FileStoreOptions } from 'nestjs-hybrid-cache/file';
import { natsStore, type NatsStoreOptions } from 'nestjs-hybrid-cache/nats';
import {
  describeBackplaneContract,
  describeStoreContract,
  ManualClock,
  type StoreContractOptions,
  type TestRunner,
} from 'nestjs-hybrid-cache/testing';
import { boot } from './boot.js';
import { print } from './print.js';

function ownBackplane(): Backplane {
  const subscribers = new Set<BackplaneSubscriber>();
  return {
    name: 'own',
    open(subscriber): BackplaneConnection {
      subscribers.add(subscriber);
      return {
        async publish(message) {
          for (const other of subscribers)
            if (other.namespace === subscriber.namespace) other.onMessage(message);
        },
        echo: async () => (subscribers.has(subscriber) ? undefined : subscriber.onGap()),
        close: () => void subscribers.delete(subscriber),
      };
    },
  };
}

/** With `isDown`, it fails for as long as that returns true. */
export function ownStore(isDown = () => false): SharedStore {
  const records = new Map<string, StoredRecord & NewRecord>();
  const backplane = ownBackplane();
  return recordStore({
    name: 'own',
    open: ({ clock }): RecordBackend => ({
      backplane,
      now: () => clock.wallTime(),
      get: (id) =>
        isDown() ? Promise.reject(new Error('down')) : Promise.resolve(records.get(id)),
      async swap(id, revision, record) {
        if (records.get(id)?.revision !== revision) return false;
        if (!record) return records.delete(id) || true;
        records.set(id, { data: record.data, expiresAt: record.expiresAt, revision: Symbol() });
        return true;
      },
      list: (prefix) => [...records.keys()].filter((id) => id.startsWith(prefix)),
      close() {},
    }),
  });
}

export async function useStores(redis: string, servers: string, directory: string): Promise<void> {
  const files: FileStoreOptions = { directory, sweepInterval: '1m' };
  const nats: NatsStoreOptions = {
    servers: [servers],
    bucket: 'program',
    replicas: 1,
    connection: { name: 'program' },
    sweepInterval: '1m',
  };
  const { hostname: host, port } = new URL(redis);
  const stores: Record<string, HybridCacheOptions> = {
    'Redis URL': { redis },
    'Redis options': { redis: { host, port: Number(port), db: 1 } },
    'Redis client': { redis: new Redis(redis, { lazyConnect: true, keyPrefix: 'client:' }) },
    NATS: { store: natsStore(nats) },
    files: { store: fileStore(files) },
    own: { store: ownStore() },
    null: { store: nullStore() },
  };
  for (const [name, options] of Object.entries(stores)) {
    const patient = { requireStore: true, defaults: { l2: { hardTimeout: 10_000 } } };
    const app = await boot({ imports: [HybridCacheModule.forRoot({ ...options, ...patient })] });
    const cache = app.get(CacheService);
    const { synced } = await cache.set('k', { name });
    print(`store ${name}`, synced, await cache.get('k', { l1: false }));
    await app.close();
  }
}

export async function useTestingTools(): Promise<void> {
  const tests: (() => Promise<void>)[] = [];
  const runner: TestRunner = { describe: (_, body) => body(), it: (_, body) => tests.push(body) };
  const keepsNothing: StoreContractOptions = { shares: false };
  describeBackplaneContract('own', ownBackplane, runner);
  describeBackplaneContract('memory', memoryBackplane, runner);
  describeStoreContract('null', nullStore, runner, keepsNothing);
  describeStoreContract('own', () => ownStore(), runner);
  await Promise.all(tests.map((test) => test()));
  print('contracts kept', tests.length > 0);

  const clock = new ManualClock();
  const [now, wallTime] = [clock.now(), clock.wallTime()];
  clock.setTimer(() => print('timer', clock.now() - now), 1000);
  clock.setTimer(() => print('cancelled timer'), 1000).cancel();
  clock.stall('2s');
  clock.shiftWallTime(5000);
  await clock.advance('1s');
  print('clock', clock.now() - now, clock.wallTime() - wallTime);
}
