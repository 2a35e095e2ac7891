import type { Lifetime } from '../entry/entry.js';
import { lifetimeOf } from '../entry/lifetime.js';
import type { Tiers } from '../l2/guard.js';
import type { L2Tier } from '../l2/l2-tier.js';
import { writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';

/** Past this many other writes between its read and its change, a touch counts as having come before them. */
const TRIES = 3;

/** Gives a fresh entry a new lifetime, with the same value and tags. Says whether there was one. */
export async function touch(
  tiers: Tiers,
  key: string,
  options: ResolvedEntryOptions,
): Promise<boolean> {
  const catchingUp = tiers.node.tracking.ready(tiers.l1.memory.peek(key)?.tags ?? []);
  if (catchingUp) await catchingUp;
  const l2 = writesL2(options) ? tiers.l2 : undefined;
  const isLocal = !l2 || tiers.l1.find(key, options)?.isLocal;
  const found = await (isLocal ? inL1Only(tiers, key, options) : inL2(tiers, l2, key, options));
  if (found) tiers.node.events.emit.touch?.({ key });
  return found;
}

async function inL1Only(
  tiers: Tiers,
  key: string,
  options: ResolvedEntryOptions,
): Promise<boolean> {
  const held = tiers.lag && tiers.l1.find(key, options);
  if (held && (await tiers.lag!.mayHaveLimited(held, options))) return !held.isError;
  const found = inL1(tiers, key, options, false);
  if (found) await tiers.propagator.announceWrite(['drop', key], options, 'publish');
  return found;
}

function inL1(tiers: Tiers, key: string, options: ResolvedEntryOptions, isInL2: boolean): boolean {
  const entry = tiers.l1.use(key, options);
  const now = tiers.node.clock.now();
  if (!entry || entry.isError || now >= entry.staleAt) return false;
  const lifetime = renewedLifetime(tiers, options, isInL2, entry.keepUntil - entry.staleAt);
  tiers.l1.write(entry.renewed(lifetime, now), options);
  return true;
}

async function inL2(
  tiers: Tiers,
  l2: L2Tier,
  key: string,
  options: ResolvedEntryOptions,
): Promise<boolean> {
  const { l1, propagator } = tiers;
  for (let tries = 0; tries < TRIES; tries++) {
    const found = await l2.readOnce(key, options);
    if (!found) {
      // The TTL may have been shortened, so L2's entry must not live on as it was. The call has had its one wait for L2.
      propagator.pending.postpone(key, 'expire');
      return inL1(tiers, key, options, true);
    }
    const stored = found.state.entry;
    // One that this node cannot rebuild can still be renewed.
    const isLive = found.entry
      ? !found.entry.isError && found.entry.staleAt > tiers.node.clock.now()
      : stored && stored.freshFor > 0 && l2.decoder.inspectLive(key, stored, options)?.unknownClass;
    if (!stored || !isLive) return false;
    if (found.entry && tiers.lag && (await tiers.lag.mayHaveLimited(found.entry, options)))
      return true;

    const { freshFor, keepFor } = renewedLifetime(
      tiers,
      options,
      true,
      stored.keepFor - stored.freshFor,
    );
    l1.invalidate(key, 'delete');
    const touching = l2.touch(key, { version: stored.version, freshFor, keepFor }, options);
    const synced = await propagator.track(key, 'expire', touching, options);
    if (!synced || (await touching)) return true;
  }
  return true;
}

/** `stalePart`: how long the entry was to be kept past its freshness. It keeps that at least. */
function renewedLifetime(
  tiers: Tiers,
  options: ResolvedEntryOptions,
  isInL2: boolean,
  stalePart: number,
): Lifetime {
  const lifetime = lifetimeOf(options, 'value', isInL2, tiers.builder.defaultTrust);
  return {
    ...lifetime,
    keepFor: Math.max(lifetime.keepFor, lifetime.freshFor + (stalePart || 0)),
  };
}
