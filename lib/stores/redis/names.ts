import { randomId } from '../../support/ids.js';
import { nameInSlot, slotOf } from './transport/slots.js';

/** The keys and channels of one cache. */
export class RedisNames {
  readonly entryPrefix: string;
  readonly entryPrefixBytes: number;
  readonly limitPrefix: string;
  readonly lockPrefix: string;
  readonly log: string;
  /** Names that start with it are read to try a server, and never written. */
  readonly probePrefix: string;
  readonly channel: string;
  private readonly id = randomId();
  private ownInbox: string | undefined;

  constructor(namespace: string, database: number) {
    this.entryPrefix = `${namespace}e:`;
    this.entryPrefixBytes = Buffer.byteLength(this.entryPrefix);
    this.limitPrefix = `${namespace}r:`;
    this.lockPrefix = `${namespace}l:`;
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
    if (this.ownInbox) return this.ownInbox;
    const wanted = slotOf(this.channel);
    return (this.ownInbox = nameInSlot(`${this.channel}:${this.id}`, (slot) => slot === wanted)!);
  }

  /** Matches this cache's entries, whatever characters its prefix has. */
  get entryPattern(): string {
    return `${this.entryPrefix.replace(/[\\*?[\]]/g, '\\$&')}*`;
  }
}
