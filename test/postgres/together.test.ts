// Tracking beside the other features that decide what an entry depends on.
import { Cached, CacheEvict, CacheService, HybridCacheModule } from 'nestjs-hybrid-cache';
import { rowTag, trackPostgres } from 'nestjs-hybrid-cache/postgres';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it } from 'vitest';
import { startContext } from '../support/apps.js';
import { forSuite } from '../support/fixtures.js';
import { hasPostgres, startPostgres, until } from '../support/servers.mjs';
import { gate, startNode } from '../support/world.js';
import { catchUp, connect, createDatabase, startTracked, TITLE } from './support.js';

const RENAME = "UPDATE post SET title = 'new' WHERE id = 1";
const POST = rowTag('post', 'id', 1);

describe.skipIf(!hasPostgres)('tracking, together with', () => {
  const server = forSuite(startPostgres);
  const start = async (options?) => {
    const database = await createDatabase(server);
    return { database, ...(await startTracked(database, options)) };
  };

  describe('inheritTags', () => {
    it('stores nothing that was built on a tracked call while the feed had lapsed', async () => {
      const { database, cache, title, entry, query, isCurrent } = await start();
      const inner = {
        one: () => title(1),
        batch: async () => {
          const load = async () => new Map([['k', (await query(TITLE, [1]))[0].title]]);
          return (await cache.getOrSetMany(['k'], load, { track: true })).get('k');
        },
        failed: () => entry('SELECT title::int FROM post WHERE id = 1').catch(String),
      };
      const readAll = () =>
        Promise.all(
          Object.entries(inner).map(([key, read]) =>
            cache.getOrSet(key, read, { inheritTags: true }),
          ),
        );
      const blocker = await connect(database.url);
      await blocker.query('BEGIN; LOCK hybrid_cache.hybrid_cache_outbox');
      await until(() => !isCurrent());
      await readAll();
      await blocker.query('COMMIT');
      await until(isCurrent);
      await query(RENAME);
      expect(await readAll()).toEqual(['new', 'new', expect.stringContaining('"new"')]);
    });

    it('gives a later caller nothing that was built on a refused load', async () => {
      const { cache, query } = await start();
      const paused = gate();
      const inner = async (pause?) => {
        const [{ title }] = await query('SELECT title, now() FROM post WHERE id = 1');
        await pause?.();
        return title;
      };
      const outer = (pause?) =>
        cache.getOrSet(
          'outer',
          () => cache.getOrSet('inner', () => inner(pause), { track: true }),
          {
            inheritTags: true,
          },
        );
      const first = outer(paused.factory);
      await paused.started;
      await query(RENAME);
      const joiner = outer();
      paused.finish();
      expect([await first, await joiner]).toEqual(['post 1', 'new']);
    });

    it.each(['middle', 'top'])('passes through named rows, %s first', async (first) => {
      const { cache, title, query } = await start();
      const tags = [rowTag('author', 'id', 1)];
      const middle = () => cache.getOrSet('middle', () => title(1), { tags });
      const top = () => cache.getOrSet('top', middle, { track: true });
      if (first === 'middle') await middle();
      await top();
      await query(RENAME);
      expect([await middle(), await top()]).toEqual(['new', 'new']);
    });
  });

  it('another cache is not read beneath a tracked load, at any depth', async () => {
    const { cache, postgres, query } = await start();
    const { cache: other } = await startNode({ tracker: postgres });
    const options = { track: true };
    const inner = async () =>
      (await other.getOrSetEntry('inner', () => query(TITLE, [1]), options)).source;
    await until(async () => (await inner()) === 'l1');
    const top = () =>
      cache.getOrSet('top', () => other.getOrSet('middle', inner, options), options);
    expect(await top()).toBe('factory');
  });

  it("replicaLag counts from an outside writer's commit, with no store", async () => {
    const clock = new ManualClock();
    const node = await start({ clock, replicaLag: '1s' });
    let replica = 'old';
    const read = () => node.cache.getOrSet('k', () => replica, { tags: [POST] });
    await clock.advance('2s');
    await node.database.run(RENAME);
    await catchUp(node.database, node);
    await read();
    replica = 'new';
    expect(await read()).toBe('old');
    await clock.advance('1s');
    expect(await read()).toBe('new');
  });

  it.each([undefined, 'acme'])('@CacheEvict hides its named rows, for tenant %s', async (id) => {
    let row = 'old';
    class Posts {
      @Cached({ key: 'own', tags: [POST] }) async own() {
        return row;
      }
      @Cached({ tagsFromResult: () => [POST] }) async late() {
        return row;
      }
      @Cached({ inheritTags: true }) async inherited() {
        return this.own();
      }
      @CacheEvict({ tags: [POST] }) async save(work) {
        return work();
      }
    }
    const { url } = await createDatabase(server);
    const tracker = trackPostgres({ connection: url, install: true });
    const app = await startContext({
      options: null,
      imports: [HybridCacheModule.forRoot({ tracker, tenant: () => id, logger: false })],
      providers: [Posts],
    });
    const [posts, cache] = [app.get(Posts), app.get(CacheService)];
    const readAll = async () => [
      await cache.get('own'),
      await posts.own(),
      await posts.late(),
      await posts.inherited(),
    ];
    await readAll();
    row = 'new';
    expect(await readAll()).toEqual(['old', 'old', 'old', 'old']);
    expect(await posts.save(readAll)).toEqual([undefined, 'new', 'new', 'new']);
  });

  it.each([
    ['set', (cache, options) => cache.set('k', 1, options)],
    ['setMany', (cache, options) => cache.setMany([['k', 1]], options)],
    ['add', (cache, options) => cache.add('k', 1, options)],
    ['increment', (cache, options) => cache.increment('k', 1, options)],
  ])('%s warns of a `track` that is not the default', async (_name, write) => {
    const { cache, warnings } = await start({ defaults: { track: true } });
    await write(cache, {});
    expect(warnings()).toEqual([]);
    await write(cache, { track: true });
    expect(warnings()).toEqual([expect.stringContaining('`track` needs a factory')]);
  });
});
