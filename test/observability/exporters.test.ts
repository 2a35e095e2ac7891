import { context, trace, TraceFlags } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import {
  CacheService,
  HybridCacheHealthIndicator,
  HybridCacheModule,
  memoryStore,
} from 'nestjs-hybrid-cache';
import { instrumentCache } from 'nestjs-hybrid-cache/opentelemetry';
import { registerCacheMetrics } from 'nestjs-hybrid-cache/prometheus';
import { AggregatorRegistry, Registry } from 'prom-client';
import { describe, expect, it } from 'vitest';
import { startContext } from '../support/apps.js';
import { failing, gate, World } from '../support/world.js';

context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());

describe('OpenTelemetry', () => {
  async function traced(options = {}) {
    const exporter = new InMemorySpanExporter();
    const tracerProvider = new BasicTracerProvider({
      spanProcessors: [new SimpleSpanProcessor(exporter)],
    });
    const cache = await new World({ store: memoryStore() }).cache();
    const stop = instrumentCache(cache, { tracerProvider, ...options });
    return {
      cache,
      stop,
      tracer: tracerProvider.getTracer('app'),
      spans: () => exporter.getFinishedSpans(),
    };
  }

  it('leaves a trace that is not sampled alone, and keeps the fast hit there', async () => {
    const { cache, spans } = await traced();
    const read = () => cache.getOrSet('k', () => ({}), { clone: false });
    const within = (traceFlags, work) => {
      const parent = { traceId: '1'.repeat(32), spanId: '1'.repeat(16), traceFlags };
      return context.with(trace.setSpanContext(context.active(), parent), work);
    };
    // A miss, and then the hit that takes the L1 lease.
    await within(TraceFlags.NONE, () => read().then(read));
    // Only the fast path gives its callers one and the same promise.
    expect(within(TraceFlags.NONE, read)).toBe(within(TraceFlags.NONE, read));
    expect(spans()).toEqual([]);
    await within(TraceFlags.SAMPLED, read);
    expect(spans()).toHaveLength(1);
  });

  it("says where each read was answered, and nests the factory's spans", async () => {
    const { cache, tracer, spans, stop } = await traced();
    await cache.getOrSet('secret', () => (tracer.startSpan('query').end(), 1));
    await cache.getOrSet('secret', failing());
    await cache.get('secret', { l1: false });
    await cache.get('absent');
    await cache.delete('secret');
    stop();
    await cache.get('untraced');
    const summary = spans().map(({ name, attributes }) =>
      [name, attributes['cache.hit'], attributes['cache.layer']].join(' ').trim(),
    );
    expect(summary).toEqual([
      'query',
      'cache.load',
      'cache.getOrSet false factory',
      'cache.getOrSet true l1',
      'cache.get true l2',
      'cache.get false none',
      'cache.delete',
    ]);
    const [query, load, call] = spans();
    expect([query.parentSpanContext, load.parentSpanContext]).toEqual([
      load.spanContext(),
      call.spanContext(),
    ]);
  });

  it.each([false, true])(
    'with includeKeys: %s, shows keys only on request',
    async (includeKeys) => {
      const { cache, spans } = await traced({ includeKeys });
      await cache.getOrSet('secret', failing(new Error('no row for secret'))).catch(() => {});
      expect(spans().map(({ status }) => status.code)).toEqual([2, 2]);
      expect(
        JSON.stringify(
          spans().map(({ attributes, events, status }) => [attributes, events, status]),
        ).includes('secret'),
      ).toBe(includeKeys);
    },
  );

  it('reports the same metrics', async () => {
    const reader = new (class extends MetricReader {
      async onShutdown() {}
      async onForceFlush() {}
    })();
    const { cache } = await traced({ meterProvider: new MeterProvider({ readers: [reader] }) });
    for (let i = 0; i < 3; i++) await cache.getOrSet('k', () => 1);
    const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0];
    const first = Object.fromEntries(
      metrics.map(({ descriptor, dataPoints }) => [descriptor.name, dataPoints[0]]),
    );
    expect(first).toMatchObject({
      'hybrid_cache.hits': { value: 2, attributes: { cache: 'default', layer: 'l1' } },
      'hybrid_cache.entries': { value: 1 },
      'hybrid_cache.load_duration': { value: { count: 1 } },
    });
  });
});

