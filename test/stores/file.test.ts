import { spawnSync } from 'node:child_process';
import {
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { fileStore } from 'nestjs-hybrid-cache/file';
import { describe, expect, it } from 'vitest';
import { temporaryDirectory } from '../support/fixtures.js';
import { until } from '../support/servers.mjs';
import { startNode } from '../support/world.js';

const entriesIn = (directory) => readdirSync(directory).filter((name) => name.includes('.e.'));
const canMount = spawnSync('unshare', ['-rm', 'mount', '-t', 'tmpfs', 'none', '/mnt']).status === 0;

describe('the file store', () => {
  it('keeps entries, invalidations, limits and locks over a restart', async () => {
    const options = { store: fileStore({ directory: join(temporaryDirectory(), 'made/here') }) };
    const first = await startNode(options);
    await first.cache.set('kept', new Date(1));
    await first.cache.set('dead', 1, { tags: ['t'] });
    await Promise.all([
      first.cache.deleteByTag('t'),
      first.limiter.consume('k', { limit: 1, window: '10000d' }),
      first.locks.acquire('k'),
    ]);
    await first.close();
    const { cache, limiter, locks } = await startNode(options);
    expect(await cache.getMany(['kept', 'dead'])).toEqual(new Map([['kept', new Date(1)]]));
    expect([
      (await limiter.peek('k', { limit: 1, window: '10000d' })).allowed,
      await locks.tryAcquire('k'),
    ]).toEqual([false, undefined]);
  });

  it('sweeps expired records and what dead writers left, and nothing else', async () => {
    const directory = temporaryDirectory();
    const { cache } = await startNode({ store: fileStore({ directory, sweepInterval: 20 }) });
    await cache.set('kept', 1);
    await cache.set('short', 1, { ttl: 10 });
    const orphan = join(directory, 'data', `${entriesIn(join(directory, 'keys'))[0]}_abc_1`);
    const foreign = join(directory, 'data', 'notes.txt');
    for (const file of [orphan, foreign]) {
      writeFileSync(file, 'x');
      utimesSync(file, 0, 0);
    }
    await until(
      () =>
        entriesIn(join(directory, 'data')).length === 1 &&
        entriesIn(join(directory, 'keys')).length === 1,
    );
    expect([
      await cache.get('kept', { l1: false }),
      readdirSync(join(directory, 'data')).includes('notes.txt'),
    ]).toEqual([1, true]);
  });

  it.each([
    ['cut short', (file) => truncateSync(file, 30)],
    ['gone', rmSync],
  ])('replaces a record whose file is %s', async (_name, damage) => {
    const directory = temporaryDirectory();
    const { cache } = await startNode({ store: fileStore({ directory }), defaults: { l1: false } });
    await cache.set('k', 'old');
    damage(join(directory, 'data', entriesIn(join(directory, 'data'))[0]));
    expect([await cache.getOrSet('k', () => 'new'), await cache.get('k')]).toEqual(['new', 'new']);
  });

  it('serves while its directory is unusable, and replays deletes afterwards', async () => {
    const directory = join(temporaryDirectory(), 'cache');
    mkdirSync(directory);
    const { cache } = await startNode({
      store: fileStore({ directory }),
      circuitBreaker: { l2: { openFor: 50 } },
    });
    await cache.set('k', 'old');
    renameSync(directory, `${directory}.away`);
    writeFileSync(directory, '');
    expect([await cache.delete('k'), await cache.getOrSet('cold', () => 1)]).toEqual([
      { synced: false },
      1,
    ]);
    rmSync(directory);
    renameSync(`${directory}.away`, directory);
    await until(() => cache.stats().pendingInvalidations === 0);
    expect(await cache.get('k')).toBeUndefined();
  });

  // Both need a small file system of their own, in a mount namespace.
  it.skipIf(!canMount).each([
    ['full', 'ENOSPC'],
    ['read-only', 'EROFS'],
  ])('degrades on a %s disk, and recovers', (fault, code) => {
    const { stdout, stderr } = spawnSync(
      'unshare',
      ['-rm', process.execPath, 'test/support/bad-disk.mjs', temporaryDirectory(), fault],
      { encoding: 'utf8' },
    );
    expect(stderr).toBe('');
    expect(JSON.parse(stdout)).toEqual({
      write: { synced: false },
      loaded: 1,
      lock: 'StoreUnavailableError',
      cause: code,
      inL2: null,
      later: { synced: true },
    });
  });

  it('refuses bad options', () => {
    expect(() => fileStore({ directory: '' })).toThrow('`directory`');
    expect(() => fileStore({ dir: 'x' } as never)).toThrow('Unknown option `dir`');
  });
});
