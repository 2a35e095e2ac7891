import type { Redis } from 'ioredis';
import type { BackplaneConnection, BackplaneSubscriber } from '../../protocol/backplane.js';
import { ignore, messageOf } from '../../support/errors.js';
import { randomId } from '../../support/ids.js';
import type { RedisClient } from './client.js';

interface Subscription {
  readonly redis: Redis;
  readonly ready: Promise<unknown>;
}

interface Echo {
  readonly id: string;
  missing: number;
  resolve(): void;
  reject(error: Error): void;
}

/**
 * Pub/sub on a connection of its own. That connection never reconnects by itself, which would
 * hide a gap: it is dropped, and the next heartbeat makes a new one.
 */
export class RedisBackplane implements BackplaneConnection {
  private readonly echoChannel: string;
  private subscription: Subscription | undefined;
  private pending: Echo | undefined;
  private attempts = 0;
  private closed = false;

  constructor(
    private readonly client: RedisClient,
    private readonly channel: string,
    private readonly subscriber: BackplaneSubscriber,
  ) {
    this.echoChannel = `${channel}:${randomId()}`;
  }

  async publish(message: string): Promise<void> {
    await this.client.connecting;
    await this.client.publish(this.channel, message).catch((error: unknown) => {
      throw this.client.explain(error);
    });
  }

  async echo(): Promise<void> {
    await this.client.connecting;
    // The last one never came back, so the connection is open in name only.
    if (this.pending) this.drop(this.subscription);
    const subscription = (this.subscription ??= this.subscribe());
    await subscription.ready;
    if (subscription !== this.subscription) throw new Error('the subscription was closed');

    // Each primary of a Cluster publishes its own notices, so each is heard from.
    const primaries = this.client.primaries();
    await new Promise<void>((resolve, reject) => {
      const echo = { id: randomId(), missing: primaries.length, resolve, reject };
      this.pending = echo;
      for (const primary of primaries) {
        primary.publish(this.echoChannel, echo.id).catch((error: unknown) => {
          if (this.pending === echo) this.pending = undefined;
          reject(this.client.explain(error));
        });
      }
    });
  }

  close(): void {
    this.closed = true;
    this.drop(this.subscription);
  }

  private subscribe(): Subscription {
    if (this.closed) throw new Error('the backplane is closed');
    const primaries = this.client.primaries();
    const redis = primaries[this.attempts++ % primaries.length].duplicate({
      lazyConnect: true,
      enableOfflineQueue: false,
      retryStrategy: () => null,
      sentinelRetryStrategy: () => null,
    });
    let cause: unknown;
    const ready = redis
      .connect()
      .then(() => redis.subscribe(this.channel, this.echoChannel))
      .catch((error: unknown) => {
        this.drop(subscription);
        throw new Error(messageOf(cause ?? error));
      });
    const subscription = { redis, ready };
    ready.catch(ignore);
    redis.on('error', (error) => (cause = error));
    redis.on('close', () => this.drop(subscription));
    redis.on('message', (channel: string, message: string) => this.receive(channel, message));
    return subscription;
  }

  private receive(channel: string, message: string): void {
    if (channel === this.channel) return this.subscriber.onMessage(message);
    const echo = this.pending;
    if (echo?.id !== message || --echo.missing > 0) return;
    this.pending = undefined;
    echo.resolve();
  }

  private drop(subscription: Subscription | undefined): void {
    if (!subscription || subscription !== this.subscription) return;
    this.subscription = undefined;
    this.pending?.reject(new Error('the subscription was closed'));
    this.pending = undefined;
    subscription.redis.disconnect();
    this.subscriber.onGap();
  }
}
