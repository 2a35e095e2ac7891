import type { EagerRefresh, ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Entry, Lifetime } from './entry.js';

/** With no backplane, nothing tells L1 of other nodes' writes, so it asks L2 this often. */
export const TRUST_WITHOUT_BACKPLANE = 3000;

export type Outcome = 'value' | 'nothing' | 'error';

/** The lifetime of a new entry. `inL2`: it is written there too, and L1 must not outlive it. */
export function lifetimeOf(
  options: ResolvedEntryOptions,
  outcome: Outcome,
  inL2: boolean,
  defaultTrust: number,
): Lifetime {
  const { jitter, failSafe } = options;
  const ttl = inL2
    ? (options.l2.ttl ?? options.ttl)
    : Math.min(options.l1.ttl ?? Infinity, options.ttl);
  let extra = 0;
  if (jitter && outcome === 'value' && ttl < Infinity) {
    extra = Math.floor(Math.random() * ('share' in jitter ? jitter.share * ttl : jitter.upTo));
  }
  const freshFor = outcome === 'value' ? ttl + extra : Math.min(ttl, options.negativeTtl);
  const maxAge = failSafe.enabled
    ? ((inL2 ? options.l2.failSafeMaxAge : undefined) ?? failSafe.maxAge)
    : 0;
  const keepFor =
    outcome === 'error' ? freshFor : Math.max(freshFor + options.staleWhileRevalidate, maxAge);
  return { freshFor, keepFor, trustFor: inL2 ? trustOf(options, defaultTrust) : Infinity };
}

/** The lifetime, ended after `most` milliseconds at the latest. */
export function cutTo(most: number, lifetime: Lifetime): Lifetime {
  if (lifetime.keepFor <= most) return lifetime;
  return { ...lifetime, freshFor: Math.min(lifetime.freshFor, most), keepFor: most };
}

/** How long L1 may answer for an entry that is also in L2. */
export function trustOf(options: ResolvedEntryOptions, defaultTrust: number): number {
  return (
    options.l1.ttl ?? Math.min(defaultTrust, options.l2.ttl === undefined ? Infinity : options.ttl)
  );
}

export function isDueForRefresh(entry: Entry, rule: EagerRefresh, now: number): boolean {
  const left = entry.staleAt - now;
  if (left === Infinity) return false;
  if ('share' in rule) return left <= entry.ttl - entry.ttl * rule.share;
  // A window as long as the TTL would refresh on every hit.
  if ('before' in rule) return left <= (rule.before < entry.ttl ? rule.before : entry.ttl / 2);
  // XFetch: the slower the load and the nearer the end, the likelier.
  return left <= -entry.loadTime * rule.beta * Math.log(1 - Math.random());
}

/** Only XFetch needs it, and it costs L1 an object for each entry. */
export function needsLoadTime({ eagerRefresh }: ResolvedEntryOptions): boolean {
  return eagerRefresh !== undefined && 'beta' in eagerRefresh;
}
