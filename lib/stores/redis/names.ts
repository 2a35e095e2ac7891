/** The keys and channels of one cache. */
export class RedisNames {
  readonly entryPrefix: string;
  readonly entryPrefixBytes: number;
  readonly limitPrefix: string;
  readonly lockPrefix: string;
  readonly log: string;
  readonly channel: string;

  constructor(namespace: string, database: number) {
    this.entryPrefix = `${namespace}e:`;
    this.entryPrefixBytes = Buffer.byteLength(this.entryPrefix);
    this.limitPrefix = `${namespace}r:`;
    this.lockPrefix = `${namespace}l:`;
    this.log = `${namespace}tags`;
    // Channels are shared by all of a server's databases.
    this.channel = `${namespace}notices:${database}`;
  }

  /** Matches this cache's entries, whatever characters its prefix has. */
  get entryPattern(): string {
    return `${this.entryPrefix.replace(/[\\*?[\]]/g, '\\$&')}*`;
  }
}
