import { hash } from 'node:crypto';
import type { NatsConnection } from '@nats-io/transport-node';
import type {
  Backplane,
  BackplaneConnection,
  BackplaneSubscriber,
} from '../../protocol/backplane.js';
import { encodeMessage } from '../../protocol/notices.js';
import { randomId } from '../../support/ids.js';
import type { NatsClient } from './nats-client.js';

/** A heartbeat is a message with no notices, which every release reads and ignores. */
const HEARTBEAT_SENDER = 'heartbeat:';
const HEARTBEAT_OPENING = encodeMessage(HEARTBEAT_SENDER, []).slice(0, -2);

export function natsBackplane(client: NatsClient, bucket: string): Backplane {
  return {
    name: 'NATS',
    open(subscriber) {
      const name = hash('sha256', subscriber.namespace, 'hex').slice(0, 20);
      return new NatsChannel(client, `hybrid-cache.${bucket}.${name}`, subscriber);
    },
  };
}

/**
 * NATS drops a message that its sender may not publish, and the publish still succeeds. Rights go
 * by subject, so only a heartbeat on the notices' own subject shows that they travel.
 */
class NatsChannel implements BackplaneConnection {
  private readonly heartbeat = encodeMessage(HEARTBEAT_SENDER + randomId(), []);
  private subscribed: NatsConnection | undefined;
  /** What this node has published and not yet heard, oldest first. */
  private readonly unheard = new Set<{ message: string }>();

  constructor(
    private readonly client: NatsClient,
    private readonly subject: string,
    private readonly subscriber: BackplaneSubscriber,
  ) {}

  async publish(message: string): Promise<void> {
    const { nats } = await this.client.session();
    if (this.subscribed === nats) return this.sendAndHear(nats, message);
    nats.publish(this.subject, message);
    await nats.flush();
  }

  async echo(): Promise<void> {
    const { nats } = await this.client.session();
    if (this.subscribed !== nats) this.subscribe(nats);
    await this.sendAndHear(nats, this.heartbeat);
  }

  /** The connection is the store's, and closes with it. */
  close(): void {}

  private async sendAndHear(nats: NatsConnection, message: string): Promise<void> {
    const { subject, unheard } = this;
    const sent = { message };
    unheard.add(sent);
    try {
      nats.publish(subject, message);
      // The server answers a ping after the messages that it had for this connection.
      await nats.flush();
      if (unheard.has(sent))
        throw new Error(
          `a message did not come back. Let this user publish and subscribe to "${subject}"`,
        );
    } finally {
      unheard.delete(sent);
    }
  }

  private subscribe(nats: NatsConnection): void {
    const { subscriber } = this;
    this.subscribed = nats;
    const subscription = nats.subscribe(this.subject, {
      callback: (error, message) => (error ? subscriber.onGap() : this.receive(message.string())),
    });
    void subscription.closed.then(() => {
      if (this.subscribed === nats) this.subscribed = undefined;
      subscriber.onGap();
    });
  }

  private receive(message: string): void {
    for (const sent of this.unheard) {
      if (sent.message !== message) continue;
      this.unheard.delete(sent);
      break;
    }
    if (!message.startsWith(HEARTBEAT_OPENING)) this.subscriber.onMessage(message);
  }
}
