import type { BackplaneClient } from './backplane-client.js';
import type { ReopeningStore } from './reopening-store.js';
import type { ShardBreakers } from './shard-breakers.js';

/** L2, and the circuit breakers that every call to it goes through. */
export interface L2Connection {
  readonly store: ReopeningStore;
  readonly breaker: ShardBreakers;
}

/** What lies outside the process. A cache may have either part, both or neither. */
export interface Remote {
  readonly l2: L2Connection | undefined;
  readonly backplane: BackplaneClient | undefined;
}
