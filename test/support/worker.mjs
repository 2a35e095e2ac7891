// A node in a process of its own, which runs the tasks that its parent sends.
import { appendFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import {
  CacheService,
  HybridCacheModule,
  LockService,
  RateLimitService,
} from '../../dist/esm/index.js';
import { fileStore } from '../../dist/esm/stores/file/index.js';
import { natsStore } from '../../dist/esm/stores/nats/index.js';

const { redis, directory, servers, hardTimeout } = JSON.parse(process.argv[2]);
const store = directory ? fileStore({ directory }) : servers && natsStore({ servers });
const module = HybridCacheModule.forRoot({ redis, store, defaults: { l2: { hardTimeout } } });
const app = await NestFactory.createApplicationContext(module, { logger: false });
const [cache, limiter, locks] = [CacheService, RateLimitService, LockService].map((token) =>
  app.get(token),
);
const times = (count, make) => Promise.all(Array.from({ length: count }, make));

const tasks = {
  load: (journal) =>
    times(50, () =>
      cache.getOrSet('shared', () => (appendFileSync(journal, 'x'), sleep(200, process.pid))),
    ),
  limit: async () =>
    (await times(100, () => limiter.consume('k', { limit: 7, window: '10000d' }))).filter(
      ({ allowed }) => allowed,
    ).length,
  lock: (journal) =>
    times(5, () =>
      locks.withLock(
        'k',
        async () => {
          appendFileSync(journal, '(');
          await sleep(2);
          appendFileSync(journal, ')');
        },
        { wait: '30s' },
      ),
    ),
  /** Returns once it is loading, holding a lock, and writing without end. */
  async busy() {
    await locks.acquire('held', { ttl: '1s', autoExtend: true });
    await new Promise(
      (resolve) => void cache.getOrSet('loading', () => new Promise(() => resolve())),
    );
    const write = (round) =>
      cache
        .set('big', Buffer.alloc(400_000, round))
        .then(({ synced }) => synced && write(round + 1));
    await cache.set('big', Buffer.alloc(400_000));
    void write(1);
    await sleep(Math.random() * 50);
  },
  async close() {
    await app.close();
    process.disconnect();
  },
};

process.on('message', async ([name, ...args]) => {
  const result = await tasks[name](...args);
  if (process.connected) process.send([result]);
});
process.send([]);
