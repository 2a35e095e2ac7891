import assert from 'node:assert/strict';
import type { CacheService } from '../cache/cache.service.js';
import type { Runtime } from '../runtime/runtime.js';
import { eventually, gatedFactory, times } from './harness.js';

export type Case = (a: Runtime, b: Runtime) => Promise<void>;

const WRITES: Record<string, (cache: CacheService) => Promise<unknown>> = {
  delete: (cache) => cache.delete('k'),
  expire: (cache) => cache.expire('k'),
  deleteByTag: (cache) => cache.deleteByTag('t'),
  expireByTag: (cache) => cache.expireByTag('t'),
  clear: (cache) => cache.clear(),
};

function refusesLoadAfter(write: (cache: CacheService) => Promise<unknown>): Case {
  return async ({ cache: a }, { cache: b }) => {
    const origin = gatedFactory('old');
    const load = a.getOrSet('k', origin.factory, { tags: ['t'], failSafe: true });
    await origin.started;
    await write(b);
    origin.finish();
    assert.equal(await load, 'old');
    assert.equal(await b.get('k', { allowStale: true }), undefined);
  };
}

export const entryCases: Record<string, Case> = {
  ...Object.fromEntries(
    Object.entries(WRITES).map(([name, write]) => [
      `refuses a load that ${name} overtook`,
      refusesLoadAfter(write),
    ]),
  ),

  async 'deletes by prefix, and refuses a load that it overtook'({ cache: a }, { cache: b }) {
    await a.setMany([
      ['user:1:name', 1],
      ['user:12:name', 2],
    ]);
    const origin = gatedFactory('old');
    const load = a.getOrSet('user:1:posts', origin.factory);
    await origin.started;
    await b.deleteByPrefix('user:1:');
    origin.finish();
    await load;
    assert.deepEqual(
      [...(await b.getMany(['user:1:name', 'user:1:posts', 'user:12:name']))],
      [['user:12:name', 2]],
    );
  },

  async 'gives a fresh entry a new TTL, and no other'({ cache: a }, { cache: b }) {
    await a.setMany(
      [
        ['fresh', 'v'],
        ['stale', 'v'],
      ],
      { ttl: '1m', failSafe: true },
    );
    await a.expire('stale');
    const found = await Promise.all(
      ['fresh', 'stale', 'absent'].map((key) => b.touch(key, { ttl: Infinity })),
    );
    assert.deepEqual(found, [true, false, false]);
    const entry = await a.getEntry('fresh', { l1: false });
    assert.deepEqual([entry?.value, entry?.expiresAt], ['v', undefined]);
  },

  async 'shares a value with its types'({ cache: a }, { cache: b }) {
    const bytes = Buffer.alloc(200_000, 0xfe);
    assert.deepEqual(await a.set('k', { at: new Date(5), bytes }), { synced: true });
    const value = await b.get<{ at: Date; bytes: Buffer }>('k');
    assert.equal(value?.at.getTime(), 5);
    assert.ok(bytes.equals(value.bytes));
  },

  async 'takes any text as a key or a tag'({ cache: a }, { cache: b }) {
    const keys = [
      'a',
      'A',
      '../../x',
      '.',
      'a b',
      'a.*.>',
      '{a}b',
      'nul\0',
      '"\\\r\n',
      'é\u{1f600}',
      'k'.repeat(1024),
    ];
    for (const key of keys) await a.set(key, key, { tags: [key] });
    assert.deepEqual([...(await b.getMany(keys)).values()], keys);
    await b.deleteByTag(keys.slice(1));
    assert.deepEqual([...(await a.getMany(keys)).keys()], ['a']);
  },

  async 'applies the writes to a key in order'({ cache: a }, { cache: b }) {
    await Promise.all([
      a.set('k', 1),
      a.delete('k'),
      a.set('k', 2),
      a.set('gone', 1),
      a.delete('gone'),
    ]);
    assert.deepEqual([await b.get('k'), await b.get('gone')], [2, undefined]);
  },

  async 'ends an entry with its TTL, and keeps one with none'({ cache: a }, { cache: b }) {
    await a.set('long', 1, { ttl: Infinity });
    await a.set('short', 1, { ttl: 50 });
    await eventually(async () => assert.equal(await b.has('short'), false));
    assert.equal(await b.get('long'), 1);
  },

  async 'keeps an expired entry as stale, and a deleted one not at all'(
    { cache: a },
    { cache: b },
  ) {
    for (const key of ['expired', 'deleted', 'tag expired', 'tag deleted'])
      await a.set(key, 1, { tags: [key] });
    await Promise.all([
      a.expire('expired'),
      a.delete('deleted'),
      a.expireByTag('tag expired'),
      a.deleteByTag('tag deleted'),
    ]);
    const stale = async (key: string): Promise<unknown> =>
      (await b.getEntry(key, { allowStale: true }))?.stale;
    assert.deepEqual(
      await Promise.all(['expired', 'deleted', 'tag expired', 'tag deleted'].map(stale)),
      [true, undefined, true, undefined],
    );
  },

  async 'keeps what is written after an invalidation'({ cache: a }, { cache: b }) {
    await a.clear();
    await a.deleteByTag('t');
    await b.set('k', 1, { tags: ['t'] });
    assert.equal(await a.get('k'), 1);
  },

  async 'never revives an entry when old invalidations are pruned'({ cache: a }, { cache: b }) {
    await a.set('k', 1, { tags: ['t'] });
    await a.set('untagged', 1);
    await a.deleteByTag('t');
    for (let round = 0; round < 4; round++) {
      await a.deleteByTag(Array.from({ length: 130 }, (_, index) => `other ${round} ${index}`));
    }
    await a.set('new', 1, { tags: ['t'] });
    assert.deepEqual([...(await b.getMany(['k', 'untagged', 'new'])).keys()], ['untagged', 'new']);
  },

  async 'runs one factory for all nodes'(a, b) {
    let runs = 0;
    const values = await times(40, (index) =>
      (index % 2 ? a : b).cache.getOrSet('k', () => ++runs),
    );
    assert.deepEqual([runs, new Set(values).size], [1, 1]);
  },

  async 'frees a key whose load failed'({ cache: a }, { cache: b }) {
    await assert.rejects(
      a.getOrSet('k', () => Promise.reject(new Error('down'))),
      /down/,
    );
    assert.equal(await b.getOrSet('k', () => 2), 2);
  },

  async 'adds, pulls and counts atomically'(a, b) {
    const on = (index: number): CacheService => (index % 2 ? a : b).cache;
    assert.equal((await times(20, (index) => on(index).add('k', 'v'))).filter(Boolean).length, 1);
    assert.deepEqual((await times(20, (index) => on(index).pull('k'))).filter(Boolean), ['v']);
    assert.equal(new Set(await times(100, (index) => on(index).increment('n'))).size, 100);
    assert.equal(await a.cache.get('n'), 100);
    await b.cache.clear();
    assert.equal(await a.cache.increment('n', 2), 2);
  },
};
