import { memoryBackplane, memoryStore } from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { describe, expect, it } from 'vitest';
import { gate, startNode } from '../support/world.js';

/** A and B hold 'old' under `k`. What becomes of A's notice of a key is set in `fates`. */
async function twoNodes() {
  const clock = new ManualClock();
  const shared = memoryBackplane();
  const fates = new Map<string, (deliver: () => Promise<void>) => Promise<unknown>>();
  const backplane = {
    name: 'unreliable',
    open(subscriber) {
      const connection = shared.open(subscriber);
      async function publish(message) {
        const [, [, key]] = JSON.parse(message);
        const fate = fates.get(key) ?? ((deliver) => deliver());
        fates.delete(key);
        await fate(() => connection.publish(message));
      }
      return { ...connection, publish };
    },
  };
  const options = { clock, store: memoryStore() };
  const a = (await startNode({ ...options, backplane })).cache;
  const b = (await startNode({ ...options, backplane: shared })).cache;
  await a.set('k', 'old');
  async function loseNotice() {
    expect(await b.get('k')).toBe('old');
    fates.set('k', async () => {});
    await a.set('k', 'new');
    expect(await b.get('k')).toBe('old');
  }
  return { clock, a, b, fates, loseNotice };
}

const inBackground = { backplane: { background: true } };

describe('a lost notice is made up for', () => {
  it.each(['finish', 'fail'])(
    'after a message that timed out, yet arrived (its call: %s)',
    async (end) => {
      const { clock, a, b, fates, loseNotice } = await twoNodes();
      const reply = gate();
      fates.set('other', (deliver) => deliver().then(reply.factory));
      await a.set('other', 1, inBackground);
      await clock.advance('2s');
      reply[end]();
      await clock.advance('10s');
      await loseNotice();
      await clock.advance('3s');
      expect(await b.get('k')).toBe('new');
    },
  );

  it('while its sender always has another message under way', async () => {
    const { clock, a, b, fates, loseNotice } = await twoNodes();
    await loseNotice();
    for (let step = 0; step < 10; step++) {
      const reply = gate();
      fates.set('other', (deliver) => deliver().then(reply.factory));
      await a.set('other', step, inBackground);
      await clock.advance(300);
      reply.finish();
    }
    expect(await b.get('k')).toBe('new');
  });

  it('after a tally has overtaken a message', async () => {
    const { clock, a, b, fates, loseNotice } = await twoNodes();
    const transit = gate();
    await clock.advance(900);
    fates.set('other', (deliver) => transit.factory().then(deliver));
    await a.set('other', 1, inBackground);
    await clock.advance(200);
    transit.finish();
    await clock.advance('10s');
    await loseNotice();
    await clock.advance('3s');
    expect(await b.get('k')).toBe('new');
  });
});
