import type { CacheService } from '../cache/cache.service.js';
import type { CacheStats } from '../cache/entry/types.js';
import type { MethodStats } from '../node/labels.js';
import { hasMethods, invalid } from '../support/checks.js';

export type Labels = Record<string, string>;

/** What one collection reads from a cache, each part once at most. */
export class Figures {
  private knownMethods: MethodStats[] | undefined;
  readonly stats: CacheStats;

  constructor(private readonly cache: CacheService) {
    this.stats = cache.stats();
  }

  get methods(): MethodStats[] {
    return (this.knownMethods ??= this.cache.methodStats());
  }
}

/** A metric that is read when it is collected, and so costs a call nothing. */
export interface Reading {
  readonly name: string;
  readonly kind: 'counter' | 'gauge';
  readonly help: string;
  /** The names of its labels, besides `cache`. */
  readonly labels: readonly string[];
  /** How the values of several processes combine. Default: their sum. */
  readonly aggregator?: 'average' | 'max';
  read(figures: Figures): [Labels, number][];
}

/** A number, or with a label the number for each of its values. */
type Values = number | Record<string, number | undefined>;

/** A histogram of seconds that is fed by events. */
export interface Timing {
  readonly name: string;
  readonly help: string;
  readonly label?: string;
  readonly buckets: number[];
  /** Returns the functions that stop it. */
  listen(
    cache: CacheService,
    record: (milliseconds: number, labels?: Labels) => void,
  ): (() => void)[];
}

const BREAKER = { closed: 0, 'half-open': 1, open: 2 };
const MODE = { on: 0, shadow: 1, off: 2 };
const MODE_HELP = '0 on, 1 shadow, 2 off.';

function samplesIn(values: Values, label: string | undefined, common: Labels): [Labels, number][] {
  if (typeof values === 'number') return [[common, values]];
  return Object.entries(values).flatMap(([name, value]): [Labels, number][] =>
    value === undefined ? [] : [[{ ...common, [label!]: name }, value]],
  );
}

const ofCache =
  (kind: Reading['kind']) =>
  (name: string, help: string, read: (stats: CacheStats) => Values, label?: string): Reading => ({
    name,
    kind,
    help,
    labels: label ? [label] : [],
    read: ({ stats }) => samplesIn(read(stats), label, {}),
  });
const ofMethods =
  (kind: Reading['kind']) =>
  (name: string, help: string, read: (stats: MethodStats) => Values, label?: string): Reading => ({
    name: `method_${name}`,
    kind,
    help,
    labels: label ? ['method', label] : ['method'],
    read: ({ methods }) =>
      methods.flatMap((one) => samplesIn(read(one), label, { method: one.label })),
  });
const [counter, gauge] = [ofCache('counter'), ofCache('gauge')];
const [methodCounter, methodGauge] = [ofMethods('counter'), ofMethods('gauge')];

