import type { RecentMiss, RecentRefusal, SizeLimits } from '../node/context.js';
import type { MethodStats } from '../node/labels.js';
import type { Modes } from '../node/modes.js';

/** What a node knows of one of its own locks. `since` is in milliseconds since 1970. */
export interface HeldToken {
  readonly token: number;
  readonly since: number;
}

/** What another process needs in order to write to a cache as its nodes do. */
export interface WriteSettings {
  readonly replicaLag: number;
  readonly limits: SizeLimits;
  readonly backplane: 'store' | 'other' | 'none';
}

/** A node's answer to a roll call. It is stored as JSON, and grows only by addition. */
export interface NodeReport {
  /** The `nodeId` option. */
  readonly name: string;
  readonly host: string;
  readonly pid: number;
  readonly startedAt: number;
  readonly settings: WriteSettings;
  readonly modes: Modes;
  /** What is failing: `l2`, `backplane`, `tracker` or `pending writes`. */
  readonly faults: readonly string[];
  /** The entries in its L1, and their estimated bytes. */
  readonly entries: number;
  readonly size: number;
  readonly methods: readonly MethodStats[];
  /** The names of its rate limits. */
  readonly rules: readonly string[];
  readonly misses: readonly RecentMiss[];
  readonly refusals: readonly RecentRefusal[];
  readonly locks: readonly HeldToken[];
}
