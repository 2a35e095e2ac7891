import type { Area, Shards, StoreCall } from '../../protocol/ports.js';
import type { RedisNames } from './names.js';
import type { RedisEntries } from './redis-entries.js';
import type { RedisClient } from './transport/client.js';
import { nameInSlot, SLOT_COUNT, slotOf } from './transport/slots.js';

/** The primaries of a Cluster, each named by its address. */
export class RedisShards implements Shards {
  private readonly prefixes: Record<Exclude<Area, 'marks'>, string>;

  constructor(
    private readonly client: RedisClient,
    private readonly names: RedisNames,
    private readonly entries: RedisEntries,
  ) {
    const { entryPrefix, limitPrefix, lockPrefix, log } = names;
    this.prefixes = {
      entries: entryPrefix,
      limits: limitPrefix,
      locks: lockPrefix,
      log,
    };
  }

  all(): string[] {
    return this.client.topology.primaries.map(({ address }) => address);
  }

  slotOf(area: Area, key: string): number {
    return slotOf(area === 'marks' ? this.names.ofMarks(key) : this.prefixes[area] + key);
  }

  ownerOf(slot: number): string | undefined {
    return this.client.topology.ownerOf(slot)?.address;
  }

  /** It reads a key, because a Cluster that is down still answers commands that have none. */
  async probe(shard: string, call: StoreCall): Promise<void> {
    const isOwn = (slot: number): boolean => this.ownerOf(slot) === shard;
    let slot = 0;
    while (slot < SLOT_COUNT && !isOwn(slot)) slot++;
    const key = slot < SLOT_COUNT ? nameInSlot(this.names.probePrefix, isOwn) : undefined;
    if (key) await this.client.ask('get', [key], call);
  }

  purge(shard: string, generation: number, cursor: unknown, call: StoreCall): Promise<unknown> {
    return this.entries.scan(shard, cursor, (key) => this.entries.purgeKey(key, generation, call));
  }

  wipe(
    shard: string,
    slots: ReadonlySet<number>,
    cursor: unknown,
    call: StoreCall,
  ): Promise<unknown> {
    const { entries, names } = this;
    return entries.scan(shard, cursor, async (key) => {
      if (slots.has(slotOf(key)))
        await entries.invalidate(key.slice(names.entryPrefix.length), 'delete', call);
    });
  }
}
