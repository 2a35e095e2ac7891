import { setTimeout as sleep } from 'node:timers/promises';
import { boot, IN_FLIGHT, ioredis, KEYS, rate } from './common.mjs';

/** Auto-pipelining holds a lone call back, so a peer is faster without it there. */
const pipelinedFor = (lanes) => ({ enableAutoPipelining: lanes > 1 });

async function limit(subject, redis, lanes) {
  let consume;
  if (subject.startsWith('ours')) {
    const { limiter } = await boot(redis && { redis });
    // The bucket refills slowly, so that its record lasts and holds a count, as the window's does.
    const rule = subject.endsWith('token bucket')
      ? { algorithm: 'token-bucket', limit: 60, burst: 1e9, window: '1m' }
      : { limit: 1e9, window: '1m' };
    consume = (key) => limiter.consume(key, rule);
  } else {
    const { RateLimiterMemory, RateLimiterRedis } = await import('rate-limiter-flexible');
    const rule = {
      points: 1e9,
      duration: 60,
      ...(!subject.includes('default') && { keyPrefix: '' }),
    };
    const limiter = redis
      ? new RateLimiterRedis({ ...rule, storeClient: await ioredis(redis, pipelinedFor(lanes)) })
      : new RateLimiterMemory(rule);
    consume = (key) => limiter.consume(key);
  }
  return rate((n) => consume(KEYS[n % KEYS.length]), { lanes, chunk: redis && 10 });
}

export const memoryLimit = (subject) => limit(subject, undefined, 1);
export const redisLimit = (subject, { redis, lanes = IN_FLIGHT }) => limit(subject, redis, lanes);

let queue = Promise.resolve();

/** Each makes a client with its own connection, whose `acquire` resolves to a lock. */
const LOCKS = {
  async ours(redis) {
    const { locks } = await boot({ redis });
    return (key) => locks.acquire(key);
  },
  async 'redis-semaphore'(redis, lanes) {
    const { Mutex } = await import('redis-semaphore');
    const client = await ioredis(redis, pipelinedFor(lanes));
    return async (key) => {
      const mutex = new Mutex(client, key, { refreshInterval: 0 });
      await mutex.acquire();
      return mutex;
    };
  },
  'in-process queue': () => () =>
    new Promise(
      (granted) => (queue = queue.then(() => new Promise((release) => granted({ release })))),
    ),
};

export async function freeLock(subject, { redis, lanes = IN_FLIGHT }) {
  const acquire = await LOCKS[subject](redis, lanes);
  return rate(async (n) => (await acquire(KEYS[n % KEYS.length])).release(), { lanes, chunk: 10 });
}

async function contend(subject, redis, figure) {
  const clients = [];
  for (let i = 0; i < 8; i++) clients.push(await LOCKS[subject](redis, 1));
  async function run(duration) {
    const start = performance.now();
    let [sections, longestWait] = [0, 0];
    const client = async (acquire) => {
      while (performance.now() < start + duration) {
        const asked = performance.now();
        const lock = await acquire('contended');
        longestWait = Math.max(longestWait, performance.now() - asked);
        await sleep(2);
        await lock.release();
        sections++;
        await sleep(5);
      }
    };
    await Promise.all(clients.map(client));
    return { perSecond: (sections * 1000) / (performance.now() - start), longestWait };
  }
  return async () => (await run(1500))[figure];
}

export const contendedLock = (subject, { redis }) => contend(subject, redis, 'perSecond');
export const longestWait = (subject, { redis }) => contend(subject, redis, 'longestWait');
