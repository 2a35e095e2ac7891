import { Sweeper } from '../memory/sweeper.js';
import {
  applyHit,
  emptyHitLog,
  hitLogExpiry,
  type HitLog,
  type HitReading,
  type HitRequest,
} from '../protocol/hit-log.js';
import { BoundedMap } from '../support/bounded-map.js';
import type { NodeContext } from '../node/context.js';
import type { LocalRecord } from './limit-listing.js';
import { MAX_KEYS } from './local-windows.js';

/** Hit logs in this process. When they are full, the oldest key is forgotten. */
export class LocalHitLogs {
  private readonly logs = new BoundedMap<string, HitLog>(MAX_KEYS);

  constructor(
    node: NodeContext,
    private readonly now: () => number,
  ) {
    const { logs } = this;
    const visit = ([key, log]: [string, HitLog]): boolean =>
      hitLogExpiry(log) <= now() && logs.delete(key);
    new Sweeper({ startPass: () => logs.entries(), visit }, node.timers, 1000, 2000).start();
  }

  clear(): void {
    this.logs.clear();
  }

  /** It walks a copy, because a refusal moves its key to the end. */
  *records(): Generator<LocalRecord> {
    for (const [stored, state] of Array.from(this.logs.entries()))
      yield { stored, state, forget: () => void this.logs.delete(stored) };
  }

  apply(key: string, request: HitRequest): HitReading {
    const known = this.logs.get(key);
    const log = known ?? emptyHitLog();
    const reading = applyHit(log, request, this.now());
    // A client that is being refused is the last one to forget.
    if (!known || !reading.allowed) this.logs.set(key, log);
    return reading;
  }
}
