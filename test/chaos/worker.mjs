// One node under the mixed load. It sends its history to the parent as it goes.
import { setTimeout as sleep } from 'node:timers/promises';
import 'reflect-metadata';
import { Cluster } from 'ioredis';
import { Runtime } from '../../dist/esm/runtime/runtime.js';
import { DEFAULTS, seededRandom, Workload } from '../simulation/workload.mjs';

const { id, seed, seconds, keyPrefix, untagged, cluster, ...target } = JSON.parse(process.argv[2]);
// The same monotonic clock in every process of a host.
const now = () => Number(process.hrtime.bigint()) / 1e6;
const events = [];
const record = (event) => events.push(event);
process.on('unhandledRejection', (error) =>
  record({ type: 'error', node: id, at: now(), message: `unhandled: ${error?.stack}` }),
);

const redis = cluster
  ? new Cluster(cluster.nodes, { lazyConnect: true, redisOptions: cluster.login })
  : target.redis;
process.on('message', ({ password }) => (redis.password = password));
const node = await new Runtime('default', {
  redis,
  keyPrefix,
  defaults: DEFAULTS,
  logger: false,
}).start();
const random = seededRandom(seed);
const workload = new Workload({ id, node, random, now, sleep, record, writeShare: 0, untagged });
node.cache.on('l2Error', ({ error }) => workload.record('l2Error', { message: error.message }));
const flush = () => new Promise((resolve) => process.send(events.splice(0), resolve));
const start = now();
const end = start + seconds * 1000;

function isWell() {
  const { l2, backplane, pendingInvalidations } = node.cache.stats();
  return l2.healthy && backplane.healthy && pendingInvalidations === 0;
}
const isRecovering = () => now() < end + 15_000 && !isWell();
// A load can outlive its callers. Closing would hand it over, and leave its end out of the history.
const isBusy = () => workload.running > 0 || node.cache.stats().loadsInFlight > 0;
for (let tick = 0; now() < end || isBusy() || isRecovering(); tick++) {
  // Busy spells make races. Quiet ones let a wrong value live long enough to be seen.
  workload.writeShare = Math.floor(now() / 6000) % 3 === 0 ? 0.1 : 0.001;
  if (now() < end) for (let calls = random.between(0, 5); calls > 0; calls--) void workload.step();
  if (now() > end + 30_000) throw new Error('A call never ended.');
  if (tick % 5 === 0) workload.observe();
  if (tick % 100 === 0) await flush();
  if (tick % 500 === 0) {
    globalThis.gc();
    workload.record('heap', { bytes: process.memoryUsage().heapUsed });
  }
  await sleep(10);
}
if (!isWell()) workload.record('error', { message: 'the node had not recovered by the end' });
await node.close();
await flush();
process.disconnect();
