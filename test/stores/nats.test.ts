import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { memoryStore } from 'nestjs-hybrid-cache';
import { natsStore } from 'nestjs-hybrid-cache/nats';
import { describe, expect, it, onTestFinished } from 'vitest';
import { forTest } from '../support/fixtures.js';
import { hasNats, startNats, until } from '../support/servers.mjs';
import { startNode, times } from '../support/world.js';

describe.skipIf(!hasNats)('the NATS store', () => {
  it.each([
    ['kill', 'start'],
    ['freeze', 'thaw'],
  ])('serves through a %s, and replays a delete afterwards', async (fault, cure) => {
    const nats = await forTest(startNats());
    const options = { store: natsStore({ servers: nats.url }) };
    const [a, b] = [await startNode(options), await startNode(options)];
    await b.cache.set('k', 'older');
    await a.cache.set('k', 'old');
    await until(async () => (await b.cache.get('k')) === 'old');
    await nats[fault]();
    expect([await a.cache.delete('k'), await a.cache.getOrSet('cold', () => 1)]).toEqual([
      { synced: false },
      1,
    ]);
    await expect(a.locks.acquire('k')).rejects.toThrow('NATS store is unavailable');
    expect(await (await startNode(options)).cache.getOrSet('k', () => 'booted')).toBe('booted');
    await nats[cure]();
    await until(
      async () => a.cache.stats().pendingInvalidations === 0 && !(await b.cache.has('k')),
    );
    expect(await a.cache.get('k')).toBeUndefined();
  });

  it('sweeps expired and deleted records out of its bucket', async () => {
    const nats = await forTest(startNats());
    const { cache } = await startNode({
      store: natsStore({ servers: [nats.url], bucket: 'mine', sweepInterval: 50 }),
    });
    await times(10, (i) => cache.set(`k${i}`, i, { ttl: i < 2 ? Infinity : 20 }));
    await cache.delete('k1');
    const admin = await connect({ servers: nats.url });
    onTestFinished(() => admin.close());
    const { streams } = await jetstreamManager(admin);
    // The clock, the head of the log, the node's mark and one entry.
    await until(async () => (await streams.info('KV_mine')).state.messages === 4);
    expect([await cache.get('k0', { l1: false }), await cache.add('k1', 1)]).toEqual([0, true]);
  });

  it('passes on `connection` and `replicas`', async () => {
    const nats = await forTest(startNats());
    await nats.kill();
    nats.args.push('--auth', 'secret');
    await nats.start();
    const boot = (options) =>
      startNode({ store: natsStore({ servers: nats.url, ...options }), requireStore: true });
    await expect(boot({})).rejects.toThrow(/authorization/i);
    await expect(boot({ connection: { token: 'secret' }, replicas: 3 })).rejects.toThrow(
      'replicas',
    );
    expect((await boot({ connection: { token: 'secret' } })).cache.stats().l2.healthy).toBe(true);
  });

  it('keeps a value over the payload limit in L1, and the old one nowhere', async () => {
    const { cache } = await startNode({
      store: natsStore({ servers: (await forTest(startNats())).url }),
    });
    await cache.set('k', 'old');
    expect(await cache.set('k', Buffer.alloc(2e6))).toEqual({ synced: false });
    await until(() => cache.stats().pendingInvalidations === 0);
    expect(await cache.get('k', { l1: false })).toBeUndefined();
  });
});

it('the memory store refuses new records past maxRecords', async () => {
  const { cache } = await startNode({ store: memoryStore({ maxRecords: 2 }) });
  expect([await cache.set('a', 1), await cache.set('b', 1)]).toEqual([
    { synced: true },
    { synced: false },
  ]);
});
