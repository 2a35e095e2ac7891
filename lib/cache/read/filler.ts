import type { NewEntry } from '../../protocol/ports.js';
import type { NodeContext } from '../../support/context.js';
import { ignore, SerializationError } from '../../support/errors.js';
import type { EntryBuilder, EntryInput, PreparedEntry } from '../entry/entry-builder.js';
import type { Entry } from '../entry/entry.js';
import type { Outcome } from '../entry/lifetime.js';
import type { L1Tier } from '../l1/l1-tier.js';
import { versionOfLoad } from '../l2/lease.js';
import type { Propagator } from '../l2/propagator.js';
import { withoutWaiting, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Load, Settled } from './load.js';
import type { StaleServing } from './stale-serving.js';
import { INCOMPLETE } from './tag-collector.js';

/**
 * What became of a load's entry on its way to L2. `superseded`: this node knows of a later write.
 * `refused`: L2 does. `not sent`: there is no lease, or L2 did not answer.
 */
export type FillOutcome = 'stored' | 'refused' | 'superseded' | 'not sent';

export interface PreparedResult extends PreparedEntry {
  /** False if the entry only carries the result to the callers. */
  readonly isStorable: boolean;
}

/** The steps that take a factory's result into the tiers. */
export class Filler {
  constructor(
    private readonly node: NodeContext,
    private readonly l1: L1Tier,
    private readonly builder: EntryBuilder,
    private readonly propagator: Propagator,
    private readonly stale: StaleServing,
  ) {}

  /** Throws `SerializationError`, unless the options say not to. */
  prepare(load: Load, { failed, value }: Settled, options: ResolvedEntryOptions): PreparedResult {
    const isNothing = value === undefined || value === null;
    const outcome: Outcome = failed ? 'error' : isNothing ? 'nothing' : 'value';
    const { watch, lease, revision, duration } = load;
    const tags = load.finalTags(options.tags);
    const version = lease && versionOfLoad(lease.grant);
    const input = {
      key: watch.key,
      value,
      outcome,
      options,
      tags,
      version,
      revision,
      loadTime: duration,
      isAwaited: load.isAwaited,
      servedUntil: load.servedUntil,
    };
    const isSkipped = load.skipsStore || tags.includes(INCOMPLETE);
    const prepared = load.isAbandoned || isSkipped ? undefined : this.build(input);
    if (prepared) return { entry: prepared.entry, stored: prepared.stored, isStorable: true };
    this.retirePrevious(load, isSkipped ? 'value' : outcome, options);
    return { entry: this.builder.buildUnstored(input), stored: undefined, isStorable: false };
  }

  /** For a load that has a lease. */
  fill(
    { lease, watch }: Load,
    entry: Entry,
    stored: NewEntry,
    options: ResolvedEntryOptions,
  ): Promise<FillOutcome> {
    const wasUnchanged = watch.isUnchanged;
    // If L2 takes it, no write came between the claim and now, and notices so far were old news.
    watch.restart();
    return lease!.fill(stored, entry.tags, options).then(
      (taken) => (taken ? 'stored' : 'refused'),
      (error: unknown) => {
        lease!.abandon();
        if (options.l2.rethrow) throw error;
        return wasUnchanged ? 'not sent' : 'refused';
      },
    );
  }

  /** Puts the entry in L1, unless a write has come first. Says whether it did. */
  admit({ watch }: Load, entry: Entry, fill: FillOutcome, options: ResolvedEntryOptions): boolean {
    const { key } = entry;
    const admitted = (fill === 'stored' || fill === 'not sent') && watch.isUnchanged;
    const isKept = admitted || fill === 'stored';
    const fence = this.l1.fences.of(key);
    if (isKept) fence?.noteFill();
    else fence?.wake();
    if (admitted) this.l1.admit(entry, options);
    this.node.events.emit[isKept ? 'set' : 'fillRejected']?.({ key });
    // A refused fill has given up the lease, and other nodes may be waiting for that.
    if (fill === 'refused') this.propagator.announce(['free', key], options).catch(ignore);
    return admitted;
  }

  announce(
    { watch: { key }, lease }: Load,
    options: ResolvedEntryOptions,
  ): Promise<unknown> | undefined {
    if (lease!.grant.foundNothing) return this.propagator.announceFirstFill(key, options);
    // Two versions would otherwise keep driving each other out of L1.
    if (lease!.replacesOtherVersion) return this.propagator.publish(['free', key], options);
    return this.propagator.announce(['drop', key], options);
  }

  private build(input: EntryInput): PreparedEntry | undefined {
    const { outcome, options } = input;
    if (outcome !== 'value' && options.negativeTtl === 0) return undefined;
    try {
      return this.builder.build(input);
    } catch (error) {
      const mustThrow = options.rethrowSerialization && outcome !== 'error';
      if (mustThrow || !(error instanceof SerializationError)) throw error;
      return undefined;
    }
  }

  /** When a result is not stored, the old entry must not be served, or refreshed, on and on. */
  private retirePrevious(load: Load, outcome: Outcome, options: ResolvedEntryOptions): void {
    const { previous } = load;
    if (!previous || load.isAbandoned || load.isMisdirected || !load.watch.isUnchanged) return;
    if (outcome === 'value') return this.stale.pause(previous, options, 'refreshes');
    // The origin says that it is gone.
    this.l1.noteRemoteChange(previous.key, 'delete');
    this.propagator.invalidate(previous.key, 'delete', withoutWaiting(options)).catch(ignore);
  }
}
