import type { RedisClient } from './transport/client.js';

const SCAN_COUNT = '1000';

type Visit = (key: string) => Promise<unknown>;

/** Visits some of one server's keys that have the prefix. Returns where to go on, or undefined at the end. */
export async function scanServer(
  { topology }: RedisClient,
  address: string,
  prefix: string,
  cursor: unknown,
  visit: Visit,
): Promise<unknown> {
  const server = topology.primaries.find((primary) => primary.address === address);
  if (!server) throw new Error(`${address} is no longer a primary`);
  const pattern = `${prefix.replace(/[\\*?[\]]/g, '\\$&')}*`;
  const from = (cursor as string | undefined) ?? '0';
  const reply = await server.ask('scan', from, 'MATCH', pattern, 'COUNT', SCAN_COUNT);
  const [next, keys] = reply as [Buffer, Buffer[]];
  await Promise.all(keys.map((key) => visit(String(key))));
  return String(next) === '0' ? undefined : String(next);
}

/** As `scanServer`, for one primary after another. */
export async function scanAll(
  client: RedisClient,
  prefix: string,
  cursor: unknown,
  visit: Visit,
): Promise<unknown> {
  await client.opening;
  const [index, from] = (cursor as [number, unknown] | undefined) ?? [0, undefined];
  const server = client.topology.primaries.at(index);
  if (!server && index === 0) throw client.topology.unavailable();
  if (!server) return undefined;
  const next = await scanServer(client, server.address, prefix, from, visit);
  return [next === undefined ? index + 1 : index, next];
}
