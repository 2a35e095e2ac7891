import type { Shards } from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';
import type { Batcher } from './batcher.js';
import type { RedisNames } from './names.js';
import { scanServer } from './scan.js';
import type { RedisClient } from './transport/client.js';
import { nameInSlot, SLOT_COUNT, slotOf } from './transport/slots.js';

/** The primaries of a Cluster, each named by its address. */
export function redisShards(client: RedisClient, batcher: Batcher, names: RedisNames): Shards {
  const { topology } = client;
  const { entryPrefix, limitPrefix, lockPrefix, log } = names;
  const prefixes = { entries: entryPrefix, limits: limitPrefix, locks: lockPrefix, log };
  const ownerOf = (slot: number): string | undefined => topology.ownerOf(slot)?.address;
  return {
    all: () => topology.primaries.map(({ address }) => address),
    slotOf: (area, key) => slotOf(area === 'marks' ? names.ofMarks(key) : prefixes[area] + key),
    ownerOf,
    // It reads a key, because a Cluster that is down still answers commands that have none.
    async probe(shard, call) {
      const isOwn = (slot: number): boolean => ownerOf(slot) === shard;
      let slot = 0;
      while (slot < SLOT_COUNT && !isOwn(slot)) slot++;
      const key = slot < SLOT_COUNT ? nameInSlot(names.probePrefix, isOwn) : undefined;
      if (key) await client.ask('get', [key], call);
    },
    purge: (shard, generation, cursor, call) =>
      scanServer(client, shard, entryPrefix, cursor, (name) =>
        batcher.send('purge', name, { generation }, call, ignore),
      ),
    wipe: (shard, slots, cursor, call) =>
      scanServer(client, shard, entryPrefix, cursor, async (name) => {
        if (slots.has(slotOf(name))) await batcher.send('delete', name, {}, call, ignore);
      }),
  };
}
