import type { BackplaneClient } from './backplane-client.js';
import type { Fleet } from './fleet.js';
import type { ModeSwitch } from './mode-switch.js';
import type { L1Lease } from './l1-lease.js';
import type { NodeWait } from './node-wait.js';
import type { L2Connection } from './shard-breakers.js';

/** What lies outside the process. A cache may have either part, both or neither. */
export interface Remote {
  readonly l2: L2Connection | undefined;
  readonly backplane: BackplaneClient | undefined;
  /** The reader's half of G3. It needs both parts, and a node that takes notices. */
  readonly lease: L1Lease | undefined;
  /** The writer's half of G3. It needs both parts. */
  readonly nodeWait: NodeWait | undefined;
  /** It needs an L2 that keeps texts. */
  readonly fleet: Fleet | undefined;
  readonly modes: ModeSwitch;
}
