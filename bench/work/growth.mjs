// How the CPU of one large call grows with its size.
import { boot, ioredis, library } from './common.mjs';

const linear = (title, small, unit) => {
  const [few, many] = [small, 10 * small].map((count) => `${count} ${unit}`);
  const targets = [{ subject: many, others: [few], name: few, most: 20 }];
  return { title, unit: ' ms', subjects: [few, many], targets };
};

export const GROWTH_WORKS = {
  transactionCpu: linear(
    'CPU for a transaction that sets and deletes a prefix for each row',
    1000,
    'rows',
  ),
  permitsCpu: linear("Redis's CPU for releasing all permits at once", 100, 'permits'),
  ruleNamesCpu: linear('CPU for ten calls of each rule on one key, in memory', 1000, 'names'),
};

const listOf = (subject) => Array.from({ length: Number.parseInt(subject) }, (_, index) => index);

async function cpuOf(work) {
  const before = process.cpuUsage();
  await work();
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000;
}

export async function transactionCpu(subject, { redis }) {
  const { aroundTransaction } = await library();
  const { cache } = await boot({ redis, defaults: { l2: { hardTimeout: '30s' } } });
  const write = async () => {
    for (const row of listOf(subject)) {
      await cache.set(`row:${row}`, row);
      await cache.deleteByPrefix(`list:${row}:`);
    }
  };
  return () => cpuOf(() => aroundTransaction(write));
}

export async function permitsCpu(subject, { redis }) {
  const { LockService } = await library();
  const locks = (await boot({ redis })).app.get(LockService);
  const admin = await ioredis(redis, {});
  const microseconds = async () =>
    Number(/cmdstat_evalsha:calls=\d+,usec=(\d+)/.exec(await admin.info('commandstats'))[1]);
  const all = listOf(subject);
  return async () => {
    const held = [];
    for (const _ of all) held.push(await locks.acquire(subject, { permits: all.length }));
    const before = await microseconds();
    await Promise.all(held.map((lock) => lock.release()));
    return ((await microseconds()) - before) / 1000;
  };
}

export async function ruleNamesCpu(subject) {
  const { RateLimitService } = await library();
  const limiter = (await boot()).app.get(RateLimitService);
  const rules = listOf(subject).map((index) => ({
    limit: 1e9,
    window: '1h',
    name: `rule ${index}`,
  }));
  return () =>
    cpuOf(async () => {
      for (let call = 0; call < 10; call++)
        for (const rule of rules) await limiter.consume('k', rule);
    });
}
