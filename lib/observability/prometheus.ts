/** @module nestjs-hybrid-cache/prometheus */

import { Counter, Gauge, Histogram, register, type Registry } from 'prom-client';
import type { CacheService } from '../cache/cache.service.js';
import { checkNames, invalid } from '../support/checks.js';
import { checkCache, Figures, READINGS, samplesOf, TIMINGS } from './metrics.js';

export interface PrometheusOptions {
  /** Where the metrics are registered. Default: prom-client's global registry. */
  registry?: Registry;
  /** The start of each metric's name. Default `'hybrid_cache_'`. */
  prefix?: string;
}

/** The caches of one registry share its metrics, and differ in the label `cache`. */
interface Family {
  readonly caches: Map<string, { cache: CacheService; stop(): void }>;
  readonly histograms: Histogram[];
}

/** By the family's first histogram, so that a cleared registry starts afresh. */
const families = new WeakMap<object, Family>();

/** Reports a cache, its limits and its locks. Returns a function that stops the reporting. */
export function registerCacheMetrics(
  cache: CacheService,
  options: PrometheusOptions = {},
): () => void {
  checkCache(cache);
  checkNames(options, ['registry', 'prefix'], 'registerCacheMetrics()');
  const { registry = register, prefix = 'hybrid_cache_' } = options;
  if (!/^([a-zA-Z_]\w*)?$/.test(prefix))
    throw invalid('prefix', 'letters, digits and underscores', prefix);

  const first = registry.getSingleMetric(`${prefix}${TIMINGS[0].name}_seconds`);
  const { caches, histograms } = (first && families.get(first)) ?? createFamily(registry, prefix);
  caches.get(cache.name)?.stop();
  const listeners = TIMINGS.flatMap((timing, index) =>
    timing.listen(cache, (milliseconds, labels) =>
      histograms[index].observe({ cache: cache.name, ...labels }, milliseconds / 1000),
    ),
  );
  const stop = (): void => {
    for (const remove of listeners) remove();
    if (caches.get(cache.name)?.stop === stop) caches.delete(cache.name);
  };
  caches.set(cache.name, { cache, stop });
  return stop;
}

function createFamily(registry: Registry, prefix: string): Family {
  const caches: Family['caches'] = new Map();
  const common = (
    help: string,
    labels: readonly string[],
  ): { help: string; labelNames: string[]; registers: Registry[] } => ({
    help,
    labelNames: ['cache', ...labels],
    registers: [registry],
  });
  // prom-client collects all metrics in one turn, and the figures of methods take a walk through L1.
  const known = new Map<CacheService, Figures>();
  const figuresOf = (cache: CacheService): Figures => {
    if (known.size === 0) queueMicrotask(() => known.clear());
    if (!known.has(cache)) known.set(cache, new Figures(cache));
    return known.get(cache)!;
  };
  for (const reading of READINGS) {
    const collect = (): void => {
      metric.reset();
      for (const [name, { cache }] of caches) {
        for (const [labels, value] of samplesOf(reading, name, figuresOf(cache)))
          metric.inc(labels, value);
      }
    };
    const metric =
      reading.kind === 'counter'
        ? new Counter({
            name: `${prefix}${reading.name}_total`,
            ...common(reading.help, reading.labels),
            collect,
          })
        : new Gauge({
            name: prefix + reading.name,
            ...common(reading.help, reading.labels),
            aggregator: reading.aggregator ?? 'sum',
            collect,
          });
  }
  const histograms = TIMINGS.map(
    (timing) =>
      new Histogram({
        name: `${prefix}${timing.name}_seconds`,
        ...common(timing.help, timing.label ? [timing.label] : []),
        buckets: timing.buckets,
      }),
  );
  const family = { caches, histograms };
  families.set(histograms[0], family);
  return family;
}
