import { BoundedMap } from '../../support/bounded-map.js';
import type { Clock } from '../../support/clock.js';
import type { Entry } from '../entry/entry.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';

interface Pause {
  readonly version: number;
  readonly until: number;
  readonly throttled: boolean;
}

/** Entries whose last load failed. A pause is tied to the entry's version, so any write ends it. */
export class Backoff {
  private readonly pauses = new BoundedMap<string, Pause>(10_000);

  constructor(private readonly clock: Clock) {}

  /** `throttled`: the fail-safe took the failure. Otherwise only refreshes behind are paused. */
  start(entry: Entry, options: ResolvedEntryOptions, throttled: boolean): void {
    const length = throttled
      ? options.failSafe.throttle
      : Math.min(Math.max(entry.ttl / 10, 1000), 30_000);
    this.pauses.set(entry.key, {
      version: entry.version,
      until: this.clock.now() + length,
      throttled,
    });
  }

  pausesRefresh(entry: Entry): boolean {
    return this.find(entry) !== undefined;
  }

  throttles(entry: Entry): boolean {
    return this.find(entry)?.throttled ?? false;
  }

  private find({ key, version }: Entry): Pause | undefined {
    const pause = this.pauses.get(key);
    if (!pause || (pause.version === version && this.clock.now() < pause.until)) return pause;
    this.pauses.delete(key);
    return undefined;
  }
}
