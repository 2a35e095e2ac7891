import type { Channel } from './channel.js';
import type { Link } from './link.js';
import type { StoreConnection } from '../protocol/ports.js';

/** L2, and the link that every call to it goes through. */
export interface L2 {
  readonly store: StoreConnection;
  readonly link: Link;
}

/** What lies outside the process. A cache may have either part, both or neither. */
export interface Remote {
  readonly l2: L2 | undefined;
  readonly channel: Channel | undefined;
}
