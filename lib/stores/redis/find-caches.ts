import { setTimeout } from 'node:timers/promises';
import { StoreUnavailableError } from '../../support/errors.js';
import { RedisNames } from './names.js';
import { scanAll } from './scan.js';
import { checkTarget, endpointsOf } from './target.js';
import { RedisClient } from './transport/client.js';

/** How much of a Redis is searched, in steps of about 1,000 keys. */
const MAX_STEPS = 200;
const TIMEOUT = 5000;

/**
 * Whether a cache has ever used this Redis, and if not, the namespaces of some that have. It writes
 * nothing, where a node would start a log under the wrong name.
 */
export async function findCache(target: unknown, namespace: string): Promise<true | string[]> {
  checkTarget(target);
  const endpoints = endpointsOf(target, TIMEOUT);
  const { log, probePrefix } = new RedisNames(endpoints.keyPrefix + namespace, endpoints.database);
  const client = new RedisClient(endpoints, { hasSlots: false }, probePrefix);
  const search = async (): Promise<true | string[]> => {
    await client.opening;
    if (client.topology.primaries.length === 0) throw client.topology.unavailable();
    if (Number(await client.ask('zcard', [log])) > 0) return true;
    const found = new Set<string>();
    const note = async (key: string): Promise<unknown> => {
      const [other] = /^.*?hc\d+:[^:]*:(?=tags$|[erl]:)/s.exec(key) ?? [];
      return other && found.add(other);
    };
    let cursor: unknown;
    for (let step = 0; step === 0 || (cursor !== undefined && step < MAX_STEPS); step++)
      cursor = await scanAll(client, '', cursor, note);
    return found.has(namespace) || [...found];
  };
  const giveUp = async (): Promise<never> => {
    await setTimeout(TIMEOUT, undefined, { ref: false });
    throw new Error(client.topology.obstacle() ?? `no answer within ${TIMEOUT} ms`);
  };
  try {
    return await Promise.race([search(), giveUp()]);
  } catch (error) {
    throw new StoreUnavailableError(endpoints.description, error);
  } finally {
    client.close();
  }
}
