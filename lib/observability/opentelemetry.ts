/** @module nestjs-hybrid-cache/opentelemetry */

import {
  metrics,
  SpanStatusCode,
  trace,
  TraceFlags,
  type Meter,
  type MeterProvider,
  type Span,
  type Tracer,
  type TracerProvider,
} from '@opentelemetry/api';
import type { CacheService } from '../cache/cache.service.js';
import { TRACING, type CacheTracer, type Report, type Tracing } from '../cache/entry/tracing.js';
import { checkNames, toBoolean } from '../support/checks.js';
import { HybridCacheError } from '../support/errors.js';
import { checkCache, Figures, READINGS, samplesOf, TIMINGS } from './metrics.js';

export interface OpenTelemetryOptions {
  /** Where spans go. Default: the global provider. */
  tracerProvider?: TracerProvider;
  /** Where metrics go. Default: the global provider. */
  meterProvider?: MeterProvider;
  /** Put keys on spans, as `cache.key`. Default `false`: keys often hold personal data. */
  includeKeys?: boolean;
}

const SCOPE = 'nestjs-hybrid-cache';

/** Traces a cache's calls and loads, and reports its metrics. Returns a function that stops both. */
export function instrumentCache(
  cache: CacheService,
  options: OpenTelemetryOptions = {},
): () => void {
  checkCache(cache);
  checkNames(options, ['tracerProvider', 'meterProvider', 'includeKeys'], 'instrumentCache()');
  const includeKeys = toBoolean(options.includeKeys ?? false, 'includeKeys');
  const tracer = spansFor(
    cache.name,
    (options.tracerProvider ?? trace).getTracer(SCOPE),
    includeKeys,
  );
  const stops = reportMetrics(cache, (options.meterProvider ?? metrics).getMeter(SCOPE));
  const tracing = Reflect.get(cache, TRACING) as Tracing;
  tracing.tracer = tracer;
  return () => {
    if (tracing.tracer === tracer) tracing.tracer = undefined;
    for (const stop of stops) stop();
  };
}

function spansFor(cache: string, tracer: Tracer, includeKeys: boolean): CacheTracer {
  function inSpan<T>(
    name: string,
    key: string | undefined,
    run: (span: Span) => T | Promise<T>,
  ): Promise<T> {
    const attributes = { 'cache.name': cache, 'cache.key': includeKeys ? key : undefined };
    return tracer.startActiveSpan(`cache.${name}`, { attributes }, async (span) => {
      try {
        return await run(span);
      } catch (error) {
        // Messages can hold keys, so only the kind of error is recorded unless keys are wanted.
        span.setAttribute(
          'error.type',
          error instanceof HybridCacheError
            ? error.code
            : error instanceof Error
              ? error.name
              : '_OTHER',
        );
        span.setStatus({ code: SpanStatusCode.ERROR });
        if (includeKeys && error instanceof Error) span.recordException(error);
        throw error;
      } finally {
        span.end();
      }
    });
  }
  const reportTo =
    (span: Span): Report =>
    (result) => {
      const hit = result !== undefined && result.source !== 'factory';
      span.setAttributes({
        'cache.hit': hit,
        'cache.layer': result?.source ?? 'none',
        'cache.stale': result?.stale ?? false,
      });
    };
  return {
    // Outside any trace, the provider's sampler decides on the call's own span.
    isSampled() {
      const parent = trace.getActiveSpan();
      return (
        !parent ||
        (parent.spanContext().traceFlags & TraceFlags.SAMPLED) !== 0 ||
        parent.isRecording()
      );
    },
    call: (operation, key, run) => inSpan(operation, key, (span) => run(reportTo(span))),
    load: (key, run) => inSpan('load', key, () => run()),
  };
}

function reportMetrics(cache: CacheService, meter: Meter): (() => void)[] {
  const instruments = READINGS.map(({ name, kind, help: description }) =>
    kind === 'counter'
      ? meter.createObservableCounter(`hybrid_cache.${name}`, { description })
      : meter.createObservableGauge(`hybrid_cache.${name}`, { description }),
  );
  const collect: Parameters<Meter['addBatchObservableCallback']>[0] = (result) => {
    const figures = new Figures(cache);
    READINGS.forEach((reading, index) => {
      for (const [labels, value] of samplesOf(reading, cache.name, figures))
        result.observe(instruments[index], value, labels);
    });
  };
  meter.addBatchObservableCallback(collect, instruments);

  const listeners = TIMINGS.flatMap((timing) => {
    const advice = { explicitBucketBoundaries: timing.buckets };
    const histogram = meter.createHistogram(`hybrid_cache.${timing.name}`, {
      description: timing.help,
      unit: 's',
      advice,
    });
    return timing.listen(cache, (milliseconds, labels) =>
      histogram.record(milliseconds / 1000, { cache: cache.name, ...labels }),
    );
  });
  return [...listeners, () => meter.removeBatchObservableCallback(collect, instruments)];
}
