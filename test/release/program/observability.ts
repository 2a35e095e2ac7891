import { metrics } from '@opentelemetry/api';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import {
  CacheService,
  HybridCacheHealthIndicator,
  type CacheEvent,
  type CacheEventType,
  type CacheHealth,
  type CacheStats,
} from 'nestjs-hybrid-cache';
import { instrumentCache, type OpenTelemetryOptions } from 'nestjs-hybrid-cache/opentelemetry';
import { registerCacheMetrics, type PrometheusOptions } from 'nestjs-hybrid-cache/prometheus';
import { Registry } from 'prom-client';
import { bootWith } from './boot.js';
import { outcome, pick, print } from './print.js';
import { ownStore } from './stores.js';

// prettier-ignore
const EVENTS: CacheEventType[] = [
  'hit', 'miss', 'l2Hit', 'l2Miss', 'l2Error', 'set', 'delete', 'expire', 'clear', 'tagInvalidated',
  'evict', 'sweep', 'factoryStart', 'factorySuccess', 'factoryError', 'fillRejected', 'failSafe',
  'softTimeout', 'hardTimeout', 'lockTimeout', 'refreshStart', 'refreshEnd', 'noticeSent',
  'noticeReceived', 'backplaneError', 'breaker', 'recovered', 'replayAbandoned',
  'serializationError', 'rateLimited', 'lockAcquired', 'lockLost',
];

// prettier-ignore
const STATS: (keyof CacheStats)[] = [
  'hits', 'hitRatio', 'entries', 'pendingInvalidations', 'l1Hits', 'l2Hits', 'staleHits', 'misses',
  'loads', 'loadErrors', 'loadsInFlight', 'evictions', 'expirations', 'expiredOnRead',
  'invalidations', 'sweepRemovals', 'admissionRejections', 'limitsAllowed', 'limitsRefused',
  'locksAcquired', 'lockTimeouts', 'locksLost',
];

export async function useObservability(): Promise<void> {
  let isDown = false;
  const { app } = await bootWith({ store: ownStore(() => isDown) });
  const cache = app.get(CacheService);
  const registry = new Registry();
  const prometheus: PrometheusOptions = { registry, prefix: 'shop_' };
  registerCacheMetrics(cache, prometheus);
  const spans = new InMemorySpanExporter();
  const telemetry: OpenTelemetryOptions = {
    tracerProvider: new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(spans)] }),
    meterProvider: metrics.getMeterProvider(),
    includeKeys: true,
  };
  instrumentCache(cache, telemetry);
  const heard = new Set<string>();
  for (const name of EVENTS) cache.on(name, ({ type }) => heard.add(type));
  const stop = cache.on('hit', (hit: CacheEvent<'hit'>) =>
    print('hit', pick(hit, 'cache', 'key', 'layer', 'stale')),
  );
  cache.events$.subscribe(
    (event) => event.type === 'tagInvalidated' && print('tag', event.tag, event.mode),
  );

  for (let count = 0; count < 2; count++) await cache.getOrSet('k', () => 'v');
  stop();
  await cache.get('k', { l1: false });
  await cache.deleteByTag('t');
  const stats = cache.stats();
  print('events', [...heard].sort());
  print(
    'stats',
    pick(stats, ...STATS),
    stats.size > 0,
    stats.l2?.breaker,
    stats.backplane?.healthy,
  );
  const lines = (await registry.metrics()).split('\n');
  print(
    'metrics',
    lines.filter((line) => /^shop_(hits_total|misses_total|entries)\{/.test(line)),
  );
  for (const { name, attributes } of spans.getFinishedSpans())
    print('span', name, pick(attributes, 'cache.hit', 'cache.layer', 'cache.stale', 'cache.key'));

  const indicator = app.get(HybridCacheHealthIndicator);
  const health = (found: CacheHealth) =>
    pick(found, 'status', 'state', 'l2', 'backplane', 'pendingInvalidations');
  print('health', health(indicator.check().cache));
  isDown = true;
  print('outage', (await cache.delete('k')).synced, await outcome(() => cache.increment('n')));
  print('degraded', health(indicator.check('l2', { cache: 'default', failWhenDegraded: true }).l2));
  await app.close();
}
