// Several processes on a real Redis, all on loopback, while it is killed, frozen, restarted and
// failed over, connections are cut, a Cluster's slots are moved, and a managed service's password is rotated.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { check } from '../simulation/checker.mjs';
import { seededRandom } from '../simulation/workload.mjs';
import { ensureBinary } from '../support/binaries.mjs';
import { clusterUnderTest } from './cluster.mjs';
import { managedUnderTest } from './managed.mjs';
import { sentinelUnderTest } from './sentinel.mjs';

const { values } = parseArgs({
  options: {
    seconds: { type: 'string', default: '300' },
    seed: { type: 'string', default: '1' },
    cluster: { type: 'boolean' },
    managed: { type: 'boolean' },
  },
});
const [seconds, seed] = [Number(values.seconds), Number(values.seed)];
if (!(seconds >= 20 && seconds <= 3600) || !Number.isSafeInteger(seed)) {
  console.error('--seconds takes 20 to 3600, and --seed a whole number.');
  process.exit(2);
}
const MAX_HEAP_GROWTH = 3e6;
const now = () => Number(process.hrtime.bigint()) / 1e6;
const random = seededRandom(seed);

ensureBinary('redis-server');
const underTest = values.cluster
  ? clusterUnderTest
  : values.managed
    ? managedUnderTest
    : sentinelUnderTest;
const redis = await underTest(random, (message) =>
  workers.forEach((worker) => worker.send(message)),
);
const kinds = Object.keys(redis.faults);

const history = [];
const workers = ['A', 'B', 'C'].map((id, index) => {
  const settings = JSON.stringify({
    id,
    seed: seed * 10 + index,
    seconds,
    ...redis.settingsOf(index),
  });
  return fork(new URL('worker.mjs', import.meta.url), [settings], { execArgv: ['--expose-gc'] }).on(
    'message',
    (events) => Array.prototype.push.apply(history, events),
  );
});
const exits = Promise.all(workers.map((worker) => once(worker, 'exit')));
const faults = [];
const start = now();
try {
  for (let round = 0; now() < start + (seconds - 14) * 1000; round++) {
    await sleep(random.between(4000, 9000));
    const kind = kinds[round % kinds.length];
    if (kind === 'failover') await redis.ready();
    const from = now();
    console.log(`${((from - start) / 1000).toFixed(0).padStart(4)} s  ${kind}`);
    await redis.faults[kind]();
    faults.push({ kind, from, to: now() });
  }
  for (const [code] of await exits)
    if (code !== 0)
      history.push({ type: 'error', at: now(), message: `a worker exited with ${code}` });
} finally {
  for (const worker of workers) worker.kill('SIGKILL');
  await redis.stop();
}

const isCalm = (from, to) => !faults.some((fault) => fault.from <= to && fault.to + 4000 >= from);
const found = check(history, { transit: 0, isCalm, slack: 250 });
// What the old primary confirmed in its last second may not have reached the replica.
const wasLost = ({ type, at, settledAt }) =>
  ['write', 'decision', 'entered'].includes(type) &&
  faults.some(
    ({ kind, from }) =>
      kind === 'failover' &&
      [at, settledAt].some((time) => time > from - 1000 && time < from + 100),
  );
const violations = found.filter(({ involved }) => !involved.some(wasLost));

// Moving a slot is no fault: with the documented ACL, no call may fail for it.
const isMoving = (at) =>
  faults.some(({ kind, from, to }) => kind === 'move slots' && from <= at && at <= to);
const failedInMove = history.filter(({ type, at }) => type === 'l2Error' && isMoving(at));

const heaps = ['A', 'B', 'C'].map((id) =>
  history.filter(({ type, node }) => type === 'heap' && node === id).map(({ bytes }) => bytes),
);
const growth = Math.max(
  ...heaps.map((samples) => samples.at(-1) - samples[Math.floor(samples.length / 3)]),
);
const count = (type, also = () => true) =>
  history.filter((event) => event.type === type && also(event)).length;
console.table({
  faults: faults.length,
  failovers: faults.filter(({ kind }) => kind === 'failover').length,
  reads: count('read'),
  loads: count('load'),
  writes: count('write'),
  'unconfirmed writes': count('written', ({ synced }) => !synced),
  'limit decisions': count('decision'),
  'locked sections': count('entered'),
  'heap growth over the last two thirds, kB': Math.round(growth / 1000),
  'unexpected errors and unhandled rejections': count('error'),
  'calls that failed while slots moved': failedInMove.length,
  'losses to a failover': found.length - violations.length,
  violations: violations.length,
});
for (const violation of [...violations, ...failedInMove].slice(0, 5))
  console.log(JSON.stringify(violation), `(started at ${start})`);
if (violations.length > 0) {
  // They tell a fault that this run did not plan, such as a stalled machine, from a bug.
  const { at: moment } = violations[0].involved.at(-1);
  const near = history.filter(({ type, at }) => type === 'l2Error' && Math.abs(at - moment) < 2000);
  console.log('Failed calls around the first violation:', JSON.stringify(near.slice(0, 10)));
  console.log('Faults:', JSON.stringify(faults));
}
process.exitCode = violations.length + failedInMove.length > 0 || growth > MAX_HEAP_GROWTH ? 1 : 0;
