import { memoryStore, recordStore } from 'nestjs-hybrid-cache';
import { fileStore } from 'nestjs-hybrid-cache/file';
import { natsStore } from 'nestjs-hybrid-cache/nats';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it, onTestFinished } from 'vitest';
import { decodeRecord, encodeRecord } from '../../lib/protocol/entry-record.js';
import { FileBackend } from '../../lib/stores/file/file-backend.js';
import { MemoryRecords } from '../../lib/stores/memory/memory-store.js';
import { NatsBackend } from '../../lib/stores/nats/nats-backend.js';
import { systemClock } from '../../lib/support/clock.js';
import { forSuite, temporaryDirectory } from '../support/fixtures.js';
import { hasNats, startNats } from '../support/servers.mjs';
import { eventsOf, startNode, times } from '../support/world.js';

const HOUR = 3_600_000;

const NONSENSE_ENTRIES = {
  'is fresh but not kept': { keepUntil: 0 },
  'is kept until NaN': { keepUntil: NaN },
  'is fresh until NaN': { freshUntil: NaN },
  'has a lease that never ends': { freshUntil: 0, leaseUntil: Infinity, ticket: 1, owner: 1 },
  'has NaN for an owner': { owner: NaN },
  'has an epoch that no tag can pass': { epoch: Infinity },
  'counts NaN': { kind: 2, count: NaN },
};

const NONSENSE_LOGS = {
  'has a page after its end': { epoch: 5, pages: [9] },
  'has a floor after its end': { epoch: 5, floor: 9 },
  'has a change with no tag': { epoch: 5, changes: [{ epoch: 5 }] },
  'has pages but no generation': { generation: 0, pages: [9] },
};

/** Each gives a store, and a way to its records that goes around the rules. */
const STORES = {
  memory() {
    const records = new MemoryRecords(Date.now, Infinity);
    const open = () => records.connect(systemClock);
    return [recordStore({ name: 'memory', open }), open()];
  },
  files() {
    const directory = temporaryDirectory();
    return [fileStore({ directory }), new FileBackend(directory, systemClock, HOUR)];
  },
  NATS({ url: servers }) {
    const bucket = crypto.randomUUID();
    const settings = { bucket, replicas: 1, connection: { servers }, warn: undefined };
    return [natsStore({ servers, bucket }), new NatsBackend(settings, systemClock, HOUR)];
  },
};

for (const [name, open] of Object.entries(STORES)) {
  describe.skipIf(name === 'NATS' && !hasNats)(`on ${name}`, () => {
    const nats = name === 'NATS' ? forSuite(startNats) : undefined;

    async function spoiled(kind, spoil) {
      const [store, backend]: any[] = open(nats);
      onTestFinished(() => backend.close());
      const { cache } = await startNode({ store, defaults: { l1: false } });
      await cache.set('k', 'old');
      for await (const id of backend.list('v1.')) {
        if (!id.includes(kind)) continue;
        const { data, revision } = await backend.get(id);
        await backend.swap(id, revision, { data: spoil(Buffer.from(data)), expiresAt: Infinity });
      }
      return cache;
    }

    it.each(Object.entries(NONSENSE_ENTRIES))(
      'replaces an entry that %s',
      async (_what, header) => {
        const cache = await spoiled('.e.', (data) =>
          encodeRecord({ ...decodeRecord(data), ...header }),
        );
        const waits = eventsOf(cache, 'lockTimeout');
        expect([await cache.getOrSet('k', () => 'new'), await cache.get('k')]).toEqual([
          'new',
          'new',
        ]);
        expect(waits).toEqual([]);
      },
    );

    it.each(Object.entries(NONSENSE_LOGS))('replaces a log that %s', async (_what, head) => {
      const cache = await spoiled('.t.', (data) =>
        Buffer.from(JSON.stringify({ ...JSON.parse(data), ...head })),
      );
      expect(await cache.getOrSet('k', () => 'new', { tags: ['t'] })).toBe('new');
      expect(await cache.get('k')).toBe('new');
      await cache.deleteByTag('t');
      expect(await cache.get('k')).toBeUndefined();
    });
  });
}

it('gives up on a backend whose swaps never succeed', async () => {
  let swaps = 0;
  const swap = async () => {
    if (++swaps > 100_000) throw new Error('it would never have ended');
    return false;
  };
  const open = () => ({ now: Date.now, get: async () => undefined, swap, list: () => [] });
  await expect(
    startNode({ store: recordStore({ name: 'stuck', open }), requireStore: true }),
  ).rejects.toThrow('swaps in a row');
});

describe('a full store', () => {
  /** It has room for the log and two more records. */
  async function twoNodes(options = {}) {
    const clock = new ManualClock();
    const shared = { clock, store: memoryStore({ maxRecords: 3 }), ...options };
    return { clock, a: (await startNode(shared)).cache, b: (await startNode(shared)).cache };
  }

  it('fails only the calls that need room', async () => {
    const { a, b } = await twoNodes();
    const changes = eventsOf(b, 'breaker');
    await times(2, (i) => a.set(`k${i}`, i));
    expect(await times(5, (i) => b.getOrSet(`cold ${i}`, () => i))).toEqual([0, 1, 2, 3, 4]);
    expect(await b.getOrSet('cold 0', () => 'again')).toBe(0);
    expect([await b.get('k1'), await b.delete('k1'), changes]).toEqual([1, { synced: true }, []]);
  });

  it('does not fail a read that is committed together with a refused write', async () => {
    const { a } = await twoNodes();
    await times(2, (i) => a.set(`k${i}`, i));
    const read = () => a.get('cold', { l2: { rethrow: true } });
    expect(await Promise.all([read(), a.getOrSet('cold', () => 1), read()])).toEqual([
      undefined,
      1,
      undefined,
    ]);
  });

  it('still tells a node that its entry is gone', async () => {
    const { clock, a, b } = await twoNodes({ backplane: false });
    await b.set('k', 'old');
    await a.delete('k');
    await times(2, (i) => a.set(`k${i}`, i));
    await clock.advance('3s');
    expect(await b.getOrSet('k', () => 'new')).toBe('new');
  });

  it('evicts values for the pages of its log, and spares counters', async () => {
    const { a } = await twoNodes({ defaults: { l1: false } });
    await a.increment('counter');
    await a.set('value', 'v');
    await times(128, (i) => a.deleteByTag(`t${i}`));
    expect([await a.get('counter'), await a.get('value')]).toEqual([1, undefined]);
  });
});
