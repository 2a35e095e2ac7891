// npm run chaos -- [--seconds 300] [--seed 1]
// Several processes on a real Redis with a replica and a Sentinel, all on loopback, while Redis is
// killed, frozen, restarted and failed over, and connections are cut.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { check } from '../simulation/checker.mjs';
import { seededRandom } from '../simulation/workload.mjs';
import { ensureBinary } from '../support/binaries.mjs';
import { DURABLE, startSentinel, until } from '../support/servers.mjs';

const { values } = parseArgs({
  options: { seconds: { type: 'string', default: '300' }, seed: { type: 'string', default: '1' } },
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
const group = await startSentinel(DURABLE);
let { primary, replica } = group;
// Failovers happen when this run asks for them, so that their losses can be told apart.
await group.sentinel.call('SENTINEL', 'SET', 'main', 'down-after-milliseconds', 20_000);
const asPrimary = primary.args.slice(2);

const FAULTS = {
  async 'kill and restart'() {
    await primary.kill();
    await sleep(random.between(500, 4000));
    primary.args = ['--port', primary.port, ...asPrimary];
    await primary.start();
  },
  async freeze() {
    await primary.freeze();
    await sleep(random.between(300, 5000));
    primary.thaw();
  },
  'cut connections': () => primary.call('CLIENT', 'KILL', 'TYPE', 'normal'),
  'cut subscribers': () => primary.call('CLIENT', 'KILL', 'TYPE', 'pubsub'),
  async failover() {
    await until(async () => (await primary.call('INFO', 'replication')).includes('state=online'));
    await primary.kill();
    await until(() => group.sentinel.call('SENTINEL', 'FAILOVER', 'main'), 40_000);
    [primary, replica] = [replica, primary];
    await until(
      async () =>
        Number((await group.sentinel.call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', 'main'))[1]) ===
        primary.port,
    );
    replica.args = ['--port', replica.port, ...asPrimary, '--replicaof', '127.0.0.1', primary.port];
    await replica.start();
  },
};

const history = [];
const workers = ['A', 'B', 'C'].map((id, index) => {
  const settings = JSON.stringify({ id, seed: seed * 10 + index, redis: group.options, seconds });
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
    const kind = Object.keys(FAULTS)[round % Object.keys(FAULTS).length];
    const from = now();
    console.log(`${((from - start) / 1000).toFixed(0).padStart(4)} s  ${kind}`);
    await FAULTS[kind]();
    faults.push({ kind, from, to: now() });
  }
  for (const [code] of await exits)
    if (code !== 0)
      history.push({ type: 'error', at: now(), message: `a worker exited with ${code}` });
} finally {
  for (const worker of workers) worker.kill('SIGKILL');
  await group.stop();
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
  'losses to a failover': found.length - violations.length,
  violations: violations.length,
});
for (const violation of violations.slice(0, 5))
  console.log(JSON.stringify(violation), `(started at ${start})`);
process.exitCode = violations.length > 0 || growth > MAX_HEAP_GROWTH ? 1 : 0;
