import { Command, type Cluster, type Redis } from 'ioredis';
import { messageOf } from '../../support/errors.js';
import { SCRIPT } from './lua/script.js';
import { createClient, type RedisTarget } from './target.js';

interface Scripted {
  hybridCacheBuffer(keyCount: number, ...args: (string | string[] | Buffer)[]): Promise<Buffer>;
}

/** One connection to a Redis, a Sentinel group or a Cluster, with their differences evened out. */
export class RedisClient {
  readonly isCluster: boolean;
  readonly keyPrefix: string;
  readonly database: number;
  readonly description: string;
  /** Set until the first attempt to connect has ended. Calls wait for it, and never for a later one. */
  connecting: Promise<void> | undefined;
  private readonly redis: Redis | Cluster;
  private connectionError: string | undefined;

  constructor(target: RedisTarget, timeout: number) {
    const { client, keyPrefix } = createClient(target, timeout);
    this.redis = client;
    this.keyPrefix = keyPrefix;
    this.isCluster = client.isCluster;
    this.database = this.isCluster ? 0 : Number((client as Redis).options.db ?? 0);
    this.description = describe(client);
    client.defineCommand('hybridCache', { lua: SCRIPT });
    client.on('error', (error: Error & { lastNodeError?: unknown }) => {
      this.connectionError = messageOf(error.lastNodeError ?? error);
    });
    client.on('ready', () => (this.connectionError = undefined));
    this.connecting = new Promise((resolve) => {
      const done = (): void => {
        this.connecting = undefined;
        resolve();
      };
      for (const event of ['ready', 'error', 'close', 'end']) client.once(event, done);
    });
  }

  runScript(keys: string[], frames: Buffer, channel: string, sender: string): Promise<Buffer> {
    return (this.redis as unknown as Scripted).hybridCacheBuffer(
      keys.length,
      keys,
      frames,
      channel,
      sender,
    );
  }

  publish(channel: string, message: string): Promise<unknown> {
    return this.redis.publish(channel, message);
  }

  slotOf(key: string): number {
    return this.isCluster ? new Command('get', [key]).getSlot()! : 0;
  }

  serverOf(slot: number): string {
    return this.isCluster ? ((this.redis as Cluster).slots[slot]?.[0] ?? '') : '';
  }

  /** In an order that is the same from call to call. */
  primaries(): Redis[] {
    if (!this.isCluster) return [this.redis as Redis];
    const address = ({ options }: Redis): string => `${options.host}:${options.port}`;
    const nodes = (this.redis as Cluster).nodes('master');
    if (nodes.length === 0) throw new Error('the cluster is not connected');
    return nodes.sort((a, b) => address(a).localeCompare(address(b)));
  }

  /** ioredis only sees errors that end the whole script, so it misses this one. */
  reconnectIfDemoted(failure: string): void {
    if (!failure.includes('READONLY')) return;
    if (this.isCluster) (this.redis as Cluster).refreshSlotsCache();
    else if (this.redis.status === 'ready') this.redis.disconnect(true);
  }

  /** A new error with the real cause. ioredis's own can carry the password in its `command`. */
  explain(error: unknown): Error {
    if (this.redis.status === 'ready') return new Error(messageOf(error));
    return new Error(this.connectionError ?? 'not connected');
  }

  close(): void {
    this.redis.disconnect();
  }
}

function describe(client: Redis | Cluster): string {
  if (client.isCluster) return 'Redis Cluster';
  const { sentinels, name, path, host, port } = (client as Redis).options;
  return sentinels ? `Redis (Sentinel group "${name}")` : `Redis at ${path ?? `${host}:${port}`}`;
}
