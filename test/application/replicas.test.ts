// Two real processes on one Redis, over HTTP.
import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { describe, expect, it, onTestFinished } from 'vitest';
import { forSuite } from '../support/fixtures.js';
import { rounds } from '../support/length.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { times } from '../support/world.js';

const TRIES = Number(process.env.SAVE_TRIES ?? rounds(50, 300));
const DEPOSITS = rounds(100, 500);

describe.skipIf(!hasRedis)('two replicas', { timeout: 600_000 }, () => {
  const redis = forSuite(startRedis);

  function startPair() {
    const settings = JSON.stringify({ redis: redis.url, keyPrefix: `${randomUUID()}:` });
    return times(2, async () => {
      const child = fork(new URL('../support/replica.mjs', import.meta.url), [settings]);
      const agent = new Agent({ keepAlive: true });
      onTestFinished(() => (agent.destroy(), void child.kill('SIGKILL')));
      const [url] = await once(child, 'message');
      const call = async (method, path) => {
        const [response] = await once(
          request(`${url}/${path}`, { method, agent }).end(),
          'response',
        );
        const body = Buffer.concat(await response.toArray()).toString();
        expect(response.statusCode, body).toBeLessThan(300);
        return { value: Number(body), isHit: response.headers['x-cache'] === 'HIT' };
      };
      return { child, get: (path) => call('GET', path), post: (path) => call('POST', path) };
    });
  }

  /** Runs `work` while four clients keep calling. */
  async function beside(call, work) {
    let isRunning = true;
    const clients = times(4, async (index) => {
      while (await call(index).then(() => isRunning));
    });
    await work().finally(() => (isRunning = false));
    await clients;
  }

  it(`give no old value in ${TRIES} tries, although one is busy`, async () => {
    const [a, b] = await startPair();
    let [old, hits] = [0, 0];
    await beside(
      () => b.get('busy'),
      async () => {
        for (let tries = 0; tries < TRIES; tries++) {
          const saved = await a.post('save');
          if ((await b.get('balance')).value !== saved.value) old++;
          if (tries % 5 === 0 && (await b.get('balance')).isHit) hits++;
        }
      },
    );
    expect([old, hits]).toEqual([0, Math.ceil(TRIES / 5)]);
  });

  it.each(['lockAbove', 'lockBelow'])(`lose none of ${DEPOSITS} deposits with %s`, async (path) => {
    const replicas = await startPair();
    await beside(
      (index) => replicas[index % 2].get('balance'),
      () =>
        times(4, async (client) => {
          for (let count = 0; count < DEPOSITS / 4; count++)
            await replicas[(client + count) % 2].post(path);
        }),
    );
    for (const { get } of replicas) expect((await get('balance')).value).toBe(DEPOSITS);
  });

  it('give no old value from a process that was frozen during the write', async () => {
    const [a, b] = await startPair();
    await b.get('balance');
    expect(await b.get('balance')).toEqual({ value: 0, isHit: true });
    b.child.kill('SIGSTOP');
    await a.post('save');
    const read = b.get('balance');
    b.child.kill('SIGCONT');
    expect((await read).value).toBe(1);
  });
});
