// Redis's time in our script, against a bare script that sends the same commands and decides nothing.
import { within } from '../targets.mjs';
import { boot, ioredis, KEYS, median, VALUE } from './common.mjs';

const [BARE, BATCHES, CALLS] = ['a bare script', 20, 50];
const RULE = { limit: 1e9, window: '1m' };
const TIME = `redis.call('TIME')`;
const REPLACE = `redis.call('GET', KEYS[1]) redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])`;

/** For each kind of call: how it is made, the bare script, and the size of what it stores. */
const CALLS_OF = {
  fill: {
    ours: ({ cache }, n) => cache.getOrSet(`product:${n}`, () => VALUE),
    bare: `${TIME} redis.call('ZMSCORE', KEYS[2], 'g', 'n', 'f') ${REPLACE}`,
    size: 250,
  },
  limit: {
    ours: ({ limiter }, n) => limiter.consume(KEYS[n % 500], RULE),
    bare: `${TIME} ${REPLACE}`,
    size: 33,
  },
  lock: {
    ours: async ({ locks }, n) => (await locks.acquire(KEYS[n % 500])).release(),
    bare: `${TIME} ${REPLACE}`,
    size: 25,
  },
  delete: {
    ours: ({ cache }, n) => cache.delete(KEYS[n % 500]),
    bare: `${TIME} redis.call('GET', KEYS[2] .. 's') redis.call('UNLINK', KEYS[1]) redis.call('PUBLISH', 'notices', ARGV[1])`,
    size: 70,
  },
};

const scriptWork = (what, call, ...targets) => ({
  title: `Redis's time in the script for ${what}, one call at a time`,
  unit: ' µs',
  run: 'scriptTime',
  given: { call },
  warmUp: 1,
  subjects: ['ours', BARE],
  targets,
});

export const SCRIPT_WORKS = {
  fillScript: scriptWork('a fill', 'fill', within(2, 'ours', BARE)),
  limitScript: scriptWork('a limit decision', 'limit', within(2, 'ours', BARE)),
  lockScript: scriptWork('taking or releasing a lock', 'lock'),
  deleteScript: scriptWork('a delete', 'delete'),
};

/** Redis counts wall time, so the median of short batches leaves out those that it lost the CPU in. */
export async function scriptTime(subject, { redis, call }) {
  const { ours, bare, size } = CALLS_OF[call];
  const client = await ioredis(redis, {});
  let send;
  if (subject === BARE) {
    const [sha, body] = [await client.script('LOAD', bare), 'x'.repeat(size)];
    await client.zadd('log', -1_800_000_000_000_000, 'g', 0, 'n', 0, 'f');
    send = (n) => client.evalsha(sha, 2, KEYS[n % 500], 'log', body, 600_000);
  } else {
    const node = await boot({ redis });
    send = (n) => ours(node, n);
  }
  let next = 0;
  return async () => {
    const times = [];
    while (times.length < BATCHES) {
      await client.config('RESETSTAT');
      for (let i = 0; i < CALLS; i++) await send(next++);
      const stats = await client.info('commandstats');
      times.push(Number(/cmdstat_evalsha:.*?usec_per_call=([\d.]+)/.exec(stats)[1]));
    }
    return median(times);
  };
}
