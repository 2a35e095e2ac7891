import { memoryStore } from 'nestjs-hybrid-cache';
import { expect, it, vi } from 'vitest';
import { gate, World } from '../../support/world.js';

it('keeps an unconfirmed tag in force for a read that is under way when a clear takes its place', async () => {
  const world = new World({ store: memoryStore() });
  const [a, b] = [await world.node({ autoRecovery: { maxPending: 1 } }), await world.cache()];
  await b.set('k', 'old', { tags: ['t'] });
  await world.quiet();
  const { entries, log } = a.remote.l2.store;
  const [reply, read] = [gate(), entries.read.bind(entries)];
  vi.spyOn(log, 'append').mockRejectedValue(new Error('connection lost'));
  vi.spyOn(entries, 'read').mockImplementationOnce(async (...args) => {
    const state = await read(...args);
    await reply.factory();
    return state;
  });

  expect(await a.cache.deleteByTag('t')).toEqual({ synced: false });
  const reading = a.cache.get('k');
  await reply.started;
  await a.cache.deleteByTag('other');
  reply.finish();

  expect(await reading).toBeUndefined();
  expect(await a.cache.get('k')).toBeUndefined();
});
