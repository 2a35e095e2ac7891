import type { Cause, MissReason } from '../../node/events.js';
import { givenName, prefixIn } from '../../node/tenant-names.js';
import { isTrackingTag } from '../../node/tracker.js';
import type { Entry } from '../entry/entry.js';
import { EXPIRED, type Loss } from '../l1/departures.js';
import type { Tiers } from '../l2/guard.js';
import type { Lookup } from '../l2/l2-tier.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';

/** Why a call missed, in the user's own names. */
export interface Miss {
  readonly reason: MissReason;
  readonly cause: Cause | undefined;
}

interface MissedCall {
  readonly key: string;
  readonly options: ResolvedEntryOptions;
  /** What L1 held when it arrived. */
  readonly held: Entry | undefined;
}

const ABSENT: Loss = { reason: 'absent' };

/** `found` is what L2 said, if it was asked. */
export function explainMiss(tiers: Tiers, call: MissedCall, found: Lookup | undefined): Miss {
  const { reason, tag, isByKey } = lossOf(tiers, call, found);
  if (isByKey) return { reason, cause: { key: givenName(call.key) } };
  return { reason, cause: tag === undefined ? undefined : causeOf(tag, tiers) };
}

function lossOf({ node, l1, l2 }: Tiers, call: MissedCall, found: Lookup | undefined): Loss {
  const { key, options } = call;
  const [held, now] = [found?.entry ?? call.held, node.clock.now()];
  if (held && held.valueVersion !== options.version) return { reason: 'version' };
  if (held && l1.invalidationSince(held, held.revision)) return l1.lossByTag(held);
  if (held && now >= held.staleAt) return EXPIRED;
  if (found?.state.damaged) return { reason: 'unreadable' };
  const stored = found?.state.entry;
  // An entry that L1 held and L2 has not was removed by a write whose notice has not come.
  if (!stored)
    return l1.departures.of(key, now) ?? (held && found ? { reason: 'invalidated' } : ABSENT);
  const { decoder, mirror } = l2!;
  if (decoder.isOtherVersion(stored, options)) return { reason: 'version' };
  const tags = decoder.tagsOf(key, stored);
  const isDead = mirror.invalidationSince(tags, stored.logPosition);
  if (!isDead && node.tracking.trustsL2With(tags)) return { reason: 'unreadable' };
  return { reason: 'invalidated', tag: mirror.culprit(tags, stored.logPosition) };
}

/** Undefined for a tag that stands for all entries of a tenant, or of a database. */
function causeOf(stored: string, { node }: Tiers): Cause | undefined {
  if (isTrackingTag(stored)) {
    const table = node.tracking.tracker?.tableOf?.(stored);
    return table === undefined ? undefined : { table };
  }
  const prefix = prefixIn(stored);
  const name = givenName(prefix ?? stored);
  if (name === '') return undefined;
  return prefix === undefined ? { tag: name } : { prefix: name };
}
