import type { Backplane, BackplaneSubscriber } from '../../protocol/backplane.js';

/** A backplane for nodes in one process. Give the same one to each. */
export function memoryBackplane(): Backplane {
  const subscribers = new Set<BackplaneSubscriber>();
  return {
    name: 'memory',
    open(subscriber) {
      subscribers.add(subscriber);
      return {
        async publish(message) {
          for (const other of subscribers) {
            if (other.namespace === subscriber.namespace) other.onMessage(message);
          }
        },
        echo: () => Promise.resolve(),
        close: () => void subscribers.delete(subscriber),
      };
    },
  };
}
