import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { CacheService, LockService } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { forSuite } from '../support/fixtures.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { FLEETS, gate, onTopologies, track } from '../support/world.js';
import { onStores } from './stores.js';
import { buildDirectory, bundle, isFree, startIn } from './support.js';

onTopologies(FLEETS, (topology) => {
  it('gives the rest of the grace to a section that begins during shutdown', async () => {
    const { locks, shutdown } = await topology.world.node();
    const [first, second] = [gate(), gate('result')];
    const earlier = locks.withLock('first', first.factory);
    await first.started;
    const closing = shutdown.gracefully();
    const later = track(locks.withLock('second', second.factory));
    await second.started;
    first.finish();
    await earlier;
    await topology.world.advance(50);
    second.finish();
    await closing;
    expect((await later.promise).error).toBeUndefined();
  });
});

onStores((newWorld) => {
  it('a closed app still deletes, invalidates a tag and locks', async () => {
    const world = newWorld();
    const [app, b] = [await startIn(world), await world.node()];
    const [cache, locks] = [app.get(CacheService), app.get(LockService)];
    await b.cache.set('k', 'old');
    await app.close();
    const results = [await cache.delete('k'), await cache.deleteByTag('t')];
    expect(results).toEqual([{ synced: true }, { synced: true }]);
    expect(await locks.withLock('job', () => isFree(b, 'job'))).toBe(false);
    expect(await b.cache.get('k', { l1: false })).toBeUndefined();
  });
});

describe.skipIf(!hasRedis)('a process whose app has closed', () => {
  const redis = forSuite(startRedis);
  const directory = forSuite(buildDirectory);

  it('exits, although a timer that does not hold it open keeps reading', async () => {
    const library = await bundle(['../../lib/index.ts'], join(directory.path, 'library.mjs'));
    const program = `
      import 'reflect-metadata';
      import { NestFactory } from '@nestjs/core';
      const { CacheService, HybridCacheModule } = await import(process.argv[1]);
      const root = HybridCacheModule.forRoot({ redis: process.argv[2] });
      const app = await NestFactory.createApplicationContext(root, { logger: false });
      const cache = app.get(CacheService);
      setInterval(() => cache.get('flags'), 20).unref();
      await app.close();
      await cache.get('flags');
      console.log('closed');`;
    const args = ['--input-type=module', '-e', program, library, redis.url];
    const { stdout, killed }: any = await promisify(execFile)(process.execPath, args, {
      timeout: 10_000,
    }).catch((error) => error);
    expect({ stdout, killed }).toEqual({ stdout: 'closed\n', killed: undefined });
  });
});
