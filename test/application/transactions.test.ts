import { ClsServiceManager } from 'nestjs-cls';
import {
  aroundTransaction,
  Cached,
  CacheEvict,
  CachePut,
  CacheService,
  getCacheToken,
  HybridCacheModule,
  LockService,
  RateLimitService,
  WithLock,
} from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { window } from '../support/apps.js';
import { forSuite } from '../support/fixtures.js';
import { hasPostgres, hasRedis, startRedis } from '../support/servers.mjs';
import { gate, times, World } from '../support/world.js';
import { DATABASES, generatePrismaClient, startDatabase } from './databases.js';
import { begin, isFree, optionsIn, REAL_TIME, startIn } from './support.js';

const byId = { key: (id) => id };
const tagged = { tags: ['prices'] };

function defineShop(db) {
  const decrement = async (id) => db.write(id, (await db.read(id)) - 1);
  const save = async (id, price) => (await db.write(id, price), price);
  class Shop {
    @Cached({ ...byId, ...tagged })
    price(id) {
      return db.read(id);
    }
    @CachePut(byId)
    put(id, price) {
      return save(id, price);
    }
    @CacheEvict(byId)
    async evict(_id) {}
    @CacheEvict(tagged)
    async evictTag() {}
    @CacheEvict({ all: true })
    async evictAll() {}
    @WithLock(byId)
    async locked(_id) {}
  }
  const { Transactional } = db;
  class Above {
    @Transactional()
    @CacheEvict(byId)
    evict(id, price) {
      return save(id, price);
    }
    @Transactional()
    @CachePut(byId)
    put(id, price) {
      return save(id, price);
    }
    @Transactional()
    @WithLock(byId)
    decrement(id) {
      return decrement(id);
    }
    @Transactional()
    @Cached(byId)
    load(id, price) {
      return save(id, price);
    }
  }
  class Below {
    @CacheEvict(byId)
    @Transactional()
    evict(id, price) {
      return save(id, price);
    }
    @CachePut(byId)
    @Transactional()
    put(id, price) {
      return save(id, price);
    }
    @WithLock(byId)
    @Transactional()
    decrement(id) {
      return decrement(id);
    }
    @Cached(byId)
    @Transactional()
    load(id, price) {
      return save(id, price);
    }
  }
  return [Shop, Above, Below];
}

/** Each reads the price of tea, and loads it on a miss. */
const READS = {
  getOrSet: ({ cache, db }) => cache.getOrSet('tea', () => db.read('tea')),
  getOrSetEntry: async ({ cache, db }) =>
    (await cache.getOrSetEntry('tea', () => db.read('tea'))).value,
  async getOrSetMany({ cache, db }) {
    const load = async () => new Map([['tea', await db.read('tea')]]);
    return (await cache.getOrSetMany(['tea'], load)).get('tea');
  },
  '@Cached': ({ shop }) => shop.price('tea'),
};

const INVALIDATIONS = {
  delete: ({ cache }) => cache.delete('tea'),
  deleteMany: ({ cache }) => cache.deleteMany(['tea']),
  expire: ({ cache }) => cache.expire('tea'),
  deleteByTag: ({ cache }) => cache.deleteByTag('prices'),
  expireByTag: ({ cache }) => cache.expireByTag('prices'),
  clear: ({ cache }) => cache.clear(),
  '@CacheEvict of a key': ({ shop }) => shop.evict('tea'),
  '@CacheEvict of a tag': ({ shop }) => shop.evictTag(),
  '@CacheEvict of all': ({ shop }) => shop.evictAll(),
};

const WRITES = {
  set: ({ cache }) => cache.set('tea', 99),
  setMany: ({ cache }) => cache.setMany([['tea', 99]]),
  '@CachePut': ({ shop }) => shop.put('tea', 99),
};

const ENDINGS = {
  commit: (tx) => tx.commit(),
  rollback: (tx) => tx.rollBack(),
  async 'failed commit'(tx, { db }) {
    await tx.run(() => db.write('poison', -1));
    await expect(tx.commit()).rejects.toThrow('negative price');
  },
};

