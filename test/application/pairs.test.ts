import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Cluster } from 'ioredis';
import { aroundTransaction, CachePut, CacheService, LockService } from 'nestjs-hybrid-cache';
import { withCacheTransactions } from 'nestjs-hybrid-cache/cls';
import { fileStore } from 'nestjs-hybrid-cache/file';
import { natsStore } from 'nestjs-hybrid-cache/nats';
import { describe, expect, it } from 'vitest';
import { forSuite, forTest, temporaryDirectory } from '../support/fixtures.js';
import { startProxy } from '../support/proxy.mjs';
import { hasNats, hasRedis, startCluster, startNats, startRedis } from '../support/servers.mjs';
import { failing, FLEETS, gate, onTopologies, track, World } from '../support/world.js';
import { begin, buildDirectory, bundle, isFree, REAL_TIME, startIn } from './support.js';

class Products {
  @CachePut({ key: 'k' })
  async save(work) {
    return work();
  }
}

onTopologies(FLEETS, (topology) => {
  const twoCaches = (options?) =>
    Promise.all([topology.world.cache(options), topology.world.cache(options)]);

  describe('a transaction', () => {
    it.each([
      ['delete', (cache) => cache.delete('k', { l2: false })],
      ['set', (cache) => cache.set('k', 'local', { l2: false })],
    ])('still deletes from L2 when a %s for L1 alone follows', async (_name, write) => {
      const [a, b] = await twoCaches();
      await a.set('k', 'old');
      await aroundTransaction(() => a.delete('k').then(() => write(a)));
      expect(await b.get('k')).toBeUndefined();
    });

    it.each([
      ['delete', (cache) => cache.delete('k')],
      ['deleteByTag', (cache) => cache.deleteByTag('t')],
    ])('does not undo a %s that came after its set', async (_name, invalidate) => {
      const cache = await topology.world.cache();
      const transaction = await begin(aroundTransaction);
      await transaction.run(() => cache.set('k', 'old', { tags: ['t'] }));
      await invalidate(cache);
      await transaction.commit();
      expect(await cache.get('k')).toBeUndefined();
    });

    it('keeps nothing of an attempt that its adapter has retried', async () => {
      const cache = await topology.world.cache();
      const adapter = withCacheTransactions({
        optionsFactory: () => ({ wrapWithTransaction: (_options, work) => work().catch(work) }),
      });
      let attempts = 0;
      await adapter.optionsFactory().wrapWithTransaction({}, async () => {
        await cache.set(`order:${++attempts}`, 'placed');
        if (attempts === 1) throw new Error('write conflict');
      });
      expect([await cache.has('order:1'), await cache.has('order:2')]).toEqual([false, true]);
    });

    it('caches no uncommitted row after the transaction that it began in has ended', async () => {
      const cache = await topology.world.cache();
      const inner = await aroundTransaction(() => begin(aroundTransaction));
      await inner.run(() => cache.getOrSet('price', () => 99));
      await inner.rollBack();
      expect(await cache.get('price')).toBeUndefined();
    });

    it('takes a lock again that an earlier section has released', async () => {
      const [a, b] = [await topology.world.node(), await topology.world.node()];
      await aroundTransaction(async () => {
        await a.locks.withLock('k', (lock) => lock.release());
        expect(await a.locks.withLock('k', () => isFree(b, 'k'))).toBe(false);
      });
    });

    it("hides and clears one tenant's entries, and keeps that tenant's later set", async () => {
      const [a, b] = await twoCaches();
      for (const tenant of ['x', 'y']) await a.set('k', tenant, { tenant });
      const read = (cache) =>
        Promise.all(['x:k', 'y:k', 'x:n'].map(([tenant, , key]) => cache.get(key, { tenant })));
      await aroundTransaction(async () => {
        await a.clear({ tenant: 'x' });
        await a.set('n', 'new', { tenant: 'x' });
        expect(await read(a)).toEqual([undefined, 'y', 'new']);
        expect(await read(b)).toEqual(['x', 'y', undefined]);
      });
      await topology.world.quiet();
      expect(await read(b)).toEqual([undefined, 'y', 'new']);
    });
  });

  it('inherits the tags that a failed load has read', async () => {
    const cache = await topology.world.cache({ defaults: { inheritTags: true } });
    const prices = () => cache.getOrSet('prices', () => [], { tags: ['prices'] });
    const offer = () => cache.getOrSet('offer', () => prices().then(failing()));
    await cache.getOrSet('page', () => offer().catch(() => 'no offer'));
    await cache.deleteByTag('prices');
    expect(await cache.get('page')).toBeUndefined();
  });

  it('keeps its fail-safe value while L2 holds another version', async () => {
    const [a, b] = await twoCaches({ defaults: { ttl: '5s', failSafe: true } });
    await a.getOrSet('k', () => 'one', { version: 1 });
    await b.getOrSet('k', () => 'two', { version: 2 });
    await topology.world.advance('5s');
    expect(await a.getOrSet('k', failing(), { version: 1 })).toBe('one');
  });

  it('frees the lock of a job that has started its own next run 10,000 times', async () => {
    const [a, b] = [await topology.world.node(), await topology.world.node()];
    const runs = [];
    const run = (left) =>
      runs.push(
        track(
          a.locks.withLock('job', async () => {
            if ((await left) > 0) run(left - 1);
          }),
        ),
      );
    run(10_000);
    for (const { promise } of runs) await promise;
    expect([runs.find(({ error }) => error)?.error, await isFree(b, 'job')]).toEqual([
      undefined,
      true,
    ]);
  });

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

describe.skipIf(!hasRedis)('with Redis out of reach', () => {
  const redis = forSuite(startRedis);

  it.each(['before', 'during'])('a put replaces the old value, cut %s its method', async (when) => {
    const proxy = await forTest(startProxy(redis.port));
    const world = new World({ redis: redis.url });
    const options = { redis: proxy.url };
    const app = await startIn(world, { providers: [Products], options });
    const cache = app.get(CacheService);
    await cache.set('k', 'old');
    const cut = () => ((proxy.refuses = true), proxy.cut());
    if (when === 'before') cut();
    expect(await app.get(Products).save(() => (cut(), 'new'))).toBe('new');
    expect(await cache.get('k')).not.toBe('old');
    expect(cache.stats().pendingInvalidations).toBe(1);
  });
});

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

for (const [name, isInstalled, start, optionsOf] of STORES) {
  describe.skipIf(!isInstalled)(`on ${name}`, () => {
    const server = forSuite(start);
    const newWorld = () => new World({ ...optionsOf(server), ...REAL_TIME });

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

    it('a put holds no lease that a load would wait for', async () => {
      const world = newWorld();
      const [app, b] = [await startIn(world, { providers: [Products] }), await world.node()];
      const read = () =>
        b.remote.l2.breaker
          .of('entries', 'k')
          .call((call) => b.remote.l2.store.entries.read('k', call));
      expect(await app.get(Products).save(async () => (await read()).leasedFor)).toBe(0);
    });
  });
}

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
