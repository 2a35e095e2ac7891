// Whether a write is seen on another node, and what it costs that ours always is.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { Agent, get } from 'node:http';
import { atLeast, within } from '../targets.mjs';
import { boot, IN_FLIGHT, KEYS, rate } from './common.mjs';

const TRIES = 500;
const WAITING = ['ours', 'ours, waitForNodes: false'];
const PEERS = ['bentocache', 'cacheable', 'layered-loader', 'cache-manager on Redis alone'];

const deleteWork = (title, given, unit, ...targets) => ({
  title,
  run: 'deletes',
  given,
  unit,
  warmUp: 10,
  subjects: WAITING,
  targets,
});

export const FRESHNESS_WORKS = {
  saveThenRead: {
    title: `Old values in ${TRIES} saves on A and reads on a busy B`,
    unit: '',
    once: true,
    subjects: [...WAITING, ...PEERS],
    targets: [{ subject: 'ours', most: 0 }],
  },
  deleteOf2: deleteWork(
    'A delete, 2 nodes',
    { nodes: 2, figure: 'time' },
    ' µs',
    within(3, ...WAITING),
  ),
  deletesOf10: deleteWork(
    'Deletes, 64 in flight, 10 nodes',
    { nodes: 10 },
    '/s',
    atLeast(0.5, 'ours', [WAITING[1]]),
  ),
};

/** It exits when this process does. */
async function startMember(role, settings) {
  const file = new URL('fleet-member.mjs', import.meta.url);
  const [ready] = await once(
    fork(file, [role, JSON.stringify(settings)], { execArgv: [] }),
    'message',
  );
  return ready;
}

/** B also serves four clients, with 1 ms of CPU for each request. */
export async function saveThenRead(subject, { redis }) {
  const [a, b] = await Promise.all([0, 1].map(() => startMember('replica', { redis, subject })));
  const agent = new Agent({ keepAlive: true });
  const call = async (port, path) => {
    const [response] = await once(get({ host: '127.0.0.1', port, path, agent }), 'response');
    return Number(Buffer.concat(await response.toArray()));
  };
  let isRunning = true;
  const clients = Array.from({ length: 4 }, async () => {
    while (await call(b, '/busy').then(() => isRunning));
  });
  let old = 0;
  for (let tries = 0; tries < TRIES; tries++) {
    await call(b, '/read');
    const saved = await call(a, '/save');
    if ((await call(b, '/read')) !== saved) old++;
  }
  isRunning = false;
  await Promise.all(clients);
  return old;
}

/** The other nodes share one process. A round ends when they have heard all of its deletes. */
export async function deletes(subject, { redis, nodes, figure }) {
  await startMember('readers', { redis, count: nodes - 1 });
  const { cache } = await boot({ redis, defaults: { waitForNodes: subject === 'ours' } });
  let calls = 0;
  const remove = async (n) => {
    calls++;
    if (!(await cache.delete(KEYS[n % KEYS.length])).synced) throw new Error('not confirmed');
  };
  const measure = rate(remove, figure === 'time' ? { chunk: 20 } : { lanes: IN_FLIGHT, chunk: 2 });
  return async () => {
    const callsBefore = calls;
    const start = performance.now();
    await measure();
    await cache.delete('end of the round', { waitForNodes: true });
    const perSecond = ((calls - callsBefore) * 1000) / (performance.now() - start);
    return figure === 'time' ? 1e6 / perSecond : perSecond;
  };
}