/** What each way of reading without a factory gives. */
const peek = async ({ cache }, key = 'tea') => [
  await cache.get(key),
  (await cache.getEntry(key))?.value,
  (await cache.getMany([key])).get(key),
  await cache.has(key),
];
const OLD = [10, 10, 10, true];
const NOTHING = [undefined, undefined, undefined, false];

describe.skipIf(!hasRedis || !hasPostgres)('transactions', () => {
  const redis = forSuite(startRedis);
  const postgres = forSuite(startDatabase);

  describe.each(Object.keys(DATABASES))('%s', (kind) => {
    const prisma = kind.includes('Prisma') && forSuite(generatePrismaClient);
    const connections = ['a', 'b'].map((name) =>
      forSuite(() => DATABASES[kind]({ url: postgres.url, name, prisma })),
    );

    /** Two apps that have both cached the price of tea, which is 10. */
    async function setUp({ options = {}, named = [] } = {}) {
      await postgres.reset();
      const world = new World({ redis: redis.url });
      const [a, b] = await times(2, async (index) => {
        const db = connections[index];
        const providers = defineShop(db);
        const caches = named.map((name) => HybridCacheModule.forRoot(optionsIn(world, { name })));
        const imports = [...(db.imports ?? []), ...caches];
        const app = await startIn(world, { options, providers, imports });
        const [shop, above, below] = providers.map((type) => app.get(type));
        const [cache, locks] = [app.get(CacheService), app.get(LockService)];
        return { app, db, shop, above, below, cache, locks };
      });
      /** What A and B give once they have heard all notices. */
      const onBoth = async (read) => (await world.quiet(), [await read(a), await read(b)]);
      const cached = (key = 'tea') => onBoth(({ cache }) => cache.get(key));
      const prices = (id = 'tea') => onBoth(({ shop }) => shop.price(id));
      expect(await prices()).toEqual([10, 10]);
      return { world, a, b, onBoth, cached, prices };
    }

    describe('a read', () => {
      it('runs its factory, and neither serves nor stores an entry', async () => {
        const { a, cached, prices } = await setUp();
        for (const [name, read] of Object.entries(READS)) {
          const tx = await begin(a.db.transaction);
          await tx.run(() => a.db.write('tea', 99));
          expect(await tx.run(() => read(a)), name).toBe(99);
          expect(await cached(), name).toEqual([10, 10]);
          await a.cache.delete('tea');
          expect(await tx.run(() => read(a)), name).toBe(99);
          expect(await cached(), name).toEqual([undefined, undefined]);
          await tx.rollBack();
          expect(await prices(), name).toEqual([10, 10]);
        }
      });

      it('shares no load with callers outside, whichever starts first', async () => {
        const { a, b, cached } = await setUp();
        const tx = await begin(a.db.transaction);
        const [inside, outside] = [gate('uncommitted'), gate('committed')];
        const reads = [
          tx.run(() => a.cache.getOrSet('k', inside.factory)),
          a.cache.getOrSet('other', outside.factory),
        ];
        await Promise.all([inside.started, outside.started]);
        const others = Promise.all([
          a.cache.getOrSet('k', () => 'committed'),
          b.cache.getOrSet('k', () => 'committed'),
          tx.run(() => a.cache.getOrSet('other', () => 'uncommitted')),
        ]);
        inside.finish();
        outside.finish();
        expect(await others).toEqual(['committed', 'committed', 'uncommitted']);
        expect(await Promise.all(reads)).toEqual(['uncommitted', 'committed']);
        await tx.commit();
        expect(await cached('k')).toEqual(['committed', 'committed']);
      });
    });

    describe.each(Object.keys(ENDINGS))('that ends in a %s', (ending) => {
      const end = ENDINGS[ending];

      it('invalidates at its end, and until then hides the entry from itself alone', async () => {
        const { a, b, onBoth, cached, prices } = await setUp();
        for (const [name, invalidate] of Object.entries(INVALIDATIONS)) {
          await prices();
          const tx = await begin(a.db.transaction);
          expect(await tx.run(() => peek(a)), name).toEqual(OLD);
          const result = await tx.run(() => invalidate(a));
          if (!name.startsWith('@')) expect(result, name).toEqual({ synced: false });
          expect(await tx.run(() => peek(a)), name).toEqual(NOTHING);
          expect(await onBoth(peek), name).toEqual([OLD, OLD]);
          await end(tx, a);
          const atOnce = [a.cache.get('tea'), b.cache.get('tea', { l1: { read: false } })];
          expect(await Promise.all(atOnce), name).toEqual([undefined, undefined]);
          expect(await cached(), name).toEqual([undefined, undefined]);
        }
      });

      const stored = ending === 'commit' ? 99 : undefined;
      it(`${stored ? 'stores' : 'deletes'} what it has set, at its end`, async () => {
        const { a, b, cached } = await setUp();
        for (const [name, write] of Object.entries(WRITES)) {
          await b.cache.set('tea', 10);
          await cached();
          const tx = await begin(a.db.transaction);
          const result = await tx.run(() => write(a));
          expect(result, name).toEqual(name.startsWith('@') ? 99 : { synced: false });
          expect(await tx.run(() => peek(a)), name).not.toContain(10);
          expect(await cached(), name).toEqual([10, 10]);
          await end(tx, a);
          const atOnce = [a.cache.get('tea'), b.cache.get('tea', { l1: { read: false } })];
          expect(await Promise.all(atOnce), name).toEqual([stored, stored]);
          expect(await cached(), name).toEqual([stored, stored]);
        }
      });

      it('keeps its locks, which it can enter again, until its end', async () => {
        const { a, onBoth } = await setUp();
        const tx = await begin(a.db.transaction);
        const enter = () => a.locks.withLock('tea', (lock) => lock.fencingToken, { wait: 0 });
        const token = await tx.run(enter);
        await tx.run(() => a.shop.locked('jam'));
        const free = () =>
          onBoth(async (app) => [await isFree(app, 'tea'), await isFree(app, 'jam')]);
        expect((await free()).flat()).toEqual([false, false, false, false]);
        expect(await tx.run(enter)).toBe(token);
        await end(tx, a);
        expect((await free()).flat()).toEqual([true, true, true, true]);
      });
    });

    it('applies its writes in their order, with the values as they were', async () => {
      const { a, onBoth } = await setUp();
      await a.db.transaction(async () => {
        await a.cache.set('cleared', 1);
        await a.cache.clear();
        await a.cache.set('deleted', 1);
        await a.cache.set('untagged', 1, tagged);
        await a.cache.deleteMany(['deleted', 'set again']);
        await a.cache.deleteByTag('prices');
        await a.cache.set('set again', 1);
        const list = [2];
        await a.cache.set('set again', list, tagged);
        list.push(3);
      });
      const keys = ['tea', 'cleared', 'deleted', 'untagged', 'set again'];
      const left = new Map([['set again', [2]]]);
      expect(await onBoth(({ cache }) => cache.getMany(keys))).toEqual([left, left]);
    });

    it('drops a put that another node has invalidated since the method began', async () => {
      const { a, b, cached } = await setUp();
      await postgres.holdCommits(
        () => a.db.transaction(() => a.shop.put('tea', 99)),
        () => b.shop.evict('tea'),
      );
      expect(await cached()).toEqual([undefined, undefined]);
    });

    it('drops a load that read the old row before the commit and ends after it', async () => {
      const { a, b, prices } = await setUp();
      const tx = await begin(a.db.transaction);
      await tx.run(() => a.db.write('jam', 99).then(() => a.shop.evict('jam')));
      const origin = gate(await b.db.read('jam'));
      const read = b.cache.getOrSet('jam', origin.factory);
      await origin.started;
      await tx.commit();
      origin.finish();
      expect(await read).toBe(10);
      expect(await prices('jam')).toEqual([99, 99]);
    });

    it('adds, pulls, counts and limits at once, and a rollback undoes none of it', async () => {
      const { world, a, b } = await setUp();
      const rule = { limit: 5, window };
      const tx = await begin(a.db.transaction);
      const results = await tx.run(async () => [
        await a.cache.add('added', 1),
        await a.cache.pull('tea'),
        await a.cache.increment('count', 2),
        (await a.app.get(RateLimitService).consume('calls', rule)).remaining,
      ]);
      expect(results).toEqual([true, 10, 2, 4]);
      const seenByB = async () => [
        await world.quiet().then(() => b.cache.get('added')),
        await b.cache.get('tea'),
        await b.cache.get('count'),
        (await b.app.get(RateLimitService).peek('calls', rule)).remaining,
      ];
      expect(await seenByB()).toEqual([1, undefined, 2, 4]);
      await tx.rollBack();
      expect(await seenByB()).toEqual([1, undefined, 2, 4]);
    });

    describe.each(['above', 'below'])('with @Transactional() %s', (order) => {
      it.each([
        ['@CacheEvict', 'evict'],
        ['@CachePut', 'put'],
      ])('%s, replaces what was read just before the commit', async (_decorator, method) => {
        const { a, prices } = await setUp();
        const saved = await postgres.holdCommits(
          () => a[order][method]('jam', 99),
          async () => expect(await prices('jam')).toEqual([10, 10]),
        );
        expect([saved, ...(await prices('jam'))]).toEqual([99, 99, 99]);
      });

      it('@CachePut or @Cached, keeps nothing of a commit that fails', async () => {
        const { a, prices } = await setUp();
        await expect(a[order].put('tea', -1)).rejects.toThrow('negative price');
        await expect(a[order].load('jam', -1)).rejects.toThrow('negative price');
        expect([await prices(), await prices('jam')].flat()).toEqual([10, 10, 10, 10]);
      });

      it('@WithLock, loses none of five parallel decrements', async () => {
        const { a, b } = await setUp({ options: REAL_TIME });
        await a.db.write('tea', 5);
        await postgres.holdCommits(
          () => a[order].decrement('jam'),
          async () => expect(await isFree(b, 'jam')).toBe(false),
        );
        await times(5, (index) => [a, b][index % 2][order].decrement('tea'));
        expect(await a.db.read('tea')).toBe(0);
      });
    });

    describe('inside another', () => {
      /** Begins a transaction inside `outer` that puts a price, deletes a key and takes a lock. */
      async function beginInner(a, outer, propagation) {
        await a.cache.set('list', 'old');
        const inner = await outer.run(() => begin(propagation));
        await inner.run(async () => {
          await a.shop.put('tea', 99);
          await a.cache.delete('list');
          await a.shop.locked('tea');
        });
        return inner;
      }
      const state = async (app) => [
        await app.cache.get('tea'),
        await app.cache.get('list'),
        await isFree(app, 'tea'),
      ];
      const twice = (value) => [value, value];

      it.each([
        ['transaction', 'commit', 'commit', 99],
        ['transaction', 'commit', 'rollback', undefined],
        ['savepoint', 'commit', 'commit', 99],
        ['savepoint', 'commit', 'rollback', undefined],
        ['savepoint', 'rollback', 'commit', undefined],
      ])('a joined %s waits after its %s for the outer %s', async (type, first, last, stored) => {
        const { a, onBoth, prices } = await setUp();
        const outer = await begin(a.db.transaction);
        await ENDINGS[first](await beginInner(a, outer, a.db[type]));
        expect(await onBoth(state)).toEqual(twice([10, 'old', false]));
        expect(await outer.run(() => peek(a, 'list'))).toEqual(NOTHING);
        await ENDINGS[last](outer);
        expect(await onBoth(state)).toEqual(twice([stored, undefined, true]));
        expect(await prices()).toEqual(twice(stored ?? 10));
      });

      it('a joined call that fails turns its own sets into deletes, and no others', async () => {
        const { a, cached, prices } = await setUp();
        const outer = await begin(a.db.transaction);
        await outer.run(() => a.shop.put('jam', 20));
        await (await beginInner(a, outer, aroundTransaction)).rollBack();
        await outer.commit();
        expect([await cached(), await cached('jam')]).toEqual([twice(undefined), twice(20)]);
        expect(await prices()).toEqual([99, 99]);
      });

      it('a savepoint is undone with the savepoint around it', async () => {
        const { a, prices } = await setUp();
        const outer = await begin(a.db.transaction);
        const middle = await outer.run(() => begin(a.db.savepoint));
        await (await beginInner(a, middle, a.db.savepoint)).commit();
        await middle.rollBack();
        await outer.commit();
        expect(await prices()).toEqual([10, 10]);
      });

      it.each([
        ['commit', 'rollback', 99, undefined],
        ['rollback', 'commit', undefined, 20],
      ])('a new transaction has its own %s before the outer %s', async (first, last, tea, jam) => {
        const { a, onBoth, cached } = await setUp();
        const outer = await begin(a.db.transaction);
        await outer.run(() => a.shop.put('jam', 20));
        await ENDINGS[first](await beginInner(a, outer, a.db.requiresNew));
        expect(await onBoth(state)).toEqual(twice([tea, undefined, true]));
        expect(await cached('jam')).toEqual(twice(undefined));
        await ENDINGS[last](outer);
        expect([await cached(), await cached('jam')]).toEqual([twice(tea), twice(jam)]);
      });
    });

    it('leaves work that outlives it outside', async () => {
      const { a, b, cached } = await setUp();
      const tx = await begin(a.db.transaction);
      await tx.run(() => a.cache.delete('late'));
      await tx.rollBack();
      expect(await tx.run(() => a.cache.getOrSet('tea', () => 'loaded'))).toBe(10);
      await tx.run(() => a.cache.getOrSet('late', () => 'loaded'));
      expect(await cached('late')).toEqual(['loaded', 'loaded']);
      expect(await tx.run(() => a.cache.delete('late'))).toEqual({ synced: true });
      await tx.run(() => a.shop.locked('tea'));
      expect(await isFree(b, 'tea')).toBe(true);
      const next = await tx.run(() => begin(a.db.transaction));
      await next.run(() => a.shop.put('tea', 99));
      expect(await cached()).toEqual([10, 10]);
      await next.commit();
      expect(await cached()).toEqual([99, 99]);
    });

    it('leaves a lock with a section that outlives it', async () => {
      const { a, b } = await setUp();
      const tx = await begin(a.db.transaction);
      const work = gate('done');
      const section = tx.run(() => a.locks.withLock('tea', work.factory));
      await work.started;
      await tx.commit();
      expect(await isFree(b, 'tea')).toBe(false);
      work.finish();
      expect([await section, await isFree(b, 'tea')]).toEqual(['done', true]);
    });

    it('covers every named cache, and keeps their keys apart', async () => {
      const { a, onBoth, cached } = await setUp({ named: ['reports'] });
      const reports = ({ app }) => app.get(getCacheToken('reports'));
      const report = () => onBoth((app) => reports(app).get('tea'));
      await reports(a).set('tea', 'old');
      const tx = await begin(a.db.transaction);
      expect(await tx.run(() => reports(a).getOrSet('tea', () => 'loaded'))).toBe('loaded');
      await tx.run(() => reports(a).set('tea', 'new'));
      expect([await tx.run(() => peek(a)), await report()]).toEqual([OLD, ['old', 'old']]);
      await tx.commit();
      expect([await cached(), await report()].flat()).toEqual([10, 10, 'new', 'new']);
    });

    it('writes for the tenant of each call, and not the one at its end', async () => {
      const cls = ClsServiceManager.getClsService();
      const as = (tenant, work) =>
        cls.run({ ifNested: 'inherit' }, () => (cls.set('tenant', tenant), work()));
      const { a, onBoth } = await setUp({ options: { tenant: () => cls.get('tenant') } });
      const tenants = ['puts', 'evicts', 'clears', 'named', 'begins'];
      for (const tenant of tenants) await as(tenant, () => a.shop.price('tea'));
      const tx = await as('begins', () => begin(a.db.transaction));
      await tx.run(async () => {
        await as('puts', () => a.shop.put('tea', 99));
        await as('evicts', () => a.shop.evictTag());
        await as('clears', () => a.cache.clear());
        await a.cache.delete('tea', { tenant: 'named' });
      });
      expect(await tx.run(() => peek(a))).toEqual(OLD);
      expect(await tx.run(() => as('evicts', () => peek(a)))).toEqual(NOTHING);
      expect(await as('puts', () => peek(a))).toEqual(OLD);
      await tx.commit();
      const left = [99, undefined, undefined, undefined, 10];
      const ofEach = ({ cache }) => times(5, (index) => as(tenants[index], () => cache.get('tea')));
      expect(await onBoth(ofEach)).toEqual([left, left]);
    });
  });
});
