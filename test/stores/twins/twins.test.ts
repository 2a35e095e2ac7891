import { Redis } from 'ioredis';
import { recordStore } from 'nestjs-hybrid-cache';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { redisStore } from '../../../lib/stores/redis/redis-store.js';
import { ServerClock } from '../../../lib/stores/redis/transport/server-clock.js';
import { systemClock } from '../../../lib/support/clock.js';
import { seededRandom } from '../../simulation/workload.mjs';
import { forSuite } from '../../support/fixtures.js';
import { rounds } from '../../support/length.js';
import { hasRedis, startRedis } from '../../support/servers.mjs';
import { OPERATIONS } from './operations.js';
import { GRID, setRedisClock, START } from './redis-clock.js';

vi.mock('../../../lib/stores/redis/lua/prelude.js', async (original) => {
  const prelude = await original<{ PRELUDE: string }>();
  const { CLOCK_SHIM } = await import('./redis-clock.js');
  return { ...prelude, PRELUDE: CLOCK_SHIM + prelude.PRELUDE };
});

const SEEDS = Number(process.env.TWIN_SEEDS ?? rounds(3, 10));
const STEPS = 300;
const PAUSES = [1, 1, 1, 2, 3, 5, 10, 15, 30].map((steps) => steps * GRID);
/** The clock leaps, and no call is to be dropped as late. */
const call = { timeout: 1e9, notify: false, abandoned: false };

/** The TypeScript rules, on records that end exactly on time, as Redis's keys do here. */
function rulesStore(now) {
  const records = new Map();
  const get = (id) => (records.get(id)?.expiresAt > now() ? records.get(id) : undefined);
  return recordStore({
    name: 'rules',
    open: () => ({
      now,
      get: async (id) => get(id),
      async swap(id, revision, record) {
        if (get(id)?.revision !== revision) return false;
        records.set(id, record && { ...record, revision: Symbol() });
        return true;
      },
      list: (prefix) => [...records.keys()].filter((id) => id.startsWith(prefix)),
    }),
  });
}

async function open(store) {
  const context = { namespace: 'twins:', sender: 'test', clock: systemClock, timeout: 10_000 };
  const connection = store.open(context);
  onTestFinished(() => connection.close());
  const { entries, log, limits, locks, marks, texts } = connection;
  const start = await log.position(call);
  return {
    entries,
    log,
    limits,
    locks,
    marks,
    texts,
    call,
    start,
    grants: new Map(),
    generations: [],
  };
}

/** Generations are random, so each is replaced by its place among those that the store has shown. */
function comparable(reply, generations) {
  if (Buffer.isBuffer(reply)) return reply.toString();
  if (typeof reply !== 'object' || reply === null) return reply;
  const fields = Object.entries(reply).map(([name, value]) => {
    if (name !== 'generation') return [name, comparable(value, generations)];
    if (!generations.includes(value)) generations.push(value);
    return [name, generations.indexOf(value)];
  });
  return Object.fromEntries(fields);
}

describe.skipIf(!hasRedis)('the Lua and the TypeScript rules give the same replies', () => {
  const redis = forSuite(startRedis);

  it.each(Object.entries(OPERATIONS))('for %s', { timeout: 300_000 }, async (_part, operations) => {
    const admin = new Redis(redis.url);
    onTestFinished(() => admin.disconnect());
    const names = Object.keys(operations).flatMap((name) =>
      Array(operations[name].weight).fill(name),
    );
    for (let seed = 1; seed <= SEEDS; seed++) {
      const random = seededRandom(seed);
      let now = START;
      // Plain commands go by the client's idea of Redis's clock.
      vi.spyOn(ServerClock.prototype, 'at').mockImplementation(() => now);
      await admin.flushall();
      await setRedisClock(admin, now);
      const sides = [await open(redisStore(redis.url)), await open(rulesStore(() => now))];
      const trail = [];
      for (let step = 0; step < STEPS; step++) {
        if (random.chance(0.3)) {
          now += random.chance(0.04) ? 60_000 : random.pick(PAUSES);
          await setRedisClock(admin, now);
        }
        const name = random.pick(names);
        const args = operations[name].draw(random);
        trail.push(`${now - START} ms: ${name} ${JSON.stringify(comparable(args, []))}`);
        // A lone call may have a script of its own. Beside another, it runs in the general one.
        const beside = seed % 2 === 0 && sides[0].locks.isWanted('another', call);
        const [lua, rules] = await Promise.all(
          sides.map(async (side) =>
            comparable(await operations[name].send(side, args), side.generations),
          ),
        );
        await beside;
        expect(lua, `seed ${seed}, after\n${trail.slice(-10).join('\n')}\n`).toEqual(rules);
      }
    }
  });
});
