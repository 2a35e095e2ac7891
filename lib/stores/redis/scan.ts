import type { KeyPage } from '../../protocol/ports.js';
import type { RedisClient } from './transport/client.js';

const SCAN_COUNT = '1000';

type Visit = (key: string) => Promise<unknown>;

/** Some of one server's keys that have the prefix. */
export async function scanPage(
  { topology }: RedisClient,
  address: string,
  prefix: string,
  cursor = '0',
): Promise<KeyPage> {
  const server = topology.primaries.find((primary) => primary.address === address);
  if (!server) throw new Error(`${address} is no longer a primary`);
  const pattern = `${prefix.replace(/[\\*?[\]]/g, '\\$&')}*`;
  const reply = await server.ask('scan', cursor, 'MATCH', pattern, 'COUNT', SCAN_COUNT);
  const [next, keys] = reply as [Buffer, Buffer[]];
  return { keys: keys.map(String), cursor: String(next) === '0' ? undefined : String(next) };
}

/** Visits the keys of one `scanPage`. Returns where to go on, or undefined at the end. */
export async function scanServer(
  client: RedisClient,
  address: string,
  prefix: string,
  cursor: unknown,
  visit: Visit,
): Promise<unknown> {
  const page = await scanPage(client, address, prefix, cursor as string | undefined);
  await Promise.all(page.keys.map((key) => visit(key)));
  return page.cursor;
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
