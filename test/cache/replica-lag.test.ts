import { randomUUID } from 'node:crypto';
import pg from 'pg';
import { describe, expect, it, onTestFinished } from 'vitest';
import { clientOf } from '../stores/redis/support.js';
import { forSuite, forTest } from '../support/fixtures.js';
import {
  hasPostgres,
  hasRedis,
  startCluster,
  startPostgres,
  startRedis,
  startStandby,
  until,
} from '../support/servers.mjs';
import { gate, onTopologies, startNode, times } from '../support/world.js';

const KEY = 'user:7';
const INVALIDATIONS = {
  delete: (cache) => cache.delete(KEY),
  expire: (cache) => cache.expire(KEY),
  pull: (cache) => cache.pull(KEY),
  deleteByTag: (cache) => cache.deleteByTag('t'),
  expireByTag: (cache) => cache.expireByTag('t'),
  deleteByPrefix: (cache) => cache.deleteByPrefix('user:'),
  "a tenant's clear": (cache) => cache.clear(),
  clear: (cache) => cache.clear({ tenant: false }),
};
const OPTIONS = { tenant: () => 'shop', defaults: { failSafe: true, tags: ['t'] } };

onTopologies(['L1 only', 'memory store'], (current) => {
  const start = () => current.world.node({ ...OPTIONS, replicaLag: '2s' });

  /** A node that has not seen the write, where there can be one. */
  async function afterWrite(write) {
    const writer = await start();
    await write(writer.cache);
    if (!current.hasL2) return writer.cache;
    await writer.close();
    return (await start()).cache;
  }

  it.each(Object.keys(INVALIDATIONS))(
    'a load soon after %s lasts only for the lag',
    async (name) => {
      const cache = await afterWrite(INVALIDATIONS[name]);
      await current.world.advance('1s');
      expect(await cache.getOrSet(KEY, () => 'old')).toBe('old');
      await current.world.advance(990);
      expect(await cache.getOrSet(KEY, () => 'too soon')).toBe('old');
      await current.world.advance(10);
      expect(await cache.get(KEY, { allowStale: true })).toBeUndefined();
      expect(await cache.getOrSet(KEY, () => 'new')).toBe('new');
      await current.world.advance('4m');
      expect(await cache.get(KEY)).toBe('new');
    },
  );

  it('covers a tag that the factory adds or inherits, and a batch', async () => {
    const cache = await afterWrite((writer) => writer.deleteByTag('late'));
    const addingTag = (context) => (context.options.tags.push('late'), 'old');
    await cache.getOrSet('page', () => cache.getOrSet('part', addingTag), { inheritTags: true });
    await cache.getOrSetMany(['batch'], () => new Map([['batch', 'old']]), { tags: ['late'] });
    await cache.getOrSet('unrelated', () => 'kept');
    await current.world.advance('2s');
    const left = await cache.getMany(['page', 'part', 'batch', 'unrelated']);
    expect([...left.keys()]).toEqual(['unrelated']);
  });

  it('neither stores nor shares a slow load that began in the lag', async () => {
    const cache = await afterWrite(INVALIDATIONS.delete);
    const origin = gate('old');
    const early = cache.getOrSet(KEY, origin.factory);
    await origin.started;
    await current.world.advance('2s');
    const late = cache.getOrSet(KEY, () => 'new');
    await current.world.advance(0);
    origin.finish();
    expect([await early, await late, await cache.get(KEY)]).toEqual(['old', 'new', 'new']);
  });

  it('lets no touch prolong such an entry, and leaves a value that is set its TTL', async () => {
    const cache = await afterWrite(INVALIDATIONS.delete);
    await cache.getOrSet(KEY, () => 'old');
    await cache.set('set', 'v', { ttl: '10s' });
    for (const key of [KEY, 'set']) expect(await cache.touch(key, { ttl: '1h' })).toBe(true);
    await current.world.advance('1m');
    expect([await cache.get(KEY), await cache.get('set')]).toEqual([undefined, 'v']);
  });

  it('keeps the order of writes that are not awaited', async () => {
    const { cache } = await start();
    await Promise.all([
      cache.set(KEY, 1),
      cache.deleteByTag('t'),
      cache.set('k', 1),
      cache.set('k', 2),
    ]);
    expect([await cache.get(KEY), await cache.get('k')]).toEqual([undefined, 2]);
  });

  it('refuses a lag that is no finite duration', async () => {
    for (const replicaLag of ['soon', -1, Infinity])
      await expect(current.world.node({ replicaLag })).rejects.toThrow('`replicaLag` must be');
  });
});

describe.skipIf(!hasRedis || !hasPostgres)('with a PostgreSQL standby that applies late', () => {
  const primary = forSuite(startPostgres);

  async function connect({ url }) {
    const pool = new pg.Pool({ connectionString: url }).on('error', () => {});
    onTestFinished(() => pool.end());
    return pool;
  }

  it.each([
    ['one Redis', () => startRedis(), ({ url }) => url],
    ['a Cluster', () => startCluster(), clientOf],
  ])(
    'no old row stays in %s, although without the option all do',
    async (_name, startStore, targetOf) => {
      const store = await forTest(startStore());
      const writes = await connect(primary);
      await writes.query('DROP TABLE IF EXISTS item');
      await writes.query('CREATE TABLE item AS SELECT generate_series(0, 19) AS id, 0 AS price');
      const reads = await connect(await forTest(startStandby(primary, '1s')));
      const priceOf = async (id) =>
        (await reads.query('SELECT price FROM item WHERE id = $1', [id])).rows[0].price;

      /** How many of 20 rows are old when the lag has passed. */
      async function oldRows(price, replicaLag) {
        const options = {
          keyPrefix: `${randomUUID()}:`,
          replicaLag,
          defaults: { l2: { hardTimeout: '10s' } },
        };
        const [a, b, c] = await times(3, () => startNode({ ...options, redis: targetOf(store) }));
        const readAll = ({ cache }) =>
          times(20, (id) =>
            cache.getOrSet(`item:${id}`, () => priceOf(id), { tags: [`id:${id}`] }),
          );
        await writes.query('UPDATE item SET price = $1', [price]);
        await times(20, (id) =>
          id % 2 ? a.cache.delete(`item:${id}`) : a.cache.deleteByTag(`id:${id}`),
        );
        const lagEnd = performance.now() + 2000;
        await a.close();
        expect(await readAll(b)).toEqual(Array(20).fill(price - 1));
        await until(async () => (await priceOf(0)) === price && performance.now() > lagEnd + 100);
        return (
          [...(await readAll(b)), ...(await readAll(c))].filter((seen) => seen !== price).length / 2
        );
      }
      expect(await oldRows(1, undefined)).toBe(20);
      expect(await oldRows(2, '2s')).toBe(0);
    },
  );
});
