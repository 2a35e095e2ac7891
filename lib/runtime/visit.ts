import { unescape } from 'node:querystring';
import type { WriteSettings } from '../protocol/node-report.js';
import { findCache } from '../stores/redis/find-caches.js';
import { namespaceOf } from './connect.js';
import { Runtime } from './runtime.js';

/** A cache as someone outside the app names it. */
export interface CacheAddress {
  readonly redis: string;
  readonly keyPrefix: string;
  readonly name: string;
}

/** A cache that has been opened from outside, and the settings of its live nodes, if there are any. */
export interface Visit {
  readonly runtime: Runtime;
  readonly settings: WriteSettings | undefined;
}

/** A person waits, and may be far from Redis. */
const TIMEOUT = '3s';

/** Opens a cache with none of the app's code. If Redis has no such cache, it gives some that it has. */
export async function visit(address: CacheAddress): Promise<Visit | Omit<CacheAddress, 'redis'>[]> {
  const { redis, keyPrefix, name } = address;
  const found = await findCache(redis, namespaceOf(keyPrefix, name));
  if (found !== true) {
    const parts = found.map((namespace) => /^(.*)hc\d+:([^:]*):$/s.exec(namespace)!);
    return parts.map(([, prefix, other]) => ({ keyPrefix: prefix, name: unescape(other) }));
  }
  const open = (settings?: Omit<WriteSettings, 'backplane'>): Promise<Runtime> => {
    const defaults = { l2: { hardTimeout: TIMEOUT } };
    const options = { redis, keyPrefix, defaults, requireStore: true, ...settings };
    return new Runtime(name, options).start('visitor');
  };
  const first = await open();
  try {
    const all = (await first.remote.fleet!.callRoll('any')).reports.map(({ settings }) => settings);
    if (all.length === 0) return { runtime: await open(), settings: undefined };
    // During a deploy the nodes may differ, and the most careful of them is followed.
    const [{ limits }] = all;
    const replicaLag = Math.max(...all.map((one) => one.replicaLag));
    const { backplane } = all.find((one) => one.backplane === 'other') ?? all[0];
    const known = Object.keys(first.engine.node.limits) as (keyof typeof limits)[];
    const own = Object.fromEntries(
      known.map((limit) => [limit, limits[limit]]),
    ) as unknown as typeof limits;
    return {
      runtime: await open({ replicaLag, limits: own }),
      settings: { replicaLag, limits, backplane },
    };
  } finally {
    await first.close();
  }
}
