// The columns of the command's tables.
import type { ListedEntry } from '../../cache/listing/types.js';
import type { LockHolder, LockInfo } from '../../locks/lock-listing.js';
import type { MethodStats } from '../../node/labels.js';
import type { Overview, ShownLimit, ShownMiss } from '../operations.js';
import { ago, bytes, count, duration, percent, reasonOf, tally, type Column } from './text.js';

export const NODES: Column<Overview['nodes'][number]>[] = [
  ['node', ({ name }) => name],
  ['started', ({ startedAt }) => ago(startedAt)],
  [' entries', ({ entries }) => count(entries)],
  [' memory', ({ size }) => bytes(size)],
  ['mode', ({ modes }) => modes.cache.mode],
  ['health', ({ faults }) => (faults.length > 0 ? `failing: ${faults.join(', ')}` : 'healthy')],
];

export const METHODS: Column<MethodStats>[] = [
  ['method', ({ label }) => label],
  ['mode', ({ mode, exempt }) => (exempt ? `${mode} (exempt)` : mode)],
  [' hits', ({ hits }) => count(hits)],
  [' misses', ({ misses }) => count(misses)],
  [' bypasses', ({ bypasses }) => count(bypasses)],
  [' hit ratio', ({ hits, misses, bypasses }) => percent(hits, hits + misses + bypasses)],
  [' wrong', ({ mismatches }) => count(mismatches)],
  [' saved', ({ timeSaved }) => duration(timeSaved)],
  [' entries', ({ entries }) => count(entries)],
  [' memory', ({ size }) => bytes(size)],
  ['reasons', ({ missReasons, bypassReasons }) => tally({ ...missReasons, ...bypassReasons })],
];

export const MISSES: Column<ShownMiss>[] = [
  ['missed', ({ at }) => ago(at)],
  ['node', ({ node }) => node],
  ['method', ({ label }) => label],
  ['tenant', ({ tenant }) => tenant ?? ''],
  ['key', ({ key }) => key ?? ''],
  ['reason', reasonOf],
];

export const ENTRIES: Column<ListedEntry>[] = [
  ['key', ({ key }) => key],
  ['tenant', ({ tenant }) => tenant ?? ''],
  [' age', ({ age }) => (age === undefined ? '' : duration(age))],
  [' expires in', ({ stale, timeLeft }) => (stale ? 'stale' : duration(timeLeft))],
  [' size', ({ size }) => bytes(size)],
  ['tags', ({ tags }) => tags.join(', ')],
];

function holderOf({ host, pid, since, timeLeft }: LockHolder): string {
  const who =
    host === undefined ? 'a node that does not answer, or is of 0.3' : `${host}, process ${pid}`;
  return `${who}${since ? `, since ${ago(since.getTime())}` : ''}, ${duration(timeLeft)} left`;
}

export const LOCKS: Column<LockInfo>[] = [
  ['lock', ({ key }) => key],
  [' permits', ({ permits }) => count(permits)],
  [' waiting', ({ waiting }) => count(waiting)],
  ['held by', ({ holders }) => holders.map(holderOf).join('; ')],
];

function stateOf({ blockedUntil, lastRefusal }: ShownLimit): string {
  if (blockedUntil)
    return `blocked for ${duration(Math.max(0, blockedUntil.getTime() - Date.now()))}`;
  if (!lastRefusal) return '';
  return `${lastRefusal.shadow ? 'would have been refused' : 'refused'} ${ago(lastRefusal.at)}`;
}

export const LIMITS: Column<ShownLimit>[] = [
  ['key', ({ key }) => key],
  ['rule', ({ name }) => name ?? ''],
  ['algorithm', ({ algorithm }) => algorithm],
  ['window', ({ window }) => (typeof window === 'number' ? duration(window) : (window ?? ''))],
  [' count', (limit) => count(limit.count)],
  [' limit', ({ lastRefusal }) => (lastRefusal ? count(lastRefusal.limit) : '')],
  ['state', stateOf],
];
