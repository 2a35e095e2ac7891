// What tracking costs, and what it gives a blog on TypeORM. Each subject has a PostgreSQL of its own.
import { readFileSync } from 'node:fs';
import pg from 'pg';
import { LIBRARIES } from '../../test/postgres/libraries.mjs';
import { startPostgres } from '../../test/support/servers.mjs';
import { atLeast } from '../targets.mjs';
import { boot, KEYS, library, rate } from './common.mjs';

const { tableTag, trackPostgres } = await library('postgres/index.js');

const [POSTS, AUTHORS, LANES] = [2000, 200, 16];
const SCHEMA = `
CREATE TABLE author (id int PRIMARY KEY, name text NOT NULL);
CREATE TABLE post (id int PRIMARY KEY, author_id int REFERENCES author, title text NOT NULL);
CREATE TABLE comment (id serial PRIMARY KEY, post_id int NOT NULL REFERENCES post, body text NOT NULL);
CREATE INDEX ON post (author_id);
CREATE INDEX ON comment (post_id);
INSERT INTO author SELECT n, '0' FROM generate_series(1, ${AUTHORS}) n;
INSERT INTO post SELECT n, n % ${AUTHORS} + 1, '0' FROM generate_series(1, ${POSTS}) n;
INSERT INTO comment (post_id, body) SELECT n % ${POSTS} + 1, repeat('Well said. ', 10) FROM generate_series(1, ${5 * POSTS}) n;
ANALYZE`;

const BLOGS = ['track: true', 'tags by table', 'cache-manager, 1 minute TTL', 'uncached'];
const blogWork = (title, figure, unit, ...targets) => ({
  title: `Blog on TypeORM, ${title}`,
  run: 'blog',
  given: { figure },
  unit,
  once: figure !== 'rate',
  warmUp: figure === 'rate' ? 3 : 0,
  subjects: figure === 'rate' ? BLOGS : [BLOGS[0], BLOGS[2]],
  targets,
});

const [FURTHER_KEYS, VERSION_1] = ['triggers, 4 further keys', "version 1's triggers"];
/** The further keys have no index, whose own cost is not ours. */
const MORE_SQL = {
  [FURTHER_KEYS]: `ALTER TABLE post ADD a int DEFAULT 1, ADD b int DEFAULT 1, ADD c int DEFAULT 1, ADD d int DEFAULT 1`,
  [VERSION_1]: readFileSync(
    new URL('../../test/contract/format-1.postgres.snapshot', import.meta.url),
    'utf8',
  ),
};

export const POSTGRES_WORKS = {
  blog: blogWork('calls', 'rate', '/s', atLeast(5, BLOGS[0], ['uncached'])),
  blogHits: blogWork('hits', 'hits', '%', { subject: BLOGS[0], least: 90 }),
  blogStale: blogWork('stale reads in 50,000 calls', 'stale', '', { subject: BLOGS[0], most: 0 }),
  strictHit: {
    title: 'Strict hit, a post with its relations, one call at a time',
    unit: '/s',
    subjects: ["track: 'strict'", "track: 'strict', no Redis", 'uncached'],
    targets: [],
  },
  trackedMiss: {
    title: 'Miss, a post with its relations, one call at a time',
    unit: '/s',
    subjects: ['track: true', 'untracked', 'uncached'],
    targets: [atLeast(0.65, 'track: true', ['uncached']), atLeast(0.75, 'untracked', ['uncached'])],
  },
  trackedWrites: {
    title: `One-row updates, ${LANES} writers, fsync on`,
    unit: '/s',
    warmUp: 2,
    subjects: ['triggers', FURTHER_KEYS, 'triggers, the driver and Redis', VERSION_1, 'no trigger'],
    targets: [atLeast(1, 'triggers', [VERSION_1])],
  },
};

export async function startDatabase(schema, isDurable) {
  const server = await startPostgres(isDurable ? ['fsync=on'] : []);
  process.on('SIGTERM', () => void server.stop().then(() => process.exit()));
  const pool = new pg.Pool({ connectionString: server.url }).on('error', () => {});
  await pool.query(schema);
  await pool.end();
  return server.url;
}

/** Without `isTracked`, the database has no triggers and the app uses pg itself. */
async function startBlog(redis, isTracked, isDurable = false, more = '') {
  const url = await startDatabase(`${SCHEMA}; ${more}`, isDurable);
  // Release 0.3 has no option `keys`.
  const further = more === MORE_SQL[FURTHER_KEYS] && {
    keys: ['post.a', 'post.b', 'post.c', 'post.d'],
  };
  const tracker = isTracked
    ? trackPostgres({ connection: url, install: true, ...further })
    : undefined;
  const { cache, app } = await boot({ ...(redis && { redis }), tracker, defaults: { ttl: '1h' } });
  const driver = tracker?.driver ?? pg;
  return {
    url,
    cache,
    app,
    driver,
    orm: await LIBRARIES.TypeORM({ driver }, url, { poolSize: 10 }),
  };
}

