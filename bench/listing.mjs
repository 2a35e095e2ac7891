// Lists a million keys while the app goes on serving. Run `npm run build`, and then:
// node --max-old-space-size=512 --expose-gc bench/listing.mjs <process | redis | cluster>
import { setTimeout as sleep } from 'node:timers/promises';
import { Runtime } from '../dist/esm/runtime/runtime.js';
import { startCluster, startRedis } from '../test/support/servers.mjs';

const KEYS = 1_000_000;
const BATCH = 2000;

const where = process.argv[2] ?? 'redis';
const server = await { process: () => undefined, redis: startRedis, cluster: startCluster }[
  where
]();
const redis = server && (server.url ?? `redis://127.0.0.1:${server.nodes[0].port}`);
const node = await new Runtime('default', {
  logger: false,
  defaults: { ttl: '1h', l1: !server, l2: { hardTimeout: '5s' } },
  ...(server ? { redis } : { memory: { maxEntries: KEYS, maxSize: 2 ** 30 } }),
}).start();
const { cache } = node;

/** The heap that is in use after a collection, in MB. */
function liveHeap() {
  globalThis.gc();
  return Math.round(process.memoryUsage().heapUsed / 2 ** 20);
}

/** Reads a key every 5 ms during `work`, and gives how long the reads took, their wait for the event loop included. */
async function servingDuring(work) {
  const times = [];
  const state = { isDone: false };
  const working = work().finally(() => (state.isDone = true));
  while (!state.isDone) {
    const due = performance.now() + 5;
    await sleep(5);
    if ((await cache.get('product:7')) === undefined) throw new Error('A read has missed.');
    times.push(performance.now() - due);
  }
  await working;
  times.sort((a, b) => a - b);
  const at = (share) => times[Math.floor(share * (times.length - 1))].toFixed(1);
  return `median ${at(0.5)} ms, p99 ${at(0.99)} ms, longest ${at(1)} ms`;
}

try {
  for (let from = 0; from < KEYS; from += BATCH)
    await cache.setMany(
      Array.from({ length: BATCH }, (_, at) => [`product:${from + at}`, 'value']),
    );
  console.log(`${where}: ${liveHeap()} MB of heap before`);
  console.log(`reads when idle: ${await servingDuring(() => sleep(2000))}`);
  let [count, peak] = [0, 0];
  const began = performance.now();
  const reads = await servingDuring(async () => {
    for await (const key of cache.keys())
      if (key && ++count % 1000 === 0) peak = Math.max(peak, process.memoryUsage().heapUsed);
  });
  const seconds = ((performance.now() - began) / 1000).toFixed(1);
  console.log(`${count} keys in ${seconds} s; reads meanwhile: ${reads}`);
  console.log(
    `heap: ${Math.round(peak / 2 ** 20)} MB at most, with garbage; ${liveHeap()} MB after`,
  );
} finally {
  await node.close();
  await server?.stop();
}
