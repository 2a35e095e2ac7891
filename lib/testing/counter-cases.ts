import assert from 'node:assert/strict';
import type { Receipt } from '../limits/rate-limit.service.js';
import { parseRule } from '../limits/rule.js';
import type { Case } from './entry-cases.js';
import { eventually, times } from './harness.js';

/** Long enough that nothing is refilled, and no window ends, during a test. */
const window = '10000d';
const HOUR = 3_600_000;

export const counterCases: Record<string, Case> = {
  async 'gives out exactly the burst of a token bucket, and takes nothing for a refusal'(a, b) {
    const rule = { algorithm: 'token-bucket', limit: 1, burst: 7, window } as const;
    const statuses = await times(100, (index) => (index % 2 ? a : b).limiter.consume('k', rule));
    assert.equal(statuses.filter(({ allowed }) => allowed).length, 7);
    assert.equal((await a.limiter.refund('k', { ...rule, cost: 2 })).remaining, 2);
    assert.equal((await b.limiter.consume('k', { ...rule, cost: 3 })).allowed, false);
    assert.equal((await a.limiter.peek('k', rule)).remaining, 2);
    await b.limiter.reset('k', rule);
    assert.equal((await a.limiter.peek('k', rule)).remaining, 7);
  },

  async 'refills a token bucket'({ limiter: a }, { limiter: b }) {
    const rule = { algorithm: 'token-bucket', limit: 1, burst: 1000, window: 40 } as const;
    assert.equal((await a.consume('k', { ...rule, cost: 1000 })).remaining, 0);
    await eventually(async () => assert.equal((await b.consume('k', rule)).allowed, true));
    assert.ok((await a.peek('k', rule)).remaining < 500);
  },

  async 'shares a window that follows the calendar'(a, b) {
    const rule = { limit: 3, window: 'year', timeZone: 'Asia/Kolkata' } as const;
    const statuses = await times(10, (index) => (index % 2 ? a : b).limiter.consume('k', rule));
    assert.equal(statuses.filter(({ allowed }) => allowed).length, 3);
    assert.match(statuses[0].resetAt.toISOString(), /-12-31T18:30:00.000Z$/);
  },

  async 'clears counts, blocks and hit logs, and no lock'(a, b) {
    const rule = { limit: 0, window, blockFor: HOUR };
    const hit = { limit: 1, ttl: HOUR, blockFor: 0 };
    const lock = await a.locks.acquire('k');
    await Promise.all([
      times(60, (i) => a.limiter.consume(`k${i}`, rule)),
      a.limiter.hit('k', 'n', hit),
    ]);
    await b.limiter.clear();
    const statuses = await times(60, (i) => a.limiter.peek(`k${i}`, { ...rule, limit: 1 }));
    assert.ok(statuses.every(({ allowed, count }) => allowed && count === 0));
    assert.equal((await a.limiter.hit('k', 'n', hit)).allowed, true);
    assert.equal(await lock.release(), true);
  },

  async 'counts no refusal in a sliding window'(a, b) {
    const rule = { algorithm: 'sliding-window', limit: 2, window } as const;
    await times(6, () => a.limiter.consume('k', rule));
    assert.equal((await b.limiter.peek('k', rule)).count, 2);
  },

  async 'gives back the calls that succeed, whatever was refused meanwhile'(a, b) {
    for (const algorithm of ['fixed-window', 'sliding-window', 'token-bucket'] as const) {
      const given = { algorithm, limit: 3, window };
      const rule = { ...parseRule(given), sparesRefusals: true };
      const calls = await times(10, async (index) => {
        const { limiter } = index % 2 ? a : b;
        const receipt: Receipt = { countedIn: undefined };
        return { limiter, receipt, status: await limiter.decide('k', rule, undefined, receipt) };
      });
      const passed = calls.filter(({ status }) => status.allowed);
      assert.equal(passed.length, 3);
      for (const { limiter, status, receipt } of passed.slice(1))
        await limiter.giveBack('k', rule, status, receipt);
      assert.equal((await b.limiter.peek('k', given)).remaining, 2);
    }
  },

  async "keeps throttler's count, and restarts it when a block ends"(a, b) {
    for (const blockFor of [0, HOUR]) {
      const request = { limit: 4, ttl: HOUR, blockFor };
      const statuses = await times(40, (index) =>
        (index % 2 ? a : b).limiter.hit('k', String(blockFor), request),
      );
      assert.equal(statuses.filter(({ allowed }) => allowed).length, 4);
    }
    const brief = { limit: 1, ttl: HOUR, blockFor: 30 };
    await a.limiter.hit('k', 'brief', brief);
    assert.equal((await a.limiter.hit('k', 'brief', brief)).allowed, false);
    await eventually(async () => assert.equal((await b.limiter.hit('k', 'brief', brief)).count, 1));
  },
};