export async function strictHit(subject, { redis }) {
  const { cache, orm } = await startBlog(
    subject.includes('no Redis') ? undefined : redis,
    subject !== 'uncached',
  );
  const find = (n) => orm.find((n % 100) + 1);
  const hit = (n) => cache.getOrSet(KEYS[n % 100], () => find(n), { track: 'strict' });
  return rate(subject === 'uncached' ? find : hit, { chunk: 2 });
}

export async function trackedMiss(subject, { redis }) {
  const track = subject === 'track: true';
  const { cache, orm } = await startBlog(redis, track);
  const find = (n) => orm.find((n % POSTS) + 1);
  const miss = (n) => cache.getOrSet(`post:${n}`, () => find(n), { track });
  return rate(subject === 'uncached' ? find : miss, { chunk: 2, round: 1000 });
}

export async function trackedWrites(subject, { redis }) {
  const { url, app, driver } = await startBlog(
    redis,
    subject.startsWith('triggers'),
    true,
    MORE_SQL[subject],
  );
  if (!subject.includes('driver')) await app.close();
  const { Pool } = subject.includes('driver') ? driver : pg;
  const pool = new Pool({ connectionString: url, max: LANES, idleTimeoutMillis: 0 }).on(
    'error',
    () => {},
  );
  const write = (n) => pool.query('UPDATE post SET title = $2 WHERE id = $1', [(n % POSTS) + 1, n]);
  return rate(write, { lanes: LANES, chunk: 2, round: 1000 });
}

async function cachingOf(subject, redis) {
  const blog = await startBlog(redis, subject === BLOGS[0] || subject === BLOGS[1]);
  if (subject === 'uncached') return { ...blog, cached: (_key, _tables, load) => load() };
  if (subject.startsWith('cache-manager')) {
    const [{ createCache }, { Keyv }, { default: KeyvRedis }] = await Promise.all(
      ['cache-manager', 'keyv', '@keyv/redis'].map((name) => import(name)),
    );
    const cache = createCache({
      ttl: 60_000,
      stores: [new Keyv(), new Keyv(new KeyvRedis(redis))],
    });
    return { ...blog, cached: (key, _tables, load) => cache.wrap(key, load) };
  }
  const optionsOf = (tables) =>
    subject === BLOGS[0] ? { track: true } : { tags: tables.map(tableTag) };
  return {
    ...blog,
    cached: (key, tables, load) => blog.cache.getOrSet(key, load, optionsOf(tables)),
  };
}

/**
 * Reads pick posts by Zipf's law, and 2% of calls write to a post picked evenly. A read is stale if
 * it lacks a write that had resolved when the read began.
 */
export async function blog(subject, { redis, figure }) {
  const { orm, cached } = await cachingOf(subject, redis);
  let seed = 1;
  const random = () => (seed = (seed * 48_271) % 2_147_483_647) / 2_147_483_647;
  const [titles, names] = [POSTS, AUTHORS].map((count) => Array(count + 1).fill(0));
  const comments = Array(POSTS + 1).fill(5);
  const totals = { reads: 0, loads: 0, stale: 0 };
  const writing = new Set();

  async function write(id, author, kind) {
    if (writing.has(author)) return;
    writing.add(author);
    if (kind < 0.6)
      await orm.manager
        .insert('comment', { id: 1e6 * id + comments[id], post: { id }, body: 'New.' })
        .then(() => comments[id]++);
    else if (kind < 0.95)
      await orm.manager.update('post', id, { title: titles[id] + 1 }).then(() => titles[id]++);
    else
      await orm.manager
        .update('author', author, { name: names[author] + 1 })
        .then(() => names[author]++);
    writing.delete(author);
  }

  async function isFresh(id, author, kind) {
    const read = (key, tables, load) => cached(key, tables, () => (totals.loads++, load()));
    const [title, name, count] = [titles[id], names[author], comments[id]];
    if (kind < 0.6) {
      const post = await read(`post:${id}`, ['post', 'author', 'comment'], () => orm.find(id));
      return post.title >= title && post.author >= name && post.comments.length >= count;
    }
    if (kind < 0.8)
      return (await read(`count:${id}`, ['comment', 'post'], () => orm.count(id))) >= count;
    const page = Math.floor((id - 1) / AUTHORS / 2);
    const list = await read(`list:${author}:${page}`, ['post', 'author'], () =>
      orm.list(author, page),
    );
    return list.find((post) => post.id === id).title >= title;
  }

  async function call() {
    const isWrite = random() < 0.02;
    const id = Math.floor(isWrite ? 1 + random() * POSTS : (POSTS + 1) ** random());
    const choice = [id, (id % AUTHORS) + 1, random()];
    if (isWrite) return write(...choice);
    totals.reads++;
    if (!(await isFresh(...choice))) totals.stale++;
  }

  const run = (calls) =>
    Promise.all(
      Array.from({ length: LANES }, async () => {
        for (let left = calls / LANES; left > 0; left--) await call();
      }),
    );
  if (subject !== 'uncached') await run(20_000);
  if (figure === 'rate') return rate(call, { lanes: LANES, round: 1500 });
  Object.assign(totals, { reads: 0, loads: 0, stale: 0 });
  await run(50_000);
  return figure === 'hits' ? 100 * (1 - totals.loads / totals.reads) : totals.stale;
}
