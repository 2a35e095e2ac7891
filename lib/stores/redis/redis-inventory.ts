import { decodeRecord, toKeyState } from '../../protocol/entry-record.js';
import type { EntryHead, Inventory } from '../../protocol/ports.js';
import type { Result } from './batch.js';
import type { Batcher } from './batcher.js';
import type { RedisNames } from './names.js';
import { recordOf } from './results.js';
import { scanPage } from './scan.js';
import type { RedisClient } from './transport/client.js';

function headOf(result: Result): EntryHead | undefined {
  const { bytes, view, start, end, now, position } = result;
  const { entry } = toKeyState(decodeRecord(bytes, start + 8, end, view), now, false, position);
  return entry && { entry, size: result.number(0) };
}

export function redisInventory(
  client: RedisClient,
  batcher: Batcher,
  names: RedisNames,
): Inventory {
  const { entryPrefix: entries, limitPrefix: limits, lockPrefix: locks } = names;
  const prefixes = { entries, limits, locks };
  return {
    async scan(area, prefix, shard, from) {
      const address = shard ?? client.topology.primaries[0].address;
      const { keys, cursor } = await scanPage(client, address, prefixes[area] + prefix, from);
      return { keys: keys.map((key) => key.slice(prefixes[area].length)), cursor };
    },
    head: (key, call) => batcher.send('head', entries + key, {}, call, headOf),
    readLimit: (key, call) =>
      batcher.send('record', limits + key, {}, call, (result) => ({
        record: recordOf(result),
        now: Math.floor(result.now),
      })),
    removeLimit: async (key, call) => Number(await client.ask('unlink', [limits + key], call)) > 0,
  };
}
