import { LEASE_HOLDERS, MARKS_OF_KEY } from '../../protocol/ports.js';
import { randomId } from '../../support/ids.js';
import { nameInSlot, slotOf } from './transport/slots.js';

/** The keys and channels of one cache. */
export class RedisNames {
  readonly entryPrefix: string;
  readonly entryPrefixBytes: number;
  readonly limitPrefix: string;
  readonly lockPrefix: string;
  private readonly markPrefix: string;
  readonly log: string;
  readonly holders: string;
  /** Its hash tag puts the texts in the slot of the log. */
  readonly textPrefix: string;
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
    this.markPrefix = `${namespace}m:`;
    this.log = `${namespace}tags`;
    this.holders = this.ofMarks(LEASE_HOLDERS);
    this.textPrefix = `${namespace}x:{${this.log}}`;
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

  /** What other nodes add to `channel` to reach `inbox`. */
  get address(): string {
    return this.inbox.slice(this.channel.length);
  }

  /** Its hash tag puts a set of marks in the slot of the entry or the log that it belongs to. */
  ofMarks(name: string): string {
    if (!name.startsWith(MARKS_OF_KEY)) return `${this.markPrefix}{${this.log}}${name}`;
    const entry = this.entryPrefix + name.slice(MARKS_OF_KEY.length);
    return this.markPrefix + (entry.includes('}') ? name : `{${entry}}`);
  }
}
