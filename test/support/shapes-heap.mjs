// node --expose-gc --max-old-space-size=512 shapes-heap.mjs <kind> <writes> [Redis URL]
// Writes and rewrites values whose shapes do not repeat, and prints the heap beside the estimate.
import 'reflect-metadata';
import { Runtime } from '../../dist/esm/runtime/runtime.js';

const [kind, writes, redis] = process.argv.slice(2);
const fields = (count, nameOf) =>
  Object.fromEntries(Array.from({ length: count }, (_, i) => [nameOf(i), i]));
const valueOf = {
  dictionaries: (user) => fields(100, (i) => user * 100 + i),
  'optional fields': (user) => fields(20, (i) => ((user >> i) & 1 ? `field${i}` : 'id')),
}[kind];

const options = {
  logger: false,
  redis,
  backplane: false,
  defaults: { ttl: '1h', l2: { hardTimeout: '10s' } },
};
const { cache } = await new Runtime('default', options).start();
const writer = redis ? (await new Runtime('default', options).start()).cache : cache;
const heap = () => (globalThis.gc(), process.memoryUsage().heapUsed);

async function writeTwice(user) {
  for (const round of [0, 1]) {
    const value = valueOf(user);
    value[Object.keys(value)[0]] = round;
    await writer.set(`user:${user}`, value, { l1: !redis });
    if (redis) await cache.get(`user:${user}`, { l1: { read: false } });
  }
}

const before = heap();
const samples = [];
for (let user = 0; user < writes / 2; user += 50) {
  await Promise.all(Array.from({ length: 50 }, (_, i) => writeTwice(user + i)));
  if ((user + 50) % (writes / 10) === 0)
    samples.push({ heap: heap() - before, estimate: cache.stats().size });
}
console.log(JSON.stringify(samples));
process.exit();
