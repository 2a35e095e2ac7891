import { hostname } from 'node:os';
import { memoryStore } from 'nestjs-hybrid-cache';
import { expect, it } from 'vitest';
import { all, whereListed } from '../support/listing.js';
import { World } from '../support/world.js';

const HERE = { host: hostname(), pid: process.pid, since: expect.any(Date) };
const UNKNOWN = { host: undefined, pid: undefined };

whereListed((makeWorld, hasL2) => {
  it('shows who holds each lock, and how many wait', async () => {
    const world = makeWorld();
    const { locks } = await world.node();
    const held = await locks.acquire('job:*', { ttl: '1m' });
    for (let count = 0; count < 2; count++) await locks.acquire('pool', { permits: 3 });
    await (await locks.acquire('released')).release();
    const stop = new AbortController();
    const waits = Array.from({ length: 60 }, () => locks.acquire('job:*', { signal: stop.signal }));
    const ended = Promise.allSettled(waits);
    await world.quiet();

    const listed = (await all(locks.list())).sort((a, b) => a.permits - b.permits);
    expect(listed).toMatchObject([
      { key: 'job:*', permits: 1, waiting: 60, holders: [HERE] },
      { key: 'pool', permits: 3, waiting: 0, holders: [HERE, HERE] },
    ]);
    expect(listed[0].holders[0].timeLeft).toBeGreaterThan(50_000);
    expect(Math.abs(+listed[0].holders[0].since - world.wallTime())).toBeLessThan(2);
    expect(await locks.inspect('released')).toBeUndefined();
    stop.abort();
    await ended;
    if (!hasL2) return;

    const { locks: other } = await world.node();
    expect((await other.inspect('pool')).holders).toMatchObject([HERE, HERE]);
    // As a node of an older release, which answers no roll call.
    await world.nodes[0].remote.fleet.leave();
    const since = new Date(Math.floor(held.fencingToken / 1000));
    expect((await other.inspect('job:*')).holders).toMatchObject([{ ...UNKNOWN, since }]);
    const unknown = { ...UNKNOWN, since: undefined };
    expect((await other.inspect('pool')).holders).toMatchObject([unknown, unknown]);
  });
});

it('inspects a lock on a store of records, until its lease or its minHold ends', async () => {
  const world = new World({ store: memoryStore() });
  const { locks } = await world.node();
  await locks.acquire('held', { ttl: '10s' });
  await (await locks.acquire('kept', { minHold: '10s' })).release();
  await world.advance('4s');
  expect((await locks.inspect('held')).holders).toMatchObject([{ ...HERE, timeLeft: 6000 }]);
  expect((await locks.inspect('kept')).holders).toMatchObject([{ ...UNKNOWN, timeLeft: 6000 }]);
  await world.advance('6s');
  expect([await locks.inspect('held'), await locks.inspect('kept')]).toEqual([
    undefined,
    undefined,
  ]);
  await expect(locks.inspect(['a'] as any)).rejects.toThrow('`key`');
});
