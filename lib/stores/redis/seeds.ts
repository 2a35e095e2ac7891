import type { SrvRecord } from 'node:dns';
import { isIP } from 'node:net';
import { Redis, type Cluster, type ClusterOptions, type RedisOptions } from 'ioredis';

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** The nodes that a Cluster client was made with. ioredis takes ports, URLs and options. */
export function startupNodesOf(cluster: Cluster): RedisOptions[] {
  const nodes = Reflect.get(cluster, 'startupNodes') as (string | number | RedisOptions)[];
  return nodes.map((node) => {
    if (typeof node === 'number') return { port: node };
    return typeof node === 'string' ? new Redis(node, { lazyConnect: true }).options : node;
  });
}

/** Their addresses, found as the client's own `dnsLookup` and `useSRVRecords` say. */
export async function resolveSeeds(
  nodes: readonly RedisOptions[],
  { dnsLookup, resolveSrv, useSRVRecords }: ClusterOptions,
): Promise<Address[]> {
  const lookUp = async ({ host, port }: Address): Promise<Address> => ({
    host: isIP(host) || !dnsLookup ? host : await called<string>((done) => dnsLookup(host, done)),
    port,
  });
  const resolve = async ({ host, port }: RedisOptions): Promise<Address[]> => {
    const given = { host: host || '127.0.0.1', port: Number(port ?? 6379) };
    if (!useSRVRecords || !resolveSrv || isIP(given.host)) return [await lookUp(given)];
    const records = await called<SrvRecord[]>((done) => resolveSrv(given.host, done));
    return Promise.all(records.map((record) => lookUp({ host: record.name, port: record.port })));
  };
  const results = await Promise.allSettled(nodes.map(resolve));
  const found = results.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
  if (found.length > 0) return found;
  const failure = results.find((result) => result.status === 'rejected');
  throw failure?.reason ?? new Error('the Cluster client has no startup nodes');
}

function called<T>(start: (done: (error: unknown, value?: T) => void) => void): Promise<T> {
  return new Promise((resolve, reject) =>
    start((error, value) => (error ? reject(error) : resolve(value!))),
  );
}
