import { hash } from 'node:crypto';
import type { NatsConnection } from '@nats-io/transport-node';
import type { Backplane } from '../../protocol/backplane.js';
import type { NatsClient } from './nats-client.js';

export function natsBackplane(client: NatsClient, bucket: string): Backplane {
  return {
    name: 'NATS',
    open(subscriber) {
      const subject = `hybrid-cache.${bucket}.${hash('sha256', subscriber.namespace, 'hex').slice(0, 20)}`;
      let subscribed: NatsConnection | undefined;
      return {
        async publish(message) {
          const { nats } = await client.session();
          nats.publish(subject, message);
          await nats.flush();
        },
        async echo() {
          const { nats } = await client.session();
          if (subscribed !== nats) {
            subscribed = nats;
            const subscription = nats.subscribe(subject, {
              callback: (error, message) =>
                error ? subscriber.onGap() : subscriber.onMessage(message.string()),
            });
            void subscription.closed.then(() => {
              if (subscribed === nats) subscribed = undefined;
              subscriber.onGap();
            });
          }
          // The server answers a ping after the messages that it had for this connection.
          await nats.flush();
          if (subscribed !== nats) throw new Error('the subscription was closed');
        },
        // The connection is the store's, and closes with it.
        close() {},
      };
    },
  };
}
