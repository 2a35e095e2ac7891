// One node that reads tracked entries and writes through the driver, and sends all that it sees to its parent.
import 'reflect-metadata';
import { setTimeout as sleep } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import { seededRandom } from '../../simulation/workload.mjs';
import { now, pickRead, pickWrite, write } from './workload.mjs';

const { id, seed, build, url, redis, install } = JSON.parse(process.argv[2]);
const { CacheService, HybridCacheModule } = await import(`${build}/index.js`);
const { trackPostgres } = await import(`${build}/postgres/index.js`);

const events = [];
process.on('unhandledRejection', (error) =>
  events.push({ type: 'error', at: now(), message: String(error?.stack) }),
);
process.on('disconnect', () => process.exit());
setInterval(() => process.send(events.splice(0)), 100);

const connection = { connectionString: url, application_name: `tracker ${id}` };
const postgres = trackPostgres({ connection, install });
const pool = new postgres.driver.Pool({ connectionString: url, max: 5 })
  .on('error', () => {})
  .on('connect', (client) => client.on('error', () => {}));
const app = await NestFactory.createApplicationContext(
  { module: class App {}, imports: [HybridCacheModule.forRoot({ redis, tracker: postgres })] },
  { logger: false },
);
const cache = app.get(CacheService);
cache.on('l2Error', () => events.push({ type: 'l2Error', by: id, at: now() }));
const random = seededRandom(seed);

async function keepReading() {
  for (;;) {
    const { key, load } = pickRead(random, pool);
    const at = now();
    const options = { track: true, ttl: '1h' };
    const entry = await cache.getOrSetEntry(key, load, options).catch(() => undefined);
    if (entry)
      events.push({
        type: 'read',
        by: id,
        at,
        isHit: entry.source !== 'factory',
        rows: entry.value,
      });
    await sleep(10);
  }
}

async function keepWriting() {
  for (;;) {
    events.push(await write(pool, id, pickWrite(random, id)));
    await sleep(random.between(0, 100));
  }
}

await Promise.all([keepReading(), keepReading(), keepWriting()]);
