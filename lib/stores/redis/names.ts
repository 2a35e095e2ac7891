import { LEASE_HOLDERS } from '../../protocol/ports.js';
import { randomId } from '../../support/ids.js';
import { nameInSlot, slotOf } from './transport/slots.js';

/** The keys and channels of one cache. */
export class RedisNames {
  readonly entryPrefix: string;
  readonly entryPrefixBytes: number;
  readonly limitPrefix: string;
  readonly lockPrefix: string;
  readonly markPrefix: string;
  readonly log: string;
  /** Names that start with it are read to try a server, and never written. */
  readonly probePrefix: string;
  readonly channel: string;
  private readonly id = randomId();
  private ownInbox: string | undefined;
  private holdersKey: string | undefined;

  constructor(namespace: string, database: number) {
    this.entryPrefix = `${namespace}e:`;
    this.entryPrefixBytes = Buffer.byteLength(this.entryPrefix);
    this.limitPrefix = `${namespace}r:`;
    this.lockPrefix = `${namespace}l:`;
    this.markPrefix = `${namespace}m:`;
    this.log = `${namespace}tags`;
    this.probePrefix = `${namespace}probe:`;
    // Channels are shared by all of a server's databases.
    this.channel = `${namespace}notices:${database}`;
  }

  /**
   * This node's own channel, for heartbeats and for the fills that it waits for. It is in the slot
   * of `channel`, because one connection cannot subscribe to two shards where pub/sub is sharded.
   */
  get inbox(): string {
    return (this.ownInbox ??= beside(this.channel, `${this.channel}:${this.id}`));
  }

  /** What other nodes add to `channel` to reach `inbox`. */
  get address(): string {
    return this.inbox.slice(this.channel.length);
  }

  /** The holders of L1 leases are beside the log, so that a Cluster has only one shard that all need. */
  ofMarks(name: string): string {
    if (name !== LEASE_HOLDERS) return this.markPrefix + name;
    return (this.holdersKey ??= beside(this.log, this.markPrefix + name));
  }

  /** Matches this cache's entries, whatever characters its prefix has. */
  get entryPattern(): string {
    return `${this.entryPrefix.replace(/[\\*?[\]]/g, '\\$&')}*`;
  }
}

/** A name that starts with `stem`, in the slot of `other`. */
function beside(other: string, stem: string): string {
  const wanted = slotOf(other);
  return nameInSlot(stem, (slot) => slot === wanted)!;
}
