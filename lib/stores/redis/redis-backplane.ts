import type { BackplaneConnection, BackplaneSubscriber } from '../../protocol/backplane.js';
import { ignore, messageOf } from '../../support/errors.js';
import { randomId } from '../../support/ids.js';
import type { RedisNames } from './names.js';
import type { RedisClient } from './transport/client.js';
import { CHECK_INTERVAL, type Connection } from './transport/connection.js';
import { redirectOf } from './transport/request.js';

interface Subscription {
  readonly server: Connection;
  readonly ready: Promise<unknown>;
  close(): void;
}

interface PendingEcho {
  readonly id: string;
  /** The primaries that are still to be heard from, by the message that each was asked to publish. */
  readonly awaited: Map<string, Connection>;
  hasCome: boolean;
  resolve(): void;
  reject(error: Error): void;
}

const { setInterval: realInterval, clearInterval: clearRealInterval } = globalThis;

/**
 * Pub/sub on a connection of its own. That connection never reconnects by itself, which would
 * hide a gap: it is dropped, and the next heartbeat makes a new one.
 *
 * Each primary of a Cluster publishes its own notices, so a heartbeat goes through each. One that
 * this node cannot reach is left out, because its keys cannot be checked either. Its return is a gap.
 */
export class RedisBackplane implements BackplaneConnection {
  private subscription: Subscription | undefined;
  private pending: PendingEcho | undefined;
  private readonly leftOut = new Set<Connection>();
  /** An echo is waiting for the subscription to be made. */
  private isJoining = false;
  private closed = false;

  readonly direct: BackplaneConnection['direct'];

  constructor(
    private readonly client: RedisClient,
    private readonly names: RedisNames,
    private readonly subscriber: BackplaneSubscriber,
  ) {
    this.direct = {
      address: names.address,
      send: (address, message) => this.publishOn(names.channel + address, message),
    };
  }

  publish(message: string): Promise<void> {
    return this.publishOn(this.names.channel, message);
  }

  async echo(): Promise<void> {
    const { topology } = this.client;
    await topology.opening;
    // The last one never came back, so the connection is open in name only.
    const isStuck = this.client.hasSlots && this.isJoining;
    if (this.pending || isStuck) this.drop(this.subscription);
    const subscription = (this.subscription ??= this.subscribe());
    this.isJoining = true;
    await subscription.ready;
    if (subscription !== this.subscription) throw new Error('the subscription was closed');
    this.isJoining = false;

    for (const server of this.leftOut) {
      if (!server.isResponsive && topology.primaries.includes(server)) continue;
      this.leftOut.delete(server);
      this.subscriber.onGap();
    }
    await this.goRound(topology.primaries);
  }

  close(): void {
    this.closed = true;
    this.drop(this.subscription);
  }

  private async publishOn(channel: string, message: string): Promise<void> {
    const { client } = this;
    if (client.opening) await client.opening;
    // Any server will do, and the one that has the subscription is known to be well.
    const server = this.subscription?.server;
    if (server?.isResponsive) await server.ask('publish', channel, message);
    else await client.ask('publish', [channel, message]);
  }

  private goRound(primaries: readonly Connection[]): Promise<void> {
    let watching: NodeJS.Timeout | undefined;
    return new Promise<void>((resolve, reject) => {
      const echo: PendingEcho = {
        id: randomId(),
        awaited: new Map(),
        hasCome: false,
        resolve,
        reject,
      };
      this.pending = echo;
      primaries.forEach((server, index) => {
        const message = `${echo.id}/${index}`;
        echo.awaited.set(message, server);
        server.ask('publish', this.names.inbox, message).catch((error: Error) => {
          // Where pub/sub is sharded, only the channel's own shard publishes.
          if (!redirectOf(error.message)) this.leftOut.add(server);
          this.stopAwaiting(echo, message, error);
        });
      });
      if (primaries.length < 2) return;
      watching = realInterval(() => this.leaveOutSilent(echo), CHECK_INTERVAL).unref();
    }).finally(() => clearRealInterval(watching));
  }

  private leaveOutSilent(echo: PendingEcho): void {
    for (const [message, server] of echo.awaited) {
      if (server.isResponsive || (server.opening && !echo.hasCome)) continue;
      this.leftOut.add(server);
      this.stopAwaiting(echo, message, new Error(`${server.address} does not answer`));
    }
  }

  /** With no `error`, the message has come back. */
  private stopAwaiting(echo: PendingEcho, message: string, error?: Error): void {
    if (this.pending !== echo || !echo.awaited.delete(message)) return;
    echo.hasCome ||= !error;
    if (echo.awaited.size > 0) return;
    this.pending = undefined;
    if (echo.hasCome) return echo.resolve();
    this.leftOut.clear();
    echo.reject(error!);
    if (this.client.hasSlots) this.drop(this.subscription);
  }

  /** The channel's own shard, which sharded pub/sub insists on, unless it is in trouble. */
  private chooseServer(): Connection {
    const { client, names } = this;
    const owner = client.ownerOf(names.channel);
    if (!owner) throw client.topology.unavailable();
    const servers = [owner, ...client.topology.primaries];
    const isWell = (server: Connection): boolean =>
      server.isResponsive || server.opening !== undefined;
    return servers.find(isWell) ?? owner;
  }

  private subscribe(): Subscription {
    if (this.closed) throw new Error('the backplane is closed');
    const { channel, inbox } = this.names;
    const server = this.chooseServer();
    const redis = server.redis.duplicate({
      db: 0,
      lazyConnect: true,
      socketTimeout: server.redis.options.connectTimeout,
      retryStrategy: () => null,
      sentinelRetryStrategy: () => null,
    });
    let cause: unknown;
    const ready = redis
      .connect()
      .then(() => redis.subscribe(channel, inbox))
      .catch((error: unknown) => {
        this.drop(subscription);
        throw new Error(messageOf(cause ?? error));
      });
    const subscription = {
      server,
      ready,
      close: () => redis.disconnect(),
    };
    ready.catch(ignore);
    redis.on('error', (error) => (cause = error));
    redis.on('close', () => this.drop(subscription));
    for (const event of ['message', 'smessage'])
      redis.on(event, (from: string, message: string) => this.receive(from, message));
    return subscription;
  }

  private receive(channel: string, message: string): void {
    if (channel === this.names.channel) this.subscriber.onMessage(message);
    else if (message.startsWith('[')) this.subscriber.onOwnMessage?.(message);
    else if (this.pending) this.stopAwaiting(this.pending, message);
  }

  private drop(subscription: Subscription | undefined): void {
    if (!subscription || subscription !== this.subscription) return;
    this.subscription = undefined;
    this.pending?.reject(new Error('the subscription was closed'));
    this.pending = undefined;
    subscription.close();
    this.subscriber.onGap();
  }
}
