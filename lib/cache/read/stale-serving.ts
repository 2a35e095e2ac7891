import { BoundedMap } from '../../support/bounded-map.js';
import type { NodeContext } from '../../node/context.js';
import type { EntryBuilder } from '../entry/entry-builder.js';
import type { Entry } from '../entry/entry.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';

/** Which loads of an entry are paused: `all` once the fail-safe has taken a failure. */
export type PauseScope = 'all' | 'refreshes';

interface Pause {
  readonly version: number;
  readonly until: number;
  readonly scope: PauseScope;
}

/** Decides when a stale entry is served with no wait, and pauses loads after one has failed. */
export class StaleServing {
  /** A pause is tied to the entry's version, so any write ends it. */
  private readonly pauses = new BoundedMap<string, Pause>(10_000);

  constructor(
    private readonly node: NodeContext,
    private readonly builder: EntryBuilder,
  ) {}

  /** True while it is being revalidated, or after a failure. */
  servesAtOnce(entry: Entry, options: ResolvedEntryOptions): boolean {
    const age = this.node.clock.now() - entry.staleAt;
    if (entry.isError) return false;
    if (age >= 0 && age < options.staleWhileRevalidate) return true;
    if (!options.failSafe.enabled || this.pauseOf(entry)?.scope !== 'all') return false;
    this.reportFailSafe(entry);
    return true;
  }

  reportFailSafe(entry: Entry): void {
    this.node.events.emit.failSafe?.({ key: entry.key, value: this.builder.copy(entry) });
  }

  pause({ key, version, ttl }: Entry, options: ResolvedEntryOptions, scope: PauseScope): void {
    const length =
      scope === 'all' ? options.failSafe.throttle : Math.min(Math.max(ttl / 10, 1000), 30_000);
    this.pauses.set(key, { version, until: this.node.clock.now() + length, scope });
  }

  isRefreshPaused(entry: Entry): boolean {
    return this.pauseOf(entry) !== undefined;
  }

  private pauseOf({ key, version }: Entry): Pause | undefined {
    const pause = this.pauses.get(key);
    if (!pause || (pause.version === version && this.node.clock.now() < pause.until)) return pause;
    this.pauses.delete(key);
    return undefined;
  }
}

/** A filter that throws has not accepted the error. */
export function isFailSafeError({ failSafe }: ResolvedEntryOptions, error: unknown): boolean {
  try {
    return failSafe.enabled && failSafe.when(error);
  } catch {
    return false;
  }
}
