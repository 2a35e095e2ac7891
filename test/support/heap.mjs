// Run with --expose-gc, in a process of its own, so that the heap holds nothing else.
import 'reflect-metadata';
import { Runtime } from '../../dist/esm/runtime/runtime.js';
import { ManualClock } from '../../dist/esm/testing/index.js';

const heap = () => (globalThis.gc(), process.memoryUsage().heapUsed);
const clock = new ManualClock();
const memory = { maxEntries: 2e6, maxSize: 2e9 };
const { cache, limiter } = await new Runtime('default', { clock, memory, logger: false }).start();

const before = heap();
for (let i = 0; i < 1e6; i++) {
  await cache.set(`key:${i}`, i, { ttl: '5s', tags: [`tag:${i}`] });
  if (i % 20 === 0) await cache.deleteByTag(`tag:${i}`);
  await limiter.consume(`client:${i}`, { limit: 1, window: '5s' });
}
const peak = heap();
const counters = limiter.local.size;
await clock.advance('15s');
console.log(JSON.stringify({ before, peak, after: heap(), counters }));
