// The order of shutdown hooks differs between versions of Nest, so this runs on each of them.
import 'reflect-metadata';
import { deepStrictEqual, ok } from 'node:assert';
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { after, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable, Module, type ModuleMetadata, type Type } from '@nestjs/common';
import { LazyModuleLoader, NestFactory } from '@nestjs/core';
import { Redis } from 'ioredis';
import {
  CacheService,
  currentLock,
  HybridCacheModule,
  LockService,
  WithLock,
} from 'nestjs-hybrid-cache';

const redis = process.env.REDIS_URL!;
const ours = (keyPrefix: string) =>
  HybridCacheModule.forRoot({ redis, keyPrefix, requireStore: true, logger: false });

function moduleOf(metadata: ModuleMetadata): Type {
  @Module(metadata)
  class AppModule {}
  return AppModule;
}

const start = (metadata: ModuleMetadata) =>
  NestFactory.createApplicationContext(moduleOf(metadata), { logger: false });

// This timer fires only if something else keeps the process alive.
after(() => {
  setTimeout(() => {
    console.error('The process did not exit after its apps had closed.');
    process.exit(1);
  }, 5000).unref();
});

/** Whether another node gets the lock at once, and what it reads under the key `k`. */
async function seenByAnother(keyPrefix: string): Promise<unknown[]> {
  const other = await start({ imports: [ours(keyPrefix)] });
  const released = await (await other.get(LockService).tryAcquire('job'))?.release();
  const value = await other.get(CacheService).get('k');
  await other.close();
  return [released, value];
}

for (const position of ['first', 'last']) {
  const importsOf = (keyPrefix: string, provider: Type) => {
    // Global, as a queue's module is: Nest orders the hooks of global modules by their imports.
    const queue = { module: moduleOf({ providers: [provider] }), global: true };
    const imports = [ours(keyPrefix), queue];
    return position === 'first' ? imports : imports.reverse();
  };

  void it(`lets a job under @WithLock end during close, imported ${position}`, async () => {
    const steps = new EventEmitter();
    @Injectable()
    class Jobs {
      @WithLock({ key: 'job' })
      async run(): Promise<string> {
        steps.emit('started');
        await once(steps, 'finish');
        return currentLock()!.signal.aborted ? 'aborted' : 'done';
      }
    }
    const keyPrefix = randomUUID();
    const app = await start({ imports: importsOf(keyPrefix, Jobs) });
    const started = once(steps, 'started');
    const job = app.get(Jobs).run().catch(String);
    await started;
    const closing = app.close().then(() => 'closed');
    // Nothing signals that `close` is waiting, so it is given the time to end too early.
    const early = await Promise.race([closing, sleep(100, 'waiting')]);
    steps.emit('finish');
    deepStrictEqual([early, await job, await closing], ['waiting', 'done', 'closed']);
    deepStrictEqual(await seenByAnother(keyPrefix), [true, undefined]);
  });

  for (const hook of ['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown']) {
    void it(`deletes and locks for a job that drains in ${hook}, imported ${position}`, async () => {
      let outcome: unknown;
      @Injectable()
      class Worker {
        constructor(
          private readonly cache: CacheService,
          private readonly locks: LockService,
        ) {}
        async [hook](): Promise<void> {
          const job = () => this.cache.delete('k');
          outcome = await this.locks.withLock('job', job).catch(String);
        }
      }
      const keyPrefix = randomUUID();
      const app = await start({ imports: importsOf(keyPrefix, Worker) });
      await app.get(CacheService).set('k', 'old');
      await app.close();
      deepStrictEqual(outcome, { synced: true });
      deepStrictEqual(await seenByAnother(keyPrefix), [true, undefined]);
    });
  }
}

for (const [database, name] of [
  [1, 'alone'],
  [2, 'beside a cache that was there at boot'],
] as const) {
  void it(`closes the connections of a lazy-loaded forRoot, ${name}`, async (test) => {
    const admin = new Redis(redis);
    test.after(() => admin.disconnect());
    const connections = async () =>
      String(await admin.client('LIST')).split(` db=${database} `).length - 1;

    const app = await start({ imports: name === 'alone' ? [] : [ours(randomUUID())] });
    const options = { name: 'lazy', redis: `${redis}/${database}`, requireStore: true };
    const lazy = moduleOf({ imports: [HybridCacheModule.forRoot({ ...options, logger: false })] });
    await app.get(LazyModuleLoader).load(() => lazy);
    ok((await connections()) > 0);
    await app.close();
    for (let tries = 0; tries < 100 && (await connections()) > 0; tries++) await sleep(10);
    deepStrictEqual(await connections(), 0);
  });
}
