import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { LazyModuleLoader } from '@nestjs/core';
import {
  CacheService,
  currentLock,
  getCacheToken,
  HybridCacheModule,
  LockLostError,
  WithLock,
} from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { startContext } from '../support/apps.js';
import { forSuite, forTest } from '../support/fixtures.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { gate, track, World } from '../support/world.js';
import { closeDuringJob, importsOf } from './shutdown/mail.js';
import { buildDirectory, bundle, isFree, optionsIn, REAL_TIME, startIn } from './support.js';

describe.skipIf(!hasRedis)('shutdown', () => {
  const redis = forSuite(startRedis);

  describe('while BullMQ drains a job that deletes a key and takes a lock', () => {
    const directory = forSuite(buildDirectory);

    async function expectNoLoss(run) {
      const world = new World({ redis: redis.url });
      const b = await world.node();
      await b.cache.set('outbox', 'old');
      const outcome = await run(optionsIn(world, REAL_TIME));
      expect(outcome).toEqual({ synced: true, lock: 'held' });
      await world.quiet();
      expect(await b.cache.get('outbox')).toBeUndefined();
      expect(await isFree(b, 'mail')).toBe(true);
    }

    it.each([
      'bull feature cache',
      'bull cache feature',
      'feature bull cache',
      'feature cache bull',
      'cache bull feature',
      'cache feature bull',
    ])('loses neither, with the imports %s', (order) =>
      expectNoLoss(async (options) => {
        const imports = importsOf(order, redis.port, options);
        return closeDuringJob(await startContext({ options: null, imports }));
      }),
    );

    it.each(['bull feature cache', 'cache feature bull'])(
      'lets the process exit, with the imports %s',
      (order) =>
        expectNoLoss(async (options) => {
          const main = await bundle(['shutdown/main.ts'], join(directory.path, 'main.mjs'));
          const args = [main, JSON.stringify({ order, port: redis.port, options })];
          const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 20_000 });
          return JSON.parse(stdout);
        }),
    );
  });

  describe('while a @WithLock method runs', () => {
    class Jobs {
      @WithLock({ key: 'job', ttl: '3s' })
      run(work) {
        return work(currentLock());
      }
    }

    async function closeDuringSection(options = {}) {
      const world = new World({ redis: redis.url });
      const app = await startIn(world, { providers: [Jobs], options });
      const b = await world.node();
      const work = gate('result');
      const job = track(app.get(Jobs).run(work.factory));
      await work.started;
      await world.advance(50);
      return { world, b, work, job, closing: track(app.close()) };
    }

    it('waits for its result, and leaves the lock free', async () => {
      const { world, b, work, job, closing } = await closeDuringSection();
      await world.advance(150);
      expect([closing.done, await isFree(b, 'job')]).toEqual([false, false]);
      work.finish();
      expect(await job.promise).toMatchObject({ value: 'result' });
      expect((await closing.promise).error).toBeUndefined();
      expect(await isFree(b, 'job')).toBe(true);
    });

    it.each([
      [undefined, 5000],
      ['20s', 20_000],
    ])('extends its lease for a shutdownGrace of %s, then aborts', async (shutdownGrace, grace) => {
      const { world, b, work, job, closing } = await closeDuringSection(
        shutdownGrace && { shutdownGrace },
      );
      const { signal } = work.context;
      await world.advance(grace - 1);
      expect([closing.done, signal.aborted]).toEqual([false, false]);
      await world.advance(1);
      expect(signal.reason).toBeInstanceOf(LockLostError);
      expect((await closing.promise).error).toBeUndefined();
      // The work may still be going on, so its lease is left to run out.
      expect(await isFree(b, 'job')).toBe(false);
      work.finish();
      expect((await job.promise).error).toBeInstanceOf(LockLostError);
    });

    it('does not wait with a shutdownGrace of 0', async () => {
      const { work, closing } = await closeDuringSection({ shutdownGrace: 0 });
      expect((await closing.promise).error).toBeUndefined();
      expect(work.context.signal.aborted).toBe(true);
    });
  });

  it.each([
    ['the only cache', null, {}, CacheService],
    ['a second cache', {}, { name: 'lazy' }, getCacheToken('lazy')],
  ])('closes the connections of %s, loaded lazily', async (_title, options, lazy, token) => {
    const server = await forTest(startRedis());
    const connections = async () =>
      (await server.call('CLIENT', 'LIST')).trim().split('\n').length - 1;
    const app = await startContext({ options });
    const imports = [HybridCacheModule.forRoot({ ...lazy, redis: server.url, logger: false })];
    const module = await app.get(LazyModuleLoader).load(() => ({ module: class Lazy {}, imports }));
    expect(await module.get(token, { strict: false }).set('k', 1)).toEqual({ synced: true });
    expect(await connections()).toBeGreaterThan(0);
    await app.close();
    await expect.poll(connections).toBe(0);
  });
});
