import type { BackplaneClient } from './backplane-client.js';
import type { CircuitBreaker } from './circuit-breaker.js';
import type { ReopeningStore } from './reopening-store.js';

/** L2, and the circuit breaker that every call to it goes through. */
export interface L2Connection {
  readonly store: ReopeningStore;
  readonly breaker: CircuitBreaker;
}

/** What lies outside the process. A cache may have either part, both or neither. */
export interface Remote {
  readonly l2: L2Connection | undefined;
  readonly backplane: BackplaneClient | undefined;
}
