import { Redis } from 'ioredis';
import { memoryStore } from 'nestjs-hybrid-cache';
import { fileStore } from 'nestjs-hybrid-cache/file';
import { natsStore } from 'nestjs-hybrid-cache/nats';
import { describe, expect, it, onTestFinished } from 'vitest';
import { ANY_TEXT } from '../../lib/protocol/ports.js';
import { ReopeningStore } from '../../lib/remote/reopening-store.js';
import { redisStore } from '../../lib/stores/redis/redis-store.js';
import { systemClock } from '../../lib/support/clock.js';
import { randomId } from '../../lib/support/ids.js';
import { forSuite, temporaryDirectory } from '../support/fixtures.js';
import { hasNats, hasRedis, startCluster, startNats, startRedis } from '../support/servers.mjs';

const call = { timeout: 10_000, notify: false, abandoned: false };

function open(store, namespace = `${randomId()}:`) {
  const connection = store.open({ namespace, sender: 'test', clock: systemClock, timeout: 10_000 });
  onTestFinished(() => connection.close());
  return connection;
}

function keepsTexts(create) {
  it('lets one of many writers win, and keeps its text through a clear', async () => {
    const [store, namespace] = [create(), `${randomId()}:`];
    const [a, b] = [open(store, namespace), open(store, namespace)];
    const texts = ['a', 'b', 'c', 'd'].map((letter) => `${letter}ü`.repeat(70_000));
    const won = await Promise.all(
      texts.map((text, i) => (i % 2 ? a : b).texts.write('n', text, Infinity, undefined, call)),
    );
    expect(won.filter(Boolean)).toHaveLength(1);
    const { generation } = await a.log.restart(call);
    let cursor;
    do cursor = await a.entries.purge(generation, cursor, call);
    while (cursor !== undefined);
    const winner = texts[won.indexOf(true)];
    expect(await b.texts.read('n', call)).toBe(winner);
    expect(await b.texts.write('n', '', 60_000, 'other', call)).toBe(false);
    expect(await b.texts.write('n', '', 60_000, winner, call)).toBe(true);
    expect(await a.texts.read('n', call)).toBe('');
    expect(await a.texts.write('n', 'gone', 0, ANY_TEXT, call)).toBe(true);
    expect(await b.texts.read('n', call)).toBeUndefined();
  });
}

describe('texts in memory', () => {
  keepsTexts(() => memoryStore());

  it('writes to a full store, and after shutdown', async () => {
    const store = memoryStore({ maxRecords: 1 });
    const reopening = new ReopeningStore(open(store, 'n:'), () => open(store, 'n:'), 100);
    await reopening.locks.acquire('k', 1, 60_000, false, call);
    expect(await reopening.texts.write('n', 'text', Infinity, ANY_TEXT, call)).toBe(true);
    await reopening.close();
    expect(await reopening.texts.read('n', call)).toBe('text');
  });
});

describe('texts in files', () => keepsTexts(() => fileStore({ directory: temporaryDirectory() })));

describe.skipIf(!hasNats)('texts on NATS', () => {
  const nats = forSuite(startNats);
  keepsTexts(() => natsStore({ servers: nats.url }));
});

describe.skipIf(!hasRedis)('texts on Redis', () => {
  const redis = forSuite(startRedis);
  keepsTexts(() => redisStore(redis.url));

  it('writes when Redis is out of memory', async () => {
    const admin = new Redis(redis.url);
    onTestFinished(() => admin.disconnect());
    const { texts } = open(redisStore(redis.url));
    await admin.config('SET', 'maxmemory', '1');
    expect(await texts.write('n', 'text', Infinity, undefined, call)).toBe(true);
    await admin.config('SET', 'maxmemory', '0');
    expect(await texts.read('n', call)).toBe('text');
  });
});

describe.skipIf(!hasRedis)('texts on a Cluster', () => {
  const cluster = forSuite(startCluster);
  keepsTexts(() => redisStore(`redis://${cluster.nodes[0].host}:${cluster.nodes[0].port}`));
});