/** No label ever holds a key, a tag or a client. */
export const READINGS: readonly Reading[] = [
  counter('hits', 'Reads answered from a tier.', (s) => ({ l1: s.l1Hits, l2: s.l2Hits }), 'layer'),
  counter('misses', 'Reads that no tier could answer.', (s) => s.misses),
  counter(
    'layer_misses',
    'Reads that got past a tier.',
    (s) => ({ l1: s.l2Hits + s.misses, l2: s.l2 && s.misses }),
    'layer',
  ),
  {
    ...gauge('hit_ratio', 'Hits as a share of all reads since boot.', (s) => s.hitRatio),
    aggregator: 'average',
  },
  counter('stale_serves', 'Reads answered with a stale value.', (s) => s.staleHits),
  counter(
    'evictions',
    'Entries that left L1.',
    (s) => ({ capacity: s.evictions, expired: s.expirations, invalidated: s.invalidations }),
    'reason',
  ),
  counter(
    'expired_on_read',
    'Expired entries that a read found before the sweeper.',
    (s) => s.expiredOnRead,
  ),
  gauge('entries', 'Entries in L1.', (s) => s.entries),
  gauge('size_bytes', 'Estimated bytes in L1.', (s) => s.size),
  counter('admission_rejections', 'Entries that L1 had no room for.', (s) => s.admissionRejections),
  counter('sweep_removals', 'Entries that the sweeper removed.', (s) => s.sweepRemovals),
  counter('loads', 'Factory runs.', (s) => s.loads),
  gauge('loads_in_flight', 'Factories that are running.', (s) => s.loadsInFlight),
  counter('load_errors', 'Factory runs that threw or timed out.', (s) => s.loadErrors),
  counter('verified', "Hits that were compared with their factory's result.", (s) => s.verified),
  counter('mismatches', 'Compared hits that were outdated.', (s) => s.mismatches),
  counter(
    'untracked',
    'Results that were not stored, as they could not be tracked.',
    (s) => s.untracked,
  ),
  {
    ...gauge('tracker_down', "1 while the tracker's feed is not current.", (s) =>
      Number(s.tracker?.healthy === false),
    ),
    aggregator: 'max',
  },
  {
    ...gauge(
      'breaker_state',
      '0 closed, 1 half-open, 2 open.',
      ({ l2, backplane }) => ({
        l2: l2 && BREAKER[l2.breaker],
        backplane: backplane && BREAKER[backplane.breaker],
      }),
      'target',
    ),
    aggregator: 'max',
  },
  gauge(
    'pending_invalidations',
    'Writes that are waiting to be replayed.',
    (s) => s.pendingInvalidations,
  ),
  counter(
    'limit_decisions',
    'Rate-limit decisions.',
    (s) => ({ allowed: s.limitsAllowed, refused: s.limitsRefused }),
    'outcome',
  ),
  counter('lock_timeouts', 'Callers that were refused a busy lock.', (s) => s.lockTimeouts),
  counter(
    'lock_losses',
    'Leases that ended before their holder released them.',
    (s) => s.locksLost,
  ),
  {
    ...gauge(
      'mode',
      MODE_HELP,
      ({ modes }) => ({ cache: MODE[modes!.cache.mode], limits: MODE[modes!.limits.mode] }),
      'of',
    ),
    aggregator: 'max',
  },
  {
    ...gauge(
      'rule_mode',
      `For a rule with a mode of its own: ${MODE_HELP}`,
      ({ modes }) =>
        Object.fromEntries(
          Object.entries(modes!.limits.except).map(([name, mode]) => [name, MODE[mode]]),
        ),
      'rule',
    ),
    aggregator: 'max',
  },
  { ...methodGauge('mode', MODE_HELP, (m) => MODE[m.mode]), aggregator: 'max' },
  methodCounter('hits', 'Calls answered from a tier.', (m) => m.hits),
  methodCounter('misses', 'Calls that no tier could answer.', (m) => m.missReasons, 'reason'),
  methodCounter('bypasses', 'Calls that ran without the cache.', (m) => m.bypassReasons, 'reason'),
  methodCounter('mismatches', 'Compared hits that were outdated.', (m) => m.mismatches),
  methodCounter('loads', 'Runs that have ended.', (m) => m.loads),
  methodCounter('load_seconds', 'The time that those runs took.', (m) => m.loadTime / 1000),
  methodCounter(
    'saved_seconds',
    'For each hit, the mean time of a run.',
    (m) => m.timeSaved / 1000,
  ),
  methodGauge('entries', 'Entries in L1.', (m) => m.entries),
  methodGauge('size_bytes', 'Estimated bytes in L1.', (m) => m.size),
];

const WAITS = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30];

export const TIMINGS: readonly Timing[] = [
  {
    name: 'load_duration',
    help: 'How long factories took.',
    label: 'outcome',
    buckets: WAITS,
    listen: (cache, record) => [
      cache.on('factorySuccess', ({ duration }) => record(duration, { outcome: 'success' })),
      cache.on('factoryError', ({ duration }) => record(duration, { outcome: 'error' })),
    ],
  },
  {
    name: 'sweep_duration',
    help: 'How long steps of the sweeper took.',
    buckets: [0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.05],
    listen: (cache, record) => [cache.on('sweep', ({ duration }) => record(duration))],
  },
  {
    name: 'lock_wait',
    help: 'How long callers waited for the locks that they got.',
    buckets: WAITS,
    listen: (cache, record) => [cache.on('lockAcquired', ({ waited }) => record(waited))],
  },
];

export function samplesOf(reading: Reading, cache: string, figures: Figures): [Labels, number][] {
  return reading.read(figures).map(([labels, value]) => [{ cache, ...labels }, value]);
}

export function checkCache(cache: CacheService): void {
  if (!hasMethods(cache, 'stats', 'on')) throw invalid('cache', 'a CacheService', cache);
}
