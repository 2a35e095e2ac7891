import { currentlyHeld } from '../../locks/current-lock.js';
import { currentBypasses } from '../../support/bypass.js';
import type { NodeContext } from '../../support/context.js';
import { storedTags } from '../../support/tenant-names.js';
import type { ReadResult } from '../entry/entry.js';
import { INCOMPLETE, type TagCollector } from '../entry/computation.js';
import type { Factory, Origin } from '../entry/types.js';
import type { EntryOptions } from '../options/entry-options.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Tenants } from '../options/tenants.js';

/** Holds a batch's factory back while some of its keys are still being looked up. */
export interface BatchBarrier {
  hold(): void;
  release(): void;
}

/** One caller's read. */
export class ReadRequest {
  /** How often it has started over because a load that it joined was aborted. */
  retries = 0;
  /** It has asked for the node's L1 lease, and for a flight to be checked. Each is needed once. */
  hasAskedForLease = false;
  hasCheckedFlight = false;
  /** It has waited for L2 in vain, and must not wait again (G5). */
  isL2Silent = false;
  readonly locks = currentlyHeld();
  /** Whether its caller is a method that will evict, and so may have changed rows that a running load has read. */
  mayHaveWritten = currentBypasses().length > 0;
  sharesLoads = true;
  private counted = false;

  constructor(
    private readonly node: NodeContext,
    readonly key: string,
    public options: ResolvedEntryOptions,
    /** L1's revision once it knew of every write from before the caller arrived. */
    public arrivalRevision: number,
    /** The load that this read is part of, if that inherits tags. */
    private readonly collector: TagCollector | undefined,
  ) {
    // These count even if the read fails or misses: the load may well go on from there.
    collector?.add(storedTags(key, options.tags));
    collector?.addKey(key);
  }

  /** From now on it waits only for loads that began under its own locks. */
  stopSharing(): void {
    this.sharesLoads = false;
    this.options = { ...this.options, singleFlight: 'process' };
  }

  /** From now on it runs its own factory, and waits for no other. */
  loadAlone(): void {
    this.options = { ...this.options, singleFlight: false };
  }

  /** The load that is around this read may go on after the error, and depends on what led to it. */
  noteFailure(load: { readonly tags: readonly string[] } | undefined): void {
    const tags = load?.tags ?? [INCOMPLETE];
    this.collector?.inherit(tags);
    if (this.options.singleFlight) this.collector?.noteShared(this.node, tags);
  }

  /** The load that is around this read depends on its result. */
  noteResult(result: ReadResult): void {
    const { collector } = this;
    if (!collector) return;
    collector.addResult(result);
    if (result.source !== 'factory' || this.options.singleFlight)
      collector.noteShared(this.node, result.entry.tags);
  }

  /** Counts the read once: as a hit, or without a result as a miss. */
  count(result?: ReadResult): void {
    if (result) this.noteResult(result);
    if (this.counted) return;
    this.counted = true;
    const { counters, events } = this.node;
    const { key } = this;
    if (!result || result.source === 'factory') {
      counters.misses++;
      events.emit.miss?.({ key });
      return;
    }
    if (result.source === 'l1') counters.l1Hits++;
    else counters.l2Hits++;
    if (result.stale) counters.staleHits++;
    events.emit.hit?.({ key, layer: result.source, stale: result.stale });
  }
}

/** What a read needs in order to load. */
export interface FactoryCall {
  readonly factory: Factory<unknown>;
  /** As the caller wrote them, for the factory's own copy. */
  readonly given: EntryOptions | undefined;
  readonly barrier: BatchBarrier | undefined;
  /** With `inheritTags`, has the tags of what the factory has read. */
  readonly collector: TagCollector | undefined;
  /** The factory may see a transaction's uncommitted rows, so its result is for its caller alone. */
  readonly isIsolated: boolean;
  readonly origin: Origin | undefined;
  /** The call's `tenant` option. With none, the module's function names the tenant. */
  readonly tenant: string | undefined;
}

/**
 * Whether a run of the factory answers the call that the key names. It does not if the caller has
 * moved on to another tenant, context or argument by its start or its end.
 */
export function answersKey(
  tenants: Tenants,
  source: FactoryCall,
  key: string,
  at: 'start' | 'end',
): boolean {
  const { origin } = source;
  if (!tenants.stillOwns(key, source)) return false;
  return !origin || (at === 'start' ? origin.holdsAtStart() : origin.holdsAtEnd());
}
