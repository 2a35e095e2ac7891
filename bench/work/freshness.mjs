// Whether a write is seen on another node, and what it costs that ours always is.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { Agent, get } from 'node:http';
import { pathToFileURL } from 'node:url';
import { setup as installReleases } from '../../test/release/install.mjs';
import { appOf, PACKAGE } from '../../test/release/releases.mjs';
import { atLeast, within } from '../targets.mjs';
import { boot, IN_FLIGHT, ioredis, KEYS, rate, VALUE } from './common.mjs';

const TRIES = 500;
const WAITING = ['ours', 'ours, waitForNodes: false'];
const PEERS = ['bentocache', 'cacheable', 'layered-loader', 'cache-manager on Redis alone'];

const saveThenReadWork = (title, isBusy) => ({
  title: `Old values in ${TRIES} saves on A and reads on B, ${title}`,
  run: 'saveThenRead',
  given: { isBusy },
  unit: '',
  once: true,
  subjects: [...WAITING, ...PEERS],
  targets: [{ subject: 'ours', most: 0 }],
});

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
  staleIdle: saveThenReadWork('B idle', false),
  staleBusy: saveThenReadWork('B busy', true),
  hitInFleet: {
    title: 'Memory hit, 200 bytes, beside a second node',
    unit: '/s',
    subjects: ['ours', 'release 0.2'],
    targets: [atLeast(0.95, 'ours', ['release 0.2'])],
  },
  deleteAlone: deleteWork(
    'A delete, alone',
    { nodes: 1, figure: 'time' },
    ' µs',
    within(1.05, ...WAITING),
  ),
  deleteOf2: deleteWork(
    'A delete, 2 nodes',
    { nodes: 2, figure: 'time' },
    ' µs',
    within(3, ...WAITING),
  ),
  deletesOf2: deleteWork('Deletes, 64 in flight, 2 nodes', { nodes: 2 }, '/s'),
  deletesOf10: deleteWork(
    'Deletes, 64 in flight, 10 nodes',
    { nodes: 10 },
    '/s',
    atLeast(0.5, 'ours', [WAITING[1]]),
  ),
  deletesOf50: deleteWork('Deletes, 64 in flight, 50 nodes', { nodes: 50 }, '/s'),
  deleteCpuOf50: deleteWork(
    "Redis's CPU for a delete, 64 in flight, 50 nodes",
    { nodes: 50, figure: 'cpu' },
    ' µs',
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

/** With `isBusy`, B also serves four clients, with 1 ms of CPU for each request. */
export async function saveThenRead(subject, { redis, isBusy }) {
  const [a, b] = await Promise.all([0, 1].map(() => startMember('replica', { redis, subject })));
  const agent = new Agent({ keepAlive: true });
  const call = async (port, path) => {
    const [response] = await once(get({ host: '127.0.0.1', port, path, agent }), 'response');
    return Number(Buffer.concat(await response.toArray()));
  };
  let isRunning = true;
  const clients = Array.from({ length: isBusy ? 4 : 0 }, async () => {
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

export async function hitInFleet(subject, { redis }) {
  if (subject !== 'ours') installReleases();
  const release = pathToFileURL(`${appOf('0.2.0')}node_modules/${PACKAGE}/dist/esm/index.js`).href;
  const entry = subject === 'ours' ? undefined : release;
  await startMember('readers', { redis, count: 1, entry });
  const { cache } = await boot({ redis, defaults: { ttl: '1h' } }, [], entry);
  await cache.setMany(KEYS.map((key) => [key, VALUE]));
  const factory = () => Promise.reject(new Error('a miss'));
  // A round is longer than a lease, so it pays for the renewals.
  return rate((n) => cache.getOrSet(KEYS[n % KEYS.length], factory), { round: 1000 });
}

/** The other nodes share one process. A round ends when they have heard all of its deletes. */
export async function deletes(subject, { redis, nodes, figure }) {
  if (nodes > 1) await startMember('readers', { redis, count: nodes - 1 });
  const { cache } = await boot({ redis, defaults: { waitForNodes: subject === 'ours' } });
  const admin = await ioredis(redis, {});
  const cpu = async () =>
    [...(await admin.info('cpu')).matchAll(/used_cpu_(?:sys|user):(\S+)/g)].reduce(
      (sum, [, seconds]) => sum + Number(seconds),
      0,
    );
  let calls = 0;
  const remove = async (n) => {
    calls++;
    if (!(await cache.delete(KEYS[n % KEYS.length])).synced) throw new Error('not confirmed');
  };
  const measure = rate(remove, figure === 'time' ? { chunk: 20 } : { lanes: IN_FLIGHT, chunk: 2 });
  return async () => {
    const [cpuBefore, callsBefore] = [await cpu(), calls];
    const start = performance.now();
    await measure();
    await cache.delete('end of the round', { waitForNodes: true });
    const perSecond = ((calls - callsBefore) * 1000) / (performance.now() - start);
    if (figure === 'cpu') return (((await cpu()) - cpuBefore) * 1e6) / (calls - callsBefore);
    return figure === 'time' ? 1e6 / perSecond : perSecond;
  };
}