describe('Prometheus', () => {
  it('gives each gauge an aggregator that fits a cluster of workers', async () => {
    const workers = [];
    for (const state of ['open', 'open', 'closed']) {
      const { cache, remote } = await new World({ store: memoryStore() }).node();
      const registry = new Registry();
      registerCacheMetrics(cache, { registry, prefix: '' });
      await cache.set('k', 1);
      await cache.get('k');
      remote.backplane.breaker.state = state;
      workers.push(await registry.getMetricsAsJSON());
    }
    const text = await AggregatorRegistry.aggregate(workers).metrics();
    expect(text).toContain('\nhit_ratio{cache="default"} 1\n');
    expect(text).toContain('\nbreaker_state{cache="default",target="backplane"} 2\n');
    expect(text).toContain('\nentries{cache="default"} 3\n');
  });

  it('reports what happens to L1 and to locks', async () => {
    const world = new World();
    const { cache, locks } = await world.node({ memory: { maxEntries: 4, maxSize: 5000 } });
    const registry = new Registry();
    registerCacheMetrics(cache, { registry, prefix: 'c_' });
    for (const key of ['evicted', 'read late', 'swept', 'tagged'])
      await cache.set(key, 1, { ttl: 500, tags: [key] });
    await Promise.all([
      cache.set('kept', 1, { l1: { size: 7 } }),
      cache.set('huge', 'x'.repeat(9000)),
      cache.deleteByTag('tagged'),
    ]);
    await Promise.all([
      cache.get('tagged'),
      locks.acquire('k', { ttl: 100 }),
      locks.acquire('k', { wait: 0 }).catch(() => {}),
    ]);
    void cache.getOrSet('loading', gate().factory);
    await world.advance(500);
    await cache.get('read late');
    await world.advance(500);
    const lines = (await registry.metrics())
      .replaceAll(/cache="default",?/g, '')
      .replaceAll('{}', '')
      .split('\n');
    const expected = [
      'evictions_total{reason="capacity"} 1',
      'evictions_total{reason="expired"} 2',
      'evictions_total{reason="invalidated"} 1',
      'expired_on_read_total 1',
      'sweep_removals_total 1',
      'sweep_duration_seconds_count 1',
      'admission_rejections_total 1',
      'size_bytes 7',
      'loads_in_flight 1',
      'layer_misses_total{layer="l1"} 3',
      'lock_timeouts_total 1',
      'lock_losses_total 1',
      'pending_invalidations 0',
    ];
    expect(lines).toEqual(expect.arrayContaining(expected.map((line) => `c_${line}`)));
  });

  it('takes several caches on one registry, with any text as a name', async () => {
    const name = 'a"b\n';
    const app = await startContext({
      imports: [HybridCacheModule.forRoot({ name, logger: false })],
    });
    const registry = new Registry();
    const stops = [CacheService, `CacheService(${name})`].map((token) =>
      registerCacheMetrics(app.get(token), { registry }),
    );
    const entries = async () =>
      (await registry.metrics())
        .split('\n')
        .filter((line) => line.startsWith('hybrid_cache_entries'));
    expect(await entries()).toEqual([
      'hybrid_cache_entries{cache="default"} 0',
      String.raw`hybrid_cache_entries{cache="a\"b\n"} 0`,
    ]);
    stops[0]();
    expect(await entries()).toHaveLength(1);
  });
});

it('the health indicator fails a degraded cache only on request', async () => {
  const app = await startContext({
    imports: [
      HybridCacheModule.forRoot({
        name: 'full',
        store: memoryStore({ maxRecords: 1 }),
        logger: false,
      }),
    ],
  });
  const indicator = app.get(HybridCacheHealthIndicator);
  await app.get('CacheService(full)').set('k', 1);
  expect(indicator.check()).toEqual({
    cache: {
      status: 'up',
      state: 'healthy',
      l2: 'none',
      backplane: 'none',
      pendingInvalidations: 0,
    },
  });
  expect(indicator.check('x', { cache: 'full' }).x).toMatchObject({
    status: 'up',
    state: 'degraded',
    pendingInvalidations: 1,
  });
  expect(indicator.check('x', { cache: 'full', failWhenDegraded: true }).x.status).toBe('down');
});
