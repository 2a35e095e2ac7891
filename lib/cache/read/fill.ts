import type { NewEntry } from '../../protocol/ports.js';
import { ignore, SerializationError } from '../../support/errors.js';
import type { EntryBuilder, EntryInput, PreparedEntry } from '../entry/entry-builder.js';
import type { Entry } from '../entry/entry.js';
import type { Outcome } from '../entry/lifetime.js';
import { INCOMPLETE } from '../entry/computation.js';
import { versionOfLoad } from '../l2/guard.js';
import { withoutWaiting, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Load, Settled } from './load.js';
import type { ReadParts } from './parts.js';

/**
 * What became of a load's entry on its way to L2. `superseded`: this node knows of a later write.
 * `refused`: L2 does. `not sent`: there is no lease, or L2 did not answer.
 */
export type FillOutcome = 'stored' | 'refused' | 'superseded' | 'not sent';

export interface PreparedResult extends PreparedEntry {
  /** False if the entry only carries the result to the callers. */
  readonly isStorable: boolean;
}

/** Makes an entry of a factory's result. Throws `SerializationError`, unless the options say not to. */
export function prepareResult(
  parts: ReadParts,
  load: Load,
  { failed, value }: Settled,
  options: ResolvedEntryOptions,
): PreparedResult {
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
  const prepared = load.isAbandoned || isSkipped ? undefined : build(parts.builder, input);
  if (prepared) return { entry: prepared.entry, stored: prepared.stored, isStorable: true };
  retirePrevious(parts, load, isSkipped ? 'value' : outcome, options);
  return { entry: parts.builder.buildUnstored(input), stored: undefined, isStorable: false };
}

/** Offers the entry of a load that has a lease to L2, which takes it only if the ticket is still there (G2). */
export function fillL2(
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

/** Puts the entry in L1, unless a write has come first (G2). Says whether it did. */
export function admitToL1(
  { node, l1, propagator }: ReadParts,
  { watch }: Load,
  entry: Entry,
  fill: FillOutcome,
  options: ResolvedEntryOptions,
): boolean {
  const { key } = entry;
  const admitted = (fill === 'stored' || fill === 'not sent') && watch.isUnchanged;
  const isKept = admitted || fill === 'stored';
  const fence = l1.fences.of(key);
  if (isKept) fence?.noteFill();
  else fence?.wake();
  if (admitted) l1.admit(entry, options);
  node.events.emit[isKept ? 'set' : 'fillRejected']?.({ key });
  // A refused fill has given up the lease, and other nodes may be waiting for that.
  if (fill === 'refused') propagator.announce(['free', key], options).catch(ignore);
  return admitted;
}

export function announceFill(
  { propagator }: ReadParts,
  { watch: { key }, lease }: Load,
  options: ResolvedEntryOptions,
): Promise<unknown> | undefined {
  if (lease!.grant.foundNothing) return propagator.announceFirstFill(key, options);
  // Two versions would otherwise keep driving each other out of L1.
  if (lease!.replacesOtherVersion) return propagator.publish(['free', key], options);
  return propagator.announce(['drop', key], options);
}

function build(builder: EntryBuilder, input: EntryInput): PreparedEntry | undefined {
  const { outcome, options } = input;
  if (outcome !== 'value' && options.negativeTtl === 0) return undefined;
  try {
    return builder.build(input);
  } catch (error) {
    const mustThrow = options.rethrowSerialization && outcome !== 'error';
    if (mustThrow || !(error instanceof SerializationError)) throw error;
    return undefined;
  }
}

/** When a result is not stored, the old entry must not be served, or refreshed, on and on. */
function retirePrevious(
  { l1, stale, propagator }: ReadParts,
  load: Load,
  outcome: Outcome,
  options: ResolvedEntryOptions,
): void {
  const { previous } = load;
  if (!previous || load.isAbandoned || load.isMisdirected || !load.watch.isUnchanged) return;
  if (outcome === 'value') return stale.pause(previous, options, 'refreshes');
  // The origin says that it is gone.
  l1.noteOutsideChange(previous.key, 'delete');
  propagator.invalidate(previous.key, 'delete', withoutWaiting(options)).catch(ignore);
}
