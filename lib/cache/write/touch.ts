import type { NodeContext } from '../../support/context.js';
import type { Lifetime } from '../entry/entry.js';
import { lifetimeOf } from '../entry/lifetime.js';
import type { L1Tier } from '../l1/l1-tier.js';
import type { L2Tier } from '../l2/l2-tier.js';
import type { Propagator } from '../l2/propagator.js';
import type { ReplicaLag } from '../l2/replica-lag.js';
import { writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';

/** Past this many other writes between its read and its change, a touch counts as having come before them. */
const TRIES = 3;

/** The parts of a cache that `touch` needs. */
export interface TouchParts {
  readonly node: NodeContext;
  readonly l1: L1Tier;
  readonly l2: L2Tier | undefined;
  readonly propagator: Propagator;
  readonly lag: ReplicaLag | undefined;
  readonly defaultTrust: number;
}

/** Gives a fresh entry a new lifetime, with the same value and tags. Says whether there was one. */
export async function touch(
  parts: TouchParts,
  key: string,
  options: ResolvedEntryOptions,
): Promise<boolean> {
  const l2 = writesL2(options) ? parts.l2 : undefined;
  const isLocal = !l2 || parts.l1.find(key, options)?.isLocal;
  const found = await (isLocal ? inL1Only(parts, key, options) : inL2(parts, l2, key, options));
  if (found) parts.node.events.emit.touch?.({ key });
  return found;
}

async function inL1Only(
  parts: TouchParts,
  key: string,
  options: ResolvedEntryOptions,
): Promise<boolean> {
  const held = parts.lag && parts.l1.find(key, options);
  if (held && (await parts.lag!.mayHaveLimited(held, options))) return !held.isError;
  const found = inL1(parts, key, options, false);
  if (found) await parts.propagator.announceWrite(['drop', key], options, 'publish');
  return found;
}

function inL1(
  parts: TouchParts,
  key: string,
  options: ResolvedEntryOptions,
  isInL2: boolean,
): boolean {
  const entry = parts.l1.use(key, options);
  const now = parts.node.clock.now();
  if (!entry || entry.isError || now >= entry.staleAt) return false;
  const lifetime = renewedLifetime(parts, options, isInL2, entry.keepUntil - entry.staleAt);
  parts.l1.write(entry.renewed(lifetime, now), options);
  return true;
}

async function inL2(
  parts: TouchParts,
  l2: L2Tier,
  key: string,
  options: ResolvedEntryOptions,
): Promise<boolean> {
  const { l1, propagator } = parts;
  for (let tries = 0; tries < TRIES; tries++) {
    const watch = l1.watch(key);
    const found = await l2.read(watch, options).finally(() => watch.close());
    if (!found) {
      // The TTL may have been shortened, so L2's entry must not live on as it was.
      propagator.postpone(key, 'expire');
      return inL1(parts, key, options, true);
    }
    const stored = found.state.entry;
    // One that this node cannot rebuild can still be renewed.
    const isLive = found.entry
      ? !found.entry.isError && found.entry.staleAt > parts.node.clock.now()
      : stored && stored.freshFor > 0 && l2.decoder.inspectLive(key, stored, options)?.unknownClass;
    if (!stored || !isLive) return false;
    if (found.entry && parts.lag && (await parts.lag.mayHaveLimited(found.entry, options)))
      return true;

    const { freshFor, keepFor } = renewedLifetime(
      parts,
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
  parts: TouchParts,
  options: ResolvedEntryOptions,
  isInL2: boolean,
  stalePart: number,
): Lifetime {
  const lifetime = lifetimeOf(options, 'value', isInL2, parts.defaultTrust);
  return {
    ...lifetime,
    keepFor: Math.max(lifetime.keepFor, lifetime.freshFor + (stalePart || 0)),
  };
}
